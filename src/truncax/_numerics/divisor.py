"""The divisor s of a Student-t, and where its law peaks once the box is taken into account."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._numerics.control import while_loop, zeros_as
from truncax._numerics.special import LOG_SQRT_2PI

_MAX_STEPS, _LONGEST_STEP = 40, 4.0


def exp_excess(x: Array) -> Array:
    """eˣ − 1 − x, to full relative accuracy."""
    is_small = jnp.abs(x) < 0.25
    small, series = jnp.where(is_small, x, 0), jnp.zeros_like(x)
    for n in range(13, 1, -1):
        series = small / n * (1 + series)
    return jnp.where(is_small, small * series, jnp.expm1(x) - x)


class Balance(NamedTuple):
    """The box's share: the log density of log s has the slope ν − νs² + outward − inward."""

    outward: Array
    inward: Array


class Peak(NamedTuple):
    log_s: Array
    slope: Array  # of the log density
    curvature: Array  # roughly, and without its sign
    found: Array
    result: Any  # that came with the balance there


class _Search(NamedTuple):
    peak: Peak
    imbalance: Array  # the log ratio of the slope's positive terms to its negative ones
    next_log_s: Array
    below: Array
    above: Array


def find_peak(
    balance_at: Callable[[Array], tuple[Balance, Any]], df: Array, start: Array, slack: float
) -> Peak:
    """To `slack` deviations, by secants inside a bracket. Problems are on the last axis."""
    balance_at, eps = jax.jit(balance_at), jnp.finfo(start.dtype).eps

    def unfinished(search: _Search) -> Array:
        return ~search.peak.found & ~jnp.isnan(search.next_log_s)

    def step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, steps = state
        log_s, prior = old.next_log_s, df * jnp.exp(2 * old.next_log_s)
        (outward, inward), result = balance_at(log_s)
        slope, size = outward - inward - df * jnp.expm1(2 * log_s), df + outward
        imbalance = jnp.log(size / (prior + inward))
        imbalance = jnp.where(jnp.abs(imbalance) < 0.5, -jnp.log1p(-slope / size), imbalance)
        # In a far tail it falls at a rate of 2.
        secant = (old.imbalance - imbalance) / (log_s - old.peak.log_s)
        rate = jnp.where((steps > 0) & jnp.isfinite(secant), jnp.maximum(secant, df / size), 2)
        below = jnp.where(imbalance > 0, log_s, old.below)
        above = jnp.where(imbalance < 0, log_s, old.above)
        guess = log_s + jnp.clip(imbalance / rate, -_LONGEST_STEP, _LONGEST_STEP)
        # After a few steps, every other one halves the bracket.
        slow = (steps > 6) & (steps % 2 == 1) & jnp.isfinite(above - below)
        guess = jnp.where((guess < below) | (guess > above) | slow, (below + above) / 2, guess)
        found = jnp.abs(slope) <= slack * jnp.sqrt(1 + prior) + 8 * eps * jnp.abs(inward)
        # The curvature needs a second point.
        guess = jnp.where(found, log_s + slack / jnp.sqrt(size) / 4, guess)
        curvature = jnp.maximum(rate * size, df + prior)
        peak = Peak(log_s, slope, curvature, found & (steps > 0), result)
        new, running = _Search(peak, imbalance, guess, below, above), unfinished(old)

        def kept(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(running, range(new.ndim - 1)), new, old)

        return jax.tree.map(kept, new, old), steps + 1

    zeros = jnp.zeros_like(start)
    nothing = Peak(zeros, zeros, zeros, zeros > 0, zeros_as(balance_at, start)[1])
    first = _Search(nothing, zeros, start, zeros - jnp.inf, zeros + jnp.inf)
    return while_loop(
        lambda state: unfinished(state[0]).any() & (state[1] < _MAX_STEPS),
        step,
        (first, jnp.int32(0)),
    )[0].peak


def first_guess(df: Array, centre: Array, variance: Array, pinned: Array) -> Array:
    """Of log s, from the one coordinate that is furthest out. Coordinates are on the first axis."""
    count = pinned.astype(df.dtype).sum(0)
    return (jnp.log1p(count / df) - jnp.log1p((centre**2 / variance).max(0) / df)) / 2


def log_density(df: Array, log_s: Array) -> Array:
    """Of log s, without the box. Nothing cancels at a large ν."""
    at_peak = jnp.log(df / math.pi) / 2 - _stirling_remainder(df / 2)
    return at_peak - df / 2 * exp_excess(2 * log_s)


def log_height(df: Array, d: int) -> Array:
    """The log density of a standard Student-t at its centre."""
    remainders = _stirling_remainder((df + d) / 2) - _stirling_remainder(df / 2)
    return (df + d - 1) / 2 * jnp.log1p(d / df) + remainders - d * (0.5 + LOG_SQRT_2PI)


def _stirling_remainder(a: Array) -> Array:
    """log Γ(a) − (a − ½)·log a + a − log √(2π)."""
    is_small = a < (16 if a.dtype == jnp.float64 else 4)
    small, inverse = jnp.where(is_small, a, 1), 1 / a
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_SQRT_2PI
    series = jnp.zeros_like(a)
    for term in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = term + series * inverse**2
    return jnp.where(is_small, direct, series * inverse)
