"""A problem as a sequence: with the coordinates reordered and rescaled to y, its density is

    exp(c·y − ½‖y − By‖²),    B strictly lower triangular,

so that without the box each y_k is normal with unit variance given those before it.
Arrays are (problems, d).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from truncax._numerics.linalg import cholesky


class Sequence(NamedTuple):
    order: Array
    scale: Array  # y = z[order]·scale
    regression: Array  # B: (problems, d, d)
    linear: Array
    lower: Array  # a harmless stand-in where the coordinate is pinned at zero
    upper: Array
    free: Array


def in_order(order: Array, precision: Array, linear: Array, lower: Array, upper: Array) -> Sequence:
    # P = UᵀU with U lower triangular is a Cholesky factorisation in the reverse order.
    reverse = order[:, ::-1]
    matrix = jnp.minimum(jnp.arange(len(order)), len(precision) - 1)
    entries = precision.at[matrix[:, None, None], reverse[:, :, None], reverse[:, None, :]]
    flipped = entries.get(mode="clip", wrap_negative_indices=False)
    root = cholesky(flipped).factor.mT[:, ::-1, ::-1]
    scale = jnp.diagonal(root, axis1=1, axis2=2)
    linear, lower, upper = (permuted(vector, order) for vector in (linear, lower, upper))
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
    if vector.shape[-1] <= 32:  # XLA then fuses the product, instead of calling a library for each.
        return (matrix * vector[:, None]).sum(-1)
    return jnp.einsum("pij,pj->pi", matrix, vector)


def permuted(vectors: Array, order: Array) -> Array:
    return jnp.take_along_axis(vectors, order, 1, mode="clip")


def at_column(rows: Array, k: Array) -> Array:
    """`rows[:, k]`, for a loop's index."""
    return lax.dynamic_index_in_dim(rows, k, 1, False, allow_negative_indices=False)


def with_column(rows: Array, k: Array, column: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, column, k, 1, allow_negative_indices=False)
