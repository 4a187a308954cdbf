"""The distribution that users build."""

import reprlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from truncax._runtime.compile import is_traced
from truncax._targets import arrays
from truncax._targets.labels import COORDINATES, Labelled, Labels, explicit
from truncax._targets.low_rank import LowRank
from truncax._targets.reader import Reader
from truncax._targets.shapes import problem_shape
from truncax._targets.sparse_precision import SparsePrecision

MAX_DENSE_DIMENSION = 8192

_FIELDS = ("mean", "cov", "precision", "lower", "upper")
_STORAGE = {SparsePrecision: "sparse", LowRank: "low rank"}


@dataclass(frozen=True, init=False, eq=False)
class TruncatedNormal(Labelled):
    """The normal law N(mean, cov) given that lower ≤ x ≤ upper: an immutable pytree.

    Leading axes of the arguments broadcast to `batch_shape`. Shapes are checked here, and values
    when the target is used. pandas arguments are aligned by label, in the order of `mean`, else of
    the matrix. The columns of a DataFrame are coordinates.

    Args:
        mean: The mean before truncation: (..., d), or a scalar.
        cov: The covariance before truncation: (..., d, d), with d at most 8192; a `LowRank`; or a
            `scipy.stats.Covariance`.
        precision: Its inverse, instead of `cov`: dense, `scipy.sparse` or a `SparsePrecision`.
            It may be singular if every bound is finite.
        lower: Lower bounds: (..., d), or a scalar. None or −inf is no bound, and so is a label
            that is left out.
        upper: Upper bounds, likewise. Where lower == upper the coordinate is conditioned on.
    """

    mean: Array
    cov: Array | LowRank | None
    precision: Array | SparsePrecision | None
    lower: Array
    upper: Array
    # A field, so that `dataclasses.replace` hands it on.
    _labels: Labels = ()

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        precision: Any = None,
        lower: Any = None,
        upper: Any = None,
        _labels: Labels = (),
    ) -> None:
        name, matrix = one_matrix(cov, precision)
        sparse, low_rank = isinstance(matrix, SparsePrecision), isinstance(matrix, LowRank)
        reader = Reader(_labels)
        numbers = {"mean": reader.array("mean", mean)}
        entries: Any
        if sparse:
            entries = reader.array(name, matrix.values)
            reader.expect(COORDINATES, matrix.shape[-1])
        else:
            entries = matrix._read_by(reader) if low_rank else reader.square(name, matrix)
        numbers["lower"] = reader.array("lower", lower, absent=-np.inf)
        numbers["upper"] = reader.array("upper", upper, absent=np.inf)
        dtype, shape = reader.dtype, _problem_shape(name, matrix if sparse else entries, **numbers)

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

        if isinstance(entries, np.ndarray) and entries.itemsize > dtype.itemsize and not sparse:
            _keep_unrounded(self, numbers | {name: entries})

        # With every batch axis in place, the leaves stay aligned when `vmap` adds another.
        if low_rank:
            entries = entries._placed(len(shape) - 1, dtype)
        else:
            missing = len(shape) + (not sparse) - entries.ndim
            entries = arrays.cast(entries[(None,) * missing] if missing else entries, dtype)
        vectors = (arrays.broadcast(value, shape, dtype) for value in numbers.values())
        entries, *moved = arrays.on_device(entries, *vectors)
        fields = dict(zip(numbers, moved, strict=True))
        fields[name] = matrix.with_values(entries) if sparse else entries
        _fill(self, fields, reader.labels)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of problems."""
        name, matrix = one_matrix(self.cov, self.precision)
        return _problem_shape(name, matrix, self.mean, self.lower, self.upper)[:-1]

    @property
    def event_shape(self) -> tuple[int]:
        """(d,), the shape of one draw."""
        return (one_matrix(self.cov, self.precision)[1].shape[-1],)

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64: the dtype of the draws."""
        return self.mean.dtype

    def __repr__(self) -> str:
        try:
            name, matrix = one_matrix(self.cov, self.precision)
            parts = [
                f"batch_shape={self.batch_shape}",
                f"event_shape={self.event_shape}",
                f"dtype={self.dtype}",
                f"{name}={_STORAGE.get(type(matrix), 'dense')}",
            ]
        except (AttributeError, ValueError):  # `tree.map` can leave anything in the fields.
            parts = [f"{name}={reprlib.repr(getattr(self, name))}" for name in _FIELDS]
        return f"TruncatedNormal({', '.join([*parts, *map(repr, explicit(self._labels))])})"


def _fill(target: TruncatedNormal, fields: dict[str, Any], labels: Labels) -> TruncatedNormal:
    for name in _FIELDS:
        object.__setattr__(target, name, fields.get(name))
    object.__setattr__(target, "_labels", labels)
    return target


def _keep_unrounded(target: TruncatedNormal, numbers: dict[str, Any]) -> None:
    """For a set-up in float64, should float32 refuse. It is no part of the pytree."""
    if not jax.enable_x64.value and not is_traced(numbers):
        copies = {name: np.array(value, float) for name, value in numbers.items()}
        object.__setattr__(target, "_unrounded", copies)


jax.tree_util.register_pytree_with_keys(
    TruncatedNormal,
    lambda target: (
        [(jax.tree_util.GetAttrKey(name), getattr(target, name)) for name in _FIELDS],
        explicit(target._labels),
    ),
    lambda labels, leaves: _fill(
        object.__new__(TruncatedNormal), dict(zip(_FIELDS, leaves, strict=True)), labels
    ),
)


def one_matrix(cov: Any, precision: Any) -> tuple[str, Any]:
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
    if isinstance(precision, LowRank):
        raise TypeError("precision cannot be a LowRank, which is a covariance. Pass it as cov.")
    if scipy.sparse.issparse(precision):
        return "precision", SparsePrecision(precision)
    if arrays.is_scipy_covariance(cov):
        return "cov", cov.covariance
    return ("precision", precision) if cov is None else ("cov", cov)


def _problem_shape(name: str, matrix: Any, mean: Any, lower: Any, upper: Any) -> tuple[int, ...]:
    bounds = {"lower": lower.shape, "upper": upper.shape}
    shape = problem_shape(name, matrix.shape, {"mean": mean.shape}, bounds)
    if shape[-1] > MAX_DENSE_DIMENSION and not isinstance(matrix, SparsePrecision | LowRank):
        raise ValueError(
            f"{name} is a dense matrix of dimension {shape[-1]}, and the limit is"
            f" {MAX_DENSE_DIMENSION}. Pass a scipy.sparse precision or a LowRank, or split the"
            " problem into independent blocks."
        )
    return shape
