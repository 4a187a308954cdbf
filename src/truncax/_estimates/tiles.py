"""Rows of problems, worked through a tile at a time in memory of a fixed size."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._numerics.control import when
from truncax._runtime import hardware

Rows = TypeVar("Rows")
Result = TypeVar("Result")


def rows_that_fit(numbers_a_row: int) -> int:
    """As many as stay in a CPU's cache, or fill an accelerator."""
    return max(1, hardware.current().tile_numbers // (2 * numbers_a_row))


def each(function: Callable[[Rows], Result], rows: Rows, most: int) -> Result:
    """`function` on tiles of at most so many rows. The last is filled up with repeats."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows)
    fewest = math.ceil(count / most)
    # An exact split saves a copy of the rows and of the results.
    tiles = next((n for n in range(fewest, 2 * fewest) if count % n == 0), fewest)
    size = math.ceil(count / tiles)

    def cut(leaf: Array) -> Array:
        repeats = jnp.broadcast_to(leaf[-1:], (tiles * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, repeats]).reshape(tiles, size, *leaf.shape[1:])

    results = lax.map(function, jax.tree.map(cut, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def differentiated_at_once(
    function: Callable[[Rows], tuple[Array, Result]],
) -> Callable[[Rows], tuple[Array, Result]]:
    """For a function that gives one number a row, and other results that count as constants.

    Each row's gradient is taken while its tile is at hand, so that reverse mode saves only that
    and computes nothing twice.
    """
    wrapped, machine = jax.custom_jvp(function), hardware.current()

    @wrapped.defjvp
    def with_gradient(rows: tuple[Rows], changes: tuple[Rows]) -> tuple[Any, Any]:
        # JAX may trace a rule long after the contexts of its call have ended.
        with hardware.using(machine), jax.default_matmul_precision("highest"):
            value, pull_back, constants = jax.vjp(function, *rows, has_aux=True)
            (gradients,) = pull_back(jnp.ones_like(value))
        change = sum(
            (gradient * change).reshape(len(value), -1).sum(1)
            for gradient, change in zip(*map(jax.tree.leaves, (gradients, changes)), strict=True)
            if gradient.dtype != jax.dtypes.float0
        )
        return (value, lax.stop_gradient(constants)), (change, jax.tree.map(_no_change, constants))

    return wrapped


def by_row(values: Array, like: Array) -> Array:
    """One value a row, with axes added so that it broadcasts against `like`."""
    return jnp.expand_dims(values, range(values.ndim, like.ndim))


def if_any(wanted: Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """`compute()`, unless no row is wanted. Under `vmap` too the work is then skipped."""
    return when(_any_in_any_batch(wanted), compute, otherwise)


@jax.custom_batching.custom_vmap
def _any_in_any_batch(flags: Array) -> Array:
    return flags.any()


_any_in_any_batch.def_vmap(lambda _, __, flags: (_any_in_any_batch(flags), False))


def _no_change(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.zeros_like(leaf)
    return jax.custom_derivatives.zero_from_primal(leaf)
