"""From a user's target to lanes of work on the paper's bounded box, and back to draws or errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.protocol import Structure
from truncax._numerics.random import Keys, root_key
from truncax._runtime.batching import check_lane_count, vmap_as_batch
from truncax._runtime.reverse_only import refusing_derivatives
from truncax._runtime.status import SamplingError, Status, first_status
from truncax._targets import diagnosis
from truncax._targets.batch import Problems, flatten
from truncax._targets.standard import Arguments, Frame, Standard, arguments_of, standardise
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION, TruncatedNormal

Tree = TypeVar("Tree")


class Lanes(NamedTuple):
    """One key and one problem for each draw."""

    keys: Keys
    problem_of: Array
    problems: Problems

    @property
    def valid(self) -> Array:
        return self.problems.status[self.problem_of] == 0

    def dense_couplings(self) -> Array:
        """(matrices, d, d)."""
        return self.problems.structure.dense(self.problems.couplings)


class Counted(NamedTuple):
    """Draws, with NaN at the coordinates that are not known, and the uniforms that each used."""

    values: Array
    uniforms: Array

    @classmethod
    def unknown(cls, lanes: Lanes) -> "Counted":
        count, linear = len(lanes.problem_of), lanes.problems.linear
        values = jnp.full((count, linear.shape[-1]), jnp.nan, linear.dtype)
        return cls(values, jnp.zeros(count, jnp.int32))


def bounded_arguments(target: TruncatedNormal, *, dense: bool = False) -> Arguments:
    """The arguments of a target on a bounded box. With `dense`, its matrix must fit densely."""
    arguments = without_derivatives(arguments_of(target))
    if dense and target.event_shape[0] > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"target has dimension {target.event_shape[0]}, and the paper's samplers take at most"
            f" {MAX_DENSE_DIMENSION}. Use truncax.sample."
        )
    for name, bound in (("lower", arguments.lower), ("upper", arguments.upper)):
        if diagnosis.is_concrete(bound) and np.isinf(np.asarray(bound)).any():
            raise ValueError(
                f"{name} is infinite at coordinate {np.argwhere(np.isinf(bound))[0][-1]}, but the"
                " paper needs a bounded box. Give finite bounds, or use truncax.sample."
            )
    return arguments


def standardise_whole_box(arguments: Arguments) -> tuple[Standard, Frame]:
    """Standard form without its cut of wide boxes, which would change R and every count."""
    standard, frame = standardise(arguments)
    lower, upper = ((x - frame.origin) * frame.scale for x in (arguments.lower, arguments.upper))
    fits = (upper - lower < math.sqrt(jnp.finfo(lower.dtype).max) / 4).all(-1)
    status = first_status((standard.status > 0, standard.status), (~fits, Status.UNREPRESENTABLE))
    return standard._replace(lower=lower, upper=upper, status=status), frame


def keys_of_shape(key: Array, shape: tuple[int, ...]) -> Keys:
    check_draw_count(shape)
    return root_key(key).fold_in(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))


def check_draw_count(shape: tuple[int, ...]) -> None:
    check_lane_count(shape, "Split the key and make several calls.")


def lanes_of(keys: Keys, standard: Standard, structure: Structure) -> tuple[Lanes, tuple[int, ...]]:
    """The keys and problems, broadcast and flattened, and their shape before flattening."""
    rank = standard.status.ndim
    batch = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in standard))
    shape = np.broadcast_shapes(batch, keys.high.shape)
    check_draw_count(shape)
    problem_of = jnp.arange(math.prod(batch), dtype=jnp.int32).reshape(batch)
    keys, problem_of = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), (keys, problem_of)
    )
    return Lanes(keys, problem_of, flatten(standard, structure)), shape


def for_each_draw(
    run: Callable[[Lanes, Any], Tree],
    key: Array,
    shape: tuple[int, ...],
    standard: Standard,
    structure: Structure,
    settings: Any,
) -> Tree:
    """`run(lanes, settings)` for `shape` draws of each problem.

    A user's `vmap` adds lanes. Left to JAX, it would copy the whole past at every step.
    """

    @vmap_as_batch
    def batched(both: tuple[Keys, Standard], shared: tuple[Structure, Any]) -> Tree:
        lanes, shape = lanes_of(*both, shared[0])
        results = run(lanes, shared[1])
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)

    keys = keys_of_shape(key, shape + standard.status.shape)
    standard = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, range(len(shape))), standard)
    return batched((keys, standard), (structure, settings))


def raise_for_input(status: Array, arguments: Arguments) -> None:
    if diagnosis.is_concrete(status):
        diagnosis.raise_for_input(status, arguments)


def whole_draws(x: Array, failure: str) -> Array:
    """Draws that are known at every coordinate or NaN at all. If they are concrete, NaN raises."""
    x, failed = _spread_nan(x)
    if diagnosis.is_concrete(failed) and (count := np.count_nonzero(failed)):
        raise SamplingError(f"{count} of {failed.size} draws failed. {failure}")
    return x


@jax.jit
def _spread_nan(x: Array) -> tuple[Array, Array]:
    failed = jnp.isnan(x).any(-1)
    return jnp.where(failed[..., None], jnp.nan, x), failed


# Differentiating a coupling would ignore its jumps.
without_derivatives = refusing_derivatives(
    "truncax.paper is not differentiable. Use truncax.sample, or wrap the parameters in"
    " jax.lax.stop_gradient."
)
