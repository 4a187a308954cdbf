"""Integrals and moments of a tile of boxes in one or two dimensions, by quadrature.

The last coordinate is integrated in closed form. What is left is log-concave in the first, and is
taken as far as the density on the box stays within exp(−27) of its peak. It is Gaussian on the
plateau where the last coordinate's mean is well inside its interval, and falls off to both sides
on a scale that may be far shorter. Each of those three pieces gets Gauss–Legendre nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from truncax._estimates import interval, tiles
from truncax._estimates.box import Box
from truncax._estimates.integral import Integral, Moments, Quality
from truncax._numerics.special import LOG_SQRT_2PI

Arrays = tuple[Array, ...]

_NODES, _DEPTH, _ERROR = 32, 27.0, 2e-12
_WELL_INSIDE = 7.2  # deviations


class _Pair(NamedTuple):
    """In offsets y from the mode: (problems, 1) each. The last has mean ρ·y₁ − innovation."""

    correlation: Array  # ρ
    slack: Array  # 1 − ρ², the first coordinate's precision
    first_gap: Array  # the mode less the centre
    last_gap: Array
    first_bounds: tuple[Array, Array]
    last_bounds: tuple[Array, Array]

    @property
    def innovation(self) -> Array:
        return self.last_gap - self.correlation * self.first_gap


class _Nodes(NamedTuple):
    """(problems, nodes) each."""

    share: Array  # of the integral
    first: Array  # y₁
    law: Arrays  # of the last coordinate there
    drawn: Arrays  # its mode and log density


def integrate(box: Box) -> Integral:
    return _weighted_nodes(box)[0]


def moments(box: Box) -> tuple[Integral, Moments]:
    integral, (share, first, law, drawn) = _weighted_nodes(box)
    *quick, loss = interval.quick_moments(law, drawn)
    spoilt = jnp.where(share > 0, share * loss, 0).sum(-1) > interval.MOMENTS_ERROR / 4
    careful = tiles.if_any(spoilt, lambda: interval.moments(*law), tuple(quick))
    last, variance = (
        jnp.where(box.free[:, -1:] & (share > 0), jnp.where(spoilt[:, None], *both), 0)
        for both in zip(careful, quick, strict=True)
    )
    means = [(share * y).sum(-1, keepdims=True) for y in (first, last)]
    first, last = first - means[0], last - means[1]
    entries = [(share * term).sum(-1) for term in (first**2, first * last, last**2 + variance)]
    kept = slice(2 - box.dimension, None)
    mean = jnp.concatenate(means[kept], -1)
    cov = jnp.stack(entries, -1)[:, np.array([[0, 1], [1, 2]])[kept, kept]]

    deviation = jnp.sqrt(jnp.diagonal(lax.stop_gradient(cov), 0, 1, 2))
    error = interval.MOMENTS_ERROR * deviation
    return integral, Moments(
        integral.anchor + mean, cov, error, error[:, None] * deviation[..., None]
    )


def energy(box: Box, z: Array) -> Array:
    """(z − centre)ᵀP(z − centre), as two squares that do not cancel when |ρ| is near 1."""
    pair = _around(box, z)
    return (pair.slack * pair.first_gap**2 + pair.innovation**2)[:, 0]


def _weighted_nodes(box: Box) -> tuple[Integral, _Nodes]:
    anchor = _mode(lax.stop_gradient(box))
    pair, free = _around(box, anchor), box.free[:, -1:]
    if box.dimension == 1:
        first, length = pair.first_gap, jnp.ones_like(anchor)
    else:
        first, length = _place_nodes(pair, box.free[:, :1])

    lower, upper = pair.last_bounds
    mean = pair.correlation * first - pair.innovation
    law = jnp.where(free, mean, 0), jnp.where(free, lower, -1), jnp.where(free, upper, 1)
    drawn = _modes(law, length) if box.dimension == 2 else interval.draw(None, law)
    last, log_density = (jnp.where(free, value, 0) for value in drawn)
    step = last - pair.correlation * first
    log_weights = -(
        pair.slack * first * (pair.first_gap + first / 2)
        + step * (pair.innovation + step / 2)
        + log_density
    )
    log_weights = jnp.where(length > 0, log_weights, -jnp.inf)
    log_unit = lax.stop_gradient(log_weights).max(-1)
    weights = length * jnp.exp(log_weights - log_unit[:, None])
    total, zeros = weights.sum(-1), jnp.zeros_like(log_unit)
    quality = Quality(zeros + _ERROR * (box.dimension - 1), zeros + jnp.inf, zeros)
    integral = Integral(anchor, log_unit + jnp.log(total), quality)
    return integral, _Nodes(weights / total[:, None], first, law, drawn)


def _mode(box: Box) -> Array:
    """From the point of the box nearest the centre, each coordinate in turn goes to its best."""
    z = jnp.clip(box.centre, box.lower, box.upper)
    for k in range(box.dimension):
        best = z[:, k] - box.matrix.precision_times(z - box.centre)[:, k]
        z = z.at[:, k].set(jnp.clip(best, box.lower[:, k], box.upper[:, k]))
    return z


def _around(box: Box, z: Array) -> _Pair:
    gap, lower, upper = z - box.centre, box.lower - z, box.upper - z
    return _Pair(
        correlation=box.matrix.couplings[:, 0, -1:],
        slack=1 / box.matrix.variance[:, :1],
        first_gap=gap[:, :1] * (box.dimension - 1),
        last_gap=gap[:, -1:],
        first_bounds=(lower[:, :1], upper[:, :1]),
        last_bounds=(lower[:, -1:], upper[:, -1:]),
    )


def _place_nodes(pair: _Pair, free: Array) -> tuple[Array, Array]:
    """Each y₁, and the length that it stands for: the longer flank, the shorter, the plateau."""
    fixed = lax.stop_gradient(pair)
    start = jnp.maximum(pair.first_bounds[0], _reach(fixed, -1))
    stop = jnp.minimum(pair.first_bounds[1], _reach(fixed, 1))

    lower, upper = fixed.last_bounds
    margin = jnp.minimum(_WELL_INSIDE, (upper - lower) / 2)
    tiny = float(jnp.finfo(lower.dtype).eps) ** 2
    correlation = jnp.where(jnp.abs(fixed.correlation) < tiny, tiny, fixed.correlation)
    edges = [(mean + fixed.innovation) / correlation for mean in (lower + margin, upper - margin)]
    left, right = (
        jnp.where(edge <= start, start, jnp.where(edge >= stop, stop, edge))
        for edge in (jnp.minimum(*edges), jnp.maximum(*edges))
    )
    starts = jnp.stack([start, right, left], 1)
    lengths = jnp.stack([jnp.where(free, left - start, 1), stop - right, right - left], 1)
    swap = lengths[:, :1] < lengths[:, 1:2]
    starts, lengths = (jnp.where(swap, a[:, np.array([1, 0, 2])], a) for a in (starts, lengths))

    share, weight = (a[None, None] for a in interval.nodes(_NODES, starts.dtype))
    points = jnp.where(free[..., None], starts + lengths * share, 0)
    return points.reshape(len(free), -1), (lengths * weight).reshape(len(free), -1)


def _modes(law: Arrays, length: Array) -> Arrays:
    """The last coordinate's mode and log density. Its bounds do not matter on the plateau."""
    (longer, shorter, plateau), bounds = jnp.split(law[0], 3, -1), law[1:]

    def unbounded(mean: Array) -> Arrays:
        mode = lax.stop_gradient(jnp.clip(mean, *bounds))
        return mode, -((mode - mean) ** 2) / 2 - LOG_SQRT_2PI

    seldom = jax.checkpoint(lambda: interval.draw(None, (shorter, *bounds)), prevent_cse=False)
    pieces = (
        interval.draw(None, (longer, *bounds)),
        tiles.if_any(length[:, _NODES] > 0, seldom, unbounded(shorter)),
        unbounded(plateau),
    )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *pieces)


def _reach(pair: _Pair, side: int) -> Array:
    """The furthest y₁ on this side at which some allowed y₂ has a density within the depth."""
    correlation, slack, first_gap, last_gap, _, last_bounds = pair
    radius = jnp.sqrt(slack * first_gap**2 + pair.innovation**2 + 2 * _DEPTH)
    last = jnp.clip(side * correlation * radius / jnp.sqrt(slack) - last_gap, *last_bounds)
    # There y₁ solves y₁²/2 − slope·y₁ = room.
    first_slope = correlation * last_gap - first_gap
    slope = side * (first_slope + correlation * last)
    room = _DEPTH - last * (pair.innovation + last / 2)
    square = 2 * _DEPTH + first_slope**2 - slack * last * (2 * last_gap + last)
    root = jnp.sqrt(jnp.maximum(square, 0))
    return side * jnp.where(slope < 0, 2 * room / (root - slope), root + slope)
