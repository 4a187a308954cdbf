"""The distribution that users build."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from truncax._targets import arrays
from truncax._targets.sparse_precision import SparsePrecision

MAX_DENSE_DIMENSION = 4096

_FIELDS = ("mean", "cov", "precision", "lower", "upper")


@dataclass(frozen=True, init=False, eq=False)
class TruncatedNormal:
    """The normal law N(mean, cov) given that lower ≤ x ≤ upper: an immutable pytree.

    Leading axes of the arguments broadcast to `batch_shape`. Shapes are checked here, and values
    when the target is used.

    Args:
        mean: The mean before truncation: (..., d), or a scalar.
        cov: The covariance before truncation: (..., d, d), with d at most 4096.
        precision: Its inverse, instead of `cov`: dense, `scipy.sparse` or a `SparsePrecision`.
            It may be singular if every bound is finite.
        lower: Lower bounds: (..., d), or a scalar. None or −inf is no bound.
        upper: Upper bounds, likewise. Where lower == upper the coordinate is conditioned on.
    """

    mean: Array
    cov: Array | None
    precision: Array | SparsePrecision | None
    lower: Array
    upper: Array

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        precision: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        name, matrix = _one_matrix(cov, precision)
        sparse = isinstance(matrix, SparsePrecision)
        given = {
            "mean": mean,
            name: matrix.values if sparse else matrix,
            "lower": -np.inf if lower is None else lower,
            "upper": np.inf if upper is None else upper,
        }
        numbers = {key: arrays.as_numbers(key, value) for key, value in given.items()}
        dtype = arrays.common_dtype(*zip(given.values(), numbers.values(), strict=True))
        entries = numbers.pop(name)
        shape = _problem_shape(name, matrix if sparse else entries, numbers)

        arrays.check_fits("mean", numbers["mean"], dtype)
        arrays.check_fits(name, entries, dtype)
        if isinstance(entries, np.ndarray):
            diagonal = (
                entries[..., matrix.rows == matrix.columns]
                if sparse
                else entries.diagonal(0, -1, -2)
            )
            arrays.check_fits(name, diagonal, dtype, keep_small=True)
        arrays.check_bounds_stay_apart(numbers["lower"], numbers["upper"], dtype)

        # With every batch axis in place, the leaves stay aligned when `vmap` adds another.
        missing = len(shape) + (not sparse) - entries.ndim
        entries = arrays.cast(entries[(None,) * missing] if missing else entries, dtype)
        vectors = (_broadcast(value, shape, dtype) for value in numbers.values())
        entries, *moved = arrays.on_device(entries, *vectors)
        fields = dict(zip(numbers, moved, strict=True))
        _fill(self, fields | {name: matrix.with_values(entries) if sparse else entries})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of problems."""
        name, matrix = _one_matrix(self.cov, self.precision)
        vectors = {"mean": self.mean, "lower": self.lower, "upper": self.upper}
        return _problem_shape(name, matrix, vectors)[:-1]

    @property
    def event_shape(self) -> tuple[int]:
        """(d,), the shape of one draw."""
        return (_one_matrix(self.cov, self.precision)[1].shape[-1],)

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64: the dtype of the draws."""
        return self.mean.dtype


def _fill(target: TruncatedNormal, fields: dict[str, Any]) -> TruncatedNormal:
    for name in _FIELDS:
        object.__setattr__(target, name, fields.get(name))
    return target


jax.tree_util.register_pytree_with_keys(
    TruncatedNormal,
    lambda target: ([(jax.tree_util.GetAttrKey(n), getattr(target, n)) for n in _FIELDS], None),
    lambda _, leaves: _fill(
        object.__new__(TruncatedNormal), dict(zip(_FIELDS, leaves, strict=True))
    ),
)


def _broadcast(numbers: arrays.Numbers, shape: tuple[int, ...], dtype: np.dtype) -> arrays.Numbers:
    backend = np if isinstance(numbers, np.ndarray) else jnp
    return arrays.cast(backend.broadcast_to(numbers, shape), dtype)


def _one_matrix(cov: Any, precision: Any) -> tuple[str, Any]:
    if (cov is None) == (precision is None):
        given = "neither" if cov is None else "both"
        raise ValueError(f"Pass exactly one of cov and precision; you passed {given}.")
    if scipy.sparse.issparse(cov) or isinstance(cov, SparsePrecision):
        raise TypeError(
            "cov cannot be sparse, because its inverse is not. Pass cov.toarray(), or use"
            " precision= if this matrix is the inverse covariance."
        )
    if type(precision).__module__.startswith("jax.experimental.sparse"):
        raise TypeError(
            "precision cannot be a jax.experimental.sparse array. Pass a scipy.sparse matrix, or"
            " SparsePrecision(pattern).with_values(values) if the values are traced."
        )
    if scipy.sparse.issparse(precision):
        return "precision", SparsePrecision(precision)
    return ("precision", precision) if cov is None else ("cov", cov)


def _problem_shape(name: str, matrix: Any, vectors: dict[str, Any]) -> tuple[int, ...]:
    """batch_shape + (d,)."""
    shape = matrix.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., d, d) with d >= 1, not {shape}. For independent"
            " coordinates pass a diagonal matrix, and for one coordinate a 1 x 1 matrix."
        )
    d = shape[-1]
    if d > MAX_DENSE_DIMENSION and not isinstance(matrix, SparsePrecision):
        raise ValueError(
            f"{name} is a dense matrix of dimension {d}, and the limit is {MAX_DENSE_DIMENSION}."
            " Pass a scipy.sparse precision, or split the problem into independent blocks."
        )
    for key, vector in vectors.items():
        # A column vector would broadcast to d problems, which is never what was meant.
        one_a_problem = key != "mean" and vector.shape[-1:] == (1,) and vector.shape != (d, 1)
        if vector.shape[-1:] not in ((), (d,)) and not one_a_problem:
            raise ValueError(
                f"{key} has shape {vector.shape}, but {name} is {d} x {d}. Give {key} a last axis"
                f" of length {d}, or pass a scalar."
            )
    batches = {name: shape[:-2]} | {key: vector.shape[:-1] for key, vector in vectors.items()}
    try:
        return (*np.broadcast_shapes(*batches.values()), d)
    except ValueError:
        listed = ", ".join(f"{key} {batch}" for key, batch in batches.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Make the leading axes equal, or 1."
        ) from None
