"""The truncated Student-t, as users build it."""

import contextlib
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from truncax._targets import arrays
from truncax._targets.labels import PROBLEMS, Labelled, Labels, explicit
from truncax._targets.reader import Reader
from truncax._targets.shapes import common_batch, problem_shape
from truncax._targets.truncated_normal import TruncatedNormal

_FIELDS = ("df", "loc", "scale", "precision", "lower", "upper")
_OWN_TERMS = {"covariance cov": "scale", "covariance": "scale", "cov": "scale", "mean": "loc"}


@dataclass(frozen=True, init=False, eq=False)
class TruncatedStudentT(Labelled):
    """The law of x = loc + y·√(df/g) given that lower ≤ x ≤ upper, for y ~ N(0, scale), g ~ χ²(df).

    It is an immutable pytree, whose arguments broadcast and are aligned by label as those of
    `TruncatedNormal` are.

    Args:
        df: The degrees of freedom, at least 1: a scalar, or one for each problem of the batch.
        loc: The centre before truncation: (..., d), or a scalar.
        scale: The dense, positive definite matrix that SciPy calls `shape`: (..., d, d).
        precision: Its inverse, instead of `scale`.
        lower: Lower bounds: (..., d), or a scalar. None or −inf is no bound.
        upper: Upper bounds, likewise. Where lower == upper the coordinate is conditioned on.
    """

    df: Array
    loc: Array
    scale: Array | None
    precision: Array | None
    lower: Array
    upper: Array
    # A field, so that `dataclasses.replace` hands it on.
    _labels: Labels = ()

    def __init__(
        self,
        df: Any,
        loc: Any,
        scale: Any = None,
        *,
        precision: Any = None,
        lower: Any = None,
        upper: Any = None,
        _labels: Labels = (),
    ) -> None:
        with in_own_terms():
            normal = TruncatedNormal(
                loc, scale, precision=precision, lower=lower, upper=upper, _labels=_labels
            )
        name, matrix = ("precision", normal.precision) if scale is None else ("scale", normal.cov)
        if not isinstance(matrix, Array):
            raise TypeError(f"{name} must be dense for a Student-t. Pass it as a plain array.")
        reader = Reader(normal._labels)
        df = reader.array("df", df, (PROBLEMS,))
        batch = common_batch({"df": df.shape, "the other arguments": normal.batch_shape})

        # With every batch axis in place, the leaves stay aligned when `vmap` adds another.
        vectors = {"loc": normal.mean, "lower": normal.lower, "upper": normal.upper}
        fields = {
            key: arrays.broadcast(vector, batch + normal.event_shape, normal.dtype)
            for key, vector in vectors.items()
        }
        fields[name] = arrays.with_rank(matrix, len(batch) + 2, normal.dtype)
        (fields["df"],) = arrays.on_device(arrays.broadcast(df, batch, normal.dtype))
        _fill(self, fields, reader.labels)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of problems."""
        bounds = {"lower": self.lower.shape, "upper": self.upper.shape}
        shape = problem_shape("scale", self._matrix.shape, {"loc": self.loc.shape}, bounds)
        return common_batch({"df": self.df.shape, "the other arguments": shape[:-1]})

    @property
    def event_shape(self) -> tuple[int]:
        """(d,), the shape of one draw."""
        return (self._matrix.shape[-1],)

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64: the dtype of the draws."""
        return self.loc.dtype

    @property
    def _matrix(self) -> Any:
        return self.precision if self.scale is None else self.scale

    def __repr__(self) -> str:
        try:
            names = "batch_shape", "event_shape", "dtype"
            parts = [f"{name}={getattr(self, name)}" for name in names]
        except (AttributeError, ValueError):  # `tree.map` can leave anything in the fields.
            parts = [f"{name}={reprlib.repr(getattr(self, name))}" for name in _FIELDS]
        return f"TruncatedStudentT({', '.join([*parts, *map(repr, explicit(self._labels))])})"


@contextlib.contextmanager
def in_own_terms() -> Iterator[None]:
    """The checks are those of a normal target, whose arguments have other names."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError):
            # A word in quotes is a label of the user's.
            names = rf"(?<!['\"])\b({'|'.join(_OWN_TERMS)})\b"
            error.args = (re.sub(names, lambda name: _OWN_TERMS[name[0]], str(error)),)
        raise


def _fill(target: TruncatedStudentT, fields: dict[str, Any], labels: Labels) -> TruncatedStudentT:
    vars(target).update({name: fields.get(name) for name in _FIELDS}, _labels=labels)
    return target


jax.tree_util.register_pytree_with_keys(
    TruncatedStudentT,
    lambda target: (
        [(jax.tree_util.GetAttrKey(name), getattr(target, name)) for name in _FIELDS],
        explicit(target._labels),
    ),
    lambda labels, leaves: _fill(
        object.__new__(TruncatedStudentT), dict(zip(_FIELDS, leaves, strict=True)), labels
    ),
)
