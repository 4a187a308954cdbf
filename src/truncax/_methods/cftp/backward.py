"""The backward loop: go back window by window until one coalesces, then replay the later ones.

Level j is a window that ends where level j − 1 begins, and is fixed by the draw's key and j. The
result is the state at time 0 of a chain that started infinitely long ago.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from truncax._methods.cftp.window import Shrink, run_window
from truncax._numerics.control import while_loop
from truncax._numerics.random import Keys
from truncax._runtime import lanes
from truncax._targets.field import Field


class Progress(NamedTuple):
    """Once `found`, z is an exact draw at the time when the `failed` newer windows begin."""

    z: Array  # (lanes, d)
    found: Array
    failed: Array
    sweeps: Array

    @classmethod
    def start(cls, count: int, dimension: int, dtype: DTypeLike) -> "Progress":
        zeros = jnp.zeros(count, jnp.int32)
        return cls(jnp.zeros((count, dimension), dtype), jnp.zeros(count, bool), zeros, zeros)

    @property
    def next_level(self) -> Array:
        """An older window until the draw is found, and from then on a newer one."""
        return jnp.where(self.found, self.failed - 1, self.failed)


class Past(NamedTuple):
    """The windows of every lane. Each is twice as long as the one after it."""

    # The field, bounds and keys of some lanes' windows, from their levels and steps before φ.
    windows: Callable[[Array, Array, Array], tuple[Field, Shrink, Keys]]
    first: Array  # (lanes,) the length of level 0; zero for a lane that is to be left alone
    levels: Array  # (lanes,) the most to try
    max_sweeps: Array | int

    def searching(self, progress: Progress) -> Array:
        fits = self.first <= (self.max_sweeps - progress.sweeps) >> progress.failed
        return ~progress.found & (self.first > 0) & (progress.failed < self.levels) & fits


def go_back(past: Past, progress: Progress, tile: int, fewest: int) -> Progress:
    """Try older windows for as long as at least `fewest` lanes need one: the bulk of the work."""

    def pending(progress: Progress) -> Array:
        searching = past.searching(progress)
        return searching & (searching.sum() >= fewest)

    return _run_all(past, pending, progress, tile, replay=False)


def finish(past: Past, progress: Progress, tile: int) -> Progress:
    """Go back until a window coalesces or the lane may try no more. Then replay the windows that
    failed, which carries the draw to time 0. Skipping them would bias it.
    """

    def pending(progress: Progress) -> Array:
        owing = progress.found & (progress.failed > 0) & (past.first > 0)
        return past.searching(progress) | owing

    return _run_all(past, pending, progress, tile, replay=True)


def _run_all(
    past: Past, pending: Callable[[Progress], Array], progress: Progress, tile: int, replay: bool
) -> Progress:
    """Each pass moves lanes on by a level, so it ends. It tiles windows of like length together."""

    def run_tile(index: Array, progress: Progress) -> Progress:
        before = lanes.rows(progress, index)
        level = before.next_level
        length = lanes.rows(past.first, index) << level
        start = before.z.T if replay else None
        z, coalesced = run_window(
            *past.windows(index, level, length - 1), start, before.found.any()
        )
        found = before.found | coalesced
        sweeps = before.sweeps + jnp.where(before.found, 0, length)
        after = Progress(z.T, found, jnp.where(found, level, level + 1), sweeps)
        return lanes.put(progress, index, after)

    def one_pass(progress: Progress) -> Progress:
        waiting, length = pending(progress), past.first << progress.next_level
        shortest = jnp.where(waiting, length, jnp.iinfo(length.dtype).max).min()
        alike = waiting & (length - shortest <= shortest >> 1)
        return lanes.for_selected(alike, tile, run_tile, progress)

    return while_loop(lambda progress: pending(progress).any(), one_pass, progress)
