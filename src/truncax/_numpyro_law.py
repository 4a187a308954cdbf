"""What the NumPyro distributions share: a location, one matrix in any of three forms, and a box."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpyro.distributions import Distribution, constraints

from truncax._estimates.lattice import checked_num_points
from truncax._methods.options import Option, strategy_for
from truncax._numpyro_box import Box
from truncax._targets import arrays
from truncax._targets.diagnosis import is_concrete
from truncax._targets.labels import Labelled, Labels, explicit
from truncax._targets.points import checked_points
from truncax._targets.reader import Reader, holds_pandas
from truncax._targets.sparse_precision import SparsePrecision
from truncax._targets.standard import is_empty
from truncax._verbs.mass import smooth_log_prob, smooth_moments
from truncax._verbs.sample import sample

COMMON_CONSTRAINTS = {
    "loc": constraints.real_vector,
    "precision_matrix": constraints.positive_definite,
    "scale_tril": constraints.lower_cholesky,
    "low": constraints.dependent(is_discrete=False, event_dim=1),
    "high": constraints.dependent(is_discrete=False, event_dim=1),
}


class TruncatedLaw(Labelled, Distribution):
    """A subclass reads its arguments as a target, and makes a target of its fields again."""

    pytree_data_fields: ClassVar[tuple[str, ...]] = ("loc", "_matrix", "low", "high")
    pytree_aux_fields = ("_matrix_name", "_method", "_num_points", "_labels")
    loc: Array
    _matrix_name: str

    def _target_of(self, matrix: Array | None, **others: Any) -> Any:
        raise NotImplementedError

    def _keep(self, given: Any, aligned: Any, matrix: Any, validate_args: bool | None) -> None:
        """`given` was built with `matrix`, whatever its form, and holds it as `aligned`."""
        self.low, self.high, self._labels = given.lower, given.upper, explicit(given._labels)
        if self._matrix_name == "scale_tril" and holds_pandas(matrix):
            aligned = _aligned_factor(matrix, self._labels)
        self._matrix = jnp.asarray(aligned, given.dtype)
        Distribution.__init__(
            self, given.batch_shape, given.event_shape, validate_args=validate_args
        )

    def _choose(self, method: Option, num_points: int | None, kind: str | None = None) -> None:
        strategy_for(method, kind)  # Fails now, not at the first draw.
        self._method, self._num_points = method, checked_num_points(num_points)

    @contextlib.contextmanager
    def _renaming(self, names: str) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            error.add_note(f"Here {names}, lower, upper are loc, {self._matrix_name}, low, high.")
            raise

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact, independent draws, of shape `sample_shape + batch_shape + event_shape`."""
        return sample(key, self._target(), sample_shape, method=self._method)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The normalised log density, which is −inf outside the box."""
        target = self._target()
        value = checked_points(value, target)
        log_density = smooth_log_prob(target, value, self._num_points)
        if self._validate_args:
            self._validate_sample(value)  # Warns of values outside the box.
        return log_density

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Box:
        return Box(self.low, self.high)

    @property
    def mean(self) -> Array:
        """The mean after truncation, estimated on fixed points."""
        return smooth_moments(self._target(), self._num_points, only_mean=True).mean

    @property
    def variance(self) -> Array:
        """The variance of each coordinate after truncation, estimated on fixed points."""
        return jnp.diagonal(smooth_moments(self._target(), self._num_points).cov, 0, -2, -1)

    @property
    def precision_matrix(self) -> Array:
        given = self._matrix_name == "precision_matrix"
        return self._matrix if given else jnp.linalg.inv(self._square())

    @property
    def scale_tril(self) -> Array:
        given = self._matrix_name == "scale_tril"
        return self._matrix if given else jnp.linalg.cholesky(self._square())

    def get_args(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("loc", self._matrix_name, "low", "high")}

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        with jax.ensure_compile_time_eval():
            invalid = is_empty(self.low, self.high) | jnp.isnan(self.low) | jnp.isnan(self.high)
            if is_concrete(invalid) and invalid.any():
                raise ValueError(
                    f"low and high cross or are NaN at index {jnp.argwhere(invalid)[0].tolist()}."
                    " Give each coordinate low <= high, with low < inf and high > -inf."
                )

    def _square(self) -> Array:
        if self._matrix_name == "scale_tril":
            factor = jnp.tril(self._matrix)
            return jnp.matmul(factor, factor.mT, precision="highest")
        inverse = self._matrix_name == "precision_matrix"
        return jnp.linalg.inv(self._matrix) if inverse else self._matrix

    def _target(self) -> Any:
        others = {"lower": self.low, "upper": self.high, "_labels": self._labels}
        if self._matrix_name == "precision_matrix":
            return self._target_of(None, precision=self._matrix, **others)
        return self._target_of(self._square(), **others)


def with_axes(law: TruncatedLaw, of_matrix: tuple[Any, ...], **others: Any) -> Any:
    """For `vmap_over`. One matrix is stored, and any of its three names gives its axis."""
    axes: Any = copy.copy(law)
    axes._matrix = next((axis for axis in of_matrix if axis is not None), None)
    axes.__dict__.update(others)
    return axes


def _aligned_factor(scale_tril: Any, labels: Labels) -> arrays.Numbers:
    """Reordered, a Cholesky factor is still a factor, but has to be made triangular again."""
    given = arrays.as_numbers("scale_tril", scale_tril)
    factor = Reader(labels).square("scale_tril", scale_tril)
    if np.array_equal(factor, given) or _is_triangular(factor).all():
        return factor
    if not (_is_triangular(given) | _is_triangular(factor)).all():
        raise ValueError(
            "scale_tril is not lower triangular, in its own order or in that of the coordinates."
            " Pass a Cholesky factor, or the matrix itself."
        )
    upper: Any = np.linalg.qr(np.asarray(factor, float).mT, mode="r")
    return upper.mT * np.sign(upper.diagonal(0, -1, -2))[..., None, :]


def _is_triangular(matrices: arrays.Numbers) -> np.ndarray | np.bool:
    return ~np.triu(matrices, 1).any((-1, -2))


def one_dense_matrix(**matrices: Any) -> tuple[str, Any]:
    """The first is the matrix itself, and the others are its inverse and its factor."""
    given = [name for name, matrix in matrices.items() if matrix is not None]
    if len(given) != 1:
        passed = " and ".join(given) or "none"
        raise ValueError(f"Pass exactly one of {', '.join(matrices)}; you passed {passed}.")
    name, matrix, square = given[0], matrices[given[0]], next(iter(matrices))
    if scipy.sparse.issparse(matrix) or isinstance(matrix, SparsePrecision):
        raise TypeError(
            f"{name} must be dense, because log_prob is. Pass a dense array or, if you only need"
            " draws, call truncax.sample."
        )
    if arrays.is_scipy_covariance(matrix) and name != square:
        raise TypeError(f"{name} cannot be a scipy.stats.Covariance. Pass it as {square}.")
    return name, matrix
