"""An eager call on every CPU core: equal parts of its draws, or of its problems, in threads.

Each part is written into the result as it ends, so working memory does not grow with the call.
"""

import dataclasses
import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._methods import engine
from truncax._methods.engine import Draws
from truncax._methods.options import Strategy
from truncax._numerics.random import Keys
from truncax._runtime import tuning
from truncax._runtime.compile import program
from truncax._targets.batch import Problems


class _Split(NamedTuple):
    """Parts of a (draws, problems) grid. JAX moves the last back to fit, so it may repeat draws."""

    grid: tuple[int, int]
    axis: int
    size: int

    @classmethod
    def of(cls, draws: int, problems: Problems, threads: int) -> "_Split":
        grid, axis = (draws, problems.size), int(problems.size > draws)
        largest = tuning.part_size(problems.costs, grid[1 - axis] * problems.dimension)
        parts = threads * math.ceil(grid[axis] / (threads * largest))
        return cls(grid, axis, math.ceil(grid[axis] / parts))

    @property
    def starts(self) -> range:
        return range(0, self.grid[self.axis], self.size)


def run(keys: Keys, problems: Problems, strategy: Strategy) -> Draws:
    """The draws that a single run of the engine would give."""
    draws = keys.high.size // problems.size
    threads = tuning.threads(keys.high.size, problems.dimension)
    split = _Split.of(draws, problems, threads)
    strategy = dataclasses.replace(strategy, planned_draws=strategy.planned_draws or draws)
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run_part(start: int) -> Draws:
        # JAX's context managers do not reach other threads.
        with jax.enable_x64(x64), jax.default_device(device):
            return engine.run(*_part(keys, problems, start, split), strategy)

    if len(split.starts) == 1:
        return run_part(0)
    pool = ThreadPoolExecutor(threads)
    try:
        parts: deque[Future[Draws]] = deque(pool.submit(run_part, start) for start in split.starts)
        whole = _blank(keys, problems.linear)
        for start in split.starts:
            whole = _paste(whole, parts.popleft().result(), start, split)
        return whole
    finally:
        pool.shutdown(cancel_futures=True)  # An interrupt need not wait for the whole call.


def _part(keys: Keys, problems: Problems, start: int, split: _Split) -> tuple[Keys, Problems]:
    """What all parts share is left out of the programs, which would copy it."""
    if split.axis == 0:
        return _cut(keys, (), start, split)[0], problems
    keys, (matrix_of, *rows) = _cut(keys, problems[2:], start, split)
    couplings = problems.couplings
    if len(couplings) > split.size:  # Or every part would make room for every matrix's set-up.
        couplings, matrix_of = _own_matrices(couplings, matrix_of)
    return keys, Problems(couplings, problems.layout, matrix_of, *rows)


@program()
def _own_matrices(couplings: Array, matrix_of: Array) -> tuple[Array, Array]:
    return couplings[matrix_of], jnp.arange(len(matrix_of), dtype=jnp.int32)


@program(static=("split",))
def _cut(
    keys: Keys, rows: tuple[Array, ...], start: int, split: _Split
) -> tuple[Keys, tuple[Array, ...]]:
    def of_grid(word: Array) -> Array:
        return lax.dynamic_slice_in_dim(word.reshape(split.grid), start, split.size, split.axis)

    own_keys = Keys(*(of_grid(word).ravel() for word in keys))
    return own_keys, tuple(lax.dynamic_slice_in_dim(leaf, start, split.size) for leaf in rows)


@program()
def _blank(keys: Keys, linear: Array) -> Draws:
    counts = jnp.zeros(keys.high.size, jnp.int32)
    return Draws(jnp.zeros((len(counts), linear.shape[-1]), linear.dtype), counts, counts, counts)


@program(static=("split",), donate=("whole",))
def _paste(whole: Draws, part: Draws, start: int, split: _Split) -> Draws:
    shape = (split.size, -1) if split.axis == 0 else (-1, split.size)

    def paste(leaf: Array, piece: Array) -> Array:
        rest = leaf.shape[1:]
        grid, piece = leaf.reshape(split.grid + rest), piece.reshape(shape + rest)
        return lax.dynamic_update_slice_in_dim(grid, piece, start, split.axis).reshape(leaf.shape)

    return jax.tree.map(paste, whole, part)
