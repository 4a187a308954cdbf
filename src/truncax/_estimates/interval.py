"""N(mean, 1) on [lower, upper], elementwise, with the derivatives that integration needs."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from truncax._numerics.regimes import Body, Ramp, evaluate
from truncax._runtime import hardware
from truncax._runtime.hardware import Hardware

Arrays = tuple[Array, ...]

# So many nodes, as far as the density falls by a factor exp(−depth), give moments to this share.
_NODES, _DEPTH, MOMENTS_ERROR = 24, 20.0, 2e-7


def nodes(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre points of [0, 1], and their weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return ((points + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def moments(mean: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The expectation and the variance, by quadrature: closed forms cancel, and so would slopes."""
    mode = lax.stop_gradient(jnp.clip(mean, lower, upper))
    slope = mean - mode
    steepness = lax.stop_gradient(jnp.abs(slope))
    reach = 2 * _DEPTH / (jnp.hypot(steepness, math.sqrt(2 * _DEPTH)) + steepness)
    start = jnp.maximum(lower - mode, -reach)
    width = jnp.minimum(upper - mode, reach) - start

    share, weight = nodes(_NODES, mean.dtype)
    y = start[None] + width[None] * share.reshape(-1, *(1,) * mean.ndim)
    powers = np.stack([weight, weight * share, weight * share**2])
    total, first, second = jnp.tensordot(powers, jnp.exp(y * (slope[None] - y / 2)), 1)
    centre = first / total
    return mode + (start + width * centre), width**2 * (second / total - centre**2)


def quick_moments(law: Arrays, drawn: Arrays) -> tuple[Array, Array, Array]:
    """The same from a result of `draw`, and the share of the variance that rounding may spoil."""
    (mean, lower, upper), (y, log_density) = law, drawn
    at_lower, at_upper = (
        jnp.exp(log_density + (y - bound) * ((y + bound) / 2 - mean)) for bound in (lower, upper)
    )
    expected = mean + at_lower - at_upper
    variance = 1 - (expected - lower) * at_lower - (upper - expected) * at_upper
    cancelled = (1 + (y - mean) ** 2) * (1 + (upper - lower) ** -2)
    return expected, variance, jnp.finfo(y.dtype).eps * cancelled**3


def draw(u: Array | None, law: Arrays) -> Arrays:
    """The u-quantile of a law (mean, lower, upper), and the log density there.

    With no u, the point is the mode, as a constant to differentiation.
    """
    return _draw(hardware.current(), u, law)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _draw(machine: Hardware, u: Array | None, law: Arrays) -> Arrays:
    # Should this code itself be differentiated, a mean in the very middle would meet a kink.
    mean, lower, upper = law
    middle = mean - lower == upper - mean
    mean = mean + jnp.where(middle, jnp.finfo(mean.dtype).eps * jnp.minimum(upper - lower, 40), 0)
    return evaluate(functools.partial(_point_and_log_density, u), mean, lower, upper)


@_draw.defjvp
def _draw_jvp(
    machine: Hardware, values: tuple[Array | None, Arrays], tangents: tuple[Array | None, Arrays]
) -> tuple[Arrays, Arrays]:
    """Differentiating a `scan` strips the custom rules from its body, so a second derivative meets
    this code as it stands. Each value here is therefore a constant plus its first-order change.
    """
    (u, law), d_law = values, tangents[1]
    fixed = lax.stop_gradient(law)
    with hardware.using(machine):
        found = evaluate(functools.partial(_Found.of, u), *fixed)
    zeros = jax.tree.map(jnp.subtract, law, fixed)
    moved = found.moved(u, fixed, zeros)
    third_derivatives_are_nan = sum(zero[..., :1] for zero in zeros) ** 1.5
    moved = moved._replace(y=moved.y + third_derivatives_are_nan)
    return (moved.y, moved.log_density), moved.changes(u, law, d_law)


def _point_and_log_density(u: Array | None, law: Body | Ramp) -> Arrays:
    mode = lax.stop_gradient(jnp.clip(law.mean, law.lower, law.upper))
    y = mode if u is None else law.quantile(u)
    return y, law.log_density(y)


class _Found(NamedTuple):
    """A point, and all that its derivatives need."""

    y: Array
    log_density: Array
    density: Array
    at_lower: Array  # the density there, over that at y
    at_upper: Array
    expected: Array

    @classmethod
    def of(cls, u: Array | None, law: Body | Ramp) -> "_Found":
        y, log_density = _point_and_log_density(u, law)
        density = jnp.exp(log_density)
        at_lower, at_upper = (
            jnp.exp((y - bound) * ((y + bound) / 2 - law.mean)) for bound in (law.lower, law.upper)
        )
        # This is cheap, and cancels only where `Ramp` takes over.
        by_edges = law.mean + density * (at_lower - at_upper)
        expected = by_edges if isinstance(law, Body) else law.moments()[0]
        return cls(y, log_density, density, at_lower, at_upper, expected)

    def changes(self, u: Array | None, law: Arrays, d_law: Arrays) -> Arrays:
        """Of y and of its log density."""
        d_mean, d_lower, d_upper = d_law
        d_y = jnp.zeros_like(self.y)
        if u is not None:
            by_lower, by_upper = (1 - u) * self.at_lower, u * self.at_upper
            d_y = (1 - by_lower - by_upper) * d_mean + by_lower * d_lower + by_upper * d_upper
        by_bounds = self.density * (self.at_lower * d_lower - self.at_upper * d_upper)
        return d_y, (law[0] - self.y) * d_y + (self.y - self.expected) * d_mean + by_bounds

    def moved(self, u: Array | None, law: Arrays, d_law: Arrays) -> "_Found":
        """To first order."""
        (mean, lower, upper), (d_mean, d_lower, d_upper) = law, d_law
        d_y, d_log = self.changes(u, law, d_law)
        d_at_lower, d_at_upper = (
            ratio * (self.y - mean) * (d_y - d_mean) - ratio * (bound - mean) * (d_bound - d_mean)
            for ratio, bound, d_bound in (
                (self.at_lower, lower, d_lower),
                (self.at_upper, upper, d_upper),
            )
        )
        # A bound moves the expectation by its density times their distance. All three move it by 1.
        by_lower = self.density * self.at_lower * (self.expected - lower)
        by_upper = self.density * self.at_upper * (upper - self.expected)
        d_expected = d_mean + by_lower * (d_lower - d_mean) + by_upper * (d_upper - d_mean)
        change = _Found(d_y, d_log, self.density * d_log, d_at_lower, d_at_upper, d_expected)
        return jax.tree.map(jnp.add, self, change)
