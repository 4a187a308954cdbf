"""Randomly shifted rank-1 lattices: the points i·g/m + shift (mod 1), for i below m.

Each shift is a replicate whose every point is uniform. A lattice suits periodic integrands, so the
points are folded into the cube. In few dimensions the fold is t − sin(2πt)/2π, which also flattens
the integrand at the faces, where alone it is rough. In more, its Jacobian would cost more than it
gains, and the fold is the tent 2|t|.
"""

import functools
import math
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from truncax._numerics.random import Keys

_FEWEST, _MOST = 2**8, 2**32
# By the number of dimensions, the smallest lattice on which the sine is the better fold.
_SINE_FROM = {1: 16, 2: 16, 3: 64, 4: 128, 5: 512, 6: 2048}
# The search for a generator is limited to this many dimensions, and points.
_SEARCHED_DIMENSIONS, _SEARCHED_SIZE = 32, 2**14


class Rule(NamedTuple):
    """How many points to use. It is static."""

    replicates: int
    size: int  # m, a power of two

    @property
    def num_points(self) -> int:
        return self.replicates * self.size

    def uses_sine(self, dimensions: int) -> bool:
        return self.size >= _SINE_FROM.get(dimensions, math.inf)

    def points(
        self, keys: Keys, indices: Array, dimensions: int, rows: int, dtype: DTypeLike
    ) -> tuple[Array, Array]:
        """Uniforms, (keys, rows, replicates, indices), and the Jacobian at each point.

        Rows beyond the lattice's `dimensions` are for coordinates on which nothing depends.
        """
        sine = self.uses_sine(dimensions)
        strides = np.resize(_generator(self.size, dimensions, sine), rows) * (2**32 // self.size)
        row, replicate = np.indices((1, rows, self.replicates), np.uint32)[1:]
        shifts = Keys(*(word[:, None, None] for word in keys)).fold_in(replicate, row).high
        # In units of 2⁻³², where overflow is the reduction mod 1.
        lattice = strides.astype(np.uint32)[:, None] * indices[None]
        bits = lax.bitcast_convert_type(lattice[None, :, None] + shifts[..., None], jnp.int32)
        t = (bits.astype(dtype) + 0.5) * 2.0**-32
        margin = float(jnp.finfo(dtype).epsneg)
        u, slope = _sine_fold(t) if sine else (2 * jnp.abs(t), None)
        slopes = [] if slope is None else [slope[:, k] for k in range(dimensions)]
        return jnp.clip(u, margin, 1 - margin), math.prod(slopes, start=jnp.ones_like(t[:, 0]))


# By the largest d that each serves.
_USUAL = {
    3: Rule(16, 32),
    4: Rule(12, 64),
    24: Rule(16, 256),
    256: Rule(16, 512),
    math.inf: Rule(12, 2048),
}
_USUAL_FOR_MOMENTS = {3: Rule(12, 64), 4: Rule(8, 128), 5: Rule(8, 512)}


def checked_num_points(num_points: int | None) -> int | None:
    if num_points is None:
        return None
    if not isinstance(num_points, Integral):
        raise TypeError(
            f"num_points must be a Python integer or None, not {num_points!r}. Under jit it must be"
            " static."
        )
    if not 0 < num_points <= _MOST:
        raise ValueError(f"num_points must be positive and at most 2**32, not {num_points}.")
    return int(num_points)


def replicated(num_points: int | None, d: int) -> Rule:
    """Enough replicates for their scatter to give a standard error."""
    if (count := checked_num_points(num_points)) is not None:
        return Rule(16, _rounded_up(count) // 16)
    return next(rule for largest, rule in _USUAL.items() if d <= largest)


def for_moments(num_points: int | None, d: int) -> Rule:
    """They need a dimension more than a mass does, so the sine needs a larger lattice."""
    if num_points is None and d in _USUAL_FOR_MOMENTS:
        return _USUAL_FOR_MOMENTS[d]
    return replicated(num_points, d)


def for_each_divisor(usual: Rule, num_points: int | None, d: int) -> Rule:
    """A Student-t has many normal integrals, whose errors average out."""
    return usual._replace(size=usual.size // 4) if num_points is None and d > 5 else usual


def single(num_points: int | None, d: int) -> Rule:
    """One lattice, which is about as accurate as several times the points in replicates."""
    count = checked_num_points(num_points)
    return Rule(1, max(128, 2 * replicated(None, d).size) if count is None else _rounded_up(count))


def _rounded_up(count: int) -> int:
    return max(_FEWEST, 1 << (count - 1).bit_length())


def _sine_fold(t: Array) -> tuple[Array, Array]:
    """t − sin(2πt)/2π (mod 1) and its slope, for |t| ≤ ½."""
    square = t * t
    value, slope = (
        functools.reduce(lambda total, term: (total + term) * square, terms.tolist(), 0 * t)
        for terms in _sine_terms()
    )
    return jnp.where(t < 0, 1 + t * value, t * value), slope


@functools.cache
def _sine_terms() -> tuple[np.ndarray, np.ndarray]:
    """Polynomials are far faster, and as good if the slope is exact and the fold is onto."""
    t = np.cos(np.linspace(0, np.pi / 2, 32)) / 2
    slope = np.polyfit(t**2, np.sinc(t) ** 2, 6)
    value = slope / np.arange(2 * len(slope) + 1, 1, -2)
    unit = np.polyval(value, 1 / 4) / 4
    return value / unit, slope / unit


@functools.lru_cache(maxsize=64)
def _generator(size: int, dimensions: int, sine: bool) -> np.ndarray:
    """g, a component at a time: each has the least worst-case error given those before it."""
    random = np.random.default_rng(0)
    if size > _SEARCHED_SIZE:  # This lattice holds the searched one, so it is no worse.
        lifts = random.integers(size // _SEARCHED_SIZE, size=dimensions)
        return _generator(_SEARCHED_SIZE, dimensions, sine) + _SEARCHED_SIZE * lifts

    candidates = np.append(1, random.permutation(np.arange(3, size // 2, 2)))
    generator = np.resize(candidates, dimensions)
    index = np.arange(size)
    x = np.outer(candidates[:256], index) % size / size
    kernels, product = 2 * np.pi**2 * (x * x - x + 1 / 6), np.ones(size)
    for k in range(min(dimensions, _SEARCHED_DIMENSIONS)):
        # Rounded, so that ties fall the same way on every machine.
        best = np.round(kernels @ product / product.sum(), 11).argmin()
        generator[k] = candidates[best]
        product *= 1 + (0.5 if sine else 0.1 * 0.9**k) * kernels[best]
    return generator
