"""The noise of a window's last step, as a field for φ: independent normals around their means."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._targets.gaussian import GaussianConditional


class _OwnMeans(NamedTuple):
    ids: Array

    def read(self, z: Array) -> Array:
        return z

    def write(self, z: Array, values: Array) -> Array:
        return values

    def dot(self, z: Array) -> Array:
        return z

    def absolute_dot(self, z: Array) -> Array:
        return z


class LastStep(NamedTuple):
    """On the cube around the ball that holds all but 2⁻¹⁰⁰ of the law."""

    lower: Array
    upper: Array

    @classmethod
    def within(cls, reach: Array, p: int) -> "LastStep":
        upper = jnp.broadcast_to(reach, (p, len(reach)))
        return cls(-upper, upper)

    @property
    def blocks(self) -> int:
        return 1

    def conditional(self, block: Array) -> GaussianConditional:
        sites = _OwnMeans(jnp.arange(len(self.lower)))
        return GaussianConditional(sites, jnp.zeros_like(self.lower), self.lower, self.upper)
