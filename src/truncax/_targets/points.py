"""The points at which a user asks for a target's density."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._targets import arrays
from truncax._targets.labels import COORDINATES, PROBLEMS, Labels
from truncax._targets.reader import Reader


class Target(Protocol):
    @property
    def batch_shape(self) -> tuple[int, ...]: ...
    @property
    def event_shape(self) -> tuple[int]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def _labels(self) -> Labels: ...


def checked_points(x: Any, target: Target) -> Array:
    """x in the target's dtype and order of coordinates."""
    # The densities carry no labels, so reordered rows would be mistaken for those of x.
    numbers = Reader(_fitting_labels(target), fixed=(PROBLEMS,)).array("x", x)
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


def _fitting_labels(target: Target) -> Labels:
    """Labels do not follow an axis that `vmap` or `tree.map` has cut."""
    lengths = {COORDINATES: target.event_shape, PROBLEMS: target.batch_shape[-1:]}
    return tuple(
        known for known in target._labels if lengths.get(known.axis) == (len(known.labels),)
    )
