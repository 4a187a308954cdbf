"""The saddle point of the log weight, by Newton's method on a batch of problems.

Write ȳ(t) for the expectation of N(t, 1) on each interval, and P = (I − B)ᵀ(I − B). The saddle is
at the t that solves t = c + (I − P)ȳ(t). It maximises ψ = c·ȳ − ½ȳᵀPȳ − Σ log f(ȳ; t), which is
concave in ȳ. Arrays are (problems, d).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from truncax._methods.tilting.sequence import Sequence, times
from truncax._numerics.control import while_loop
from truncax._numerics.linalg import cholesky
from truncax._numerics.regimes import Body, Ramp, evaluate

# In a nearly singular problem the steps creep along the bounds. Small problems can afford that.
_MAX_STEPS, _MAX_SMALL_STEPS, _SMALL = 500, 5000, 64
# Bounds on the Newton decrement, twice the log acceptance rate that is still to be gained.
_GOAL, _ENOUGH, _CONVERGED = 1e-5, 4e-3, 1e-2


class Saddle(NamedTuple):
    tilt: Array  # t
    point: Array  # ȳ(t)
    acceptance: Array  # by a Laplace approximation; zero if the solve did not converge


class _Iterate(NamedTuple):
    tilt: Array
    point: Array
    value: Array
    direction: Array
    decrement: Array
    acceptance: Array


def find_saddle(sequence: Sequence, hurried: bool = False) -> Saddle:
    """If `hurried`, only as closely as the acceptance rate shows."""
    gram = gram_matrix(sequence)
    most = _MAX_SMALL_STEPS if gram.shape[-1] <= _SMALL else _MAX_STEPS

    def unfinished(state: tuple[_Iterate, Array, Array]) -> Array:
        best, stride, steps = state
        # A low rate may be forecast far too low until the saddle point is close.
        goal = jnp.where(hurried & (best.acceptance > 0.2), _ENOUGH, _GOAL)
        return (best.decrement > goal) & (stride > 1e-12) & (steps < most)

    def step(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        best, stride, steps = state
        trial, rounding = _evaluate(sequence, gram, best.tilt + stride[:, None] * best.direction)
        level = (trial.value > best.value - rounding) & (trial.decrement < best.decrement)
        better = unfinished(state) & ((trial.value > best.value) | level)
        best = jax.tree.map(lambda new, old: jnp.where(_along(better, new), new, old), trial, best)
        return best, jnp.where(better, jnp.minimum(2 * stride, 1), stride / 4), steps + 1

    ones, zeros = jnp.ones_like(sequence.linear[:, 0]), jnp.zeros_like(sequence.linear)
    start = _Iterate(zeros, zeros, -jnp.inf * ones, zeros, jnp.inf * ones, 0 * ones)
    best, _, _ = while_loop(
        lambda state: unfinished(state).any(), step, (start, ones, jnp.int32(0))
    )
    acceptance = jnp.maximum(best.acceptance, jnp.finfo(ones.dtype).tiny)
    return Saddle(best.tilt, best.point, jnp.where(best.decrement < _CONVERGED, acceptance, 0))


def gram_matrix(sequence: Sequence) -> Array:
    """I − P."""
    regression = sequence.regression
    return regression + regression.mT - regression.mT @ regression


def summarise(law: Body | Ramp) -> tuple[Array, Array, Array]:
    """The expectation, the variance, and the log density at the expectation."""
    expected, variance = law.moments()
    return expected, variance, law.log_density(expected)


def newton_direction(gram: Array, variance: Array, residual: Array) -> tuple[Array, Array]:
    """Solve (I − gram·V)Δ = residual through a symmetric system, and give its Cholesky factor."""
    deviation = jnp.sqrt(jnp.clip(variance, 0, 1))
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
    hessian = identity - deviation[:, :, None] * gram * deviation[:, None]
    factor, inverse = cholesky(hessian)
    solved = times(inverse.mT, times(inverse, deviation * residual))
    return residual + times(gram, deviation * solved), factor


def _evaluate(sequence: Sequence, gram: Array, tilt: Array) -> tuple[_Iterate, Array]:
    point, variance, log_density = (
        jnp.where(sequence.free, value, 0)
        for value in evaluate(summarise, tilt, sequence.lower, sequence.upper)
    )
    innovation = point - times(sequence.regression, point)
    terms = jnp.stack([sequence.linear * point, -0.5 * innovation**2, -log_density])
    residual = sequence.linear + times(gram, point) - tilt
    direction, factor = newton_direction(gram, variance, residual)
    iterate = _Iterate(
        tilt=tilt,
        point=point,
        value=terms.sum((0, 2)),
        direction=direction,
        decrement=jnp.abs((variance * residual * direction).sum(-1)),
        acceptance=jnp.exp(-jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(-1)),
    )
    return iterate, 64 * jnp.finfo(tilt.dtype).eps * (1 + jnp.abs(terms)).sum((0, 2))


def _along(condition: Array, like: Array) -> Array:
    return jnp.expand_dims(condition, range(1, like.ndim))
