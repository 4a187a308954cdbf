"""Safe lower bounds on the smallest eigenvalue of a sparse P = I − A, in O(entries) memory."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices.protocol import Coupling
from truncax._numerics.control import while_loop
from truncax._numerics.random import Keys
from truncax._numerics.special import standard_quantile
from truncax._runtime.lanes import select

_LOG_RISK = 70 * math.log(2)  # A certificate is false for one start vector in 2⁷⁰.
_BLOWN_UP = 100.0
_MARGIN = 0.7  # The share of a trial value that is certified.


def gershgorin(coupling: Coupling, weights: Array) -> Array:
    """λ_min ≥ 1 − max(|A|v / v) for any positive v. Tight for diagonally dominant matrices."""
    return 1 - (coupling.absolute().dot(weights) / weights).max(0)


class _Search(NamedTuple):
    trial: Array
    steps: Array
    previous: Array
    current: Array


def chebyshev(
    coupling: Coupling, row_sums: Array, wanted: Array, floor: Array | float
) -> tuple[Array, Array]:
    """A lower bound on λ_min, or 0 if there is none above `floor`; and whether P is indefinite.

    Chebyshev polynomials for [trial, λ_max] stay within ±1 there and grow exponentially below it.
    If they fail to blow up a random vector in enough steps, no eigenvalue lies much below `trial`.
    If they do blow it up, its Rayleigh quotient is a smaller trial value. `row_sums` is of |A|.
    """
    dtype, d = coupling.values.dtype, len(row_sums)
    top = 2 + row_sums.max(0)
    u = Keys(jnp.uint32(0), jnp.uint32(0)).fold_in(jnp.arange(d)).uniform(dtype)
    start = jnp.broadcast_to(standard_quantile(u)[:, None], (d, len(top)))
    size_limit = _BLOWN_UP * math.sqrt(d)

    def certified(search: _Search) -> Array:
        gap = 2 * (1 - _MARGIN) * search.trial / (top - search.trial)
        growth = jnp.log1p(gap + jnp.sqrt(gap * (gap + 2)))
        checked = (search.steps - 1).astype(dtype)  # The newest vector has not been measured yet.
        return checked * growth > _LOG_RISK + math.log(2 * size_limit)

    def searching(search: _Search) -> Array:
        return wanted & (search.trial > floor) & ~certified(search)

    def step(search: _Search) -> _Search:
        trial, steps, previous, current = search
        image = current - coupling.dot(current)
        square = (current * current).sum(0)
        mapped = ((top + trial)[None] * current - 2 * image) / (top - trial)[None]
        following = jnp.where(steps[None] == 0, mapped, 2 * mapped - previous)
        onward = _Search(trial, steps + 1, current, following)
        rayleigh = (current * image).sum(0) / square
        restart = _Search(_MARGIN * jnp.minimum(rayleigh, trial), 0 * steps, start, start)
        # NaN counts as blown up, and then ends the search as a trial value.
        return select(searching(search), select(square <= size_limit**2, onward, restart), search)

    first = _Search(jnp.ones_like(top), jnp.zeros_like(top, jnp.int32), start, start)
    # Bounded: each restart lowers the trial value by a fixed factor, and it ends at the floor.
    last = while_loop(lambda search: searching(search).any(), step, first)
    rounding = 16 * jnp.finfo(dtype).eps * top
    bound = jnp.maximum(_MARGIN * last.trial - rounding, 0)
    return jnp.where(certified(last), bound, 0), last.trial < -rounding
