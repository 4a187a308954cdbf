"""`sample` and `sample_with_info`: plain wrappers that check, around a compiled core."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from truncax._gradients import rule as _gradients
from truncax._methods.batching import check_lane_count
from truncax._methods.engine import Draws
from truncax._methods.options import Method, Strategy, strategy_for
from truncax._numerics.random import Keys, root_key
from truncax._runtime.compile import at_top_level, program
from truncax._runtime.status import Status
from truncax._targets import diagnosis
from truncax._targets.batch import Problems, flatten
from truncax._targets.standard import Arguments, Frame, arguments_of, restore, standardise
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION, TruncatedNormal
from truncax._verbs import devices
from truncax._verbs import threads as _threads
from truncax._verbs.checks import Shape, checked_key, checked_shape

Index = tuple[ArrayLike, ArrayLike]  # of a draw: its high and low 32 bits


class Info(NamedTuple):
    """One entry for each draw.

    Attributes:
        ok: Whether the draw is exact. If not, it is NaN.
        status: Why not, as a code of `Status`.
        sweeps: The summed length of the windows that coupling from the past went back through.
        proposals: The number of the tilting proposal that was accepted, or 0 if none was.
    """

    ok: Array
    status: Array
    sweeps: Array
    proposals: Array


def sample(
    key: Array,
    target: TruncatedNormal,
    shape: Shape = (),
    *,
    method: Method = None,
    mesh: Mesh | None = None,
) -> Array:
    """Exact, independent draws, differentiable in the target by reverse mode.

    Args:
        key: A JAX random key, typed or legacy.
        target: The problem, or a batch of them.
        shape: How many draws of each problem.
        method: `CFTP()`, `Tilting()`, or None to choose for each problem by predicted cost.
        mesh: Devices over which to spread the longest axis of `shape + target.batch_shape`. The
            draws are those of one device, to rounding.

    Returns:
        An array of shape `shape + target.batch_shape + (d,)`. Under a transformation such as `jit`,
        nothing can be raised: a failed draw is NaN, and `sample_with_info` says why.

    Raises:
        ValueError: If the target is invalid.
        SamplingError: If the method cannot finish within its budget.
    """
    return _checked_sample(key, target, shape, method, mesh, raise_failures=True)[0]


def sample_with_info(
    key: Array,
    target: TruncatedNormal,
    shape: Shape = (),
    *,
    method: Method = None,
    mesh: Mesh | None = None,
) -> tuple[Array, Info]:
    """As `sample`, with an `Info`. A sampling failure is reported there instead of raised."""
    return _checked_sample(key, target, shape, method, mesh, raise_failures=False)


def _checked_sample(
    key: Array,
    target: TruncatedNormal,
    shape: Shape,
    method: Method,
    mesh: Mesh | None,
    raise_failures: bool,
) -> tuple[Array, Info]:
    arguments, strategy = arguments_of(target), checked_strategy(method, target)
    devices.check_mesh(mesh)
    first = np.uint32(0), np.uint32(0)
    x, info = sample_from(checked_key(key), first, arguments, checked_shape(shape), strategy, mesh)
    raise_for_status(x, info.status, arguments, raise_failures)
    return x, info


def sample_from(
    key: Array,
    first: Index,
    arguments: Arguments,
    shape: tuple[int, ...],
    strategy: Strategy,
    mesh: Mesh | None,
) -> tuple[Array, Info]:
    """`shape` consecutive draws of each problem, of which the first has the index `first`."""
    if mesh is not None:
        key, arguments = devices.moved_to(mesh, (key, arguments))
    elif devices.sharded_over(arguments) is None:
        keys = draw_keys(key, shape, arguments.mean.shape[:-1], first)
        return sample_at(keys, arguments, strategy)
    strategy = planned_for(math.prod(shape), strategy)
    return _sample_on_mesh(key, first, arguments, shape, strategy, mesh)


@functools.partial(jax.jit, static_argnames=("shape", "strategy", "mesh"))
def _sample_on_mesh(
    key: Array,
    first: Index,
    arguments: Arguments,
    shape: tuple[int, ...],
    strategy: Strategy,
    mesh: Mesh | None,
) -> tuple[Array, Info]:
    keys = draw_keys(key, shape, arguments.mean.shape[:-1], first)
    return devices.spread(functools.partial(sample_at, strategy=strategy), keys, arguments, mesh)


def planned_for(draws: int, strategy: Strategy) -> Strategy:
    """The strategy with which any part of `draws` draws chooses its method as the whole would."""
    if strategy.planned_draws or not strategy.automatic:
        return strategy
    return dataclasses.replace(strategy, planned_draws=draws)


def raise_for_status(x: Array, status: Array, arguments: Arguments, failures: bool) -> None:
    """Unless traced, raise for invalid input and, if asked, for failed draws: on every process."""
    if isinstance(x, jax.core.Tracer) or isinstance(status, jax.core.Tracer):
        return
    if (np.asarray(status) if status.is_fully_addressable else status).any():
        status, arguments = devices.gathered((status, arguments))
        diagnosis.raise_for_input(status, arguments)
        if failures:
            diagnosis.raise_for_failure(status)


@functools.partial(jax.jit, static_argnames=("shape", "batch_shape"))
def draw_keys(
    key: Array,
    shape: tuple[int, ...],
    batch_shape: tuple[int, ...],
    first: Index = (0, 0),
) -> Keys:
    """The keys of `shape` consecutive draws of each problem."""
    check_lane_count(shape + batch_shape)
    problem = jnp.arange(math.prod(batch_shape), dtype=jnp.uint32)[None]
    high, low = (jnp.asarray(word, jnp.uint32) for word in first)
    index = low + jnp.arange(math.prod(shape), dtype=jnp.uint32)[:, None]
    keys = root_key(key).fold_in(problem).fold_in(high + (index < low).astype(jnp.uint32), index)
    return Keys(*(word.reshape(shape + batch_shape) for word in keys))


def sample_at(keys: Keys, arguments: Arguments, strategy: Strategy) -> tuple[Array, Info]:
    """One draw for each key. The keys' last axes are the batch axes of the problems."""
    if keys.high.size == 0 or not at_top_level((keys, arguments)):
        return _sample_in_one_program(keys, arguments, strategy)
    problems, frame = _prepare(arguments)
    draws = _threads.run(keys, problems, strategy)
    return _finish(draws, frame, arguments, keys.high.shape)


@functools.partial(jax.jit, static_argnames="strategy")
def _sample_in_one_program(
    keys: Keys, arguments: Arguments, strategy: Strategy
) -> tuple[Array, Info]:
    with jax.default_matmul_precision("highest"):
        standard, frame = standardise(arguments)
    draw_axes = range(keys.high.ndim - standard.status.ndim)
    standard = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, draw_axes), standard)
    return _result(_gradients.draw(keys, standard, arguments.layout, strategy), frame, arguments)


@program()
def _prepare(arguments: Arguments) -> tuple[Problems, Frame]:
    standard, frame = standardise(arguments)
    return flatten(standard, arguments.layout), frame


@program(static=("shape",), donate=("draws",))
def _finish(
    draws: Draws, frame: Frame, arguments: Arguments, shape: tuple[int, ...]
) -> tuple[Array, Info]:
    # A tilting bound that broke in one part of the call discredits the problem's other parts too.
    status = draws.status.reshape(-1, math.prod(frame.origin.shape[:-1]))
    broken = (status == Status.SADDLE_NOT_FOUND).any(0, keepdims=True)
    draws = draws._replace(status=jnp.where(broken, Status.SADDLE_NOT_FOUND.value, status).ravel())
    draws = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)
    return _result(draws, frame, arguments)


def _result(draws: Draws, frame: Frame, arguments: Arguments) -> tuple[Array, Info]:
    ok = draws.status == 0
    # A product, unlike a selection, also makes the gradient of a failed draw NaN.
    spoil = jnp.where(ok, 1, jnp.nan).astype(draws.z.dtype)
    x = restore(draws.z, frame, arguments) * spoil[..., None]
    return x, Info(ok, draws.status, draws.sweeps, draws.proposals)


def checked_strategy(method: Method, target: TruncatedNormal) -> Strategy:
    strategy = strategy_for(method)
    if not strategy.cftp and target.event_shape[0] > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"method=Tilting() needs a dense matrix, so a dimension of at most"
            f" {MAX_DENSE_DIMENSION}, and this one is {target.event_shape[0]}. Pass method=None."
        )
    return strategy
