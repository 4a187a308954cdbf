"""The backward loop: go back window by window until one coalesces, then replay the later ones.

Level j is a window that ends where level j − 1 begins, and is fixed by the draw's key and j. The
result is the state at time 0 of a chain that started infinitely long ago.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from truncax._methods.cftp.ball import Ball
from truncax._methods.cftp.window import Length, run_window
from truncax._numerics.control import while_loop
from truncax._numerics.random import WINDOW, Keys
from truncax._runtime import lanes as _lanes
from truncax._targets.field import Field


class Past(NamedTuple):
    """The windows of every lane."""

    keys: Keys  # (lanes,)
    tile_of: Callable[[Array], tuple[Field, Ball | None]]  # from lanes
    length_at: Callable[[Array, Array], Length]  # from lanes and their levels

    def run(self, lanes: Array, level: Array, start: Array | None = None) -> tuple[Array, Array]:
        keys = _lanes.rows(self.keys, lanes).fold_in(WINDOW, level)
        return run_window(*self.tile_of(lanes), keys, self.length_at(lanes, level), start)


class Progress(NamedTuple):
    """Once `found`, z is an exact draw at the time when the `failed` newer windows begin."""

    z: Array  # (lanes, d)
    found: Array
    failed: Array
    sweeps: Array

    @classmethod
    def start(cls, lanes: int, dimension: int, dtype: DTypeLike) -> "Progress":
        zeros = jnp.zeros(lanes, jnp.int32)
        return cls(jnp.zeros((lanes, dimension), dtype), jnp.zeros(lanes, bool), zeros, zeros)

    @property
    def next_level(self) -> Array:
        """An older window until the draw is found, and from then on a newer one."""
        return jnp.where(self.found, self.failed - 1, self.failed)

    def searching(self, levels: Array) -> Array:
        return ~self.found & (self.failed < levels)


def go_back(past: Past, levels: Array, progress: Progress, tile: int) -> Progress:
    """Try older windows for as long as many lanes need one. This is the bulk of the work."""

    def pending(progress: Progress) -> Array:
        searching = progress.searching(levels)
        return searching & (searching.sum() > tile // 4)

    return _run_all(past, pending, progress, tile, follow=False)


def finish(past: Past, levels: Array, progress: Progress, tile: int) -> Progress:
    """Go back until a window coalesces or the lane has tried its number of `levels`. Then replay
    the windows that failed, which carries the draw to time 0. Skipping them would bias it.
    """

    def pending(progress: Progress) -> Array:
        return progress.searching(levels) | (progress.found & (progress.failed > 0))

    return _run_all(past, pending, progress, tile, follow=True)


def _run_all(
    past: Past, pending: Callable[[Progress], Array], progress: Progress, tile: int, follow: bool
) -> Progress:
    """Each pass moves lanes on by a level, so it ends. It tiles windows of like length together."""

    def run_tile(lanes: Array, progress: Progress) -> Progress:
        before = _lanes.rows(progress, lanes)
        level = before.next_level
        z, coalesced = past.run(lanes, level, start=before.z.T if follow else None)
        found = before.found | coalesced
        sweeps = before.sweeps + jnp.where(before.found, 0, past.length_at(lanes, level).total)
        after = Progress(z.T, found, jnp.where(found, level, level + 1), sweeps)
        return _lanes.put(progress, lanes, after)

    def one_pass(progress: Progress) -> Progress:
        lanes, waiting = jnp.arange(len(progress.z), dtype=jnp.int32), pending(progress)
        length = past.length_at(lanes, progress.next_level).total
        shortest = jnp.where(waiting, length, jnp.iinfo(length.dtype).max).min()
        alike = waiting & (length - shortest <= shortest // 2)
        return _lanes.for_selected(alike, tile, run_tile, progress)

    return while_loop(lambda progress: pending(progress).any(), one_pass, progress)
