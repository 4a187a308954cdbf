"""A ridge, so that a singular or nearly singular P has a proposal too.

The proposal is made for the target times exp(½ Σ ε_k (z_k − a_k)(b_k − z_k)), whose precision is
P + diag(ε). That factor is at least 1 on the box [a, b], and the chance of acceptance is divided by
it. So any ε ≥ 0 gives exact draws. Arrays are (problems, d).
"""

import jax.numpy as jnp
from jax import Array

from truncax._numerics.control import while_loop
from truncax._numerics.linalg import cholesky

Dense = tuple[Array, Array, Array, Array]  # P, c and the bounds

_LOSS = 0.01  # the share of the proposals that ε may cost, unless P needs more
_ROUNDINGS = 64  # that ε must then exceed


def ridge_for(problem: Dense) -> tuple[Array, Array]:
    """ε, and a root R of the covariance RᵀR that comes with it."""
    _, linear, lower, upper = problem
    d, eps = linear.shape[-1], float(jnp.finfo(linear.dtype).eps)
    cheap = jnp.minimum(8 * _LOSS / d / (upper - lower) ** 2, 1)
    State = tuple[Array, Array, Array, Array]

    def attempt(state: State) -> State:
        turn, sound, ridge, _ = state
        ridge = jnp.where(sound[:, None] | (turn == 0), ridge, cheap + max(_ROUNDINGS, 2 * d) * eps)
        root = cholesky(with_ridge(problem, ridge)[0]).inverse
        return turn + 1, ((root**2).sum(1) * (_ROUNDINGS * eps) < 1).all(-1), ridge, root

    no_root = jnp.zeros((*linear.shape, d), linear.dtype)
    start = jnp.int32(0), jnp.zeros(len(linear), bool), cheap, no_root
    return while_loop(lambda state: (state[0] < 2) & ~state[1].all(), attempt, start)[2:]


def with_ridge(problem: Dense, ridge: Array) -> Dense:
    precision, linear, lower, upper = problem
    diagonal = ridge[:, None] * jnp.eye(linear.shape[-1], dtype=ridge.dtype)[None]
    return precision + diagonal, linear + ridge * (lower + upper) / 2, lower, upper


def log_factor(ridge: Array, point: Array, lower: Array, upper: Array) -> Array:
    """Of each coordinate, in any units."""
    return ridge * (point - lower) * (upper - point) / 2
