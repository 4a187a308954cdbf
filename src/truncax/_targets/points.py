"""The points at which a user asks for a target's density."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._targets import arrays
from truncax._targets.truncated_normal import TruncatedNormal


def checked_points(x: Any, target: TruncatedNormal) -> Array:
    numbers = arrays.as_numbers("x", x)
    if numbers.shape[-1:] != target.event_shape:
        raise ValueError(
            f"x has shape {numbers.shape}, but the target has dimension {target.event_shape[0]}."
            " Put the coordinates of each point on the last axis."
        )
    try:
        np.broadcast_shapes(numbers.shape[:-1], target.batch_shape)
    except ValueError:
        raise ValueError(
            f"x has shape {numbers.shape}, whose leading axes do not broadcast against the batch"
            f" shape {target.batch_shape}. Make them equal, or 1."
        ) from None
    arrays.check_fits("x", numbers, target.dtype)
    return jnp.asarray(arrays.cast(numbers, target.dtype))
