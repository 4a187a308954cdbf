"""A tall matrix F, for the law of w ~ N(0, I) given lower ≤ Fw + noise·e ≤ upper, e ~ N(0, I).

There is no sweep over single sites here, so only methods made for it take this structure.
"""

from dataclasses import dataclass, field
from typing import Literal

import jax.numpy as jnp
from jax import Array

from truncax._runtime.trees import pytree

Noiseless = Literal["none", "some", "all"]


@pytree
@dataclass(frozen=True)
class Factor:
    """Entries are (..., n, p), with unit noise. If a row may have none, one more column has it."""

    noiseless: Noiseless = field(metadata={"static": True})

    @property
    def kind(self) -> str:
        return "regression" if self.noiseless == "none" else "constrained"

    @property
    def sites_at_once(self) -> int:
        return 1

    def fitted(self) -> "Factor":
        return self

    def joined(self, factor: Array, noise: Array) -> Array:
        if self.noiseless == "none":
            return factor
        column = jnp.broadcast_to(noise, factor.shape[:-1])[..., None]
        return jnp.concatenate([factor, column], -1)

    def split(self, entries: Array) -> tuple[Array, Array]:
        """F and the noise."""
        if self.noiseless == "none":
            return entries, jnp.ones_like(entries[..., 0])
        return entries[..., :-1], entries[..., -1]


def times(matrices: Array, vectors: Array) -> Array:
    """Leading axes broadcast. A matrix that many vectors share makes this a single product."""
    return jnp.einsum("...ij,...j->...i", matrices, vectors)


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("...ij,...i->...j", matrices, vectors)


def plus_diagonal(matrices: Array, diagonal: Array | float) -> Array:
    entries = jnp.broadcast_to(diagonal, jnp.shape(diagonal) or matrices.shape[:-1])[..., None]
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return matrices + entries * jnp.expand_dims(identity, range(entries.ndim - 2))
