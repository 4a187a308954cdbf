"""Masses, normalisers and moments of a tile of boxes, by the method that suits the dimension."""

import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates import complement, pair, sequential, tiles
from truncax._estimates.box import Box
from truncax._estimates.integral import Integral, Moments, Quality
from truncax._estimates.lattice import Rule
from truncax._numerics.random import Keys
from truncax._numerics.special import LOG_SQRT_2PI


def integrate(keys: Keys, box: Box, wanted: Array, rule: Rule) -> Integral:
    if box.dimension <= 2:
        return pair.integrate(box)
    return sequential.integrate(keys, box, wanted, rule)


def moments(rows: tuple[Keys, Box], rule: Rule) -> tuple[Integral, Moments]:
    keys, box = rows
    integral, found = (
        pair.moments(box) if box.dimension <= 2 else sequential.moments(keys, box, rule)
    )
    # The effect of a last digit in the matrix, and in the centre's pull on each coordinate.
    deviation = jnp.sqrt(jnp.diagonal(lax.stop_gradient(found.cov), 0, 1, 2))
    gap = jnp.abs(integral.anchor - box.centre)
    sizes = 16 + (box.matrix.variance + gap * deviation).sum(-1, keepdims=True)
    rounding = jnp.finfo(gap.dtype).eps * sizes * deviation
    return integral, found._replace(
        mean_error=jnp.hypot(found.mean_error, rounding),
        cov_error=jnp.hypot(found.cov_error, 2 * rounding[:, None] * deviation[..., None]),
    )


def log_mass(rows: tuple[Keys, Box], rule: Rule) -> tuple[Array, Quality]:
    """In the units of z, where a coordinate is pinned."""

    @tiles.differentiated_at_once
    def direct(rows: tuple[Keys, Box, Array]) -> tuple[Array, Quality]:
        return log_mass_of(rows[1], integrate(*rows, rule))

    return complement.log_mass(direct, *rows)


def log_mass_of(box: Box, integral: Integral) -> tuple[Array, Quality]:
    gap = integral.anchor - box.centre
    gradient = box.matrix.precision_times(gap)
    energy = pair.energy(box, integral.anchor) if box.dimension <= 2 else (gap * gradient).sum(-1)
    at_anchor = box.matrix.half_log_determinant - energy / 2 - box.dimension * LOG_SQRT_2PI

    # The effect of a last digit in each entry of the matrix and in each term of the sum.
    sizes = (4 + box.matrix.variance * (1 + gradient**2) + gap**2).sum(-1)
    rounding = jnp.finfo(gap.dtype).eps * lax.stop_gradient(sizes + jnp.abs(integral.log_value))
    quality = integral.quality._replace(error=jnp.hypot(integral.quality.error, rounding))
    return at_anchor + integral.log_value, quality
