"""Input as people write it, turned into JAX arrays of one floating dtype."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._runtime.status import USE_FLOAT64

Numbers = Array | np.ndarray


def as_numbers(name: str, value: Any, absent: float | None = None) -> Numbers:
    """`value` as a real array, with `absent` for None. It keeps its precision until `cast`."""
    kinds = one_of_each_type(value)
    if any(isinstance(kind, np.ma.MaskedArray) for kind in kinds):
        _check_unmasked(name, jax.tree.leaves(value))
    if absent is not None and any(kind is None for kind in kinds):
        value = jax.tree.map(lambda x: absent if x is None else x, value, is_leaf=_is_none)

    if any(isinstance(kind, jax.core.Tracer) for kind in kinds):
        value = jnp.asarray(value)
    elif not isinstance(value, Array):
        value = _on_host(name, value, absent)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    return value


def one_of_each_type(value: Any) -> list[Any]:
    """A sample of what nested lists hold, so that a million floats are examined as one."""
    parts = jax.tree.leaves(value, _is_none) if isinstance(value, list | tuple) else [value]
    return list({type(part): part for part in parts}.values())


def is_scipy_covariance(value: Any) -> bool:
    stats = sys.modules.get("scipy.stats")  # Slow to import, and whoever holds one has done so.
    return stats is not None and isinstance(value, stats.Covariance)


def _is_none(value: Any) -> bool:
    return value is None


def _check_unmasked(name: str, parts: Iterable[Any]) -> None:
    if any(map(np.ma.is_masked, parts)):
        raise ValueError(f"{name} has masked entries. Fill them, as with np.ma.filled(array, ...).")


def _on_host(name: str, value: Any, absent: float | None) -> np.ndarray:
    if is_scipy_covariance(value):
        raise TypeError(f"{name} cannot be a scipy.stats.Covariance. Pass it as the covariance.")
    with _must_be_rectangular(name):
        array = np.asarray(value)
    if array.dtype != object:
        return array

    _check_unmasked(name, array.flat)
    if (pandas := sys.modules.get("pandas")) and (missing := _where_is(pandas.NA, array)).any():
        entry = f"{name}{np.argwhere(missing)[0].tolist()}" if array.ndim else name
        remedy = "a number" if absent is None else f"a number, or {absent} for no bound"
        raise ValueError(f"{entry} is missing (pd.NA). Give it {remedy}.")
    with _must_be_rectangular(name):
        filled = np.where(_where_is(None, array), np.nan if absent is None else absent, array)
        return filled.astype(float)


def _where_is(marker: Any, objects: np.ndarray) -> np.ndarray:
    return np.array([entry is marker for entry in objects.flat], bool).reshape(objects.shape)


@contextmanager
def _must_be_rectangular(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None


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


def broadcast(numbers: Numbers, shape: tuple[int, ...], dtype: np.dtype) -> Numbers:
    backend = np if isinstance(numbers, np.ndarray) else jnp
    return cast(backend.broadcast_to(numbers, shape), dtype)


def with_rank(numbers: Numbers, rank: int, dtype: np.dtype, last: int | None = None) -> Numbers:
    """With leading axes of size 1, and broadcast along the last axis only."""
    *leading, own = (1,) * (rank - numbers.ndim) + numbers.shape
    return broadcast(numbers, (*leading, last or own), dtype)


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
