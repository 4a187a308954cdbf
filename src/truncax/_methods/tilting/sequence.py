"""A problem as a sequence: with the coordinates reordered and rescaled to y, its density is

    exp(c·y − ½‖y − By‖²),    B strictly lower triangular,

so that without the box each y_k is normal with unit variance given those before it.
Arrays are (problems, d).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._numerics.linalg import cholesky
from truncax._targets.gaussian import GaussianField


class Sequence(NamedTuple):
    order: Array
    scale: Array  # y = z[order]·scale
    regression: Array  # B: (problems, d, d)
    linear: Array
    lower: Array  # a harmless stand-in where the coordinate is pinned at zero
    upper: Array
    free: Array


def unpack(field: GaussianField) -> tuple[Array, Array, Array, Array]:
    """The dense precision, linear term and bounds of a tile, with problems first."""
    couplings = jnp.moveaxis(field.coupling.dense(), -1, 0)
    identity = jnp.eye(couplings.shape[-1], dtype=couplings.dtype)[None]
    return identity - couplings, field.linear.T, field.lower.T, field.upper.T


def in_order(order: Array, precision: Array, linear: Array, lower: Array, upper: Array) -> Sequence:
    # P = UᵀU with U lower triangular is a Cholesky factorisation in the reverse order.
    reverse = order[:, ::-1]
    matrix = jnp.minimum(jnp.arange(len(order)), len(precision) - 1)
    flipped = precision[matrix[:, None, None], reverse[:, :, None], reverse[:, None, :]]
    root = cholesky(flipped).factor.mT[:, ::-1, ::-1]
    scale = jnp.diagonal(root, axis1=1, axis2=2)
    linear, lower, upper = (jnp.take_along_axis(v, order, 1) for v in (linear, lower, upper))
    free = lower < upper
    return Sequence(
        order=order,
        scale=scale,
        regression=-jnp.tril(root / scale[:, None], -1),
        linear=linear / scale,
        lower=jnp.where(free, lower * scale, -1),
        upper=jnp.where(free, upper * scale, 1),
        free=free,
    )


def times(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("pij,pj->pi", matrix, vector)
