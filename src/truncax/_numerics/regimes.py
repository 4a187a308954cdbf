"""Two sets of formulas for N(mean, 1) on [lower, upper], and the switch between them.

`Body` takes differences of tail probabilities. Those underflow far out and cancel on a narrow
interval, where `Ramp` takes over and measures everything from the bound nearest the mean.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._numerics import special
from truncax._numerics.control import if_needed, zeros_as

Result = TypeVar("Result")

# By the number of bits in a float.
_FAR = {32: 8.0, 64: 32.0}
_NARROW = {32: 0.1, 64: 1e-3}
_NEGLIGIBLE_HAZARD = 44.0  # exp(−44) is under the rounding of a float64.


class _Mirrored:
    """The interval, mirrored if need be so that it is [near, far] with |near| ≤ far."""

    def __init__(self, mean: Array, lower: Array, upper: Array) -> None:
        self.mean, self.lower, self.upper = mean, lower, upper
        self.mirrored = mean - lower > upper - mean
        self.near = jnp.maximum(lower - mean, mean - upper)
        self.far = jnp.maximum(upper - mean, mean - lower)

    def _signed(self, x: Array) -> Array:
        return jnp.where(self.mirrored, -x, x)

    def _from_near_end(self, u: Array) -> Array:
        return jnp.where(self.mirrored, 1 - u, u)

    def _inside(self, z: Array) -> Array:
        """Undo a rounding that left the interval."""
        return jnp.clip(z, self.lower, self.upper)


class Body(_Mirrored):
    def __init__(self, mean: Array, lower: Array, upper: Array) -> None:
        super().__init__(mean, lower, upper)
        near_tail = special.upper_tail(jnp.abs(self.near))
        self.before = jnp.where(self.near < 0, near_tail, 1 - near_tail)
        self.from_near = jnp.where(self.near < 0, 1 - near_tail, near_tail)
        self.beyond = special.upper_tail(self.far)
        self.mass = self.from_near - self.beyond

    def quantile(self, u: Array) -> Array:
        share = self._from_near_end(u)
        left = self.before + share * self.mass
        right = self.beyond + jnp.where(self.mirrored, u, 1 - u) * self.mass
        tail = jnp.maximum(jnp.minimum(left, right), jnp.finfo(u.dtype).tiny)
        x = special.upper_tail_inverse(tail)
        return self._inside(self.mean + jnp.where((left < right) != self.mirrored, -x, x))

    def tails(self, z: Array) -> tuple[Array, Array]:
        x = self._signed(z - self.mean)
        tail = special.upper_tail(jnp.abs(x))
        first = jnp.where(x < 0, tail - self.before, self.from_near - tail) / self.mass
        second = (jnp.where(x < 0, 1 - tail, tail) - self.beyond) / self.mass
        return jnp.where(self.mirrored, second, first), jnp.where(self.mirrored, first, second)

    def log_mass(self) -> Array:
        return special.log(self.mass)

    def log_density(self, z: Array) -> Array:
        return -0.5 * (z - self.mean) ** 2 - special.LOG_SQRT_2PI - self.log_mass()

    def shifted_log_density(self, z: Array, base: Array, shift: Array) -> Array:
        """`log_density` + shift²/2, for a mean of base + shift. Here the two squares cancel."""
        gap = z - base
        return gap * (shift - gap / 2) - special.LOG_SQRT_2PI - self.log_mass()

    def moments(self) -> tuple[Array, Array]:
        near, far = jnp.maximum(self.near, -40.0), jnp.minimum(self.far, 40.0)
        at_near, at_far = special.density(near) / self.mass, special.density(far) / self.mass
        shift = at_near - at_far
        variance = 1 - (shift - near) * at_near - (far - shift) * at_far
        return self._inside(self.mean + self._signed(shift)), variance


class Ramp(_Mirrored):
    """At a distance s from the near bound, P(beyond s) = exp(−H(s)) with H the summed hazard.

    The hazard h = near + g, with g the mean excess, obeys h′ = hg. That gives the series of H.
    """

    def __init__(self, mean: Array, lower: Array, upper: Array) -> None:
        super().__init__(mean, lower, upper)
        self.edge = jnp.where(self.mirrored, upper, lower)
        g = special.mean_excess(self.near)
        self.hazard = self.near + g
        g_slope = self.hazard * g - 1
        curvature = g * g + g_slope
        self.series = (g / 2, curvature / 6, ((g + self.hazard) * curvature + 2 * g * g_slope) / 24)
        self.reach = jnp.minimum(upper - lower, _NEGLIGIBLE_HAZARD / self.hazard)
        self.total_hazard = self._summed_hazard(self.reach)
        self.share = -jnp.expm1(-self.total_hazard)

    def _summed_hazard(self, s: Array) -> Array:
        first, second, third = self.series
        return self.hazard * s * (1 + s * (first + s * (second + s * third)))

    def quantile(self, u: Array) -> Array:
        goal = jnp.minimum(-jnp.log1p(-self._from_near_end(u) * self.share), self.total_hazard)
        linear = goal / self.hazard
        s = 2 * linear / (1 + jnp.sqrt(1 + 4 * self.series[0] * linear))
        for _ in range(2):  # Newton, from the root of the quadratic part.
            slope = self.hazard * (1 + s * (2 * self.series[0] + 3 * s * self.series[1]))
            s = s - (self._summed_hazard(s) - goal) / slope
        return self._inside(self.edge + self._signed(s))

    def tails(self, z: Array) -> tuple[Array, Array]:
        hazard = self._summed_hazard(jnp.minimum(jnp.abs(z - self.edge), self.reach))
        first = -jnp.expm1(-hazard) / self.share
        second = -jnp.exp(-hazard) * jnp.expm1(hazard - self.total_hazard) / self.share
        return jnp.where(self.mirrored, second, first), jnp.where(self.mirrored, first, second)

    def log_mass(self) -> Array:
        return -0.5 * self.near**2 - special.LOG_SQRT_2PI - jnp.log(self.hazard / self.share)

    def log_density(self, z: Array) -> Array:
        s = jnp.abs(z - self.edge)
        return jnp.log(self.hazard / self.share) - s * (self.near + s / 2)

    def shifted_log_density(self, z: Array, base: Array, shift: Array) -> Array:
        return self.log_density(z) + shift**2 / 2

    def moments(self) -> tuple[Array, Array]:
        """By Gauss–Legendre quadrature, because the closed forms cancel here."""
        nodes, weights = (
            column.astype(self.near.dtype).reshape(-1, *(1,) * self.reach.ndim)
            for column in np.polynomial.legendre.leggauss(20)
        )
        s = self.reach[None] * (nodes + 1) / 2
        mass = weights * jnp.exp(-s * (self.near[None] + s / 2))
        offset, square = ((mass * power).sum(0) / mass.sum(0) for power in (s, s * s))
        return self.edge + self._signed(offset), square - offset**2


def evaluate(
    formula: Callable[[Body | Ramp], Result], mean: Array, lower: Array, upper: Array
) -> Result:
    """Apply `formula` in the right regime for each element; `Ramp` is skipped if none needs it.

    Where lower == upper only the quantile has a meaning.
    """
    hard, usual = _needs_ramp(mean, lower, upper), formula(Body(mean, lower, upper))
    return _with_ramp(hard, lambda: formula(Ramp(mean, lower, upper)), usual)


def evaluate_sparingly(
    formula: Callable[[Body | Ramp], Result], mean: Array, lower: Array, upper: Array
) -> Result:
    """As `evaluate`, and `Body` too is skipped if none needs it. That is more code to compile."""
    hard, body = _needs_ramp(mean, lower, upper), jax.jit(lambda: formula(Body(mean, lower, upper)))
    usual = if_needed(~hard.all(), body, zeros_as(body))
    return _with_ramp(hard, lambda: formula(Ramp(mean, lower, upper)), usual)


def roughly(mean: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The log mass and the expectation, for heuristics: by `Body`, on the nearest easy interval."""
    bits, given = jnp.finfo(mean.dtype).bits, _Mirrored(mean, lower, upper)
    near, width = jnp.minimum(given.near, _FAR[bits]), jnp.maximum(upper - lower, _NARROW[bits])
    body = Body(jnp.zeros_like(near), near, near + width)
    further = (given.near - near) * (given.near + near)  # Fused, a² − a² would not be zero.
    log_mass = jnp.log(body.mass * (upper - lower) / width) - further / 2
    beyond_edge = (body.moments()[0] - near) * _FAR[bits] / jnp.maximum(given.near, _FAR[bits])
    return log_mass, given._inside(mean + given._signed(given.near + beyond_edge))


def _needs_ramp(mean: Array, lower: Array, upper: Array) -> Array:
    bits, near = jnp.finfo(mean.dtype).bits, _Mirrored(mean, lower, upper).near
    return (lower < upper) & ((near > _FAR[bits]) | (upper - lower < _NARROW[bits]))


def _with_ramp(hard: Array, ramp: Callable[[], Result], usual: Result) -> Result:
    def mixed() -> Result:
        return jax.tree.map(lambda *pair: jnp.where(hard, *pair), ramp(), usual)

    return if_needed(hard.any(), mixed, usual)
