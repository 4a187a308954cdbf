"""The order of the coordinates: least probable first, each given the mean of those before it.

Any order gives exact draws; this one (Gibson, Glasbey and Elston 1994) gets more of them accepted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices.dense import product
from truncax._methods.tilting.sequence import permuted, transposed, with_row
from truncax._numerics.control import fori_loop
from truncax._numerics.linalg import diagonal_of_tile
from truncax._numerics.regimes import roughly


class Ordering(NamedTuple):
    order: Array
    place: Array  # its inverse
    means: Array  # in that order: of each coordinate given those before it, in its deviations


class _Elimination(NamedTuple):
    ordering: Ordering  # A coordinate that is not taken yet has the place d.
    mean: Array
    variance: Array
    factor: Array  # (step, d, problems): the columns of a pivoted Cholesky factor of the covariance


def least_probable_first(cov: Array, linear: Array, lower: Array, upper: Array) -> Ordering:
    d, eps = len(linear), jnp.finfo(linear.dtype).eps
    sites = jnp.arange(d, dtype=jnp.int32)[:, None]

    def eliminate(step: Array, state: _Elimination) -> _Elimination:
        order, place, means = state.ordering
        # A variance given all the rest is 1, so anything less is rounding.
        deviation = jnp.sqrt(jnp.maximum(state.variance, 1))
        mean = state.mean / deviation
        log_mass, expected = roughly(mean, lower / deviation, upper / deviation)
        score = jnp.where(lower == upper, -jnp.inf, log_mass)
        score = jnp.where(place < d, jnp.inf, jnp.nan_to_num(score))
        # Ties go to the first coordinate, so that rounding does not pick the order.
        least = score.min(0, keepdims=True)
        tied = (score <= least + eps**0.5 * jnp.abs(least)) & (place == d)
        pick = jnp.where(tied, sites, d - 1).min(0, keepdims=True)

        own_cov, own_factor = (permuted(m, pick[None], 1)[:, 0] for m in (cov, state.factor))
        earlier = product(transposed(state.factor), own_factor)
        column = (own_cov - earlier) / permuted(deviation, pick)
        return _Elimination(
            Ordering(
                order=with_row(order, step, pick),
                place=jnp.where(sites == pick, step, place),
                means=with_row(means, step, permuted(mean, pick)),
            ),
            mean=state.mean + column * permuted(expected - mean, pick),
            variance=state.variance - column**2,
            factor=with_row(state.factor, step, column),
        )

    unplaced = jnp.full(linear.shape, d, jnp.int32)
    nothing = Ordering(unplaced, unplaced, jnp.zeros_like(linear))
    start = _Elimination(nothing, product(cov, linear), diagonal_of_tile(cov), jnp.zeros_like(cov))
    return fori_loop(d, eliminate, start).ordering
