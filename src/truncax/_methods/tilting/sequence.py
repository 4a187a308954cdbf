"""A problem as a sequence: with the coordinates reordered and rescaled to y, its density is

    exp(c·y − ½‖y − By‖²),    B strictly lower triangular,

so that without the box each y_k is normal with unit variance given those before it. The set-up
works on a tile of problems, which lie on the last axis.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices.dense import MOST_FUSED
from truncax._numerics.linalg import cholesky_of_tile, diagonal_of_tile

Dense = tuple[Array, Array, Array, Array]  # P, c and the bounds


class Sequence(NamedTuple):
    order: Array
    scale: Array  # y = z[order]·scale
    regression: Array  # B
    linear: Array
    lower: Array  # a harmless stand-in where the coordinate is pinned at zero
    upper: Array
    free: Array


def in_order(order: Array, precision: Array, linear: Array, lower: Array, upper: Array) -> Sequence:
    # P = UᵀU with U lower triangular is a Cholesky factorisation in the reverse order.
    reverse, problem = order[::-1], jnp.arange(order.shape[-1], dtype=jnp.int32)[None, None]
    entries = precision.at[reverse[:, None], reverse[None], problem]
    flipped = entries.get(mode="clip", wrap_negative_indices=False)
    root = transposed(cholesky_of_tile(flipped).factor)[::-1, ::-1]
    scale = diagonal_of_tile(root)
    linear, lower, upper = (permuted(vector, order) for vector in (linear, lower, upper))
    free = lower < upper
    return Sequence(
        order=order,
        scale=scale,
        regression=jnp.where(identity(root) > 0, 0, -root / scale[None]),
        linear=linear / scale,
        lower=jnp.where(free, lower * scale, -1),
        upper=jnp.where(free, upper * scale, 1),
        free=free,
    )


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def square(matrices: Array) -> Array:
    """MᵀM."""
    if len(matrices) <= MOST_FUSED:
        return functools.reduce(jnp.add, (row[:, None] * row[None] for row in matrices))
    return jnp.einsum("kip,kjp->ijp", matrices, matrices)


def permuted(vectors: Array, order: Array, axis: int = 0) -> Array:
    return jnp.take_along_axis(vectors, order, axis, mode="clip")


def with_row(rows: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, k, 0, allow_negative_indices=False)
