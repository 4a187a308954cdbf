"""Programs that serve two ways: inside a user's transformation, and called one by one.

Called one by one, on concrete values, a program is compiled only once it is needed, and with
options that suit long loops over small tiles. JAX allows those only at the top level.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from truncax._numerics import control
from truncax._runtime import tuning

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def program(
    static: tuple[str, ...] = (), donate: tuple[str, ...] = (), copies: str | None = None
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Like `jax.jit`. Inside a transformation, at least one argument must be traced.

    Small arrays get less optimisation. If a static count or shape multiplies the work that they
    stand for, `copies` names that argument.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        nested = jax.jit(_in_context(function, False), static_argnames=static)
        signature, lock = inspect.signature(function), threading.Lock()

        @functools.cache
        def top_level(effort: int) -> Callable[..., Result]:
            options = _options(effort)
            return jax.jit(
                _in_context(function, bool(options)),
                static_argnames=static,
                donate_argnames=donate,
                compiler_options=options,
            )

        @functools.wraps(function)
        def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            if _traced(leaves):
                return nested(*args, **kwargs)
            size = max(getattr(leaf, "size", 0) for leaf in leaves)
            if copies:
                size *= int(np.prod(signature.bind(*args, **kwargs).arguments[copies]))
            # Or each thread would compile its own copy. The call returns before the work is done.
            with lock:
                return top_level(tuning.effort(size))(*args, **kwargs)

        return call

    return decorate


def at_top_level(tree: Any) -> bool:
    """Whether no transformation or mesh is active, and every array sits on one device."""
    if _traced(tree) or not jax.sharding.get_abstract_mesh().empty or _traced(_probe()):
        return False
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return all(isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding) for leaf in arrays)


def may_hold(condition: Array) -> bool:
    """False if the condition is known to fail, so that its program need not even be compiled."""
    return _traced(condition) or bool(condition)


def repeat(
    unfinished: Callable[[Result], Any], step: Callable[[Result], Result], state: Result
) -> Result:
    """A while loop that runs in Python if the state is concrete."""
    if _traced(state):
        return control.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def _in_context(function: Callable[..., Result], has_options: bool) -> Callable[..., Result]:
    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Result:
        before = tuning.has_compiler_options.set(has_options)
        try:
            # Accelerators multiply matrices with fewer digits unless told not to.
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)
        finally:
            tuning.has_compiler_options.reset(before)

    return traced


def _traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.jit
def _probe() -> bool:
    return True


@functools.cache
def _options(effort: int) -> dict[str, Any]:
    """The tuning options, if this version of XLA knows them. They change only the speed."""
    options = tuning.compiler_options(effort)
    try:
        _probe.lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
