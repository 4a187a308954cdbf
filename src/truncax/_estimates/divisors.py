"""A Student-t's integral over a tile of boxes, as a sum of the normal's over the divisor s.

Given s, y = s·z is normal on the box stretched by s. The integrand is smooth in log s, so a sum at
even steps converges geometrically. It starts at the peak, and goes up and then down until what is
left is negligible. Towards s = 0 the terms fall as a known power of s, which gives the sum of the
rest: that matters for moments that barely exist.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates import normal, sequential, tiles
from truncax._estimates.box import Box, endless
from truncax._estimates.integral import Moments, Quality
from truncax._estimates.lattice import Rule
from truncax._numerics import divisor
from truncax._numerics.control import vary_together, zeros_as
from truncax._numerics.random import Keys

Rows = tuple[tuple[Keys, Array], Box]  # with the degrees of freedom

USUAL_NODES, _MOST_NODES = 32, 512


class _Grid(NamedTuple):
    peak: Array  # log s
    step: Array
    anchor: Array  # a point z in the bulk
    extent: Array  # Once s is far below its inverse, the terms follow their power law.


class _Sums(NamedTuple):
    """Over nodes, with the weights w. `powers` are Σw and, for moments, Σwz and Σwzzᵀ."""

    powers: tuple[Array, ...]
    squared_errors: tuple[Array, ...]
    unevenness: Array  # Σw² over effective points
    misfit: Array


class _March(NamedTuple):
    node: Array  # 0, 1, 2, … and then −1, −2, …
    done: Array
    log_unit: Array  # of the weights: that at the peak
    sizes: Array  # (problems, entries): sums against which a term is negligible or not
    sums: _Sums


def tail_index(df: Array, box: Box) -> Array:
    """The chance of a divisor below s falls as this power of s, and so do the law's open tails."""
    return df + _is_closed(box).astype(df.dtype).sum(-1)


def has_moments(df: Array, box: Box, order: int) -> Array:
    return _is_closed(box).all(-1) | (tail_index(df, box) > order)


def log_mass(rows: Rows, rule: Rule) -> tuple[Array, Quality]:
    """In the units of z, where a coordinate is pinned."""
    return _log_mass(_march(rows, rule, order=0)[0], rows[1])


def moments(rows: Rows, rule: Rule, order: int) -> tuple[Quality, Moments]:
    """If the order is 1, only the mean has a meaning."""
    end, grid = _march(rows, rule, order)
    total, quality = end.sums.powers[0], _log_mass(end, rows[1])[1]
    _, mean, second = (power / tiles.by_row(total, power) for power in end.sums.powers)
    shift, square, unit = lax.stop_gradient((mean, second, total))
    of_mean, of_second = (
        jnp.sqrt(squares) / tiles.by_row(unit, squares) for squares in end.sums.squared_errors[1:]
    )
    relative = jnp.sqrt(end.sums.squared_errors[0]) / unit
    deviation, floor = jnp.sqrt(jnp.diagonal(square, 0, 1, 2)), _tolerance(rows[1], order)
    mean_error = _norm(of_mean, relative[:, None] * shift, floor * deviation)
    across = _outer(jnp.abs(shift), mean_error)
    rounding = 10 * floor * _outer(deviation, deviation)
    cov_error = _norm(of_second, relative[:, None, None] * square, across + across.mT, rounding)
    return quality, Moments(grid.anchor + mean, second - _outer(mean, mean), mean_error, cov_error)


def _log_mass(end: _March, box: Box) -> tuple[Array, Quality]:
    fixed = lax.stop_gradient(end.sums)
    total = fixed.powers[0]
    quality = Quality(
        error=jnp.hypot(jnp.sqrt(fixed.squared_errors[0]) / total, _tolerance(box, order=0)),
        effective_points=total**2 / fixed.unevenness,
        misfit=jnp.where(end.done, fixed.misfit / total, jnp.inf),
    )
    return end.log_unit + jnp.log(end.sums.powers[0]), quality


def _march(rows: Rows, rule: Rule, order: int) -> tuple[_March, _Grid]:
    (keys, df), box = rows
    grid, tolerance = _grid(*lax.stop_gradient((df, box)), rule, order), _tolerance(box, order)
    pinned = (~box.free).astype(df.dtype).sum(-1)
    # For each entry of the sums, the power of s that its terms tend to.
    index, is_open = tail_index(df, box), (~_is_closed(box)).astype(df.dtype)
    both_open = (is_open[:, :, None] + is_open[:, None]) * float(order == 2)
    indices = index, index[:, None] - is_open, index[:, None, None] - both_open

    def advance(old: _March) -> _March:
        log_s = grid.peak + old.node.astype(df.dtype) * grid.step
        s, is_down = jnp.exp(log_s), old.node < 0
        # The same points at every node keep the sum smooth, wherever the nodes fall.
        own_keys = keys if rule.replicates == 1 else keys.fold_in(old.node, 1)
        log_value, terms = _node(own_keys, box, s, grid.anchor, ~old.done, rule, order)
        of_s = divisor.log_density(df, log_s) + pinned * log_s + jnp.log(grid.step)
        log_weight = log_value + of_s
        log_unit = jnp.where(old.node == 0, lax.stop_gradient(log_weight), old.log_unit)
        weight = jnp.where(old.done, 0, jnp.exp(log_weight - log_unit))

        # What each term would count for, were it to stand for all further ones too.
        series = [-1 / jnp.expm1(-tiles.by_row(grid.step, power) * power) for power in indices]
        series = series[: len(terms.powers)]
        own = _watched(terms.powers, weight, order)
        rest = _watched(tuple(map(jnp.multiply, terms.powers, series)), weight, order)
        share = jnp.nan_to_num(rest / (old.sizes + own)).max(-1)
        is_last = ~(share * jnp.minimum(s * grid.extent, 1) > tolerance / 4)
        closes = is_down & is_last
        weights = [
            tiles.by_row(weight, own) * jnp.where(tiles.by_row(closes, own), own, 1)
            for own in series
        ]
        new = _Sums(
            tuple(map(jnp.multiply, weights, terms.powers)),
            tuple(w**2 * e for w, e in zip(weights, terms.squared_errors, strict=True)),
            jnp.where(weight > 0, weight**2 * terms.unevenness, 0),
            weight * terms.misfit,
        )
        new = lax.stop_gradient(new)._replace(powers=new.powers)
        onward = jnp.where(is_down, old.node - 1, jnp.where(is_last, -1, old.node + 1))
        done, sums = old.done | closes, jax.tree.map(jnp.add, old.sums, new)
        return _March(jnp.where(done, old.node, onward), done, log_unit, old.sizes + own, sums)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: _March, _: None) -> tuple[_March, None]:
        return tiles.if_any(~state.done, lambda: advance(state), state), None

    shapes = [power.shape for power in indices[: 3 if order else 1]]
    powers, zeros = tuple(jnp.zeros(shape, df.dtype) for shape in shapes), jnp.zeros_like(df)
    nothing = _Sums(powers, powers, zeros, zeros)
    sizes = zeros_as(lambda: _watched(powers, zeros, order))
    start = _March(jnp.zeros(len(df), jnp.int32), zeros > 0, zeros, sizes, nothing)
    return lax.scan(step, vary_together((start, rows))[0], length=_MOST_NODES)[0], grid


def _node(
    keys: Keys, box: Box, s: Array, anchor: Array, wanted: Array, rule: Rule, order: int
) -> tuple[Array, _Sums]:
    """The normal's log mass, and the terms at a weight of 1. z is taken from the anchor."""
    box, powers, errors = _stretched(box, s), [jnp.ones_like(s)], [jnp.zeros_like(s)]
    if order:
        integral, of_y = normal.moments((keys, box), rule)
        unit = s[:, None]
        mean, mean_error = of_y.mean / unit - anchor, of_y.mean_error / unit
        cov, cov_error = (m / unit[..., None] / unit[..., None] for m in (of_y.cov, of_y.cov_error))
        across = _outer(jnp.abs(mean), mean_error)
        powers += [mean, cov + _outer(mean, mean)]
        errors += [mean_error, cov_error + across + across.mT]
    else:
        integral = normal.integrate(keys, box, wanted, rule)
    log_value, quality = normal.log_mass_of(box, integral)
    squares = (
        error**2 + (tiles.by_row(quality.error, power) * power) ** 2
        for power, error in zip(powers, errors, strict=True)
    )
    terms = _Sums(tuple(powers), tuple(squares), 1 / quality.effective_points, quality.misfit)
    return log_value, terms


def _watched(powers: tuple[Array, ...], weight: Array, order: int) -> Array:
    """The weight, and its product with each coordinate's moment of this order."""
    entries = [powers[0][:, None]]
    if order:
        entries += [jnp.diagonal(powers[2], 0, 1, 2) ** (order / 2)]
    return lax.stop_gradient(weight[:, None] * jnp.concatenate(entries, 1))


def _grid(df: Array, box: Box, rule: Rule, order: int) -> _Grid:
    def balance_at(log_s: Array) -> tuple[divisor.Balance, Array]:
        own = _stretched(box, jnp.exp(log_s))
        fit = sequential.fitted(own, rule)
        mean = jnp.where(box.free, fit.mean, 0)
        narrowing = jnp.where(box.free, fit.strength * fit.variance, 1).sum(-1)
        return divisor.Balance(narrowing, own.matrix.energy(mean - own.centre)), mean.T

    start = divisor.first_guess(df, box.centre.T, box.matrix.variance.T, ~box.free.T)
    peak = divisor.find_peak(balance_at, df, start, slack=1.0)
    # Away from the peak, the integrand can turn as sharply as the largest of d normals is spread.
    curvature = peak.curvature + 14 + 8 * math.log(box.dimension) ** 2
    step = 4 / jnp.sqrt(-math.log(_tolerance(box, order)) * curvature)
    bounds = jnp.abs(jnp.stack([box.lower, box.upper]))
    extent = jnp.where(bounds < endless(bounds), bounds, 0).max((0, 2))
    extent += jnp.sqrt(df + box.matrix.energy(box.centre))
    return _Grid(peak.log_s, step, peak.result.T / jnp.exp(peak.log_s)[:, None], extent)


def _tolerance(box: Box, order: int) -> float:
    """What the sum over s may add to the relative error, where it is not the lattice's."""
    return 1e-9 if box.dimension <= 2 and not order and box.centre.dtype == "float64" else 1e-6


def _stretched(box: Box, s: Array) -> Box:
    limit, s = endless(s), s[:, None]
    lower, upper = (
        jnp.where(jnp.abs(bound) < limit, jnp.clip(s * bound, -limit, limit), bound)
        for bound in (box.lower, box.upper)
    )
    return box._replace(centre=s * box.centre, lower=lower, upper=upper)


def _is_closed(box: Box) -> Array:
    return jnp.maximum(-box.lower, box.upper) < endless(box.lower)


def _outer(first: Array, second: Array) -> Array:
    return first[:, :, None] * second[:, None]


def _norm(*parts: Any) -> Array:
    return functools.reduce(jnp.hypot, parts)
