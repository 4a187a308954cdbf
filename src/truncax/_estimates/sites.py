"""Expectation propagation: a normal that is close to the truncated one (Cunningham et al. 2011).

Each interval is replaced by a site exp(ν·z − τz²/2). Without its own site, a coordinate of the fit
has a normal law, the cavity. All sites are moved at once, until the mean and variance of each
coordinate are those of its cavity on its interval. Arrays are (problems, d).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates import cost, interval, watch
from truncax._estimates.lattice import Rule
from truncax._estimates.tiles import by_row
from truncax._numerics.control import while_loop
from truncax._numerics.linalg import cholesky

# Full steps can cycle for ever between sets of walls, so the later ones are at most half as long.
_FULL_STEPS, _MAX_STEPS = 24, 200
_SHORTEST_STRIDE = 0.02


class Quadratic(NamedTuple):
    """The density exp(c·z − ½zᵀPz) on a box."""

    precision: Array
    linear: Array
    lower: Array
    upper: Array


class Fit(NamedTuple):
    strength: Array  # τ
    mean: Array
    variance: Array
    misfit: Array  # (problems,) how far the moments are from matching, in deviations


class _Iterate(NamedTuple):
    strength: Array
    pull: Array  # ν
    mean: Array
    variance: Array
    cavity: Array  # its precision
    root: Array  # (problems, d, d): the fit's covariance is rootᵀ·root
    mismatch: Array  # (problems, 2d)
    next_strength: Array
    next_pull: Array
    stride: Array  # (problems,)


def fit(problem: Quadratic, tolerance: float, rule: Rule) -> Fit:
    """The sites are constants to differentiation, and the mean follows the problem linearly."""
    fixed = lax.stop_gradient(problem)

    def unfinished(state: _Iterate) -> Array:
        return jnp.linalg.norm(state.mismatch, axis=-1) > tolerance

    def step(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        old, steps = carry
        stride = jnp.minimum(old.stride, jnp.where(steps < _FULL_STEPS, 1, 0.5))[:, None]
        strength = old.strength + stride * (old.next_strength - old.strength)
        new = _evaluate(fixed, strength, old.pull + stride * (old.next_pull - old.pull), old)
        running = unfinished(old)
        return jax.tree.map(lambda a, b: jnp.where(by_row(running, a), a, b), new, old), steps + 1

    def goes_on(carry: tuple[_Iterate, Array]) -> Array:
        needed = unfinished(carry[0]).any() & (carry[1] < _MAX_STEPS)
        done = jnp.tanh(carry[1].astype(jnp.float32) / cost.USUAL_FITTING_STEPS)
        return needed & watch.goes_on(0.99 * done * cost.fitting_share(zeros.shape[1], rule))

    zeros = jnp.zeros_like(fixed.linear)
    # The first mismatch is huge, so that the first step is a full one.
    huge = jnp.full_like(jnp.tile(zeros, (1, 2)), 1e6)
    start = _Iterate(*(zeros,) * 5, fixed.precision, huge, zeros, zeros, zeros[:, 0] + 1)
    last, _ = while_loop(goes_on, step, (start, jnp.int32(0)))
    mean = last.mean + _response(problem, last)
    return Fit(last.strength, mean, last.variance, jnp.linalg.norm(last.mismatch, axis=-1))


def times(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("pij,pj->pi", matrix, vector)


def with_sites(precision: Array, strength: Array) -> Array:
    return precision + strength[:, None] * jnp.eye(strength.shape[-1], dtype=strength.dtype)[None]


def _evaluate(problem: Quadratic, strength: Array, pull: Array, before: _Iterate) -> _Iterate:
    factor, root = cholesky(with_sites(problem.precision, strength))
    mean = times(root.mT, times(root, problem.linear + pull))
    # The cavity's precision is 1/variance − τ, which would cancel at a strong site.
    own, others = jnp.diagonal(root, 0, 1, 2) ** 2, (jnp.tril(root, -1) ** 2).sum(1)
    pivot = 1 - (jnp.tril(factor, -1) ** 2).sum(2)
    variance, eps = own + others, jnp.finfo(mean.dtype).eps
    cavity = jnp.maximum((pivot * own - strength * others) / variance, eps)
    cavity_pull = cavity * mean + problem.linear - times(problem.precision, mean)

    expected, spread = _on_interval(cavity, cavity_pull, problem)
    # Far out, a deviation can be less than the rounding of the mean and of the forces on it.
    forces = jnp.abs(problem.linear) + times(jnp.abs(problem.precision), jnp.abs(mean))
    blur = 1000 * eps * (jnp.abs(mean) + variance * forces)
    both = spread + variance
    off_centre = (expected - mean) / (jnp.sqrt(both) + blur)
    mismatch = jnp.concatenate([off_centre, (spread - variance) / both], -1)
    # A step that overshot leaves a negative share of the mismatch, and the next one is shorter.
    left = (mismatch * before.mismatch).sum(-1) / (before.mismatch**2).sum(-1)
    stride = jnp.clip(before.stride / jnp.maximum(1 - left, 0.5), _SHORTEST_STRIDE, 1)
    next_strength = jnp.maximum(1 / spread - cavity, 0)
    next_pull = (next_strength + cavity) * expected - cavity_pull
    return _Iterate(
        strength, pull, mean, variance, cavity, root, mismatch, next_strength, next_pull, stride
    )


def _on_interval(precision: Array, pull: Array, problem: Quadratic) -> tuple[Array, Array]:
    """The expectation and variance of each exp(pull·z − precision·z²/2) on its interval."""
    scale = jnp.sqrt(precision)
    expected, variance = interval.moments(
        pull / scale, problem.lower * scale, problem.upper * scale
    )
    least = float(jnp.finfo(scale.dtype).tiny) ** 0.75
    return expected / scale, jnp.maximum(variance / precision, least)


def _response(problem: Quadratic, last: _Iterate) -> Array:
    """Zero, with the derivative of the fit's mean. It takes most of the noise out of gradients."""
    slope = problem.linear - times(problem.precision, last.mean)
    cavity_pull = last.cavity * last.mean + lax.stop_gradient(slope)
    expected, spread = _on_interval(last.cavity, cavity_pull, problem)
    force = _change(slope) + _change(expected) / lax.stop_gradient(spread)
    return times(last.root.mT, times(last.root, force))


def _change(value: Array) -> Array:
    return value - lax.stop_gradient(value)
