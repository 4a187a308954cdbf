"""Pinned sites leave the matrix: its eigenvalues are bounded on the free sites of each problem.

The entries stay as they are. A pinned site is at zero, so they have no effect on a chain, and a
batch can go on sharing one matrix.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from truncax._runtime import hardware, lanes

Tree = TypeVar("Tree")


def for_each_problem(
    bound: Callable[[Array, Array, Array], Tree],
    entries: Array,
    matrix_of: Array,
    free: Array,
    wanted: Array,
) -> Tree:
    """The rows `bound(matrices, free, wanted)`, which is called on tiles.

    Problems that share a matrix and pin nothing share its result.
    """
    count, matrices, machine = len(free), len(entries), hardware.current()
    tile = max(1, min(machine.width, machine.tile_numbers // math.prod(entries.shape[1:])))
    problems = jnp.arange(count, dtype=jnp.int32)

    def of_problems(index: Array) -> Tree:
        return bound(matrix_of[index], lanes.take(free, index), wanted[index])

    if count in (0, matrices):
        return lanes.map_selected(wanted, tile, of_problems) if count else of_problems(problems)

    # The problems with pins come first, and then the whole matrices.
    pins, matrix_of = ~free.all(1), jnp.minimum(matrix_of, matrices - 1)
    whole = jnp.zeros(matrices, bool).at[matrix_of].max(wanted & ~pins)
    selected = jnp.concatenate([wanted & pins, whole])
    owners = jnp.concatenate([matrix_of, jnp.arange(matrices, dtype=jnp.int32)])

    def of_either(index: Array) -> Tree:
        own = lanes.take(free, index) | (index >= count)[None]
        return bound(owners[index], own, selected[index])

    results = lanes.map_selected(selected, tile, of_either)
    return lanes.rows(results, jnp.where(pins, problems, count + matrix_of))
