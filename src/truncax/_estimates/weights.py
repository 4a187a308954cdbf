"""Importance weights for a tile of problems, differentiable at fixed uniforms.

Around an anchor y°, each y_k is drawn from N(t_k + B_k·(y − y°), 1) on its interval. A weight is
the target's density, over its value at y°, divided by the proposal's. Its mean is the same for any
tilt t, and at the saddle point it is bounded. Problems come first in every array but the uniforms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._methods.tilting.saddle import find_saddle, gram_matrix, newton_direction
from truncax._methods.tilting.sequence import Sequence, times
from truncax._numerics import normal
from truncax._numerics.regimes import Body, Ramp, evaluate

Arrays = tuple[Array, ...]


class Proposal(NamedTuple):
    sequence: Sequence
    anchor: Array  # y°: a constant to differentiation
    mean: Array  # of each coordinate's proposal while those before it are at the anchor
    slope: Array  # of the target's log density at the anchor
    dependence: Array  # how far the draws typically move the means of later ones
    bounded: Array  # whether the saddle point was found


def tilted(sequence: Sequence) -> Proposal:
    """The proposal at the saddle point, which one more Newton step makes differentiable."""
    fixed = lax.stop_gradient(sequence)
    saddle = find_saddle(fixed)
    point, variance = _linearised_moments(saddle.tilt, sequence)

    gram, anchor = gram_matrix(sequence), saddle.point
    residual = sequence.linear + times(gram, point) - saddle.tilt
    step, _ = newton_direction(lax.stop_gradient(gram), variance, residual)
    moved = point + variance * step - anchor
    return Proposal(
        sequence=sequence,
        anchor=anchor,
        mean=saddle.tilt + step - times(sequence.regression, moved),
        slope=sequence.linear + times(gram, anchor) - anchor,
        dependence=jnp.sqrt(times(fixed.regression**2, jnp.abs(variance)).sum(-1)),
        bounded=saddle.acceptance > 0,
    )


def _linearised_moments(tilt: Array, sequence: Sequence) -> tuple[Array, Array]:
    """The expectation, to first order in the bounds, and the variance as a constant."""
    lower, upper = lax.stop_gradient((sequence.lower, sequence.upper))

    def formula(law: Body | Ramp) -> Arrays:
        return *law.moments(), jnp.exp(law.log_density(lower)), jnp.exp(law.log_density(upper))

    point, variance, at_lower, at_upper = (
        jnp.where(sequence.free, value, 0) for value in evaluate(formula, tilt, lower, upper)
    )
    by_lower, by_upper = at_lower * (point - lower), at_upper * (upper - point)
    change = by_lower * (sequence.lower - lower) + by_upper * (sequence.upper - upper)
    return point + change, variance


def log_weights(proposal: Proposal, uniforms: Array) -> Array:
    """(problems, points), for uniforms (d, problems, points)."""
    sequence = proposal.sequence

    # Each draw is pushed into the means of later ones, so reverse mode saves only the draws.
    def extend(means: Array, inputs: Arrays) -> tuple[Array, Arrays]:
        k, u, column, lower, upper, free, anchor = inputs
        y, log_density = _draw(u, (means[k], lower, upper))
        offset = jnp.where(free, y - anchor, 0)
        return means + column * offset[None], (offset, jnp.where(free, log_density, 0))

    columns, *vectors, mean, slope = (
        leaf.T[..., None]
        for leaf in (
            sequence.regression,
            sequence.lower,
            sequence.upper,
            sequence.free,
            proposal.anchor,
            proposal.mean,
            proposal.slope,
        )
    )
    steps = jnp.arange(len(uniforms), dtype=jnp.int32)
    # Under shard_map the carry must start out varying wherever the uniforms do.
    _, drawn = lax.scan(extend, mean + 0 * uniforms, (steps, uniforms, columns, *vectors))
    offsets, log_densities = drawn
    innovations = offsets - jnp.einsum("pij,jpn->ipn", sequence.regression, offsets)
    return (slope * offsets - innovations**2 / 2 - log_densities).sum(0)


@jax.custom_jvp
def _draw(u: Array, law: Arrays) -> Arrays:
    """The u-quantile of a law (mean, lower, upper), and the log density there.

    Differentiating a `scan` strips the custom rules from its body, and a second derivative then
    meets this code. So it carries its own slopes, and makes the derivative after that NaN.
    """

    def formula(regime: Body | Ramp) -> Arrays:
        y = regime.quantile(u)
        return y, regime.log_density(y)

    fixed = lax.stop_gradient(law)
    drawn = evaluate(formula, *fixed)
    zeros = jax.tree.map(jnp.subtract, law, fixed)
    no_curvature = sum(zeros) ** 1.5
    changes = _changes(u, fixed, drawn, zeros)
    return jax.tree.map(lambda value, change: value + change + no_curvature, drawn, changes)


@_draw.defjvp
def _draw_jvp(
    values: tuple[Array, Arrays], tangents: tuple[Array, Arrays]
) -> tuple[Arrays, Arrays]:
    drawn = _draw(*values)
    return drawn, _changes(*values, drawn, tangents[1])


def _changes(u: Array, law: Arrays, drawn: Arrays, d_law: Arrays) -> Arrays:
    """The derivative of `_draw`. It follows from the values, with no further tail probability."""
    (mean, lower, upper), (y, log_density), (d_mean, d_lower, d_upper) = law, drawn, d_law
    by_mean, by_lower, by_upper = normal.quantile_slopes(y, u, 1 - u, mean, lower, upper)
    d_y = by_mean * d_mean + by_lower * d_lower + by_upper * d_upper

    at_lower, at_upper = (
        jnp.exp(log_density + (y - bound) * ((y + bound) / 2 - mean)) for bound in (lower, upper)
    )
    # at_lower − at_upper, in a form that does not cancel on a narrow interval.
    fall = (upper - lower) * ((upper + lower) / 2 - mean)
    falling = fall > 0
    pull = jnp.where(falling, -at_lower, at_upper) * jnp.expm1(jnp.where(falling, -fall, fall))
    d_log_mass = pull * d_mean - at_lower * d_lower + at_upper * d_upper
    return d_y, (mean - y) * (d_y - d_mean) - d_log_mass
