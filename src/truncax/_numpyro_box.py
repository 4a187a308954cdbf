"""A box as a NumPyro support. The stock `interval` breaks NUTS when any bound is infinite."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints, transforms
from numpyro.distributions.util import array_equiv

from truncax._numerics.special import LOG_SQRT_2PI


class _Bounds:
    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def tree_flatten(self) -> tuple[tuple[Array, Array], Any]:
        return (self.low, self.high), (("low", "high"), {})

    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, type(self)):
            return False
        same = functools.partial(array_equiv, static=static)
        return same(self.low, other.low) & same(self.high, other.high)


class Box(_Bounds, constraints.Constraint):
    """The finite vectors x with low ≤ x ≤ high."""

    event_dim = 1

    def __repr__(self) -> str:
        return f"Box(low={self.low}, high={self.high})"

    def __call__(self, x: Array) -> Array:
        x, low, high = jnp.broadcast_arrays(jnp.asarray(x), self.low, self.high)
        return ((low <= x) & (x <= high) & jnp.isfinite(x)).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return BoxTransform(self.low, self.high)(jnp.zeros_like(prototype))


class BoxTransform(_Bounds, transforms.Transform):
    """Onto the box: a sigmoid, an exponential or the identity, by the bounds of each coordinate.

    A pinned coordinate ignores its input, which gets a standard normal law to keep it proper.
    """

    domain = constraints.real_vector

    @property
    def codomain(self) -> Box:
        return Box(self.low, self.high)

    def __call__(self, x: Array) -> Array:
        x, sides = self._spread(x)
        # From the nearer end, so that rounding cannot leave the interval.
        inward = (sides.high - sides.low) * jax.nn.sigmoid(jnp.where(x < 0, x, -x))
        between = jnp.where(x < 0, sides.low + inward, sides.high - inward)
        beyond = sides.edge + sides.direction * jnp.exp(sides.direction * x)
        return jnp.select([sides.two, sides.one], [between, beyond], x)

    def _inverse(self, y: Array) -> Array:
        y, sides = self._spread(y)
        interval = sides.two & ~sides.pinned
        below, above, beyond = (
            jnp.log(jnp.where(used, distance, 1))
            for used, distance in (
                (interval, y - sides.low),
                (interval, sides.high - y),
                (sides.one, sides.direction * (y - sides.edge)),
            )
        )
        return jnp.select([sides.two, sides.one], [below - above, sides.direction * beyond], y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        x, sides = self._spread(x)
        width = jnp.where(sides.two & ~sides.pinned, sides.high - sides.low, 1)
        between = jnp.log(width) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        terms = [-(x**2) / 2 - LOG_SQRT_2PI, between]
        return jnp.select([sides.pinned, sides.two], terms, sides.direction * x).sum(-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, self.low.shape, self.high.shape)

    inverse_shape = forward_shape

    def _spread(self, x: Array) -> tuple[Array, "_Sides"]:
        x, low, high = jnp.broadcast_arrays(jnp.asarray(x), self.low, self.high)
        return x, _Sides(low, high)


class _Sides:
    """Each coordinate's kind of bounds. Infinite ones are zero here, so no gradient is NaN."""

    def __init__(self, low: Array, high: Array) -> None:
        has_low, has_high = low != -jnp.inf, high != jnp.inf
        self.pinned, self.two, self.one = low == high, has_low & has_high, has_low ^ has_high
        self.low, self.high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
        # For a half-line: where it ends, and which way it runs. Otherwise the direction is zero.
        self.edge = self.low + self.high
        self.direction = has_low.astype(low.dtype) - has_high.astype(low.dtype)


transforms.biject_to.register(Box, lambda box: BoxTransform(box.low, box.high))
