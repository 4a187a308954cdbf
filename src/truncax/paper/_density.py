"""Other densities on a box, through the main sampler's window and backward loop."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods.cftp import backward
from truncax._methods.cftp.window import Shrink, by_intervals
from truncax._methods.options import CFTP, check_budget
from truncax._numerics.random import WINDOW, Keys
from truncax._runtime import lanes
from truncax._runtime.compile import program
from truncax._targets import diagnosis
from truncax._targets.field import Field
from truncax._verbs.checks import Shape, checked_key, checked_shape
from truncax.paper import _targets
from truncax.paper._density_checks import FAULTS, first_fault
from truncax.paper._density_field import Density, DensityField

_TILE = 256
_METHODS = ("parameter", "parameter_range", "cdf", "quantile")


def sample_density(
    key: Array,
    density: Density,
    shape: Shape = (),
    *,
    first_window: int = 8,
    max_sweeps: int = 10_000,
) -> Array:
    """Exact, independent draws from a `Density`.

    The density's promises are checked at random points. That finds most mistakes, but it is no
    proof, and it does not check that the conditional laws belong to one joint density.

    Args:
        key: A JAX random key.
        density: The law. For a batch of them, use `jax.vmap`.
        shape: How many draws.
        first_window: Sweeps in the first window; each older one is twice as long. Any length gives
            exact draws.
        max_sweeps: The most sweeps that the windows of one draw may add up to.

    Returns:
        An array of shape `shape + (d,)`. Under a transformation a failed draw is NaN, and all are
        if the density breaks a promise.

    Raises:
        ValueError: If the density breaks a promise.
        SamplingError: If a draw needs more than `max_sweeps`.
    """
    check_budget("first_window", first_window)
    CFTP(first_window=first_window, max_sweeps=max_sweeps)  # The same limits apply.
    density = _targets.without_derivatives(_checked_structure(density))
    x, fault = _sample(
        checked_key(key), density, int(first_window), int(max_sweeps), checked_shape(shape)
    )
    if diagnosis.is_concrete(fault) and fault >= 0:
        which, site = divmod(int(fault), x.shape[-1])
        raise ValueError(f"density is invalid at coordinate {site}: {FAULTS[which]}")
    failure = (
        f"The chains did not coalesce within max_sweeps={max_sweeps}. Check that the density's"
        " methods give no NaN and that parameter_range is tight, or raise max_sweeps and keep the"
        " key; a new key, or dropping the draw, would bias the rest."
    )
    return _targets.whole_draws(x, failure)


def _checked_structure(density: Any) -> Density:
    missing = [name for name in ("lower", "upper", *_METHODS) if not hasattr(density, name)]
    if missing:
        raise TypeError(f"density lacks {', '.join(missing)}. See truncax.paper.Density.")
    for leaf in jax.tree.leaves(density):
        if not isinstance(leaf, Array | np.ndarray | np.number | float | int):
            raise TypeError(
                f"density must be a pytree of arrays, and a {type(leaf).__name__} is not one. Make"
                " its class a typing.NamedTuple whose fields are arrays."
            )
    lower, upper = (jnp.asarray(bound).shape for bound in (density.lower, density.upper))
    if lower != upper or len(lower) != 1 or lower == (0,):
        raise ValueError(
            f"density.lower and density.upper must both have shape (d,), not {lower} and {upper}."
            " For a batch of densities, use jax.vmap."
        )
    return density


@program(static=("shape",), copies="shape")
def _sample(
    key: Array, density: Density, first_window: int, max_sweeps: int, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    field, count = DensityField.of(density), math.prod(shape)
    d, fault = field.blocks, first_fault(field)
    progress = backward.Progress.start(count, d, field.lower.dtype)
    # A window may follow a chain from here, and the density must see no state outside its box.
    progress = progress._replace(z=jnp.broadcast_to(field.lower.T, (count, d)))

    every_key = _targets.keys_of_shape(key, (count,))

    def windows(index: Array, level: Array, sweeps: Array) -> tuple[Field, Shrink, Keys]:
        keys = lanes.rows(every_key, index).fold_in(WINDOW, level)
        return field, functools.partial(by_intervals, field, keys, sweeps), keys

    if count:
        first = jnp.full(count, jnp.where(fault < 0, first_window, 0), jnp.int32)
        past = backward.Past(windows, first, jnp.int32(31), jnp.int32(max_sweeps))
        progress = backward.go_back(past, progress, _TILE, _TILE // 4)
        progress = backward.finish(past, progress, _TILE // 8)
    x = jnp.where(progress.found[:, None], progress.z, jnp.nan)
    return x.reshape(*shape, d), fault
