"""Factorisations of batches of symmetric matrices, in pieces that cannot deadlock.

On a CPU, jaxlib 0.10 splits a large batch over XLA's thread pool and blocks a thread of that pool
until it is done. With as many such calls in flight as there are cores, no thread is left to do it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_SPLIT_FROM = 200_000  # matrices × d³
# At these dimensions LAPACK wakes threads of its own, which costs more than a plain loop.
_ELIMINATED = range(24, 257)
_PANEL = 16  # rows
_SQUARINGS = 6


class Cholesky(NamedTuple):
    """Both are lower triangular. Their last row is NaN if the matrix is not positive definite."""

    factor: Array
    inverse: Array


def _in_pieces(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """`function` on the last two axes, for batches that jaxlib does not split: under `vmap` too."""

    @jax.custom_batching.custom_vmap
    def batched(matrices: Array) -> Any:
        *batch, _, d = matrices.shape
        count, largest = math.prod(batch), max(1, (_SPLIT_FROM - 1) // d**3)
        if count <= largest or jax.default_backend() != "cpu":
            return function(matrices)
        pieces = math.ceil(count / largest)
        size = math.ceil(count / pieces)
        padded = jnp.pad(
            matrices.reshape(count, d, d), ((0, pieces * size - count), (0, 0), (0, 0))
        )
        results = lax.map(function, padded.reshape(pieces, size, d, d))
        return jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(*batch, *a.shape[2:]), results
        )

    @batched.def_vmap
    def one_more_axis(_: int, __: Any, matrices: Array) -> tuple[Any, Any]:
        results = batched(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return batched


@_in_pieces
def _cholesky(matrices: Array) -> Cholesky:
    if matrices.shape[-1] in _ELIMINATED and jax.default_backend() == "cpu":
        return _eliminate(matrices)
    factor = jnp.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return Cholesky(
        factor, lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    )


def _eliminate(matrices: Array) -> Cholesky:
    """Row operations turn [A | I] into [Lᵀ | L⁻¹], a panel of rows at a time."""
    *batch, _, d = matrices.shape
    size = math.ceil(d / _PANEL) * _PANEL
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), (*batch, size, size))
    index = jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32)[:, None], (*batch, size, 1))

    def clear_below(rows: Array, first: Array) -> tuple[Array, None]:
        panel = _eliminate_panel(lax.dynamic_slice_in_dim(rows, first, _PANEL, -2), first)
        rows = jnp.where(index > first, rows - panel[..., :size].mT @ panel, rows)
        return lax.dynamic_update_slice_in_dim(rows, panel, first, -2), None

    start = jnp.concatenate([identity.at[..., :d, :d].set(matrices), identity], -1)
    rows, _ = lax.scan(clear_below, start, jnp.arange(0, size, _PANEL, dtype=jnp.int32))
    return Cholesky(jnp.tril(rows[..., :d, :d].mT), rows[..., :d, size : size + d])


def _eliminate_panel(panel: Array, first: Array) -> Array:
    index = jnp.broadcast_to(jnp.arange(_PANEL, dtype=jnp.int32)[:, None], (*panel.shape[:-1], 1))

    def step(panel: Array, k: Array) -> tuple[Array, None]:
        row = lax.dynamic_slice_in_dim(panel, k, 1, -2)
        row = row / jnp.sqrt(lax.dynamic_slice_in_dim(row, first + k, 1, -1))
        below = panel - lax.dynamic_slice_in_dim(row, first, _PANEL, -1).mT * row
        return jnp.where(index > k, below, jnp.where(index == k, row, panel)), None

    return lax.scan(step, panel, jnp.arange(_PANEL, dtype=jnp.int32))[0]


@jax.custom_jvp
def cholesky(matrices: Array) -> Cholesky:
    return _cholesky(matrices)


@cholesky.defjvp
def _cholesky_jvp(values: tuple[Array], tangents: tuple[Array]) -> tuple[Cholesky, Cholesky]:
    factor, inverse = result = cholesky(*values)
    with jax.default_matmul_precision("highest"):
        whitened = inverse @ (tangents[0] + tangents[0].mT) @ inverse.mT / 2
        half = (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2
        return result, Cholesky(factor @ half, -half @ inverse)


def largest_eigenvalue_bound(matrices: Array) -> Array:
    """The Frobenius norm of a high power, rooted: at least λ_max, and at most d^(1/128) times it.

    For positive semidefinite matrices. Products are quick on every device, where `eigh` is not.
    """

    def normalised(matrices: Array) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(matrices, axis=(-2, -1), keepdims=True)
        return matrices / norm, norm[..., 0, 0]

    def square(state: tuple[Array, Array], root: Array) -> tuple[tuple[Array, Array], None]:
        power, norm = normalised(state[0] @ state[0])
        return (power, state[1] * norm**root), None

    roots = 0.5 ** jnp.arange(1, _SQUARINGS + 1, dtype=matrices.dtype)
    return lax.scan(square, normalised(matrices), roots)[0][1]
