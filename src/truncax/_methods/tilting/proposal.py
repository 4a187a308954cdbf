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

from truncax._methods.tilting.ordering import least_probable_first
from truncax._methods.tilting.saddle import find_saddle, summarise
from truncax._methods.tilting.sequence import Sequence, in_order, times, unpack
from truncax._numerics.control import fori_loop
from truncax._numerics.regimes import evaluate
from truncax._targets.gaussian import GaussianField


class Proposal(NamedTuple):
    """Problems first."""

    sequence: Sequence
    place: Array  # the inverse of the order
    tilt: Array  # t
    offset: Array  # By°
    expected: Array  # ȳ(t)
    log_density: Array  # log f(ȳ; t)
    acceptance: Array  # predicted; zero if there is no saddle point


def prepare(field: GaussianField) -> Proposal:
    problem = unpack(field)
    sequence = in_order(least_probable_first(*problem), *problem)
    saddle = find_saddle(sequence)
    regression, d = sequence.regression, sequence.linear.shape[-1]
    offset = times(regression, saddle.point)

    def substitute(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tilt, expected, log_density = state
        k = d - 1 - step
        mean, _, at_mean = evaluate(
            summarise, tilt[:, k], sequence.lower[:, k], sequence.upper[:, k]
        )
        mean = jnp.where(sequence.free[:, k], mean, 0)
        tilt = tilt + regression[:, k] * mean[:, None]
        return tilt, expected.at[:, k].set(mean), log_density.at[:, k].set(at_mean)

    known = sequence.linear + offset - times(regression.mT, offset)
    tilt, expected, log_density = fori_loop(d, substitute, (known, offset, offset))
    acceptance = jnp.where(jnp.isfinite(tilt + log_density).all(-1), saddle.acceptance, 0)
    place = jnp.argsort(sequence.order, -1).astype(jnp.int32)
    return Proposal(sequence, place, tilt, offset, expected, log_density, acceptance)
