"""Long integrals say how far they are, and stop when asked: by calls from the program to the host.

Only eager calls on large problems are watched. No other program has a callback.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._runtime.threads import as_here

Result = TypeVar("Result")
Listener = Callable[[float], None]

# A callback is part of a compiled program, so it cannot tell one call from another.
_one_at_a_time = threading.Lock()
_watchers: list[tuple[Listener, threading.Event]] = []


def goes_on(share: Array) -> Array:
    """Report that this share of an integral is done, and learn whether the rest is still wanted."""
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(_report, answer, share.astype(jnp.float32))


def watched(compute: Callable[[], Result], listener: Listener) -> Result:
    """`compute()`, in a thread of its own so that this one can be interrupted at once."""
    abandoned, pool = threading.Event(), ThreadPoolExecutor(1)

    def run() -> Result:
        with _one_at_a_time:
            _watchers[:] = [(listener, abandoned)]
            return jax.block_until_ready(compute())

    try:
        return pool.submit(as_here(run)).result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


def _report(share: np.ndarray) -> np.bool:
    ((listener, abandoned),) = _watchers
    if not abandoned.is_set():
        listener(float(share))
    return np.bool(not abandoned.is_set())
