"""Masses near 1, whose digits are all in the complement of the box.

The complement is a union of disjoint boxes, one for each bound: there that bound is broken, and
those that are likelier to break hold. Each is a rare event like any other.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from truncax._estimates import tiles
from truncax._estimates.box import Box, endless
from truncax._estimates.integral import Quality
from truncax._numerics.random import Keys

# Each bound costs as much as the box itself.
LARGEST_DIMENSION = 64

# From the keys, the boxes, and which of them are wanted.
LogMass = Callable[[tuple[Keys, Box, Array]], tuple[Array, Quality]]


def chances_outside(box: Box) -> Array:
    """Of breaking each bound, (..., 2d). The complement lies between the largest and the sum."""
    box = lax.stop_gradient(box)
    margins = jnp.stack([box.centre - box.lower, box.upper - box.centre], -1)
    chances = erfc(margins / jnp.sqrt(2 * box.matrix.variance)[..., None]) / 2
    return chances.reshape(*box.centre.shape[:-1], 2 * box.dimension)


def is_near_one(chances: Array) -> Array:
    """Whether the error of a direct integral might reach the complement's third digit."""
    by_quadrature = chances.shape[-1] <= 4
    limit = float(jnp.finfo(chances.dtype).eps) ** (1 / 3) if by_quadrature else 0.04
    return chances.sum(-1) * chances.max(-1) < limit**2


def wanted_pieces(chances: Array) -> Array:
    """(1 + 2d, problems). Piece 0 is the box itself."""
    near_one = is_near_one(chances)[None]
    matters = chances > jnp.finfo(chances.dtype).eps * chances.sum(-1, keepdims=True)
    return jnp.concatenate([~near_one, near_one & matters.T])


def log_mass(direct: LogMass, keys: Keys, box: Box) -> tuple[Array, Quality]:
    """By the complement near 1, and directly elsewhere."""
    chances = chances_outside(box)
    near_one = is_near_one(chances)
    if box.dimension > LARGEST_DIMENSION:
        value, quality = direct((keys, box, jnp.ones_like(near_one)))
        at_most = jnp.abs(lax.stop_gradient(value)) - jnp.log1p(-jnp.minimum(chances.sum(-1), 1))
        error = jnp.where(near_one, jnp.minimum(quality.error, at_most), quality.error)
        return value, quality._replace(error=error)

    wanted, zeros = wanted_pieces(chances), jnp.zeros_like(chances[:, 0])
    blank = zeros - jnp.inf, Quality(error=zeros, effective_points=zeros + jnp.inf, misfit=zeros)

    def one_piece(inputs: tuple[Array, Array]) -> tuple[Array, Quality]:
        number, wanted = inputs
        piece = _piece(box, chances, number - 1, wanted & near_one)
        # The box keeps its key, so that `log_prob` is normalised by the same estimate.
        folded = keys.fold_in(jnp.broadcast_to(number, wanted.shape))
        own_keys = jax.tree.map(functools.partial(jnp.where, number == 0), keys, folded)
        result = tiles.if_any(wanted, lambda: direct((own_keys, piece, wanted)), blank)
        return jax.tree.map(lambda own, none: jnp.where(wanted, own, none), result, blank)

    values, quality = lax.map(one_piece, (jnp.arange(len(wanted), dtype=jnp.int32), wanted))
    masses = jnp.exp(values[1:])
    error = _norm(lax.stop_gradient(masses) * quality.error[1:]) + quality.error[0]
    value = jnp.where(near_one, jnp.log1p(-masses.sum(0)), values[0])
    return value, Quality(error, quality.effective_points.min(0), quality.misfit.max(0))


def _piece(box: Box, chances: Array, broken: Array, changed: Array) -> Box:
    bound, own = jnp.arange(chances.shape[-1], dtype=jnp.int32)[None], chances[:, broken, None]
    likelier = (chances > own) | (chances == own) & (bound < broken)
    kept, at = likelier | ~changed[:, None], (bound == broken) & changed[:, None]
    limit = endless(box.lower)
    lower = jnp.where(kept[:, 0::2], box.lower, -limit)
    upper = jnp.where(kept[:, 1::2], box.upper, limit)
    below, above = at[:, 0::2], at[:, 1::2]
    return box._replace(
        lower=jnp.where(above, box.upper, jnp.where(below, -limit, lower)),
        upper=jnp.where(below, box.lower, jnp.where(above, limit, upper)),
    )


def _norm(errors: Array) -> Array:
    """Over the first axis, where the squares may underflow."""
    unit = jnp.maximum(errors.max(0), jnp.finfo(errors.dtype).tiny)
    return jnp.maximum(unit * jnp.linalg.norm(errors / unit[None], axis=0), unit)
