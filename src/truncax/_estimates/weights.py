"""Importance weights from fitted sites, differentiable at fixed uniforms.

The coordinates are drawn in turn. Each comes from the fitted normal given those before it, with its
own site taken out and its true interval put in. A weight is the target's density, over its value at
an anchor, divided by the proposal's, so its mean is the integral whatever the sites are. Sites of
no strength would give minimax tilting (Botev 2017).

Offsets from the anchor are scaled to y, so that y_k is N(mean_k + B_k·y, 1) on its interval.
Problems come first in every array.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates import interval
from truncax._estimates.box import endless
from truncax._estimates.sites import Fit, Quadratic, times, with_sites
from truncax._numerics.control import vary_together
from truncax._numerics.linalg import cholesky
from truncax._numerics.special import LOG_SQRT_2PI

_MOST_PARTS = 24


class Coordinates(NamedTuple):
    mean: Array
    lower: Array
    upper: Array
    slope: Array  # of the target's log density at the anchor
    softness: Array  # the share of the fit's conditional precision that is not the own site's


class Proposal(NamedTuple):
    regression: Array  # B: (problems, d, d), strictly lower triangular
    coordinates: Coordinates
    scale: Array  # y = (z − anchor)[order]·scale


def proposal_from(problem: Quadratic, fit: Fit, order: Array) -> Proposal:
    """With the anchor at the fit's mean."""
    anchor = lax.stop_gradient(fit.mean)
    strength = _weakened(problem, fit)
    slope = problem.linear - times(problem.precision, anchor)
    moved = fit.mean - anchor
    vectors = slope, problem.lower - anchor, problem.upper - anchor, strength, moved
    slope, lower, upper, strength, moved = (jnp.take_along_axis(v, order, 1) for v in vectors)
    rows = jnp.arange(len(order))[:, None, None]
    precision = problem.precision[rows, order[:, :, None], order[:, None, :]]

    # P + τ = UᵀU with U lower triangular is a Cholesky factorisation in the reverse order.
    root = cholesky(with_sites(precision, strength)[:, ::-1, ::-1]).factor.mT[:, ::-1, ::-1]
    diagonal, below = jnp.diagonal(root, 0, 1, 2), jnp.tril(root, -1)
    scale = jnp.sqrt(1 - (below**2).sum(1))
    regression = -below * (diagonal / scale)[:, :, None] / scale[:, None]
    following = moved * scale - times(regression, moved * scale) - times(precision, moved) / scale
    coordinates = Coordinates(
        slope / scale + following,
        lower * scale,
        upper * scale,
        slope / scale,
        (scale / diagonal) ** 2,
    )
    return Proposal(regression, coordinates, scale)


def _weakened(problem: Quadratic, fit: Fit) -> Array:
    """The sites' strengths, lowered so as to shorten the tail of the weights.

    A weak site stands for a wall that is seldom met, away from which the target is wider than the
    fit. So does a site on a half-line, if the other coordinates all but fix its own.
    """
    two_sided = problem.upper - problem.lower < endless(problem.lower) / 2
    variance = jnp.where(two_sided, fit.variance, 1 / (1 + fit.strength))
    return fit.strength * (fit.strength * variance) ** 0.25


def padded_dimension(d: int) -> int:
    return math.prod(_nested_parts(d))


def weighted_points(proposal: Proposal, uniforms: Array) -> tuple[Array, Array]:
    """y and the log weights, for uniforms of shape (problems, padded dimension, points)."""
    d, size = proposal.scale.shape[1], uniforms.shape[1]

    def padded(leaf: Array, fill: float) -> Array:
        widths = [(0, 0)] + [(0, size - d)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, constant_values=fill)

    # The padding is of independent standard normals.
    fills = Coordinates(mean=0, lower=-40, upper=40, slope=0, softness=0)  # type: ignore[arg-type]
    inputs = jax.tree.map(padded, proposal.coordinates, fills), uniforms
    start = vary_together((jnp.zeros_like(uniforms), padded(proposal.regression, 0), inputs))
    y, log_weights = _sweep(*start, _nested_parts(d))
    jacobian = jnp.log(proposal.scale).sum(-1, keepdims=True)
    return y[:, :d], log_weights - jacobian - (size - d) * LOG_SQRT_2PI


def _nested_parts(d: int) -> tuple[int, ...]:
    """How often to split the coordinates at each level, so that most work is in large products."""
    levels = max(1, math.ceil(math.log(d, _MOST_PARTS)))
    inner = (math.ceil(d ** (1 / levels)),) * (levels - 1)
    return math.ceil(d / math.prod(inner)), *inner


def _sweep(
    shifts: Array, regression: Array, inputs: tuple[Coordinates, Array], parts: tuple[int, ...]
) -> tuple[Array, Array]:
    """Draw a run of coordinates, given the `shifts` in their means that earlier ones cause."""
    if not parts:
        return _one_coordinate(shifts, *inputs)
    count, length = parts[0], math.prod(parts[1:])

    def split(leaf: Array, axis: int = 1) -> Array:
        shape = (*leaf.shape[:axis], count, length, *leaf.shape[axis + 1 :])
        return jnp.moveaxis(leaf.reshape(shape), axis, 0)

    # Each part is pushed into the means of later ones, so reverse mode saves only the draws.
    def extend(carry: tuple[Array, Array], part: tuple) -> tuple[tuple[Array, Array], Array]:
        (shifts, total), (start, columns, inputs) = carry, part
        own = (lax.dynamic_slice_in_dim(leaf, start, length, 1) for leaf in (shifts, columns))
        y, log_weights = _sweep(next(own), next(own), inputs, parts[1:])
        return (shifts + columns @ y, total + log_weights), y

    starts = length * jnp.arange(count, dtype=jnp.int32)
    steps = starts, split(regression, 2), jax.tree.map(split, inputs)
    (_, total), y = lax.scan(extend, (shifts, jnp.zeros_like(shifts[:, 0])), steps)
    return jnp.moveaxis(y, 0, 1).reshape(shifts.shape), total


def _one_coordinate(shift: Array, coordinate: Coordinates, u: Array) -> tuple[Array, Array]:
    mean, lower, upper, slope, softness = (leaf[..., None] for leaf in coordinate)
    y, log_density = interval.draw(u, (mean + shift, lower, upper))
    return y, (y * (slope + shift - y / 2) - softness * shift**2 / 2 - log_density)[:, 0]
