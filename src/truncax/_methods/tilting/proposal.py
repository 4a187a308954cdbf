"""The tilted proposal and the chance of accepting it.

Around an anchor y°, propose each y_k from N(t_k + e_k, 1) on its interval, with e = B(y − y°). If

    t = c + (I − B)ᵀBy° + Bᵀȳ(t),

then the weight, over its largest value, is Π f(ȳ_k; t_k) / f(ȳ_k; t_k + e_k) · exp(−e_k²/2), and no
factor exceeds 1 because a truncated variance does not. The condition is triangular, so it is met to
rounding by substitution: an inexact saddle point, used as y°, costs speed but not exactness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._methods.tilting.ordering import ordering_of
from truncax._methods.tilting.ridge import Dense, log_factor, ridge_for, with_ridge
from truncax._methods.tilting.saddle import find_saddle, summarise
from truncax._methods.tilting.sequence import (
    Sequence,
    at_column,
    in_order,
    permuted,
    times,
    with_column,
)
from truncax._numerics.control import fori_loop
from truncax._numerics.regimes import evaluate


class Proposal(NamedTuple):
    """Problems first."""

    sequence: Sequence
    place: Array  # the inverse of the order
    tilt: Array  # t
    offset: Array  # By°
    expected: Array  # ȳ(t)
    log_density: Array  # log f(ȳ; t)
    ridge: Array  # ε, in the order and the units of z

    @property
    def ridge_in_y(self) -> Array:
        sequence = self.sequence
        return jnp.where(sequence.free, permuted(self.ridge, sequence.order) / sequence.scale**2, 0)


def proposal_for(problem: Dense) -> tuple[Proposal, Array]:
    """With the predicted acceptance rate, which is zero if there is no saddle point."""
    ridge, root = ridge_for(problem)
    problem = with_ridge(problem, ridge)
    order, place = ordering_of(root, *problem[1:])
    sequence = in_order(order, *problem)
    saddle = find_saddle(sequence, hurried=True)
    regression, d = sequence.regression, sequence.linear.shape[-1]
    offset = times(regression, saddle.point)

    def substitute(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tilt, expected, log_density = state
        k = d - 1 - step
        law = (at_column(vector, k) for vector in (tilt, sequence.lower, sequence.upper))
        mean, _, at_mean = evaluate(summarise, *law)
        mean = jnp.where(at_column(sequence.free, k), mean, 0)
        tilt = tilt + at_column(regression, k) * mean[:, None]
        return tilt, with_column(expected, k, mean), with_column(log_density, k, at_mean)

    known = sequence.linear + offset - times(regression.mT, offset)
    tilt, expected, log_density = fori_loop(d, substitute, (known, offset, offset))
    proposal = Proposal(sequence, place, tilt, offset, expected, log_density, ridge)
    loss = log_factor(proposal.ridge_in_y, expected, sequence.lower, sequence.upper).sum(-1)
    sound = jnp.isfinite(tilt + log_density).all(-1)
    return proposal, jnp.where(sound, saddle.acceptance * jnp.exp(-loss), 0)
