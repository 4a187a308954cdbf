"""When a problem is too hard, and the budget that would pay for it."""

import math

import jax.numpy as jnp
from jax import Array

from truncax._methods.protocol import Demand

LARGEST = 2**30  # Counters are 32-bit.
# Seconds. The default goes past its usual budgets if a call is predicted to take no longer.
PATIENCE = 600.0


def cost_of(price: Array, within_budget: Array, patience: float, demand: Demand) -> Array:
    """`Plan.cost` from `Plan.price`."""
    return jnp.where(within_budget | (price * demand.lanes <= 1e9 * patience), price, jnp.inf)


def stretched(budget: int, enough: Array, patience: float) -> Array:
    """The budget of a method which, if it has patience, makes sure to have `enough`."""
    more = jnp.where(patience > 0, jnp.minimum(enough, LARGEST), 0)
    return jnp.maximum(more.astype(jnp.int32), jnp.int32(budget))


def in_words(enough: float) -> str:
    """Rounded up, as a Python literal."""
    return f"{min(10 ** math.ceil(math.log10(enough)), LARGEST):_}"
