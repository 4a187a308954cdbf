"""The integral of each problem's density over its box, in working memory of a fixed size."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from truncax._estimates.points import Rule
from truncax._estimates.weights import log_weights, tilted
from truncax._methods.tilting.ordering import least_probable_first
from truncax._methods.tilting.sequence import in_order
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._targets.batch import Problems

Tree = TypeVar("Tree")


class Integral(NamedTuple):
    """Of f(z) = exp(c·z − ½zᵀPz) over the free coordinates. Problems come first."""

    anchor: Array  # z°: a point in the bulk of the law
    log_value: Array  # log ∫ f(z)/f(z°) dz
    standard_error: Array
    effective_points: Array  # (Σw)²/Σw²; zero if the weights w have no known bound
    half_log_determinant: Array  # of P


def integrate(keys: Keys, problems: Problems, order: Array | None, rule: Rule) -> Integral:
    """One key a problem. With no `order` for the coordinates, the best one is estimated."""
    count, d = problems.linear.shape
    if count == 0:
        return Integral(problems.linear, *(problems.linear[:, 0],) * 4)
    numbers = 2**17 if jax.default_backend() == "cpu" else 2**25
    tiles = math.ceil(count / max(1, numbers // (d * (rule.block_size + d))))
    size = math.ceil(count / tiles)

    def one_tile(number: Array) -> Integral:
        index = jnp.minimum(number * size + jnp.arange(size, dtype=jnp.int32), count - 1)
        tile_keys, tile_order = _lanes.rows((keys, order), index)
        return _integrate_tile(tile_keys, problems.dense(index), tile_order, rule)

    tiled = _each(one_tile, tiles)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], tiled)


def _integrate_tile(
    keys: Keys, problem: tuple[Array, ...], order: Array | None, rule: Rule
) -> Integral:
    order = least_probable_first(*lax.stop_gradient(problem)) if order is None else order
    sequence = in_order(order, *problem)
    proposal = tilted(sequence)

    def one_block(block: Array) -> tuple[Array, Array]:
        uniforms = rule.uniforms(keys, block, order.shape[-1], sequence.scale.dtype)
        weights = log_weights(proposal, uniforms)
        return logsumexp(weights, -1), logsumexp(2 * lax.stop_gradient(weights), -1)

    sums, squares = _each(one_block, rule.blocks)
    total = logsumexp(sums, 0)
    shares = jnp.exp(sums - total[None]).reshape(rule.replicates, -1, len(total)).sum(1)
    effective = jnp.exp(2 * total - logsumexp(squares, 0))
    scatter = lax.stop_gradient(shares).std(0, ddof=1) * math.sqrt(rule.replicates)
    # The scatter cannot show a bound that bites in a region too rare to hold a point.
    unseen = jnp.minimum(proposal.dependence, 1) / (2 * rule.num_points)

    log_scale = jnp.log(sequence.scale)
    jacobian = jnp.where(sequence.free, log_scale, 0).sum(-1)
    return Integral(
        anchor=jnp.take_along_axis(proposal.anchor / sequence.scale, jnp.argsort(order, -1), -1),
        log_value=total - math.log(rule.num_points) - jacobian,
        standard_error=jnp.maximum(scatter, unseen),
        effective_points=jnp.where(proposal.bounded, lax.stop_gradient(effective), 0),
        half_log_determinant=log_scale.sum(-1),
    )


def _each(compute: Callable[[Array], Tree], count: int) -> Tree:
    """`compute` at each index, stacked. Reverse mode recomputes instead of saving."""
    if count == 1:
        return jax.tree.map(functools.partial(jnp.expand_dims, axis=0), compute(jnp.int32(0)))
    return lax.map(jax.checkpoint(compute, prevent_cse=False), jnp.arange(count, dtype=jnp.int32))
