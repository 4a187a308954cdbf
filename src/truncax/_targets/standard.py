"""Standard form: z = (x − origin)·√Q_kk has density ∝ exp(c·z − ½ zᵀ(I − A)z) on a bounded box.

So coordinate k given the rest is N(c_k + A_k·z, 1) on [lower_k, upper_k]. The origin is the point
of the box nearest the mean, which keeps a narrow box far from the mean resolved.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices import scaling
from truncax._matrices.dense import Dense
from truncax._matrices.factor import Factor
from truncax._matrices.mixture import Mixture
from truncax._matrices.protocol import Structure
from truncax._matrices.sparse import Sparse
from truncax._runtime.status import Status, first_status
from truncax._runtime.trees import pytree
from truncax._targets.low_rank import LowRank
from truncax._targets.sparse_precision import SparsePrecision
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION, TruncatedNormal

# The law is 1-strongly log-concave in the norm of P, so a cut this many units beyond its bulk loses
# less than exp(−12²/2) < 2⁻¹⁰⁰ of it: far less than one cell of a float64 uniform.
CUT = 12.0
# The most that rounding may move a conditional mean, in conditional deviations.
LARGEST_BLUR = 1e-2


@pytree
@dataclass(frozen=True)
class Arguments:
    """A target as plain arrays of one batch rank."""

    mean: Array
    matrix: Array
    lower: Array
    upper: Array
    structure: Structure
    is_covariance: bool = field(metadata={"static": True})


def arguments_of(target: TruncatedNormal) -> Arguments:
    if not isinstance(target, TruncatedNormal):
        raise TypeError(f"target must be a truncax.TruncatedNormal, not {type(target).__name__}.")
    shape = (*target.batch_shape, *target.event_shape)
    mean, lower, upper = (
        vector if vector.shape == shape else jnp.broadcast_to(vector, shape)
        for vector in (target.mean, target.lower, target.upper)
    )
    given = target.precision if target.cov is None else target.cov
    if isinstance(given, LowRank):
        given = _dense_covariance(given)
    sparse = isinstance(given, SparsePrecision)
    (entries,) = jax.tree.leaves(given)
    missing = len(shape) + (0 if sparse else 1) - entries.ndim
    entries = entries.reshape((1,) * missing + entries.shape) if missing else entries
    structure = Sparse.of(given._pattern) if isinstance(given, SparsePrecision) else Dense()
    return Arguments(mean, entries, lower, upper, structure, target.cov is not None)


def _dense_covariance(cov: LowRank) -> Array:
    if cov.shape[-1] > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"cov is a LowRank of dimension {cov.shape[-1]}, and this call needs it as a dense"
            f" matrix, of dimension at most {MAX_DENSE_DIMENSION}. Use truncax.sample."
        )
    return cov._dense()


class Standard(NamedTuple):
    """What the samplers see. Batch axes come first; those of `couplings` may be 1."""

    couplings: Array  # A
    linear: Array  # c
    lower: Array
    upper: Array
    status: Array


class Frame(NamedTuple):
    """The way back from z to x. The scale is None if they are the same."""

    origin: Array
    scale: Array
    mean: Array  # of z, before truncation


def standardise(arguments: Arguments) -> tuple[Standard, Frame]:
    mean, lower, upper = arguments.mean, arguments.lower, arguments.upper
    if isinstance(arguments.structure, Factor | Mixture):  # Its reduction has done the work.
        status = first_status((jnp.isnan(mean).any(-1), Status.NOT_FINITE))
        frame = Frame(mean, None, mean)  # type: ignore[arg-type]
        return Standard(arguments.matrix, mean, lower, upper, status), frame
    scaled, structure = scaled_matrix(arguments), arguments.structure
    scale = jnp.broadcast_to(scaled.scale, mean.shape)

    # A pinned coordinate moves with its bounds, and half of its derivative goes to each.
    pinned = lower == upper
    low, high = (jnp.where(pinned, bound, 0) for bound in (lower, upper))
    nearest = lax.stop_gradient(jnp.clip(mean, lower, upper))
    origin = jnp.where(pinned, low + (high - low) / 2, nearest)
    centre = (mean - origin) * scale
    linear = centre - structure.times(scaled.couplings, centre)

    cut = _cut(*lax.stop_gradient((centre, linear, scaled)), pinned, structure)

    def bound_in_z(bound: Array, limit: Array) -> Array:
        kept = ~pinned & (jnp.abs(bound - origin) * scale < cut)
        inside = (jnp.where(kept, bound, origin) - origin) * scale
        return jnp.where(kept | pinned, inside, limit)

    box = bound_in_z(lower, -cut), bound_in_z(upper, cut)
    limits = jnp.finfo(mean.dtype)
    in_range = jnp.abs(linear) + (box[1] - box[0]) < math.sqrt(limits.max) / 4
    resolved = pinned | (jnp.abs(origin) * scale * limits.eps < 1)
    # A far coordinate pulls on its neighbours with terms that are huge and may have to cancel.
    pulls = structure.times(jnp.abs(scaled.couplings), jnp.abs(centre))
    resolved &= pulls * limits.eps * jnp.minimum(box[1] - box[0], 1) < LARGEST_BLUR
    unbounded = jnp.isinf(scaled.variance) & (jnp.isinf(lower) | jnp.isinf(upper))
    status = first_status(
        ((~jnp.isfinite(mean) | jnp.isnan(lower) | jnp.isnan(upper)).any(-1), Status.NOT_FINITE),
        (is_empty(lower, upper).any(-1), Status.CROSSED_BOUNDS),
        (scaled.status > 0, scaled.status),
        (unbounded.any(-1), Status.ILL_CONDITIONED),
        (~(in_range & resolved).all(-1), Status.UNREPRESENTABLE),
    )
    return Standard(scaled.couplings, linear, *box, status), Frame(origin, scale, centre)


def restore(z: Array, frame: Frame, lower: Array, upper: Array) -> Array:
    """The draws x for draws z, which may have more leading axes than the problems."""
    if frame.scale is None:
        return z
    spread = functools.partial(jnp.broadcast_to, shape=z.shape)
    x = spread(frame.origin) + z / spread(frame.scale)
    return undo_rounding(x, spread(lower), spread(upper))


def is_empty(lower: Array, upper: Array) -> Array:
    return (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)


@jax.custom_jvp
def undo_rounding(x: Array, lower: Array, upper: Array) -> Array:
    """Scaling back can leave the box by a last digit. That is no part of the derivative."""
    return jnp.clip(x, lower, upper)


undo_rounding.defjvp(lambda values, tangents: (undo_rounding(*values), tangents[0]))


def _cut(
    centre: Array, linear: Array, scaled: scaling.Scaled, pinned: Array, structure: Structure
) -> Array:
    """A bound on each |z_k|: the smaller of two, of which the second does not grow as √d."""
    d, deviation = centre.shape[-1], jnp.sqrt(scaled.variance)
    distance = jnp.sqrt(jnp.abs((centre * linear).sum(-1, keepdims=True)))
    if isinstance(structure, Sparse):  # Only its free sites are known to be positive definite.
        pull = jnp.linalg.norm(jnp.where(pinned, 0, linear), axis=-1, keepdims=True)
        distance = jnp.where(pinned.any(-1, keepdims=True), deviation * (pull + 1), distance)
    around_mode = jnp.abs(centre) + deviation * (distance + math.sqrt(d) + CUT)

    # Each interval holds 0, so |E z_k| ≤ E|m_k| + 0.8 ≤ |c_k| + Σ|A_kj||E z_j| + deviation + 0.8.
    row_sums = structure.times(jnp.abs(scaled.couplings), jnp.ones_like(scaled.scale))
    slack = jnp.maximum(0.999 - row_sums.max(-1, keepdims=True), 0)
    expectation = (jnp.abs(linear) + deviation + 0.8).max(-1, keepdims=True) / slack
    around_mean = expectation + deviation * math.sqrt(CUT**2 + 2 * math.log(2 * d))
    return jnp.minimum(around_mode, around_mean)


def scaled_matrix(arguments: Arguments) -> scaling.Scaled:
    if arguments.is_covariance:
        return scaling.from_covariance(arguments.matrix)
    return arguments.structure.scale(arguments.matrix, arguments.upper - arguments.lower)
