"""The infinite Gaussian field of the paper's final remarks.

The backward loop is that of the main sampler, but it goes outwards as well as back: a window that
fails is replayed from a draw of its whole region, which is the core of the next older window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from truncax._methods.options import check_budget
from truncax._numerics.random import Keys
from truncax._runtime.status import USE_FLOAT64, SamplingError
from truncax._targets import diagnosis
from truncax._verbs.checks import Shape, checked_key, checked_shape
from truncax.paper import _targets
from truncax.paper._lattice import Window

_FAILURE_RATE = 1e-3  # that the first window aims for
_WIDEST_FIRST_MARGIN = 32


@dataclass(frozen=True)
class InfiniteField:
    """The field on Zᴰ with formal density exp(−β Σ (x_i − x_j)²) and values in [lower, upper].

    The sum counts each pair of neighbours once. So a site given the rest is normal around the mean
    of its 2D neighbours, with variance 1 / (4Dβ), and truncated.

    Attributes:
        dimension: D.
        beta: The inverse temperature β, above 0.
        lower: The finite lower bound of every site.
        upper: The finite upper bound, above `lower`.
    """

    dimension: int
    beta: float
    lower: float
    upper: float

    def __post_init__(self) -> None:
        check_budget("dimension", self.dimension)
        for name in ("beta", "lower", "upper"):
            value = getattr(self, name)
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a Python number, not {value!r}. Pass float(...).")
            if not math.isfinite(value):
                raise ValueError(f"{name} must be finite, not {value}.")
        if self.beta <= 0:
            raise ValueError(f"beta must be above 0, not {self.beta}.")
        if self.lower >= self.upper:
            raise ValueError(f"lower must be below upper, but {self.lower} >= {self.upper}.")

    @property
    def coupling_probability(self) -> float:
        """The paper's R: the chance that an update ignores the neighbours."""
        # Neighbours all low and all high give mirror images, which cross in the middle.
        half, whole = (self._half_width * k / math.sqrt(2) for k in (1, 2))
        if half < 1:  # Each form cancels where the other does not.
            return 2 - 2 * math.erf(half) / math.erf(whole)
        return 2 * (math.erfc(half) - math.erfc(whole)) / math.erf(whole)

    @property
    def meets_sufficient_condition(self) -> bool:
        """Whether R > 1 − 1/(2D), under which the paper shows that its construction ends.

        `sample_patch` does not need it: it shrinks intervals, and works far beyond.
        """
        return self.coupling_probability > 1 - 1 / (2 * self.dimension)

    @property
    def _scale(self) -> float:
        return math.sqrt(4 * self.dimension * self.beta)

    @property
    def _half_width(self) -> float:
        return self._scale * (self.upper - self.lower) / 2


def sample_patch(
    key: Array,
    field: InfiniteField,
    patch: Shape,
    shape: Shape = (),
    *,
    first_margin: int | None = None,
    max_updates: int = 2**28,
) -> Array:
    """Exact, independent draws of a finite patch of the infinite field: there is no boundary.

    The region that a draw explores grows as needed, so this cannot run under `jit` or `vmap`. Its
    windows are compiled and batched.

    Args:
        key: A JAX random key.
        field: The field.
        patch: The number of sites along each of the D axes.
        shape: How many draws.
        first_margin: How far the first window reaches beyond the patch; each older one adds twice
            as much. None predicts a margin that nearly always suffices. Any gives exact draws.
        max_updates: The most site updates that the windows of one draw may add up to.

    Returns:
        An array of shape `shape + patch`, in JAX's default floating dtype.

    Raises:
        SamplingError: If a draw needs more than `max_updates`.
    """
    patch, shape = _checked_patch(field, patch), checked_shape(shape)
    check_budget("max_updates", max_updates)
    if first_margin is not None:
        check_budget("first_margin", first_margin)
    dtype = _checked_dtype(field)
    words = _keys(checked_key(key), math.prod(shape))
    windows = list(_windows(field, patch, first_margin, max_updates, dtype))

    def draw_cores(keys: np.ndarray, level: int) -> np.ndarray:
        if level == len(windows):
            raise SamplingError(_out_of_budget(field, max_updates, level))
        window, cores = windows[level], []
        for first in range(0, len(keys), window.tile):
            tile = keys[first : first + window.tile]
            core, coalesced = window.run(tile, level)
            if not coalesced.all():
                failed = tile[~coalesced]
                core[~coalesced], _ = window.run(failed, level, draw_cores(failed, level + 1))
            cores.append(core)
        return np.concatenate(cores)

    z = draw_cores(words, 0) if len(words) else np.zeros(0)
    x = (field.lower + field.upper) / 2 + z.astype(np.float64) / field._scale
    # Scaling back can leave the interval by a last digit.
    return jnp.asarray(x.clip(field.lower, field.upper).astype(dtype).reshape(shape + patch))


def _windows(
    field: InfiniteField,
    patch: tuple[int, ...],
    first_margin: int | None,
    max_updates: int,
    dtype: np.dtype,
) -> Iterator[Window]:
    """The windows that fit in the budget. Their sizes change the speed, never the law."""
    half_width, dimension = field._half_width, field.dimension
    # An update shrinks the expected width of a site's bounds to at most this share of its
    # neighbours': the largest variance of a conditional law. That gives rates in time and space.
    variance = scipy.special.gammainc([1.5, 0.5], half_width**2 / 2)
    share = min(max(variance[0] / variance[1], 1e-12), 1 - 1e-12)
    per_sweep, per_site = -2 * math.log(share), math.acosh(1 + dimension * (1 / share - 1))
    needed = math.log1p(math.prod(patch) * half_width / _FAILURE_RATE)
    margin = int(first_margin or min(math.ceil(needed / per_site), _WIDEST_FIRST_MARGIN))

    core, updates = patch, 0
    while True:
        # Once influence has diffused across the margin, more sweeps gain nothing.
        sweeps = min(math.ceil(margin * per_site / per_sweep) + 1, dimension * margin**2)
        window = Window(core, margin, sweeps, dtype.type(half_width))
        updates += window.sites * (sweeps + 1)
        if updates > max_updates:
            return
        yield window
        core, margin = window.region, 2 * margin


def _keys(key: Array, count: int) -> np.ndarray:
    """(count, 2)."""
    keys: Keys = _compiled_keys(key, (count,))
    if not diagnosis.is_concrete(*keys):
        raise TypeError(
            "sample_patch cannot run under jit or vmap, because the region that it explores depends"
            " on the key. Call it outside, and ask for many draws with shape."
        )
    return np.stack(keys, axis=1)


_compiled_keys = jax.jit(_targets.keys_of_shape, static_argnums=1)


def _checked_patch(field: InfiniteField, patch: Shape) -> tuple[int, ...]:
    if not isinstance(field, InfiniteField):
        raise TypeError(f"field must be a truncax.paper.InfiniteField, not {type(field).__name__}.")
    sides = np.atleast_1d(np.asarray(patch))
    if sides.shape != (field.dimension,) or sides.dtype.kind not in "iu" or (sides < 1).any():
        raise ValueError(
            f"patch must give a positive integer for each of the field's {field.dimension} axes,"
            f" such as {(8,) * field.dimension}, not {patch!r}."
        )
    return tuple(sides.tolist())


def _checked_dtype(field: InfiniteField) -> np.dtype:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    limits, size = np.finfo(dtype), max(abs(field.lower), abs(field.upper))
    spread = min(1 / field._scale, field.upper - field.lower)
    resolved = max(size * float(limits.eps), float(limits.tiny)) < spread
    if not (resolved and size < float(limits.max) and field._half_width**2 > float(limits.tiny)):
        raise ValueError(
            f"{dtype} cannot represent field: beta, lower and upper are out of scale. Centre and"
            f" rescale it or, in float32, {USE_FLOAT64}."
        )
    return dtype


def _out_of_budget(field: InfiniteField, max_updates: int, windows: int) -> str:
    cause = "No window coalesced" if windows else "Not even the first window fits"
    verdict = "holds" if field.meets_sufficient_condition else "does not hold"
    return (
        f"{cause} within max_updates={max_updates}. Here R = {field.coupling_probability:.3g}, and"
        f" the paper's sufficient condition R > {1 - 1 / (2 * field.dimension):.3g} {verdict}."
        " Lower beta, narrow the interval or shrink the patch; or raise max_updates and keep the"
        " key, as a new key would bias the draws."
    )
