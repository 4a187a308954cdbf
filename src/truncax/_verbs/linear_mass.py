"""What `log_mass`, `log_prob` and `moments` need beyond boxes, for linear targets."""

import copy
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._estimates import density, linear, regression
from truncax._estimates.integral import Moments
from truncax._estimates.lattice import Rule
from truncax._matrices.factor import Factor
from truncax._runtime.status import SamplingError
from truncax._targets.constrained_normal import ConstrainedNormal
from truncax._targets.diagnosis import is_concrete
from truncax._targets.kinds import NormalTarget, Target, checked_target, reduced
from truncax._targets.lifts import FromCoefficients, RowsGivenCoefficients
from truncax._targets.low_rank import LowRank
from truncax._targets.points import checked_points
from truncax._targets.reduction import Reduction
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs import integrals

Tree = TypeVar("Tree")

_SMALL_BOX = 64  # Up to this dimension a `LowRank` is made dense, for the better rule.


def reduction_of(target: Target, dense: bool = False) -> Reduction:
    """A `TruncatedNormal` is left a box if it is small, or if it must be `dense`."""
    small = checked_target(target).event_shape[0] <= _SMALL_BOX
    as_box = isinstance(target, TruncatedNormal) and (small or dense)
    reduction = reduced(target, "box" if as_box else None)
    if reduction.arguments.structure.kind == "constrained":
        raise ValueError(
            "target has rows without noise that are linearly dependent, or are among very many, and"
            " there is no estimate of its integrals. Give every row a little noise, drop the"
            " redundant ones, or average over the draws of truncax.sample."
        )
    return reduction


def is_partly_noiseless(target: Target) -> bool:
    """Whether it has a `LowRank` with zeros in its diagonal."""
    cov = getattr(target, "cov", None)
    return isinstance(cov, LowRank) and cov._kinds.noiseless != "none"


def is_regression(reduction: Reduction) -> bool:
    return isinstance(reduction.arguments.structure, Factor)


def without_endless_intervals(target: Target) -> tuple[Target, Array | None]:
    """As in `density`, for the targets whose reductions would refuse them."""
    if not isinstance(target, ConstrainedNormal) and not (
        isinstance(target, TruncatedNormal) and isinstance(target.cov, LowRank)
    ):
        return target, None
    lower, upper, massless = density.opened(target.lower, target.upper)
    vars(target := copy.copy(target)).update(lower=lower, upper=upper)
    return target, massless


@jax.jit
def without_mass(massless: Array, value: Array, error: Array) -> tuple[Array, Array]:
    """The NaN of a failure is kept."""
    massless = jnp.broadcast_to(massless, value.shape)
    return jnp.where(massless, 0 * value - jnp.inf, value), jnp.where(massless, 0 * error, error)


def log_mass(
    key: Array, target: Target, reduction: Reduction, num_points: int | None, progress: bool
) -> tuple[Array, Array]:
    rule = regression.rule_for(num_points)
    sums = integrals.of_each(regression.sums, key, reduction.arguments, rule, progress)
    return _log_mass(sums, target, _trusted(sums.effective_points, reduction, rule))


def moments(key: Array, reduction: Reduction, num_points: int | None, progress: bool) -> Moments:
    arguments, lift = reduction
    if isinstance(lift, RowsGivenCoefficients):
        rule = regression.rule_for(num_points, regression.USUAL_POINTS_FOR_ROWS)
        of_z, points = integrals.of_each(regression.moments_of_rows, key, arguments, rule, progress)
        return _moments_of_rows(of_z, lift, _trusted(points, reduction, rule))
    rule = regression.rule_for(num_points)
    sums = integrals.of_each(regression.sums_with_moments, key, arguments, rule, progress)
    return _moments(sums, lift, _trusted(sums.effective_points, reduction, rule))


def log_prob(target: NormalTarget, x: Any, log_mass: Array) -> Array:
    value, degenerate = linear.log_density(target, checked_points(x, target))
    if is_partly_noiseless(target) or (
        is_concrete(degenerate) and jax.device_get(degenerate).any()
    ):
        raise ValueError(
            "target has no density, because of an equality without noise or a singular covariance."
            " Give the equality a little noise, or the covariance a nugget."
        )
    return value - jnp.broadcast_to(_if(~degenerate, log_mass), value.shape)


def _trusted(effective_points: Array, reduction: Reduction, rule: Rule) -> Array:
    assert reduction.lift is not None
    count = rule.num_points
    effective, fewest = jax.lax.stop_gradient(effective_points), min(100, count // 8)
    if is_concrete(effective) and (failed := ~(jax.device_get(effective) >= fewest)).any():
        first = np.argwhere(failed)[0].tolist()
        raise SamplingError(
            f"The integral cannot be trusted{f' in problem {first} of the batch' if first else ''}:"
            f" the posterior is so far from normal that {count} points count as fewer than"
            f" {fewest}. Raise num_points, or narrow the prior."
        )
    return (effective >= fewest) & (reduction.lift.status == 0)


@jax.jit
def _log_mass(sums: regression.Sums, target: Target, trusted: Array) -> tuple[Array, Array]:
    value, error = sums.log_mass()
    return _if(trusted, (value - linear.pinned_log_units(target), error))


@jax.jit
@jax.default_matmul_precision("highest")
def _moments(sums: regression.Sums, lift: FromCoefficients, trusted: Array) -> Moments:
    return _if(trusted, sums.moments(lift.mean, lift.root))


@jax.jit
def _moments_of_rows(of_z: Moments, lift: RowsGivenCoefficients, trusted: Array) -> Moments:
    return _if(trusted, linear.moments_of_rows(lift.latent, of_z))


def _if(trusted: Array, tree: Tree) -> Tree:
    """NaN elsewhere. A product, unlike a selection, makes the gradient NaN too."""

    def spoiled(leaf: Array) -> Array:
        factor = jnp.where(trusted, 1, jnp.nan).astype(leaf.dtype)
        return leaf * jnp.expand_dims(factor, range(trusted.ndim, leaf.ndim))

    return jax.tree.map(spoiled, tree)
