"""Factor bounds: a ball around one chain of the two-block Gibbs sampler, which holds them all.

With RRᵀ = (I + FᵀF)⁻¹, w = centre + Rv and U = FR, one step is

    z_i = q_i(U_i·v, u_i),    v ← Uᵀz − Rᵀcentre + N(0, I).

It multiplies the difference of two chains by UᵀDU, where D holds the quantiles' secant slopes. If
all chains are within r of one, row i's mean is within r‖U_i‖ of its own. With S_i at least the
slopes there, they are next within r·λ_max(UᵀSU) of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from truncax._matrices.factor import times, transposed_times
from truncax._methods.regression.energy import Metric, Regression
from truncax._numerics import linalg, normal, special
from truncax._numerics.control import fori_loop, if_needed
from truncax._numerics.random import BALL_NOISE, BALL_STEP, Keys, address
from truncax._runtime.lanes import repeat_steps
from truncax._targets.field import Box

_MANY = 24


class Coordinates(NamedTuple):
    """v, with problems first."""

    centre: Array
    basis: Array  # R
    inverse: Array

    @classmethod
    def of(cls, regression: Regression, centre: Array) -> "Coordinates":
        """The second turn removes the rounding of an ill-conditioned first."""
        factor, bounded = regression.factor, regression.bounded.astype(centre.dtype)

        def refine(_: Array, old: Coordinates) -> Coordinates:
            root = linalg.cholesky(Metric.of(factor, old.basis).hessian(bounded))
            return cls(centre, old.basis @ root.inverse.mT, root.factor.mT @ old.inverse)

        count, p = centre.shape
        identity = jnp.broadcast_to(jnp.eye(p, dtype=centre.dtype), (count, p, p))
        return fori_loop(2, refine, cls(centre, identity, identity))

    def to_v(self, w: Array) -> Array:
        return times(self.inverse, w - jnp.broadcast_to(self.centre, w.shape))

    def to_w(self, v: Array) -> Array:
        return jnp.broadcast_to(self.centre, v.shape) + times(self.basis, v)


class Means(NamedTuple):
    """A ball that holds every chain's mean for its next v. Lanes come last."""

    centre: Array
    radius: Array


class Chain(NamedTuple):
    """Lanes come first. Rows with no bound are left out, as zeros in U."""

    metric: Metric
    lengths: Array  # ‖U_i‖
    pull: Array  # Rᵀcentre
    lower: Array
    upper: Array

    @classmethod
    def of(cls, regression: Regression, coordinates: Coordinates) -> "Chain":
        centre, basis, _ = coordinates
        rows = jnp.where(regression.bounded[..., None], regression.factor @ basis, 0)
        lengths, pull = jnp.linalg.norm(rows, axis=-1), transposed_times(basis, centre)
        return cls(Metric(basis, rows), lengths, pull, *regression.seen_from(centre))

    def shrink(self, keys: Keys, steps: Array, box: Box) -> Box:
        """From the ball inside `box`, to the means of v after `steps` whole steps."""
        start = Means(box.centre, box.radius[0])
        end = repeat_steps(steps + 1, lambda index, means: self.step(keys, index, means), start)
        return Box(end.centre, jnp.broadcast_to(end.radius, end.centre.shape))

    def step(self, keys: Keys, index: Array, means: Means) -> Means:
        """Draw v around its means, except at the start; then z; and bound the next means."""
        (n, p), dtype = self.metric.rows.shape[-2:], means.centre.dtype
        noise = keys.normals(address(BALL_NOISE, index), p, dtype)
        mean = times(self.metric.rows, means.centre.T + jnp.where(index > 0, noise, 0))
        u = keys.uniforms(address(BALL_STEP, index), n, dtype)
        z = normal.quantile(u, mean, self.lower, self.upper)

        # With many coefficients the bound is most of the work, and it allows for its own rounding.
        rough = jnp.float32 if p >= _MANY else dtype

        def shrunk() -> Array:
            reach = means.radius[:, None] * self.lengths
            slopes = slope_bounds(u, z, mean, reach, self.lower, self.upper)
            # RᵀR + UᵀU = I, so this is 1 − λ_max(UᵀSU) with no cancellation.
            metric, curvatures = jax.tree.map(lambda a: a.astype(rough), (self.metric, 1 - slopes))
            return means.radius * (1 - metric.least_curvature(curvatures).astype(dtype))

        radius = if_needed((means.radius > 0).any(), shrunk, means.radius)
        return Means((transposed_times(self.metric.rows, z) - self.pull).T, radius)


def slope_bounds(
    u: Array, z: Array, mean: Array, reach: Array, lower: Array, upper: Array
) -> Array:
    """At least the secant slope from the u-quantile z to that for any mean within `reach`."""
    eps = float(jnp.finfo(z.dtype).eps)
    step = jnp.maximum(reach, eps ** (1 / 3))  # A longer one is safe; a shorter one would cancel.

    # On a half-line the quantile grows steeper as the mean moves away from the wall.
    further = normal.quantile(
        u, jnp.where(jnp.isinf(lower), mean - step, mean + step), lower, upper
    )
    rounding = 16 * eps * (1 + jnp.abs(z) + jnp.abs(mean))
    secants = jnp.where(lower == upper, 0, (jnp.abs(further - z) + rounding) / step)

    # On an interval the slope is at most that of a half-line whose quantile is the same point, and
    # at most half the squared width.
    def on_intervals() -> Array:
        ratios = (
            special.hazard(wall - reach) / jnp.maximum(special.hazard(point + reach), eps)
            for wall, point in ((lower - mean, z - mean), (mean - upper, mean - z))
        )
        slopes = jnp.minimum(1 - jnp.maximum(*ratios), (upper - lower) ** 2 / 2)
        return jnp.where(two_sided, slopes + rounding, secants)

    two_sided = (lower < upper) & jnp.isfinite(upper - lower)
    return jnp.minimum(if_needed(two_sided.any(), on_intervals, secants), 1)
