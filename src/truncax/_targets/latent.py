"""What `ConstrainedNormal` and `LowRank` have in common: w ~ N(0, I), seen through bounded rows.

    lower ≤ centre + factor·w + noise·e ≤ upper,    e ~ N(0, I).

Few rows make a dense box, and w given them is normal. Many are left as they are.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices import scaling
from truncax._matrices.dense import Dense
from truncax._matrices.factor import Factor, Noiseless, plus_diagonal, times, transposed_times
from truncax._matrices.protocol import Structure
from truncax._targets.standard import Arguments


class Latent(NamedTuple):
    """Batch axes first. Those of `factor` and `noise` may be 1."""

    centre: Array
    factor: Array
    noise: Array
    lower: Array
    upper: Array

    def as_box(self) -> Arguments:
        """The law of the rows themselves."""
        cov = plus_diagonal(self.factor @ self.factor.mT, self.noise**2)
        return Arguments(self.centre, cov, self.lower, self.upper, Dense(), True)

    def as_factor(self, noiseless: Noiseless) -> Arguments:
        """The law of w, with each row centred and measured in its `unit`."""
        unit, structure = self.unit(noiseless), Factor(noiseless)
        entries = structure.joined(self.factor / unit[..., None], self.noise / unit)
        lower, upper = (relative(bound, self.centre, unit) for bound in (self.lower, self.upper))
        zeros = jnp.zeros_like(lower, shape=(*lower.shape[:-1], self.factor.shape[-1]))
        return Arguments(zeros, entries, lower, upper, cast(Structure, structure), False)

    def unit(self, noiseless: Noiseless) -> Array:
        """A row's noise or, if it has none, its deviation."""
        if noiseless == "none":
            return self.noise
        length = jnp.linalg.norm(lax.stop_gradient(self.factor), axis=-1)
        return jnp.where(self.noise > 0, self.noise, jnp.where(length > 0, length, 1))


class GivenRows(NamedTuple):
    """The normal law of w given factor·w + noise·e."""

    factor: Array
    noise: Array
    whitening: Array  # of the rows

    @classmethod
    def of(cls, latent: Latent) -> tuple["GivenRows", Array]:
        """And whether the rows are too nearly dependent for it."""
        root = scaling.root_of(latent.as_box().matrix, is_covariance=True)
        return cls(latent.factor, latent.noise, root.inverse), root.singular

    def moved(self, w: Array, e: Array, rows: Array) -> Array:
        """Standard normals w and e, moved to the nearest point with these rows, have this law."""
        noise = jnp.broadcast_to(self.noise, e.shape)
        for _ in range(2):  # The second turn removes the rounding of an ill-conditioned first.
            miss = rows - times(self.factor, w) - noise * e
            pull = transposed_times(self.whitening, times(self.whitening, miss))
            w, e = w + transposed_times(self.factor, pull), e + noise * pull
        return w


def relative(bound: Array, origin: Array, unit: Array) -> Array:
    """(bound − origin)/unit, with no derivative where the bound is infinite."""
    infinite = jnp.isinf(bound)
    finite = (jnp.where(infinite, lax.stop_gradient(origin), bound) - origin) / unit
    return jnp.where(infinite, lax.stop_gradient(bound), finite)
