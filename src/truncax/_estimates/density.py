"""From the integral in standard form to the mass and the density in the user's units.

Densities are measured from the integral's anchor, so that nothing large cancels in a far tail.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates.integral import Integral, integrate
from truncax._estimates.points import Rule
from truncax._matrices.dense import Dense
from truncax._numerics.random import Keys, root_key
from truncax._numerics.special import LOG_SQRT_2PI
from truncax._targets.batch import flatten
from truncax._targets.standard import Arguments, Frame, Standard, scaled_matrix, standardise

# With fewer, a few weights decide the estimate and its standard error is too small.
FEWEST_EFFECTIVE_POINTS = 100


class Checks(NamedTuple):
    """Whether to trust each problem's result."""

    status: Array  # of the input
    singular: Array
    effective_points: Array

    @property
    def passed(self) -> Array:
        enough = self.effective_points >= FEWEST_EFFECTIVE_POINTS
        return (self.status == 0) & ~self.singular & enough

    def applied_to(self, value: Array) -> Array:
        """NaN where a check failed. A product, unlike a selection, makes the gradient NaN too."""
        factor = jnp.where(self.passed, 1, jnp.nan).astype(value.dtype)
        return value * jnp.broadcast_to(factor, value.shape)


class _Solved(NamedTuple):
    """Batch axes first."""

    standard: Standard
    frame: Frame
    variance: Array  # (P⁻¹)_kk
    integral: Integral
    checks: Checks


@functools.partial(jax.jit, static_argnames="rule")
@jax.default_matmul_precision("highest")
def log_mass(key: Array, arguments: Arguments, rule: Rule) -> tuple[Array, Array, Checks]:
    standard, frame, variance, integral, checks = _solve(key, arguments, rule)
    offset = integral.anchor - frame.mean
    gradient = _precision_times(standard, offset)
    in_x = jnp.where(arguments.lower == arguments.upper, jnp.log(frame.scale), 0)
    at_anchor = (in_x - offset * gradient / 2 - LOG_SQRT_2PI).sum(-1)
    value = at_anchor + integral.half_log_determinant + integral.log_value

    # The effect of a last digit in each entry of the matrix and in each term of the sum.
    sensitivity = variance * (1 + gradient**2) if arguments.is_covariance else variance
    sizes = (4 + sensitivity + offset**2 + jnp.abs(in_x)).sum(-1) + jnp.abs(integral.log_value)
    error = jnp.hypot(integral.standard_error, jnp.finfo(value.dtype).eps * sizes)
    return checks.applied_to(value), checks.applied_to(lax.stop_gradient(error)), checks


@functools.partial(jax.jit, static_argnames="rule")
@jax.default_matmul_precision("highest")
def log_prob(key: Array | None, arguments: Arguments, x: Array, rule: Rule) -> tuple[Array, Checks]:
    """With no key, the result is a smooth function of the arguments alone."""
    standard, frame, _, integral, checks = _solve(key, arguments, rule)
    shape = jnp.broadcast_shapes(x.shape, arguments.mean.shape)
    spread = functools.partial(jnp.broadcast_to, shape=shape)
    x, lower, upper, origin = map(spread, (x, arguments.lower, arguments.upper, frame.origin))
    outside = (x < lower) | (x > upper) | jnp.isinf(x)
    free = arguments.lower < arguments.upper

    ignored = outside | (x == lower) & (x == upper)
    step = jnp.where(ignored, 0, x - origin) * spread(frame.scale) - spread(integral.anchor)
    slope = standard.linear - _precision_times(standard, integral.anchor)
    rise = (step * (spread(slope) - _precision_times(standard, step) / 2)).sum(-1)
    at_anchor = jnp.where(free, jnp.log(frame.scale), 0).sum(-1) - integral.log_value
    value = rise + jnp.broadcast_to(at_anchor, rise.shape)
    impossible = outside.any(-1) & ~jnp.isnan(x).any(-1)
    return checks.applied_to(jnp.where(impossible, -jnp.inf, value)), checks


def _solve(key: Array | None, arguments: Arguments, rule: Rule) -> _Solved:
    arguments = _densified(arguments)
    standard, frame = standardise(arguments)
    problems, batch_shape = flatten(standard, Dense()), arguments.mean.shape[:-1]
    index = jnp.arange(math.prod(batch_shape), dtype=jnp.uint32)
    if key is None:
        keys, order = Keys(0 * index, 0 * index), _by_kind_of_bounds(arguments)
    else:
        keys, order = root_key(key).fold_in(index), None
    integral = jax.tree.map(
        lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]),
        integrate(keys, problems, order, rule),
    )
    variance = scaled_matrix(lax.stop_gradient(arguments)).variance
    singular = jnp.broadcast_to(jnp.isinf(variance).any(-1), batch_shape)
    checks = Checks(standard.status, singular, integral.effective_points)
    return _Solved(standard, frame, variance, integral, checks)


def _by_kind_of_bounds(arguments: Arguments) -> Array:
    """Pinned coordinates first and unbounded ones last: an order that no parameter can flip."""
    lower, upper = arguments.lower, arguments.upper
    freedom = sum(
        side.astype(jnp.int32) for side in (lower < upper, *map(jnp.isinf, (lower, upper)))
    )
    return jnp.argsort(freedom, -1).astype(jnp.int32).reshape(-1, lower.shape[-1])


def _densified(arguments: Arguments) -> Arguments:
    dense = arguments.structure.dense(arguments.matrix)
    return dataclasses.replace(arguments, matrix=dense, structure=Dense())


def _precision_times(standard: Standard, z: Array) -> Array:
    couplings = jnp.expand_dims(standard.couplings, range(z.ndim - standard.linear.ndim))
    return z - Dense().times(couplings, z)
