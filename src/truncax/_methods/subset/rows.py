"""Which rows make the box. Any choice gives exact draws; a good one has few of them rejected.

Observed rows with noise are absorbed, since w given them is normal. Of the others, equalities come
first, and then always the least probable row given the expected values of those before it. A row
that those determine is left for rejection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from truncax._matrices.factor import plus_diagonal, times, transposed_times
from truncax._numerics import linalg
from truncax._numerics.control import fori_loop
from truncax._numerics.regimes import roughly
from truncax._targets.latent import Latent

_FAR = 1e3  # deviations; stands in for no bound


class Subset(NamedTuple):
    """Problems first."""

    centre: Array  # given the absorbed rows, w = centre + basis·v with v ~ N(0, I)
    basis: Array
    places: Array  # of the box's rows; past the end for one that only fills the box up
    left: Array  # for each row, whether it is still to be checked

    @classmethod
    def of(cls, rows: Latent, size: int) -> tuple["Subset", Latent]:
        """And the box's rows, in v."""
        _, factor, noise, lower, upper = rows
        observed = (lower == upper) & (noise > 0)
        seen = jnp.where(observed[..., None], factor, 0)
        basis = linalg.cholesky(plus_diagonal(seen.mT @ seen, 1.0)).inverse.mT
        pull = transposed_times(seen, jnp.where(observed, lower, 0))
        centre = times(basis, transposed_times(basis, pull))

        noise = jnp.broadcast_to(noise, lower.shape)
        in_v = Latent(times(factor, centre), factor @ basis, noise, lower, upper)
        places, left = _pivots(in_v, ~observed & (jnp.isfinite(lower) | jnp.isfinite(upper)), size)
        fillers = Latent(0, 0, 1, 0, 0)  # type: ignore[arg-type]
        box = jax.tree.map(lambda leaf, filler: picked(leaf, places, filler), in_v, fillers)
        return cls(centre, basis, places, left), box


def picked(rows: Array, places: Array, filler: float) -> Array:
    index = jnp.expand_dims(places, range(2, rows.ndim))
    return jnp.take_along_axis(rows, index, 1, mode="fill", fill_value=filler)


def _pivots(rows: Latent, left: Array, size: int) -> tuple[Array, Array]:
    _, _, noise, lower, upper = rows
    count, n = lower.shape
    least = 3 * jnp.finfo(lower.dtype).eps ** 0.5 * ((rows.factor**2).sum(-1) + noise**2)
    State = tuple[Array, Array, Array, Array]

    def take_next(k: Array, state: State) -> State:
        mean, factor, places, left = state
        variance = (factor**2).sum(-1) + noise**2
        usable = left & (variance > least)
        deviation = jnp.sqrt(jnp.where(usable, variance, 1))
        low = jnp.clip((lower - mean) / deviation, -_FAR, _FAR - 1)
        high = jnp.clip((upper - mean) / deviation, low + 1e-3, _FAR)
        log_mass, expected = roughly(jnp.zeros_like(low), low, high)
        best = jnp.where(usable, jnp.where(lower == upper, -jnp.inf, log_mass), jnp.inf).argmin(-1)
        place = jnp.where(usable.any(-1), best, n).astype(jnp.int32)[:, None]

        # Condition on that row: Potter's update of a square root.
        row, sd = picked(factor, place, 0), picked(deviation, place, 1)
        gain = times(factor, row[:, 0]) / sd
        factor = factor - (gain / (sd + picked(noise, place, 0)))[..., None] * row
        left = left & (jnp.arange(n, dtype=jnp.int32)[None] != place)
        mean = mean + gain * picked(expected, place, 0)
        return mean, factor, places.at[:, k].set(place[:, 0]), left

    start = rows.centre, rows.factor, jnp.zeros((count, size), jnp.int32), left
    return fori_loop(size, take_next, start)[2:]
