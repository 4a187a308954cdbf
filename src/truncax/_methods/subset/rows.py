"""Which rows make the box. Any choice gives exact draws; a good one has few of them rejected.

Observed rows with noise are absorbed, since w given them is normal. Of the others, equalities come
first, and then always the least probable row given the expected values of those before it. A row
that the equalities determine is a constant, and is judged once: in a proposal, its rounding would
decide. Any other row that the box determines is left for rejection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from truncax._matrices.factor import times, transposed_times
from truncax._methods.factor.chain import Coordinates
from truncax._methods.regression.energy import Regression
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
    possible: Array  # whether the constant rows are within their bounds

    @classmethod
    def of(cls, rows: Latent, size: int) -> tuple["Subset", Latent]:
        """And the box's rows, in v."""
        _, factor, noise, lower, upper = rows
        observed = (lower == upper) & (noise > 0)
        endless = jnp.full_like(lower, jnp.inf)
        seen = Regression(factor, jnp.where(observed, lower, -endless), endless)
        centre = jnp.zeros_like(lower, shape=(len(lower), factor.shape[-1]))
        basis = Coordinates.of(seen, centre).basis
        for _ in range(3):  # The later turns remove the rounding of an ill-conditioned first.
            pull = transposed_times(factor, jnp.where(observed, lower - times(factor, centre), 0))
            centre += times(basis, transposed_times(basis, pull - centre))

        noise = jnp.broadcast_to(noise, lower.shape)
        in_v = Latent(times(factor, centre), factor @ basis, noise, lower, upper)
        terms = jnp.linalg.norm(jnp.abs(factor) @ jnp.abs(basis), axis=-1)
        bounded = jnp.isfinite(lower) | jnp.isfinite(upper)
        places, left, possible = _pivots(in_v, terms, bounded & ~observed, size)
        fillers = Latent(0, 0, 1, 0, 0)  # type: ignore[arg-type]
        box = jax.tree.map(lambda leaf, filler: picked(leaf, places, filler), in_v, fillers)
        return cls(centre, basis, places, left, possible), box


def picked(rows: Array, places: Array, filler: float) -> Array:
    index = jnp.expand_dims(places, range(2, rows.ndim))
    return jnp.take_along_axis(rows, index, 1, mode="fill", fill_value=filler)


class _Pivoting(NamedTuple):
    mean: Array  # of each row, given those in the box
    factor: Array
    places: Array
    left: Array
    possible: Array
    # While only equalities are in the box, the rounding of a row as a share of its terms; then 0.
    rounding: Array


def _pivots(rows: Latent, terms: Array, left: Array, size: int) -> tuple[Array, Array, Array]:
    """`terms` is the size of those that were added up in each row."""
    _, _, noise, lower, upper = rows
    (count, n), eps, equality = lower.shape, float(jnp.finfo(lower.dtype).eps), lower == upper
    prior = jnp.sqrt((rows.factor**2).sum(-1) + noise**2)
    farthest = jnp.where(left & equality, jnp.abs(lower), 0).max(-1, keepdims=True)
    magnitude = jnp.where(terms > 0, terms + jnp.abs(rows.centre) + farthest, 0)

    def take_next(k: Array, state: _Pivoting) -> _Pivoting:
        mean, factor, places, left, possible, rounding = state
        deviation = jnp.sqrt((factor**2).sum(-1) + noise**2)
        constant = left & (noise == 0) & (rounding > 0) & (deviation <= rounding * terms)
        slack = (eps**0.6 + 8 * rounding) * magnitude
        possible &= (~constant | (lower - slack <= mean) & (mean <= upper + slack)).all(-1)
        left &= ~constant

        # An equality cannot be left for rejection, however little of it is new.
        usable = left & (k < size) & (equality | (deviation > 2 * eps**0.25 * prior))
        deviation = jnp.where(usable, deviation, 1)
        low = jnp.clip((lower - mean) / deviation, -_FAR, _FAR - 1)
        high = jnp.clip((upper - mean) / deviation, low + 1e-3, _FAR)
        log_mass, expected = roughly(jnp.zeros_like(low), low, high)
        expected = jnp.where(equality, (lower - mean) / deviation, expected)
        rank = jnp.where(equality, -(_FAR**2) * (1 + deviation / prior), log_mass)
        best = jnp.where(usable, rank, jnp.inf).argmin(-1)
        place = jnp.where(usable.any(-1), best, n).astype(jnp.int32)[:, None]

        # Condition on that row: Potter's update of a square root.
        row, sd = picked(factor, place, 0), picked(deviation, place, 1)
        gain = times(factor, row[:, 0]) / sd
        magnified = jnp.maximum(rounding, 32 * eps * picked(prior, place, 0) / sd)
        return _Pivoting(
            mean + gain * picked(expected, place, 0),
            factor - (gain / (sd + picked(noise, place, 0)))[..., None] * row,
            places.at[:, k].set(place[:, 0], mode="drop"),
            left & (jnp.arange(n, dtype=jnp.int32)[None] != place),
            possible,
            jnp.where(picked(equality, place, False), magnified, 0),
        )

    places, rounding = (
        jnp.zeros((count, size), jnp.int32),
        jnp.full((count, 1), 32 * eps, prior.dtype),
    )
    start = _Pivoting(rows.centre, rows.factor, places, left, jnp.ones(count, bool), rounding)
    return fori_loop(size + 1, take_next, start)[2:5]  # The last turn only judges constants.
