"""Weighted sums over the points of a lattice, and the estimates and errors that follow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates import cost, tiles, watch
from truncax._estimates.integral import Moments
from truncax._estimates.lattice import Rule
from truncax._estimates.weights import Proposal, padded_dimension, weighted_points
from truncax._numerics.control import vary_together
from truncax._numerics.random import Keys

_FEWEST_IN_A_BLOCK = 512


class _Sums(NamedTuple):
    """Over points, with each weight w divided by exp(log_unit)."""

    log_unit: Array  # (problems,)
    largest: Array
    squares: Array
    powers: tuple[Array, ...]  # Σw and, for moments, Σwy and Σwyyᵀ: (problems, replicates, ...)


class Estimate(NamedTuple):
    log_value: Array
    error: Array
    effective_points: Array


def estimate(keys: Keys, proposal: Proposal, rule: Rule) -> Estimate:
    dimensions = proposal.scale.shape[-1] - 1  # No weight depends on the last coordinate's value.
    return _estimate(_sum(keys, proposal, rule, dimensions), proposal, rule, dimensions)


def with_moments(keys: Keys, proposal: Proposal, rule: Rule) -> tuple[Estimate, Moments]:
    """Those of y."""
    d = proposal.scale.shape[-1]
    sums = _sum(keys, proposal, rule, d)
    return _estimate(sums, proposal, rule, d), _moments(sums, _unseen(sums, proposal, rule, d))


def _sum(keys: Keys, proposal: Proposal, rule: Rule, dimensions: int) -> _Sums:
    """With the moments' sums too if every coordinate has a dimension of the lattice."""
    (problems, d), dtype = proposal.scale.shape, proposal.scale.dtype
    rows, block = padded_dimension(d), max(_FEWEST_IN_A_BLOCK, 8 * tiles.rows_that_fit(d))
    length = min(rule.size, 1 << (block // rule.replicates).bit_length() - 1)

    def one_block(number: Array) -> _Sums:
        indices = number * length + jnp.arange(length, dtype=jnp.uint32)
        uniforms, jacobian = rule.points(keys, indices, dimensions, rows, dtype)
        y, log_weights = weighted_points(proposal, uniforms.reshape(problems, rows, -1))
        log_unit = lax.stop_gradient(log_weights).max(-1)
        w = jacobian * jnp.exp(log_weights - log_unit[:, None]).reshape(jacobian.shape)
        powers = [w.sum(-1)]
        if dimensions == d:
            y = y.reshape(problems, d, -1, length).swapaxes(1, 2)
            weighted = w[:, :, None] * y
            powers += [weighted.sum(-1), weighted @ y.mT]
        w = lax.stop_gradient(w)
        return _Sums(log_unit, w.max((1, 2)), (w**2).sum((1, 2)), tuple(powers))

    fitting = cost.fitting_share(d, rule)
    return _total(one_block, rule.size // length, fitting, (keys, proposal))


def _total(one_block: Callable[[Array], _Sums], count: int, fitting: float, like: Any) -> _Sums:
    """Reverse mode recomputes each block instead of saving it."""
    if count == 1 and not watch.is_on():
        return one_block(jnp.uint32(0))

    def rescaled(sums: _Sums, log_unit: Array) -> _Sums:
        factor = jnp.exp(sums.log_unit - log_unit)
        powers = tuple(power * tiles.by_row(factor, power) for power in sums.powers)
        return _Sums(log_unit, sums.largest * factor, sums.squares * factor**2, powers)

    def add(total: _Sums, number: Array) -> _Sums:
        new = one_block(number)
        log_unit = jnp.maximum(total.log_unit, new.log_unit)
        old, new = rescaled(total, log_unit), rescaled(new, log_unit)
        added = jax.tree.map(jnp.add, old, new)
        return added._replace(log_unit=log_unit, largest=jnp.maximum(old.largest, new.largest))

    one_block = jax.jit(jax.checkpoint(one_block, prevent_cse=False))
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_block, jnp.uint32(0)))
    empty = empty._replace(log_unit=empty.log_unit - jnp.inf)
    start = vary_together((empty, like))[0]
    return watch.fold(add, start, count, lambda left: 1 - left * (1 - fitting))


def _estimate(sums: _Sums, proposal: Proposal, rule: Rule, dimensions: int) -> Estimate:
    log_value = sums.log_unit + jnp.log(sums.powers[0].sum(1) / float(rule.num_points))
    totals = lax.stop_gradient(sums.powers[0])
    scatter = _standard_error(totals / totals.mean(1, keepdims=True) - 1)
    # The sine's Jacobian has a mean square of 3/2 in each dimension, and does no harm.
    credit = 1.5**dimensions if rule.uses_sine(dimensions) else 1
    error = jnp.hypot(scatter, _unseen(sums, proposal, rule, dimensions))
    return Estimate(log_value, error, credit * totals.sum(1) ** 2 / sums.squares)


def _unseen(sums: _Sums, proposal: Proposal, rule: Rule, dimensions: int) -> Array:
    """The share of the integral that may lie in regions too rare to hold a point."""
    sums, proposal = lax.stop_gradient((sums, proposal))
    dependence = jnp.minimum((proposal.regression**2).sum(2).max(1), 1)
    if rule.uses_sine(dimensions):
        return dependence * (100 / rule.num_points**3)
    excess = sums.largest / sums.powers[0].sum(1) - 1 / rule.num_points
    return jnp.hypot(excess, dependence * (0.5 / rule.num_points))


def _moments(sums: _Sums, unseen: Array) -> Moments:
    """A ratio's error is that of its numerator less the ratio times its denominator."""
    unit = sums.powers[0].mean(1, keepdims=True)
    share, first, second = (power / tiles.by_row(unit, power) for power in sums.powers)
    mean = first.mean(1, keepdims=True)
    first = first - share[..., None] * mean
    cross = (first + share[..., None] * mean / 2)[..., None] * mean[..., None, :]
    second = (second + second.mT) / 2 - (cross + cross.mT)
    cov = second.mean(1)

    first, second, share = lax.stop_gradient((first, second, share))
    fixed = lax.stop_gradient(cov)
    deviation = jnp.sqrt(jnp.diagonal(fixed, 0, 1, 2))
    floor = 3 * unseen[:, None] * deviation
    mean_error = jnp.hypot(_standard_error(first), floor)
    scatter = _standard_error(second - share[..., None, None] * fixed[:, None])
    cov_error = jnp.hypot(scatter, 3 * floor[:, :, None] * deviation[:, None])
    return Moments(mean[:, 0], cov, mean_error, cov_error)


def _standard_error(residuals: Array) -> Array:
    """Of the mean over replicates, on the second axis.

    Dividing by 3 fewer, not 1, gives Student's ratio unit variance, and ±2 errors a cover of 95%.
    """
    count = residuals.shape[1]
    return jnp.sqrt((residuals**2).sum(1) / max(1, count * (count - 3)))
