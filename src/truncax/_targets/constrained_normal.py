"""A normal law under linear constraints, as users build it."""

import reprlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from truncax._targets import arrays
from truncax._targets.labels import COORDINATES, PROBLEMS, Labelled, Labels, explicit
from truncax._targets.low_rank import LowRank
from truncax._targets.reader import Reader
from truncax._targets.row_kinds import RowKinds
from truncax._targets.shapes import Shape, common_batch, problem_shape
from truncax._targets.sparse_precision import SparsePrecision
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION, one_matrix

_CONSTRAINTS = "constraints"
_FIELDS = ("mean", "cov", "precision", "constraints", "lower", "upper", "noise")


@dataclass(frozen=True, init=False, eq=False)
class ConstrainedNormal(Labelled):
    """The law of x ~ N(mean, cov) given lower ≤ constraints @ x + noise·N(0, I) ≤ upper.

    With `constraints=X, noise=1.0` it is the posterior of a probit, tobit, ordinal or interval
    regression, and `log_mass` is the marginal likelihood. It is an immutable pytree, whose
    arguments broadcast and are aligned by label as those of `TruncatedNormal` are.

    Args:
        mean: The mean before the constraints: (..., d), or a scalar.
        cov: The covariance before the constraints: (..., d, d), or a `LowRank`.
        precision: Its inverse, instead of `cov`: (..., d, d), and positive definite.
        constraints: (..., m, d), for any m. The columns of a DataFrame are coordinates.
        lower: Lower bounds: (..., m), or a scalar. None or −inf is no bound.
        upper: Upper bounds, likewise. A row with lower == upper is an observed value or, without
            noise, an equality.
        noise: Standard deviations: (..., m), or a scalar. Zeros must be concrete when the target
            is built, since they change the method; a traced noise must be positive.
    """

    mean: Array
    cov: Array | LowRank | None
    precision: Array | None
    constraints: Array
    lower: Array
    upper: Array
    noise: Array
    # Fields, so that `dataclasses.replace` hands them on.
    _labels: Labels = ()
    _kinds: RowKinds = RowKinds()  # noqa: RUF009

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        precision: Any = None,
        constraints: Any,
        lower: Any = None,
        upper: Any = None,
        noise: Any = 0.0,
        _labels: Labels = (),
        _kinds: RowKinds = RowKinds(),  # noqa: B008
    ) -> None:
        name, matrix = one_matrix(cov, precision)
        for key, value in {name: matrix, "constraints": constraints}.items():
            if isinstance(value, SparsePrecision) or hasattr(value, "toarray"):
                raise TypeError(f"{key} cannot be sparse here. Pass {key}.toarray().")
        reader = Reader(_labels)
        mean = reader.array("mean", mean)
        low_rank = isinstance(matrix, LowRank)
        matrix = matrix._read_by(reader) if low_rank else reader.square(name, matrix)
        rows = reader.array("constraints", constraints, (_CONSTRAINTS, COORDINATES))
        if rows.ndim > 1:
            reader.expect(_CONSTRAINTS, rows.shape[-2])
        lower = reader.array("lower", lower, (PROBLEMS, _CONSTRAINTS), absent=-np.inf)
        upper = reader.array("upper", upper, (PROBLEMS, _CONSTRAINTS), absent=np.inf)
        noise = reader.array("noise", noise, (PROBLEMS, _CONSTRAINTS))
        dtype, batch = reader.dtype, _batch_shape(name, matrix, mean, rows, lower, upper, noise)
        (m, d), rank = rows.shape[-2:], len(batch)

        arrays.check_fits("mean", mean, dtype)
        arrays.check_fits("constraints", rows, dtype)
        arrays.check_fits("noise", noise, dtype, keep_small=True)
        arrays.check_bounds_stay_apart(lower, upper, dtype)
        if not low_rank:
            arrays.check_fits(name, matrix, dtype)

        # With every batch axis in place, the leaves stay aligned when `vmap` adds another.
        numbers = {
            "mean": arrays.broadcast(mean, (*batch, d), dtype),
            "constraints": arrays.with_rank(rows, rank + 2, dtype),
            "lower": arrays.broadcast(lower, (*batch, m), dtype),
            "upper": arrays.broadcast(upper, (*batch, m), dtype),
            "noise": arrays.with_rank(noise, rank + 1, dtype, m),
        } | ({} if low_rank else {name: arrays.with_rank(matrix, rank + 2, dtype)})
        fields: dict[str, Any] = dict(
            zip(numbers, arrays.on_device(*numbers.values()), strict=True)
        )
        if isinstance(matrix, LowRank):
            fields[name] = matrix._placed(rank, dtype)
        _fill(self, fields, reader.labels, _kinds.updated(noise, rows, dtype))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of problems."""
        others = self.mean, self.constraints, self.lower, self.upper, self.noise
        return _batch_shape(*one_matrix(self.cov, self.precision), *others)

    @property
    def event_shape(self) -> tuple[int]:
        """(d,), the shape of one draw."""
        return (self.constraints.shape[-1],)

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64: the dtype of the draws."""
        return self.mean.dtype

    def __repr__(self) -> str:
        try:
            parts = [
                f"batch_shape={self.batch_shape}",
                f"event_shape={self.event_shape}",
                f"dtype={self.dtype}",
                f"constraints={self.constraints.shape[-2]}",
            ]
        except (AttributeError, ValueError):  # `tree.map` can leave anything in the fields.
            parts = [f"{name}={reprlib.repr(getattr(self, name))}" for name in _FIELDS]
        return f"ConstrainedNormal({', '.join([*parts, *map(repr, explicit(self._labels))])})"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kinds": tuple(self._kinds)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_kinds": RowKinds(*state["_kinds"])})


def _fill(
    target: ConstrainedNormal, fields: dict[str, Any], labels: Labels, kinds: RowKinds
) -> ConstrainedNormal:
    vars(target).update({name: fields.get(name) for name in _FIELDS}, _labels=labels, _kinds=kinds)
    return target


jax.tree_util.register_pytree_with_keys(
    ConstrainedNormal,
    lambda target: (
        [(jax.tree_util.GetAttrKey(name), getattr(target, name)) for name in _FIELDS],
        (explicit(target._labels), target._kinds),
    ),
    lambda static, leaves: _fill(
        object.__new__(ConstrainedNormal), dict(zip(_FIELDS, leaves, strict=True)), *static
    ),
)


def _batch_shape(
    name: str, matrix: Any, mean: Any, rows: Any, lower: Any, upper: Any, noise: Any
) -> Shape:
    *prior, d = problem_shape(name, matrix.shape, {"mean": mean.shape}, {})
    only_factors = isinstance(matrix, LowRank) and matrix._kinds.noiseless == "all"
    if d > MAX_DENSE_DIMENSION and not only_factors:
        raise ValueError(
            f"{name} has dimension {d}, and the limit under constraints is {MAX_DENSE_DIMENSION}."
            " Pass cov=LowRank(0.0, factor), or split the problem into independent blocks."
        )
    if rows.ndim < 2 or rows.shape[-1] != d or rows.shape[-2] == 0:
        raise ValueError(
            f"constraints has shape {rows.shape}, but {name} is {d} x {d}. Give it the shape"
            f" (..., m, {d}) with m >= 1: a row for each constraint, even if there is only one."
        )
    m, batches = rows.shape[-2], {f"mean and {name}": tuple(prior), "constraints": rows.shape[:-2]}
    for key, shape in {"lower": lower.shape, "upper": upper.shape, "noise": noise.shape}.items():
        # A column vector would broadcast to m problems, which is never what was meant.
        if shape[-1:] not in ((), (m,), (1,)) or shape == (m, 1) != (1, 1):
            raise ValueError(
                f"{key} has shape {shape}, but constraints has {m} rows. Give {key} a last axis of"
                f" length {m}, or pass a scalar."
            )
        batches[key] = shape[:-1]
    return common_batch(batches)
