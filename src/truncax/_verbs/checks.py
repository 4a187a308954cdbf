"""Checks of the arguments that several verbs share."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

Shape = int | Sequence[int]


def checked_key(key: Array) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and (dtype != jnp.uint32 or not shape):
        raise TypeError(
            f"key must be a JAX random key, not {type(key).__name__}. Pass jax.random.key(seed)"
            " as the first argument."
        )
    if len(shape) != (0 if typed else 1):
        raise ValueError(
            f"key must be a single key, but it has shape {shape}. One key serves any number of"
            " draws and problems; to use several, jax.vmap over them."
        )
    return key


def checked_shape(shape: Shape) -> tuple[int, ...]:
    try:
        many = isinstance(shape, Sequence) or getattr(shape, "ndim", 0) == 1
        sizes = tuple(map(operator.index, shape if many else [shape]))  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(
            f"shape must be an integer or a tuple of integers, not {shape!r}. Under jit it must be"
            " static."
        ) from None
    if any(size < 0 for size in sizes):
        raise ValueError(f"shape must not be negative, but it is {shape}.")
    return sizes
