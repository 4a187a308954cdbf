"""One window of the infinite field: Gibbs sweeps on a finite region of the lattice.

    rim | margin | core | margin | rim

Interval sweeps update the core and its margin. The rim stands for the rest of the lattice: it is
never updated, and may hold any values. Then φ sweeps the core alone. These updates preserve the
infinite field, and if every site of the core couples, the core is the same whatever lies outside.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods.cftp.window import coupling_sweep, interval_sweep, whole_box
from truncax._numerics.control import fori_loop
from truncax._numerics.random import Keys
from truncax._runtime.compile import program
from truncax._targets.field import Box
from truncax._targets.gaussian import GaussianConditional

_VALUES_A_TILE = 2**15


class _Neighbourly(NamedTuple):
    """Sites of one colour, whose means are those of their neighbours. Padding is pinned at zero."""

    ids: Array
    offsets: Array

    def read(self, z: Array) -> Array:
        return z.at[self.ids].get(mode="fill", fill_value=0)

    def write(self, z: Array, values: Array) -> Array:
        return z.at[self.ids].set(values, mode="drop")

    def dot(self, z: Array) -> Array:
        return z.at[self.offsets[:, None] + self.ids[None]].get(mode="clip").mean(0)

    def absolute_dot(self, z: Array) -> Array:
        return self.dot(z)


class _Part(NamedTuple):
    """The `Field` that updates some of the sites of a flattened region."""

    block_sites: Array
    blocks: int  # traced, so that regions of like size share a compilation
    offsets: Array
    lower: Array
    upper: Array

    def conditional(self, block: Array) -> GaussianConditional:
        sites = _Neighbourly(self.block_sites[block], self.offsets)
        lower, upper = sites.read(self.lower), sites.read(self.upper)
        return GaussianConditional(sites, jnp.zeros_like(lower), lower, upper)


class Window:
    """In standard form: a site is N(its neighbours' mean, 1) on [−half_width, half_width]."""

    def __init__(
        self, core: tuple[int, ...], margin: int, sweeps: int, half_width: np.floating
    ) -> None:
        self.core, self.margin, self.sweeps, self.half_width = core, margin, sweeps, half_width
        self.region = tuple(side + 2 * (margin + 1) for side in core)
        self.sites = math.prod(self.region)
        self.size = max(256, 1 << (self.sites - 1).bit_length())
        self.tile = max(1, _VALUES_A_TILE // self.size)

    def run(
        self, keys: np.ndarray, level: int, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a tile of keys, the core at the end of the window, and whether it coalesced.

        Without a `start` on the region, the core means something only where it coalesced.
        """
        count = len(keys)
        lanes = np.minimum(np.arange(self.tile), count - 1)
        if start is not None:
            start = np.pad(start.reshape(count, -1)[lanes].T, ((0, self.size - self.sites), (0, 0)))
        z, coalesced = _run(*self._parts, Keys(*keys[lanes].T), level, self.sweeps, start)
        regions = np.asarray(z)[: self.sites, :count].T.reshape(count, *self.region)
        return regions[:, *self._inside(self.margin + 1)].copy(), np.asarray(coalesced)[:count]

    @functools.cached_property
    def _parts(self) -> tuple[_Part, _Part]:
        return self._part(depth=1), self._part(depth=self.margin + 1)

    def _inside(self, depth: int) -> tuple[slice, ...]:
        return (slice(depth, -depth),) * len(self.core)

    def _part(self, depth: int) -> _Part:
        """The sites at least this deep in the region, in blocks of one checkerboard colour."""
        ids = np.arange(self.sites, dtype=np.int32).reshape(self.region)[self._inside(depth)]
        colour = sum(np.indices(ids.shape, sparse=True)) % 2
        width = min(self.size // 32, 256)
        table, blocks = np.full((self.size // width + 2, width), self.size, np.int32), 0
        for members in (ids[colour == 0], ids[colour == 1]):
            table[blocks:].flat[: len(members)] = members
            blocks += -(-len(members) // width)
        strides = np.cumprod((1, *self.region[:0:-1]), dtype=np.int32)
        upper = np.full((self.size, 1), self.half_width)
        offsets = np.concatenate([strides, -strides])
        return _Part(jnp.asarray(table), blocks, *map(jnp.asarray, (offsets, -upper, upper)))


@program()
def _run(
    swept: _Part, core: _Part, keys: Keys, level: int, sweeps: int, start: np.ndarray | None
) -> tuple[Array, Array]:
    sweep_keys = keys.fold_in(level, 0)

    def shrink(box: Box) -> Box:
        return fori_loop(sweeps, functools.partial(interval_sweep, swept, sweep_keys), box)

    chain = None if start is None else shrink(Box(jnp.asarray(start), jnp.zeros_like(start))).centre
    box = shrink(whole_box(swept, len(keys.high)))
    box, chain, coalesced = coupling_sweep(core, keys.fold_in(level, 1), box, chain)
    return box.centre if chain is None else chain, coalesced
