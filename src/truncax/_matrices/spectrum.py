"""Safe lower bounds on the smallest eigenvalue of a sparse P = I − A, in O(entries) memory.

Vectors are (d, lanes). A site of weight zero is left out of the matrix.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.protocol import Coupling
from truncax._numerics.control import while_loop
from truncax._numerics.random import Keys
from truncax._numerics.special import standard_quantile
from truncax._runtime.lanes import advance

_CERTAIN = 2.0**70  # A certificate is false for one unrounded start vector in so many.
_SMALLEST = 1e-7
_MOST_STEPS = 2**18


def gershgorin(coupling: Coupling, weights: Array) -> Array:
    """λ_min ≥ 1 − max(|A|v / v) for any positive v. Tight for diagonally dominant matrices."""
    return 1 - jnp.where(weights == 0, 0, coupling.absolute().dot(weights) / weights).max(0)


class _Search(NamedTuple):
    steps: Array
    deadline: Array
    previous: Array
    current: Array
    length: Array  # that `current` had before it was normalised
    pivots: Array  # (trials, lanes); zero once the trial value is refuted
    growth: Array  # (trials, lanes): the polynomial at the trial value


def lanczos(
    coupling: Coupling, weights: Array, wanted: Array, floor: Array | float, ratio: float
) -> tuple[Array, Array]:
    """For M = WPW: a lower bound on λ_min, or 0 if it is under `floor`; and whether it is negative.

    Lanczos's n-th unit vector is p(M)v, for a random v and a polynomial p. If a trial value t is
    below all the roots of p, an eigenvector whose eigenvalue is under t has a share of at most
    1/|p(t)| in v. So a huge |p(t)| certifies t. Trial values fall from 1 by the given `ratio`, and
    the search ends once the largest that is not refuted, or the next, is certified.
    """
    dtype, d = coupling.values.dtype, len(weights)
    eps, tiny = float(jnp.finfo(dtype).eps), jnp.finfo(dtype).tiny
    powers = ratio ** np.arange(math.log(_SMALLEST, ratio))
    trials = jnp.asarray(np.r_[powers, -4 * eps ** (2 / 3)][:, None], dtype)
    diagonal = jnp.where(weights == 0, 1, weights**2)

    def certified(search: _Search) -> Array:
        return jnp.where(search.growth > _CERTAIN * math.sqrt(d), trials, -1).max(0)

    def possible(search: _Search) -> Array:
        return jnp.where(search.pivots > 0, trials, -1).max(0)

    def searching(search: _Search) -> Array:
        unsure = certified(search) < possible(search) - jnp.abs(possible(search)) * (1 - ratio**1.5)
        return wanted & unsure & (search.pivots[-1] > 0) & (search.steps < search.deadline)

    def step(search: _Search) -> _Search:
        steps, deadline, previous, current, before, pivots, growth = search
        image = diagonal * current - weights * coupling.dot(weights * current)
        image -= before[None] * previous
        quotient = (current * image).sum(0, keepdims=True)
        image -= quotient * current
        length = jnp.maximum(jnp.linalg.norm(image, axis=0), tiny)
        # These are the pivots of T − t, with T Lanczos's tridiagonal matrix. NaN refutes too.
        pivots = quotient - trials - before[None] ** 2 / pivots
        pivots = jnp.where((search.pivots > 0) & (pivots > 0), pivots, 0)
        growth = jnp.where(pivots > 0, growth * (pivots / length[None]), 0)
        # Below the floor it goes on as long again, to see whether M is indefinite.
        deadline = jnp.where(
            possible(search) > floor, jnp.minimum(2 * steps + 2, _MOST_STEPS), deadline
        )
        after = _Search(steps + 1, deadline, current, image / length[None], length, pivots, growth)
        return advance(searching(search), after, search)

    u = Keys(jnp.uint32(0), jnp.uint32(0)).fold_in(jnp.arange(d)).uniform(dtype)
    start, lanes = standard_quantile(u)[:, None], len(wanted)
    start = jnp.broadcast_to(start / jnp.linalg.norm(start), (d, lanes))
    steps, ones = jnp.zeros(lanes, jnp.int32), jnp.ones((len(trials), lanes), dtype)
    first = _Search(steps, steps + 1, start, start, jnp.zeros(lanes, dtype), ones, ones)
    last = while_loop(lambda search: searching(search).any(), step, first)
    bound = certified(last) - 64 * eps
    return jnp.where(bound > floor, bound, 0), last.pivots[-1] == 0
