"""From the draws of a reduced problem to those of the user's target."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from truncax._numerics.random import LIFT, Keys
from truncax._runtime.status import first_status
from truncax._targets.reduction import Lift
from truncax._verbs.request import Index, Info, draw_keys


@jax.jit
@jax.default_matmul_precision("highest")
def lifted(lift: Lift, key: Array, first: Index, y: Array, info: Info) -> tuple[Array, Info]:
    """For consecutive draws, of which the first has the index `first`."""
    shape = info.status.shape
    draws = math.prod(shape[: len(shape) - lift.status.ndim])
    words = draw_keys(key, first, draws, jnp.arange(lift.status.size, dtype=jnp.uint32))
    x = lift.draws(Keys(*(word.reshape(shape) for word in words)).fold_in(LIFT), y)

    given = jnp.broadcast_to(lift.status, shape)
    status = first_status((given > 0, given), (info.status > 0, info.status))
    spoil = jnp.where(status == 0, 1, jnp.nan).astype(x.dtype)
    return x * spoil[..., None], info._replace(ok=status == 0, status=status)
