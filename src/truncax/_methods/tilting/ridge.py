"""A ridge, so that a singular or nearly singular P has a proposal too.

The proposal is made for the target times exp(½ Σ ε_k (z_k − a_k)(b_k − z_k)), whose precision is
P + diag(ε). That factor is at least 1 on the box [a, b], and the chance of acceptance is divided by
it. So any ε ≥ 0 gives exact draws.
"""

import jax.numpy as jnp
from jax import Array

from truncax._methods.tilting.sequence import Dense, identity, square
from truncax._numerics.control import while_loop
from truncax._numerics.linalg import cholesky_of_tile

_LOSS = 0.01  # the share of the proposals that ε may cost, unless P needs more
_ROUNDINGS = 64  # that ε must then exceed


def ridge_for(problem: Dense) -> tuple[Array, Array]:
    """ε, which is zero if P is far from singular, and the covariance that comes with it."""
    _, linear, lower, upper = problem
    d, eps = len(linear), float(jnp.finfo(linear.dtype).eps)
    # A multiple of the rounding is added to P's unit diagonal exactly.
    cheap = jnp.floor(jnp.minimum(8 * _LOSS / d / (upper - lower) ** 2, 1) / eps) * eps
    State = tuple[Array, Array, Array, Array]

    def attempt(state: State) -> State:
        turn, sound, ridge, _ = state
        larger = jnp.where(turn == 1, cheap, cheap + max(_ROUNDINGS, 2 * d) * eps)
        ridge = jnp.where(sound[None] | (turn == 0), ridge, larger)
        root = cholesky_of_tile(with_ridge(problem, ridge)[0]).inverse
        return turn + 1, ((root**2).sum(0) * (_ROUNDINGS * eps) < 1).all(0), ridge, root

    zeros = jnp.zeros_like(linear)
    start = jnp.int32(0), zeros[0] > 0, zeros, jnp.zeros((d, *linear.shape), linear.dtype)
    *_, ridge, root = while_loop(lambda state: (state[0] < 3) & ~state[1].all(), attempt, start)
    return ridge, square(root)


def with_ridge(problem: Dense, ridge: Array) -> Dense:
    precision, linear, lower, upper = problem
    precision = precision + ridge[None] * identity(precision)
    return precision, linear + ridge * (lower + upper) / 2, lower, upper


def log_factor(ridge: Array, point: Array, lower: Array, upper: Array) -> Array:
    """Of each coordinate, in any units."""
    return ridge * (point - lower) * (upper - point) / 2
