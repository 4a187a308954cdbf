"""Long integrals say how far they are, and stop when asked: by calls from the program to the host.

Only eager calls on large problems are watched. No other program has a callback.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from truncax._runtime.threads import in_threads

Result = TypeVar("Result")
Listener = Callable[[float], None]

# It is part of the key under which `jit` keeps a program.
_is_on = jax.make_user_context(False)
# A callback is part of a compiled program, so it cannot tell one call from another.
_one_at_a_time = threading.Lock()
_watchers: list[tuple[Listener, threading.Event]] = []


def goes_on(share: Array) -> Array | bool:
    """Report that this share of an integral is done, and learn whether the rest is still wanted."""
    if not is_on():
        return True
    return jax.pure_callback(_report, jax.ShapeDtypeStruct((), bool), share.astype(jnp.float32))


def is_on() -> bool:
    return _is_on.value


def fold(
    add: Callable[[Result, Array], Result],
    start: Result,
    count: int,
    share: Callable[[Array], Array],
) -> Result:
    """`add(total, number)` for each number below `count`, until nobody waits for the total.

    `share` says how far the integral is, given the part of this loop that is still to do.
    """
    if not is_on():
        numbers = jnp.arange(count, dtype=jnp.uint32)
        return lax.scan(lambda total, number: (add(total, number), None), start, numbers)[0]

    def unfinished(state: tuple[Result, Array]) -> Array:
        left = count - state[1]
        return (left > 0) & goes_on(share(left.astype(jnp.float32) / count))

    first = start, jnp.uint32(0)
    return lax.while_loop(unfinished, lambda state: (add(*state), state[1] + 1), first)[0]


def watched(compute: Callable[[], Result], listener: Listener) -> Result:
    """`compute()`, in a thread of its own so that this one can be interrupted at once."""
    abandoned = threading.Event()

    def run(_: None) -> Result:
        with _one_at_a_time, _is_on(True):
            _watchers[:] = [(listener, abandoned)]
            return jax.block_until_ready(compute())

    try:
        return in_threads(run, [None], long=True)[0]
    finally:
        abandoned.set()


def _report(share: np.ndarray) -> np.bool:
    ((listener, abandoned),) = _watchers
    if not abandoned.is_set():
        with jax.transfer_guard("allow"):
            listener(float(share))
    return np.bool(not abandoned.is_set())
