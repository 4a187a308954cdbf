"""Input as people write it, turned into JAX arrays of one floating dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._runtime.status import USE_FLOAT64

Numbers = Array | np.ndarray


def as_numbers(name: str, value: Any) -> Numbers:
    """`value` as a real array. Concrete values keep their precision until `cast`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(_as_tree(value))):
        value = jnp.asarray(value)
    elif np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, as with {name}.filled(...).")
    elif not isinstance(value, Array):
        try:
            value = np.asarray(value)
            value = value.astype(float) if value.dtype == object else value
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    return value


def _as_tree(value: Any) -> Any:
    return value if isinstance(value, list | tuple | Array) else None


def common_dtype(*pairs: tuple[Any, Numbers]) -> np.dtype:
    """The dtype for (original, converted) arguments. Python numbers and lists adapt to arrays."""
    sizes = [
        numbers.dtype.itemsize
        for original, numbers in pairs
        if jnp.issubdtype(numbers.dtype, jnp.floating)
        and not getattr(numbers, "weak_type", False)
        and type(original) not in (float, list, tuple)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def rounded(numbers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        return numbers.astype(dtype, order="C")


def cast(numbers: Numbers, dtype: np.dtype) -> Numbers:
    """A copy, so that later changes to the user's array do not reach the target."""
    if isinstance(numbers, np.ndarray):
        return rounded(numbers, dtype)
    return numbers if numbers.dtype == dtype and not numbers.weak_type else numbers.astype(dtype)


def on_device(*arrays: Numbers) -> list[Array]:
    """One compiled call moves them several times faster than `jnp.asarray` would."""
    moved = iter(_moved([a for a in arrays if isinstance(a, np.ndarray)]))
    return [next(moved) if isinstance(a, np.ndarray) else a for a in arrays]


_moved = jax.jit(lambda arrays: [jnp.copy(a) for a in arrays])


def check_fits(name: str, numbers: Numbers, dtype: np.dtype, *, keep_small: bool = False) -> None:
    """Refuse a cast that overflows or, with `keep_small`, that loses a number to underflow."""
    if not _narrows(numbers, dtype):
        return
    size, limits = np.abs(numbers), np.finfo(dtype)
    lost = np.isfinite(size) & (size > limits.max)
    if keep_small:
        lost |= (size > 0) & (size < limits.tiny)
    if lost.any():
        raise ValueError(
            f"{name} holds {numbers[lost][0]:g}, which is beyond the range of {dtype}."
            f" Rescale the problem, or {USE_FLOAT64}."
        )


def check_bounds_stay_apart(lower: Numbers, upper: Numbers, dtype: np.dtype) -> None:
    """Refuse a cast that would pin a coordinate by making its bounds equal."""
    if isinstance(lower, jax.core.Tracer) or isinstance(upper, jax.core.Tracer):
        return
    if not (_narrows(lower, dtype) or _narrows(upper, dtype)):
        return
    lower, upper = np.atleast_1d(lower, upper)
    merged = (lower != upper) & (rounded(lower, dtype) == rounded(upper, dtype))
    if merged.any():
        raise ValueError(
            f"lower and upper differ at coordinate {np.argwhere(merged)[0][-1]}, but {dtype} cannot"
            f" tell them apart. Centre the problem, or {USE_FLOAT64}."
        )


def _narrows(numbers: Numbers, dtype: np.dtype) -> bool:
    return isinstance(numbers, np.ndarray) and numbers.dtype.itemsize > dtype.itemsize
