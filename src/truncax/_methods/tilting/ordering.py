"""The order of the coordinates: least probable first, each given the mean of those before it.

Any order gives exact draws; this one (Gibson, Glasbey and Elston 1994) gets more of them accepted.
Arrays are (problems, d).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._numerics.control import fori_loop
from truncax._numerics.linalg import cholesky
from truncax._numerics.regimes import evaluate


class _Elimination(NamedTuple):
    order: Array
    taken: Array
    mean: Array
    variance: Array
    factor: Array  # (problems, step, d): the columns of a pivoted Cholesky factor of the covariance


def least_probable_first(precision: Array, linear: Array, lower: Array, upper: Array) -> Array:
    d, eps = linear.shape[-1], jnp.finfo(linear.dtype).eps
    root = cholesky(precision).inverse
    cov = jnp.broadcast_to(root.mT @ root, (len(linear), d, d))
    problem = jnp.arange(len(linear))

    def eliminate(step: Array, state: _Elimination) -> _Elimination:
        # A variance given all the rest is 1, so anything less is rounding.
        deviation = jnp.sqrt(jnp.maximum(state.variance, 1))
        mean = state.mean / deviation
        log_mass, expected = evaluate(
            lambda law: (law.log_mass(), law.moments()[0]),
            mean,
            lower / deviation,
            upper / deviation,
        )
        score = jnp.where(lower == upper, -jnp.inf, log_mass)
        score = jnp.where(state.taken, jnp.inf, jnp.nan_to_num(score))
        # Ties go to the first coordinate, so that rounding does not pick the order.
        least = score.min(-1, keepdims=True)
        pick = jnp.argmax(score <= least + eps**0.5 * jnp.abs(least), -1).astype(jnp.int32)

        earlier = jnp.einsum("ps,psd->pd", state.factor[problem, :, pick], state.factor)
        column = (cov[problem, pick] - earlier) / deviation[problem, pick, None]
        surprise = (jnp.where(lower == upper, 0, expected) - mean)[problem, pick, None]
        return _Elimination(
            order=state.order.at[:, step].set(pick),
            taken=state.taken | (jnp.arange(d, dtype=pick.dtype)[None] == pick[:, None]),
            mean=state.mean + column * surprise,
            variance=state.variance - column**2,
            factor=state.factor.at[:, step].set(column),
        )

    start = _Elimination(
        order=jnp.zeros(linear.shape, jnp.int32),
        taken=jnp.zeros(linear.shape, bool),
        mean=jnp.einsum("pij,pj->pi", cov, linear),
        variance=jnp.diagonal(cov, axis1=1, axis2=2),
        factor=jnp.zeros_like(cov),
    )
    return fori_loop(d, eliminate, start).order
