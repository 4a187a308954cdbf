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
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._numerics import control
from truncax._runtime import hardware

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Tiles are too small to be worth splitting between threads. The two loop passes are slow to run,
# and find nothing to gain in our loops.
_SKIPPED = "cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops"


def program(
    static: tuple[str, ...] = (),
    donate: tuple[str, ...] = (),
    copies: str | None = None,
    hot: bool = True,
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Like `jax.jit`. Inside a transformation, at least one argument must be traced.

    Small arrays get less optimisation, and so does a program that is not `hot`. If a static count
    or shape multiplies the work that the arrays stand for, `copies` names that argument.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        # Accelerators multiply matrices with fewer digits unless told not to.
        precise = jax.default_matmul_precision("highest")(function)
        nested = jax.jit(precise, static_argnames=static)
        signature, lock = inspect.signature(function), threading.Lock()

        @functools.cache
        def top_level(level: int | None) -> Callable[..., Result]:
            options = {} if level is None else _cpu_options(level)
            return jax.jit(
                precise, static_argnames=static, donate_argnames=donate, compiler_options=options
            )

        @functools.wraps(function)
        def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            if is_traced(leaves):
                return nested(*args, **kwargs)
            size = max(getattr(leaf, "size", 0) for leaf in leaves)
            if copies:
                size *= int(np.prod(signature.bind(*args, **kwargs).arguments[copies]))
            on_cpu = hardware.platform_of(leaves) == "cpu"
            level = min(effort(size), 1 + hot) if on_cpu else None
            # Or each thread would compile its own copy. The call returns before the work is done.
            with lock, hardware.using(eager_hardware(leaves)):
                return top_level(level)(*args, **kwargs)

        return call

    return decorate


def eager_hardware(tree: Any) -> hardware.Hardware:
    on_cpu = hardware.platform_of(tree) == "cpu"
    return hardware.chosen() or (hardware.TUNED_CPU if on_cpu else hardware.ACCELERATOR)


def effort(largest_array: int) -> int:
    """How hard to optimise: from 0, if compiling takes far longer than running ever will, to 2."""
    return (largest_array > 2**8) + (largest_array > 2**13)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def at_top_level(tree: Any) -> bool:
    """Whether no transformation or mesh is active, and every array sits on one device."""
    if is_traced(tree) or not jax.sharding.get_abstract_mesh().empty or is_traced(_probe()):
        return False
    shardings = (leaf.sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return all(len(s.device_set) == 1 and not hasattr(s, "mesh") for s in shardings)


def fetched(tree: Result) -> tuple[Any, Result]:
    """An array module and `tree` for it: NumPy, which compiles nothing, unless `tree` is traced."""
    return (jnp, tree) if is_traced(tree) else (np, jax.tree.map(np.asarray, tree))


def when_any(selected: Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """A conditional that runs in Python if it can, so that `compute` need not be compiled."""
    if is_traced(selected):
        return control.when(selected.any(), compute, otherwise)
    return compute() if selected.any() else otherwise


def repeat(
    unfinished: Callable[[Result], Any], step: Callable[[Result], Result], state: Result
) -> Result:
    """A while loop that runs in Python if the state is concrete."""
    if is_traced(state):
        return control.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


@jax.jit
def _probe() -> bool:
    return True


@functools.cache
def _cpu_options(level: int) -> dict[str, Any]:
    options = {
        "xla_disable_hlo_passes": _SKIPPED,
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 3 if level else 0,
        # The older code generator compiles sooner, and its loops run half as fast.
        "xla_cpu_use_fusion_emitters": level == 2,
    }
    if _known(options):
        return options
    return {name: value for name, value in options.items() if _known({name: value})}


def _known(options: dict[str, Any]) -> bool:
    """Options come and go between versions of XLA. They change only the speed."""
    try:
        _probe.lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
