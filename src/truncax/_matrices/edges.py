"""The splitting of a sparse matrix, which needs no factorisation.

With 1/η_k = 1 + Σ|A_kj|, the form zᵀGz is a sum over the edges of |A_kj|·(z_k ± z_j)². So N(0, G)
takes one normal an edge, added to one end, and to the other with the sign of A_kj.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from truncax._numerics.control import at_step, fori_loop
from truncax._runtime import hardware, lanes

_CHUNK = 4096  # edges that stay in a CPU's cache


class _Chunk(NamedTuple):
    numbers: Array
    near: Array  # the two ends of each edge
    far: Array
    roots: Array  # (edges, lanes): √|A_kj| with its sign; zero if an end is pinned

    def added(self, total: Array, z: Array, normals: Callable[[Array], Array]) -> Array:
        numbers, near, far, roots = self
        flow = jnp.abs(roots) * gather(z, near) + roots * gather(z, far) + normals(numbers)
        return add_at(add_at(total, near, jnp.abs(roots) * flow), far, roots * flow)


class Edges(NamedTuple):
    step: Array
    chunks: _Chunk
    used: Array | None  # how many chunks hold edges between free sites; None if not in chunks

    @classmethod
    def of(cls, step: Array, near: Array, far: Array, values: Array, free: Array) -> "Edges":
        values = values * gather(free, near) * gather(free, far)
        roots = jnp.sign(values) * jnp.sqrt(jnp.abs(values))
        edges = _Chunk(jnp.arange(len(near), dtype=jnp.int32), near, far, roots)
        if len(near) <= 4 * _CHUNK or not hardware.current().is_host:
            return cls(step, edges, None)
        order, live = lanes.positions((roots != 0).any(1))
        slots = jnp.arange(len(near) + -len(near) % _CHUNK, dtype=jnp.int32).reshape(-1, _CHUNK)
        chunks = jax.tree.map(lambda leaf: gather(leaf, lanes.rows(order, slots)), edges)
        chunks = chunks._replace(roots=jnp.where((slots < live)[..., None], chunks.roots, 0))
        return cls(step, chunks, (live + _CHUNK - 1) // _CHUNK)

    def pull(self, z: Array, normals: Callable[[Array], Array]) -> Array:
        def add_chunk(index: Array, total: Array) -> Array:
            return at_step(self.chunks, index).added(total, z, normals)

        if self.used is None:
            return self.chunks.added(jnp.zeros_like(z), z, normals)
        return fori_loop(self.used, add_chunk, jnp.zeros_like(z))


def gather(z: Array, index: Array) -> Array:
    return z.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, sites: Array, terms: Array) -> Array:
    return total.at[sites].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
