"""A dense A on a tile. A sweep visits one site at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Row(NamedTuple):
    """One site and its row of A."""

    site: Array
    weights: Array  # (1, d, lanes)

    @property
    def ids(self) -> Array:
        return self.site[None]

    def read(self, z: Array) -> Array:
        return lax.dynamic_slice_in_dim(z, self.site, 1, allow_negative_indices=False)

    def write(self, z: Array, values: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            z, values, self.site, 0, allow_negative_indices=False
        )

    def dot(self, z: Array) -> Array:
        return product(self.weights, z)

    def absolute_dot(self, z: Array) -> Array:
        return product(jnp.abs(self.weights), z)


class DenseCoupling(NamedTuple):
    values: Array  # (d, d, lanes), with one lane if all share it

    @property
    def blocks(self) -> int:
        return len(self.values)

    def block(self, index: Array) -> Row:
        return Row(index, lax.dynamic_slice_in_dim(self.values, index, 1))

    def by_block(self, z: Array) -> Array:
        return z[:, None]

    def dot(self, z: Array) -> Array:
        return product(self.values, z)

    def dense(self) -> Array:
        return self.values

    def noise_sources(self) -> int:
        return len(self.values)

    def correlate(self, factor: Array, normals: Array) -> Array:
        return product(factor, normals)

    def sweep_outer(self, weights: Array, before: Array, after: Array) -> Array:
        """For each entry (k, j), weights[k] times z[j] as a sweep found it on reaching site k."""
        shared = self.values.shape[-1] == 1
        earlier, later = (
            (weights @ z.T)[..., None] if shared else weights[:, None] * z[None]
            for z in (after, before)
        )
        return jnp.where(jnp.tri(self.blocks, dtype=bool)[..., None], earlier, later)


def product(matrix: Array, z: Array) -> Array:
    """Each lane's matrix times its vector."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] @ z
    return (matrix * z[None]).sum(1)
