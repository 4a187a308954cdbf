"""A batch of boxes of any shape, as rows that each have a key and a matrix."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from truncax._estimates import tiles
from truncax._estimates.box import Box
from truncax._matrices.dense import Dense
from truncax._numerics.random import Keys, root_key
from truncax._runtime import lanes
from truncax._targets.standard import Arguments

Result = TypeVar("Result")
Own = TypeVar("Own")  # A problem's keys, with whatever else it has beside its box.


def keys_for(key: Array | None, index: Array) -> Keys:
    """For the problems with these numbers. With no key, all get the same points."""
    index = index.astype(jnp.uint32)
    return Keys(0 * index, 0 * index) if key is None else root_key(key).fold_in(index)


def numbers(batch_shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(batch_shape), dtype=jnp.int32).reshape(batch_shape)


def most_at_once(d: int) -> int:
    """The problems whose matrices may be checked and inverted together."""
    return 64 * tiles.rows_that_fit(d * d)


def problems_at(index: Array, arguments: Arguments) -> Arguments:
    """A flat batch. A matrix that all share stays single."""
    batch_shape = arguments.mean.shape[:-1]
    rank = len(batch_shape)

    def of_leaf(leaf: Array) -> Array:
        rows, which = _as_rows(leaf, rank), numbers(leaf.shape[:rank])
        return lanes.rows(rows, jnp.broadcast_to(which, batch_shape).ravel()[index])

    batched = jax.tree.map(of_leaf, dataclasses.replace(arguments, structure=Dense()))
    return dataclasses.replace(batched, structure=arguments.structure)


def in_chunks(
    function: Callable[[Keys, Arguments], Result], keys: Keys, arguments: Arguments
) -> Result:
    """`function`, on at most so many matrices at a time."""
    *batch_shape, d = arguments.mean.shape
    rank, most = len(batch_shape), most_at_once(d)
    own_dense_matrices = arguments.matrix.shape == (*batch_shape, d, d)
    if math.prod(batch_shape) <= most or not own_dense_matrices:
        return function(keys, arguments)
    rows = jax.tree.map(lambda leaf: _as_rows(leaf, rank), (keys, arguments))
    results = tiles.each(lambda rows: function(*rows), rows, most)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch_shape, *leaf.shape[1:]), results)


def for_each(
    one_tile: Callable[[tuple[Own, Box]], Result],
    keys: Own,
    box: Box,
    costly: Array | None = None,
) -> Result:
    """`one_tile` on every box.

    A tile is as slow as its slowest problem, so the `costly` ones are put in the same tiles.
    """
    batch_shape, matrix_shape = box.centre.shape[:-1], box.matrix.half_log_determinant.shape
    count, d = math.prod(batch_shape), box.dimension
    keys, flat = jax.tree.map(lambda leaf: _as_rows(leaf, len(batch_shape)), (keys, box))

    compute, matrices = one_tile, flat.matrix
    if count and matrix_shape != batch_shape:  # Shared matrices are copied only for a tile.
        flat = flat._replace(matrix=jnp.broadcast_to(numbers(matrix_shape), batch_shape).ravel())

        def compute(rows: tuple[Own, Any]) -> Result:
            keys, box = rows
            return one_tile((keys, box._replace(matrix=_rows(matrices, box.matrix))))

    most = tiles.rows_that_fit(32 if d <= 2 else d * (d + 24))
    if costly is None or count <= most:
        results = tiles.each(compute, (keys, flat), most)
    else:
        place = _places(costly.ravel())
        order = jnp.zeros_like(place).at[place].set(jnp.arange(count, dtype=place.dtype))
        results = _rows(tiles.each(compute, _rows((keys, flat), order), most), place)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(batch_shape + leaf.shape[1:]), results)


def _as_rows(leaf: Array, rank: int) -> Array:
    """An empty batch gets one row, from which to learn the shapes of the results."""
    rows = leaf.reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])
    return rows if len(rows) else jnp.zeros((1, *rows.shape[1:]), rows.dtype)


def _rows(tree: Result, index: Array) -> Result:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _places(flags: Array) -> Array:
    """Where each row goes if the flagged ones are put first."""
    flagged, others = (jnp.cumsum(kind, dtype=jnp.int32) for kind in (flags, ~flags))
    return jnp.where(flags, flagged, flagged[-1] + others) - 1
