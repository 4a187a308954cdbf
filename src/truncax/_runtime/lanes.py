"""Tiles of lanes. A lane is one draw, or one problem; a tile holds its lanes on the last axis.

Work is done a tile at a time, on just the lanes that need it. So a slow lane holds up only its
tile, and working memory does not grow with the batch.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._numerics.control import at_step, fori_loop, when
from truncax._runtime import hardware

Tree = TypeVar("Tree")
Index = Array | slice


def tile_size(sites_at_once: int, numbers_a_lane: int) -> int:
    """Lanes enough to fill a kernel, and few enough to stay in the cache, or in memory."""
    machine = hardware.current()
    if numbers_a_lane * machine.vector > machine.most_numbers:
        return 1
    lanes = min(machine.width // sites_at_once, machine.tile_numbers // numbers_a_lane)
    return max(1, lanes // machine.vector) * machine.vector


def balanced(tile: int, lanes: int) -> int:
    """A tile of at most this size that leaves little padding, and no part of a vector unused."""
    size, vector = math.ceil(lanes / math.ceil(lanes / tile)), hardware.current().vector
    if 4 * size < vector:  # One at a time is then faster than a vector that is mostly padding.
        return 1
    unit = vector if 2 * size > vector else vector // 2
    return min(tile, math.ceil(size / unit) * unit)


def rows(tree: Tree, index: Index) -> Tree:
    """Rows `index` of every leaf. A leaf with a single row is shared, and stays single."""

    def of_leaf(leaf: Array) -> Array:
        if len(leaf) == 1:
            return leaf
        return jnp.asarray(leaf).at[index].get(mode="clip", wrap_negative_indices=False)

    return jax.tree.map(of_leaf, tree)


def take(tree: Tree, index: Index) -> Tree:
    """The tile of rows `index`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows(tree, index))


def as_rows(tile: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tile)


def put(tree: Tree, index: Index, new_rows: Tree) -> Tree:
    """`tree` with rows `index` replaced. An index past the end writes nothing."""
    return jax.tree.map(
        lambda leaf, new: leaf.at[index].set(new, mode="drop", wrap_negative_indices=False),
        tree,
        new_rows,
    )


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """Lane by lane, `new` where `condition` holds and `old` elsewhere."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(condition, range(a.ndim - 1)), a, b), new, old
    )


def advance(running: Array, new: Tree, old: Tree) -> Tree:
    """`select`, in a loop that ends once no lane is running. A lone lane then needs no copy."""
    return new if len(running) == 1 else select(running, new, old)


def repeat_steps(counts: Array, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """Call `step(index, state)` on a tile, for each lane's own number of times."""
    each = hardware.current().steps_a_test

    def one_step(index: Array, state: Tree) -> Tree:
        return (advance if each == 1 else select)(index < counts, step(index, state), state)

    def some_steps(number: Array, state: Tree) -> Tree:
        return fori_loop(each, lambda k, state: one_step(number * each + k, state), state)

    return fori_loop(
        (counts.max() + each - 1) // each, one_step if each == 1 else some_steps, state
    )


def positions(selected: Array) -> tuple[Array, Array]:
    """The indices of the selected lanes, packed at the front, and their number."""
    size, nothing = len(selected), jnp.zeros(len(selected), jnp.int32)
    if not hardware.current().is_host:
        rank = jnp.cumsum(selected, dtype=jnp.int32)
        slot = jnp.where(selected, rank - 1, size)
        return put(nothing, slot, jnp.arange(size, dtype=jnp.int32)), rank[-1]

    # XLA turns a loop on scalars into one native kernel, thrice as quick to compile and run.
    def append(lane: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, count = state
        index = lax.dynamic_update_index_in_dim(index, lane, count, 0, allow_negative_indices=False)
        return index, count + at_step(selected, lane).astype(jnp.int32)

    return fori_loop(size, append, (nothing, jnp.int32(0)))


def for_selected(
    selected: Array, tile: int, update: Callable[[Array, Tree], Tree], state: Tree
) -> Tree:
    """Call `update(index, state)` on tiles of the selected lanes.

    The last tile is filled up with repeats of its last lane, so `update` must set, never add.
    """
    if len(selected) == 1:
        return when(selected[0], lambda: update(jnp.zeros(1, jnp.int32), state), state)
    tile = balanced(tile, len(selected))
    index, count = positions(selected)

    def one_tile(number: Array, state: Tree) -> Tree:
        slots = number * tile + jnp.arange(tile, dtype=jnp.int32)
        return update(rows(index, jnp.minimum(slots, count - 1)), state)

    return fori_loop(lax.div(count + (tile - 1), jnp.int32(tile)), one_tile, state)


def for_at_least(
    selected: Array, tile: int, update: Callable[[Index, Tree], Tree], state: Tree
) -> Tree:
    """As `for_selected`, but lanes that fit in one tile are all updated, which needs no packing."""
    if len(selected) <= tile:
        return update(slice(None), state)
    return for_selected(selected, tile, update, state)


def map_selected(selected: Array, tile: int, compute: Callable[[Array], Tree]) -> Tree:
    """The rows `compute(index)`, a tile at a time. Those not selected may hold anything."""
    size, tile = len(selected), balanced(tile, len(selected))
    if size <= tile:
        return compute(jnp.arange(size, dtype=jnp.int32))
    compute = jax.jit(compute)  # So that it is traced once.
    shapes = jax.eval_shape(compute, jnp.zeros(tile, jnp.int32))
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
    return for_selected(selected, tile, lambda index, done: put(done, index, compute(index)), blank)
