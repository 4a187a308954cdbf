"""The energy of w ~ N(0, I) given lower ≤ Fw + e ≤ upper, with e ~ N(0, I). It is convex:

    f(w) = ½‖w‖² + Σ ℓ_i(F_i·w),    ℓ_i(m) = −log P(lower_i ≤ m + e ≤ upper_i).

A pinned row has its density in place of that probability. Problems come first in every array, and
one that they all share may have a single row.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from truncax._matrices.factor import times, transposed_times
from truncax._numerics import linalg, normal, special
from truncax._numerics.control import branching, either, while_loop
from truncax._runtime import hardware, lanes
from truncax._targets.batch import Problems

_MOST_TRIALS = 200


class Regression(NamedTuple):
    factor: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, problems: Problems, index: Array) -> "Regression":
        factor = lanes.rows(problems.couplings, problems.matrices(index))
        return cls(factor, *lanes.rows((problems.lower, problems.upper), index))

    @property
    def bounded(self) -> Array:
        """The other rows say nothing of w."""
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)

    def seen_from(self, centre: Array) -> tuple[Array, Array]:
        """The bounds on F(w − centre) + e."""
        shift = times(self.factor, centre)
        return self.lower - shift, self.upper - shift


class Metric(NamedTuple):
    """Coordinates v in which w moves by Rv, and so the rows by Uv."""

    basis: Array  # R
    rows: Array  # U = FR

    @classmethod
    def of(cls, factor: Array, basis: Array) -> "Metric":
        return cls(basis, factor @ basis)

    def hessian(self, curvatures: Array) -> Array:
        """Of the energy in v, if each ℓ_i has the given curvature."""
        return self.basis.mT @ self.basis + self.rows.mT @ (self.rows * curvatures[..., None])

    def least_curvature(self, curvatures: Array) -> Array:
        """At most the smallest eigenvalue of that Hessian, with room for its rounding."""
        hessian, (n, p) = self.hessian(curvatures), self.rows.shape[-2:]
        rounding = (p + math.sqrt(n)) * jnp.finfo(hessian.dtype).eps * hessian.max((-2, -1))
        return jnp.maximum(linalg.smallest_eigenvalue_bound(hessian) - rounding, 0)


class Peak(NamedTuple):
    """A point near the mode, from which the energy is measured so that nothing large cancels."""

    centre: Array
    basis: Array  # in which the Hessian there is the identity
    gradient: Array  # in w
    lower: Array  # as seen from the centre
    upper: Array
    losses: Array  # ℓ_i

    def rise(self, factor: Array, step: Array) -> Array:
        """f(centre + step) − f(centre). The steps may have more leading axes."""
        means = times(factor, step)
        lower, upper, before = (jnp.broadcast_to(vector, means.shape) for vector in self[3:])
        prior = step * (jnp.broadcast_to(self.centre, step.shape) + step / 2)
        return prior.sum(-1) + (losses(means, lower, upper) - before).sum(-1)

    @property
    def rounding(self) -> Array:
        """Far more than rounding can add to a `rise`."""
        eps = jnp.finfo(self.losses.dtype).eps
        return 64 * eps * jnp.linalg.norm(1 + jnp.abs(self.losses), axis=-1)


@jax.custom_jvp
def losses(mean: Array, lower: Array, upper: Array) -> Array:
    def on_intervals() -> Array:
        return -normal.log_mass(mean, lower, upper)

    def on_half_lines() -> Array:
        """One formula serves both tails, at half the cost."""
        x = jnp.maximum(lower - mean, mean - upper)
        hazard = jnp.abs(x) + special.mean_excess(jnp.abs(x))
        log = special.log(jnp.where(x < 0, 1 - special.density(x) / hazard, hazard))
        return jnp.where(x < 0, -log, x * x / 2 + special.LOG_SQRT_2PI + log)

    two_sided = ((lower < upper) & jnp.isfinite(lower) & jnp.isfinite(upper)).any()
    free = either(two_sided, on_intervals, on_half_lines) if branching.value else on_intervals()
    return jnp.where(lower == upper, (mean - lower) ** 2 / 2 + special.LOG_SQRT_2PI, free)


@losses.defjvp
def _losses_jvp(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    mean, lower, upper = values
    at_lower, at_upper = (
        jnp.where(jnp.isinf(bound), 0, jnp.exp(normal.log_density(bound, *values)))
        for bound in (lower, upper)
    )
    pinned = lower == upper
    by_mean = mean - jnp.where(pinned, lower, normal.expectation(*values))
    by_lower, by_upper = (jnp.where(pinned, -by_mean / 2, at) for at in (at_lower, -at_upper))
    return losses(*values), by_mean * tangents[0] + by_lower * tangents[1] + by_upper * tangents[2]


class _Search(NamedTuple):
    peak: Peak
    stride: Array  # the share of Newton's step to try next
    trials: Array


def find_peak(regression: Regression) -> Peak:
    """By Newton's method. Whoever uses the result must allow for the gradient that is left."""
    factor, lower, upper = regression
    (count, _), p, dtype = lower.shape, factor.shape[-1], lower.dtype
    close_enough = max(1e-4, 10 * float(jnp.finfo(dtype).eps) ** 0.5)

    def searching(search: _Search) -> Array:
        slope = jnp.linalg.norm(transposed_times(search.peak.basis, search.peak.gradient), axis=-1)
        return (search.trials == 0) | (slope > close_enough) & (search.trials < _MOST_TRIALS)

    def try_step(search: _Search) -> _Search:
        old, stride, trials = search
        step = -stride[:, None] * times(old.basis, transposed_times(old.basis, old.gradient))
        new = _peak_at(regression, old.centre + step, old.basis)
        rise = (step * (old.centre + step / 2)).sum(-1) + (new.losses - old.losses).sum(-1)
        better = searching(search) & (rise <= new.rounding)
        peak = jax.tree.map(
            lambda a, b: jnp.where(jnp.expand_dims(better, range(1, a.ndim)), a, b), new, old
        )
        return _Search(peak, jnp.where(better, 1, stride / 2), trials + 1)

    zeros, identity = jnp.zeros((count, p), dtype), jnp.eye(p, dtype=dtype)
    basis = jnp.broadcast_to(identity, (count, p, p))
    nowhere = Peak(zeros, basis, zeros, lower, upper, jnp.full_like(lower, jnp.inf))
    start = _Search(nowhere, jnp.ones(count, dtype), jnp.int32(0))
    return while_loop(lambda search: searching(search).any(), try_step, start).peak


def _peak_at(regression: Regression, centre: Array, basis: Array) -> Peak:
    lower, upper = regression.seen_from(centre)
    zeros, pinned = jnp.zeros_like(lower), lower == upper
    expected, variance = normal.moments(zeros, lower, upper)
    curvatures = jnp.where(pinned, 1, jnp.clip(1 - variance, 0, 1))
    gradient = centre - transposed_times(regression.factor, jnp.where(pinned, lower, expected))
    root = linalg.cholesky(Metric.of(regression.factor, basis).hessian(curvatures))
    return Peak(
        centre, basis @ root.inverse.mT, gradient, lower, upper, losses(zeros, lower, upper)
    )


def tile_size(problems: Problems) -> int:
    """Lanes for work that needs an array of the factor's size in each."""
    numbers, machine = math.prod(problems.couplings.shape[1:]), hardware.current()
    return max(1, min(machine.width, 2 * machine.tile_numbers // numbers))
