"""Tiles of lanes. A lane is one draw, or one problem; a tile holds its lanes on the last axis.

Work is done a tile at a time, on just the lanes that need it. So a slow lane holds up only its
tile, and working memory does not grow with the batch.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from truncax._numerics.control import fori_loop, when
from truncax._runtime import tuning

Tree = TypeVar("Tree")
Index = Array | slice


def rows(tree: Tree, index: Array) -> Tree:
    """Rows `index` of every leaf. A leaf with a single row is shared, and stays single."""
    return jax.tree.map(
        lambda leaf: leaf if len(leaf) == 1 else jnp.take(leaf, index, 0, mode="clip"), tree
    )


def lanes_last(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def take(tree: Tree, index: Array) -> Tree:
    """The tile of rows `index`."""
    return lanes_last(rows(tree, index))


def put(tree: Tree, index: Array, new_rows: Tree) -> Tree:
    """`tree` with rows `index` replaced. An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, new_rows)


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """Lane by lane, `new` where `condition` holds and `old` elsewhere."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(condition, range(a.ndim - 1)), a, b), new, old
    )


def advance(running: Array, new: Tree, old: Tree) -> Tree:
    """`select`, in a loop that ends once no lane is running. A lone lane then needs no copy."""
    return new if len(running) == 1 else select(running, new, old)


def positions(selected: Array) -> tuple[Array, Array]:
    """The indices of the selected lanes, packed at the front, and their number."""
    size = len(selected)
    rank = jnp.cumsum(selected, dtype=jnp.int32)
    slot = jnp.where(selected, rank - 1, size)
    return put(jnp.zeros(size, jnp.int32), slot, jnp.arange(size, dtype=jnp.int32)), rank[-1]


def for_selected(
    selected: Array, tile: int, update: Callable[[Array, Tree], Tree], state: Tree
) -> Tree:
    """Call `update(index, state)` on tiles of the selected lanes.

    The last tile is filled up with repeats of its last lane, so `update` must set, never add.
    """
    tile = tuning.balanced(tile, len(selected))

    def all_tiles() -> Tree:
        if len(selected) == 1:
            return update(jnp.zeros(1, jnp.int32), state)
        index, count = positions(selected)

        def one_tile(number: Array, state: Tree) -> Tree:
            slots = number * tile + jnp.arange(tile, dtype=jnp.int32)
            return update(index[jnp.minimum(slots, count - 1)], state)

        return fori_loop((count + tile - 1) // tile, one_tile, state)

    return when(selected.any(), all_tiles, state)


def for_at_least(
    selected: Array, tile: int, update: Callable[[Index, Tree], Tree], state: Tree
) -> Tree:
    """As `for_selected`, but lanes that fit in one tile are all updated, which needs no packing."""
    if len(selected) <= tile:
        return update(slice(None), state)
    return for_selected(selected, tile, update, state)
