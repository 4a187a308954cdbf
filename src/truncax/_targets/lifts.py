"""The ways back from a latent problem's draws to those of `ConstrainedNormal` and `LowRank`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices.factor import times
from truncax._numerics import normal
from truncax._numerics.random import Keys
from truncax._targets.latent import GivenRows, Latent, relative
from truncax._targets.standard import undo_rounding


class FromCoefficients(NamedTuple):
    """x = mean + root·w."""

    status: Array
    mean: Array
    root: Array

    @property
    def dimension(self) -> int:
        return self.mean.shape[-1]

    def draws(self, keys: Keys, y: Array) -> Array:
        spread = times(self.root, y)
        return jnp.broadcast_to(self.mean, spread.shape) + spread


class FromRows(NamedTuple):
    """w from its normal law given the rows, and then x."""

    prior: FromCoefficients
    centre: Array
    given: GivenRows

    @property
    def status(self) -> Array:
        return self.prior.status

    @property
    def dimension(self) -> int:
        return self.prior.dimension

    def draws(self, keys: Keys, y: Array) -> Array:
        m, p = self.given.factor.shape[-2:]
        w, e = jnp.split(keys.normals(0, p + m, y.dtype), [p], -1)
        rows = y - jnp.broadcast_to(self.centre, y.shape)
        return self.prior.draws(keys, self.given.moved(w, e, rows))


class RowsGivenCoefficients(NamedTuple):
    """Given w, the rows are independent truncated normals."""

    status: Array
    latent: Latent

    @property
    def dimension(self) -> int:
        return self.latent.centre.shape[-1]

    def draws(self, keys: Keys, y: Array) -> Array:
        centre, factor, noise, lower, upper = self.latent
        shift = times(factor, y)
        centre, noise, lower, upper = (
            jnp.broadcast_to(vector, shift.shape) for vector in (centre, noise, lower, upper)
        )
        mean, pinned, unit = centre + shift, lower == upper, jnp.where(noise > 0, noise, 1)
        # Measured from the nearest point of the interval, a far tail stays resolved.
        origin = lax.stop_gradient(jnp.clip(mean, lower, upper))
        law = (relative(vector, origin, unit) for vector in (mean, lower, upper))
        z = _quantile(keys.uniforms(0, self.dimension, y.dtype), *law)
        x = jnp.where(noise > 0, origin + unit * z, mean)
        middle = jnp.where(pinned, lower, 0) / 2 + jnp.where(pinned, upper, 0) / 2
        return undo_rounding(jnp.where(pinned, middle, x), lower, upper)


@jax.custom_jvp
def _quantile(u: Array, mean: Array, lower: Array, upper: Array) -> Array:
    return normal.quantile(u, mean, lower, upper)


@_quantile.defjvp
def _quantile_jvp(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (u, *law), z = values, _quantile(*values)
    by_mean, by_lower, by_upper = normal.quantile_slopes(z, u, 1 - u, *law)
    return z, by_mean * tangents[1] + by_lower * tangents[2] + by_upper * tangents[3]
