"""A sparse A on a tile. A sweep visits a block of sites of one colour at a time."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices import spectrum
from truncax._matrices.edges import Edges, add_at, gather
from truncax._matrices.pattern import Layout
from truncax._numerics.control import at_step, fori_loop

# A smaller one would need tens of millions of contracting steps.
_SMALLEST_GAP = 3e-7
_EXACT_STEPS = 2**14  # Multiples of one over this add up to 1,024 exactly, in float32.


class Block(NamedTuple):
    """Sites of one colour and their rows of A. Padding reads as a site pinned at zero."""

    number: Array
    coupling: "SparseCoupling"

    @property
    def ids(self) -> Array:
        return at_step(self.coupling.layout.block_sites, self.number)

    def read(self, z: Array) -> Array:
        return _read(z, self.ids)

    def write(self, z: Array, values: Array) -> Array:
        return z.at[self.ids].set(values, mode="drop", wrap_negative_indices=False)

    def dot(self, z: Array) -> Array:
        return self._dot(z, absolute=False)

    def absolute_dot(self, z: Array) -> Array:
        return self._dot(z, absolute=True)

    def _dot(self, z: Array, absolute: bool) -> Array:
        values, block_values, layout = self.coupling

        def terms(weights: Array, columns: Array) -> Array:
            return (jnp.abs(weights) if absolute else weights) * gather(z, columns)

        def add_chunk(chunk: Array, total: Array) -> Array:
            entries = layout.chunk_entries[chunk]
            overflow = terms(gather(values, entries), layout.columns[entries])
            return total.at[layout.chunk_slots[chunk]].add(overflow)

        listed = terms(*at_step((block_values, layout.block_columns), self.number))
        # XLA fuses a few additions with the gathers, which pays only if lanes share each gather.
        fused = len(listed) <= 8 and listed.shape[-1] > 1
        total = functools.reduce(jnp.add, listed) if fused else listed.sum(0)
        if not len(layout.chunk_entries):
            return total
        if layout.first_chunk is None:
            return add_chunk(self.number, total)
        first, last = layout.first_chunk[self.number], layout.first_chunk[self.number + 1]
        return fori_loop(last - first, lambda k, total: add_chunk(first + k, total), total)


class SparseCoupling(NamedTuple):
    values: Array  # (entries, lanes), with one lane if all share it; zero on the diagonal
    block_values: Array  # the same at `layout.block_entries`, so that no sweep gathers them again
    layout: Layout

    @classmethod
    def of(cls, values: Array, layout: Layout) -> "SparseCoupling":
        return cls(values, gather(values, layout.block_entries), layout)

    @property
    def blocks(self) -> int:
        return len(self.layout.block_sites)

    def block(self, index: Array) -> Block:
        return Block(index, self)

    def by_block(self, z: Array) -> Array:
        return _read(z, self.layout.block_sites)

    def dot(self, z: Array) -> Array:
        terms = self.values * gather(z, self.layout.columns)
        return add_at(jnp.zeros((len(z), terms.shape[1]), terms.dtype), self.layout.rows, terms)

    def absolute(self) -> "SparseCoupling":
        return SparseCoupling(jnp.abs(self.values), jnp.abs(self.block_values), self.layout)

    def stored(self) -> None:
        return None

    def splitting(self, stored: None, free: Array) -> Edges:
        layout, weights = self.layout, free.astype(self.values.dtype)
        # An error in a row's sum lands on P's diagonal, and a hub's equal terms all round one way.
        sizes = jnp.abs(self.values)
        coarse = jnp.round(sizes * _EXACT_STEPS) / _EXACT_STEPS
        most, rest = (self._replace(values=part).dot(weights) for part in (coarse, sizes - coarse))
        step = 1 / (1 + weights * most + weights * rest)
        ends = layout.rows[layout.upper], layout.columns[layout.upper]
        return Edges.of(step, *ends, gather(self.values, layout.upper), weights)

    def gap(self, stored: None, free: Array, wanted: Array) -> Array:
        weights = free * jnp.sqrt(self.splitting(stored, free).step)
        return spectrum.lanczos(self, weights, wanted, _SMALLEST_GAP, ratio=0.95)[0]

    def dot_ahead(self, z: Array) -> Array:
        rows, columns, colours = self.layout.rows, self.layout.columns, self.layout.colours
        ahead = (colours[columns] > colours[rows])[:, None]
        return self._replace(values=jnp.where(ahead, self.values, 0)).dot(z)

    def sweep_outer(self, weights: Array, before: Array, after: Array) -> Array:
        rows, columns, colours = self.layout.rows, self.layout.columns, self.layout.colours
        visited = (colours[columns] < colours[rows])[:, None]
        outer = weights[rows] * jnp.where(visited, after[columns], before[columns])
        return outer.sum(1, keepdims=True) if self.values.shape[-1] == 1 else outer


def _read(z: Array, sites: Array) -> Array:
    return z.at[sites].get(mode="fill", fill_value=0, wrap_negative_indices=False)
