"""The order of the coordinates: least probable first, each given the mean of those before it.

Any order gives exact draws; this one (Gibson, Glasbey and Elston 1994) gets more of them accepted.
Arrays are (problems, d).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._methods.tilting.sequence import times, with_column
from truncax._numerics.control import fori_loop
from truncax._numerics.linalg import cholesky
from truncax._numerics.regimes import roughly


class Ordering(NamedTuple):
    order: Array
    place: Array  # its inverse


class _Elimination(NamedTuple):
    ordering: Ordering  # A coordinate that is not taken yet has the place d.
    mean: Array
    variance: Array
    factor: Array  # (problems, step, d): the columns of a pivoted Cholesky factor of the covariance


def least_probable_first(precision: Array, linear: Array, lower: Array, upper: Array) -> Array:
    return ordering_of(cholesky(precision).inverse, linear, lower, upper).order


def ordering_of(root: Array, linear: Array, lower: Array, upper: Array) -> Ordering:
    """For the covariance rootᵀ·root."""
    d, eps = linear.shape[-1], jnp.finfo(linear.dtype).eps
    cov = jnp.broadcast_to(root.mT @ root, (len(linear), d, d))
    problem, sites = jnp.arange(len(linear)), jnp.arange(d, dtype=jnp.int32)[None]

    def eliminate(step: Array, state: _Elimination) -> _Elimination:
        order, place = state.ordering
        # A variance given all the rest is 1, so anything less is rounding.
        deviation = jnp.sqrt(jnp.maximum(state.variance, 1))
        mean = state.mean / deviation
        log_mass, expected = roughly(mean, lower / deviation, upper / deviation)
        score = jnp.where(lower == upper, -jnp.inf, log_mass)
        score = jnp.where(place < d, jnp.inf, jnp.nan_to_num(score))
        # Ties go to the first coordinate, so that rounding does not pick the order.
        least = score.min(-1, keepdims=True)
        tied = (score <= least + eps**0.5 * jnp.abs(least)) & (place == d)
        pick = jnp.where(tied, sites, d - 1).min(-1)

        def picked(rows: Array) -> Array:
            return rows.at[problem, pick].get(mode="promise_in_bounds", wrap_negative_indices=False)

        earlier = times(state.factor.mT, picked(state.factor.mT))
        column = (picked(cov) - earlier) / picked(deviation)[:, None]
        return _Elimination(
            Ordering(
                order=with_column(order, step, pick),
                place=jnp.where(sites == pick[:, None], step, place),
            ),
            mean=state.mean + column * picked(expected - mean)[:, None],
            variance=state.variance - column**2,
            factor=with_column(state.factor, step, column),
        )

    unplaced = jnp.full(linear.shape, d, jnp.int32)
    start = _Elimination(
        Ordering(unplaced, unplaced),
        mean=times(cov, linear),
        variance=jnp.broadcast_to((root**2).sum(1), linear.shape),
        factor=jnp.zeros_like(cov),
    )
    return fori_loop(d, eliminate, start).ordering
