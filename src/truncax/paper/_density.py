"""Other densities on a box, through the main sampler's window and backward loop."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods.cftp import backward
from truncax._methods.cftp.window import Length
from truncax._methods.options import CFTP, check_budget
from truncax._runtime.compile import program
from truncax._targets import diagnosis
from truncax._verbs.checks import Shape, checked_key, checked_shape
from truncax.paper import _targets
from truncax.paper._density_checks import FAULTS, first_fault
from truncax.paper._density_field import DensityField

_TILE = 256
_METHODS = ("parameter", "parameter_range", "cdf", "quantile")


class Density(Protocol):
    """A density on a bounded box, given by the law of each coordinate k given the others.

    That law depends on the others through one number, its parameter θ. It is continuous, and its
    likelihood ratio rises: for θ < θ′, f(y | θ′) / f(y | θ) does not fall as y grows.

    A density is a pytree of arrays, such as a `NamedTuple`. Its methods are JAX functions of one
    coordinate of one draw: k is a traced integer, states are vectors, and the rest are scalars.
    """

    @property
    def lower(self) -> Array:
        """The finite lower bounds, of shape (d,)."""

    @property
    def upper(self) -> Array:
        """The finite upper bounds, each above its lower one."""

    def parameter(self, k: Array, x: Array) -> Array:
        """θ for coordinate k in the state x. It must not depend on x[k]."""

    def parameter_range(self, k: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Bounds on θ over all states between low and high, which close in as those do."""

    def cdf(self, k: Array, y: Array, parameter: Array) -> Array:
        """The chance that coordinate k is at most y."""

    def quantile(self, k: Array, u: Array, parameter: Array) -> Array:
        """The inverse of `cdf`."""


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
    windows = _Windows(int(first_window), int(max_sweeps // first_window + 1).bit_length() - 1)
    density = _targets.without_derivatives(_checked_structure(density))
    x, fault = _sample(checked_key(key), density, windows, checked_shape(shape))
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


class _Windows(NamedTuple):
    first: Array | int
    levels: Array | int


@program(static=("shape",), copies="shape")
def _sample(
    key: Array, density: Density, windows: _Windows, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    field, count = DensityField.of(density), math.prod(shape)
    d, fault = field.blocks, first_fault(field)
    progress = backward.Progress.start(count, d, field.lower.dtype)
    # A window may follow a chain from here, and the density must see no state outside its box.
    progress = progress._replace(z=jnp.broadcast_to(field.lower.T, (count, d)))

    def length_at(_: Array, level: Array) -> Length:
        sweeps = jnp.asarray(windows.first, jnp.int32) << jnp.maximum(level, 0)
        return Length(sweeps - 1, jnp.zeros_like(sweeps))

    if count:
        keys = _targets.keys_of_shape(key, (count,))
        past = backward.Past(keys, lambda _: (field, None), length_at)
        levels = jnp.where(fault < 0, windows.levels, 0)
        progress = backward.go_back(past, levels, progress, _TILE)
        progress = backward.finish(past, levels, progress, _TILE // 8)
    x = jnp.where(progress.found[:, None], progress.z, jnp.nan)
    return x.reshape(*shape, d), fault
