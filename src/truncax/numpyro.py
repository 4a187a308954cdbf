"""The box-truncated multivariate normal as a NumPyro distribution."""

import copy
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import vmap_over
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'truncax.numpyro needs the extra "numpyro". In a clone of truncax, run'
        ' pip install ".[numpyro]".',
        name=error.name,
    ) from error

from truncax._estimates.lattice import checked_num_points
from truncax._methods.options import Option, strategy_for
from truncax._numpyro_box import Box
from truncax._targets import arrays
from truncax._targets.diagnosis import is_concrete
from truncax._targets.labels import Labelled, Labels, explicit
from truncax._targets.points import checked_points
from truncax._targets.reader import Reader, holds_pandas
from truncax._targets.shapes import Shape, problem_shape
from truncax._targets.sparse_precision import SparsePrecision
from truncax._targets.standard import is_empty
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.mass import smooth_log_prob, smooth_moments
from truncax._verbs.sample import sample

__all__ = ["TruncatedMultivariateNormal"]


class TruncatedMultivariateNormal(Labelled, Distribution):
    """`MultivariateNormal` given that low ≤ x ≤ high, with exact, reparametrised draws.

    `log_prob` is normalised on fixed quasi-random points, so it is deterministic and smooth in the
    parameters. Where that cannot be trusted it raises, or is NaN under a transformation.
    pandas arguments and values are aligned by label, as in `truncax.TruncatedNormal`.

    Args:
        loc: The mean before truncation: (..., d), or a scalar.
        covariance_matrix: The covariance before truncation: (..., d, d).
        precision_matrix: Its inverse, instead.
        scale_tril: Its lower Cholesky factor, instead.
        low: Lower bounds: (..., d), or a scalar. None or −inf is no bound.
        high: Upper bounds, likewise. Where low == high the coordinate is conditioned on.
        method: How to draw, as in `truncax.sample`.
        num_points: Points for the normalising constant and the moments. None suits the dimension.
        validate_args: Whether to check concrete parameters on construction.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.positive_definite,
        "precision_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
        "low": constraints.dependent(is_discrete=False, event_dim=1),
        "high": constraints.dependent(is_discrete=False, event_dim=1),
    }
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)
    pytree_data_fields = ("loc", "_matrix", "low", "high")
    pytree_aux_fields = ("_matrix_name", "_method", "_num_points", "_labels")

    def __init__(
        self,
        loc: Any = 0.0,
        covariance_matrix: Any = None,
        precision_matrix: Any = None,
        scale_tril: Any = None,
        *,
        low: Any = None,
        high: Any = None,
        method: Option = None,
        num_points: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._matrix_name, matrix = _one_dense_matrix(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        strategy_for(method)  # Fails now, not at the first draw.
        self._method, self._num_points = method, checked_num_points(num_points)
        # The rules for shapes and dtypes are the same for all three kinds of matrix.
        try:
            given = TruncatedNormal(loc, matrix, lower=low, upper=high)
        except (TypeError, ValueError) as error:
            error.add_note(f"Here mean, cov, lower, upper are loc, {self._matrix_name}, low, high.")
            raise
        self.loc, self.low, self.high = given.mean, given.lower, given.upper
        self._matrix, self._labels = jnp.asarray(given.cov), explicit(given._labels)
        if self._matrix_name == "scale_tril" and holds_pandas(matrix):
            self._matrix = jnp.asarray(_aligned_factor(matrix, self._labels), given.dtype)
        super().__init__(given.batch_shape, given.event_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls,
        loc: Shape = (),
        covariance_matrix: Shape | None = None,
        precision_matrix: Shape | None = None,
        scale_tril: Shape | None = None,
        *,
        low: Shape | None = None,
        high: Shape | None = None,
    ) -> tuple[Shape, Shape]:
        """The batch shape and the event shape that arguments of these shapes would give."""
        name, matrix = _one_dense_matrix(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        shape = problem_shape(name, matrix, {"loc": loc}, {"low": low or (), "high": high or ()})
        return shape[:-1], shape[-1:]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return sample(key, self._target(), sample_shape, method=self._method)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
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
        return smooth_moments(self._target(), self._num_points).mean

    @property
    def variance(self) -> Array:
        return jnp.diagonal(smooth_moments(self._target(), self._num_points).cov, 0, -2, -1)

    @property
    def covariance_matrix(self) -> Array:
        if self._matrix_name == "scale_tril":
            factor = jnp.tril(self._matrix)
            return jnp.matmul(factor, factor.mT, precision="highest")
        given = self._matrix_name == "covariance_matrix"
        return self._matrix if given else jnp.linalg.inv(self._matrix)

    @property
    def precision_matrix(self) -> Array:
        given = self._matrix_name == "precision_matrix"
        return self._matrix if given else jnp.linalg.inv(self.covariance_matrix)

    @property
    def scale_tril(self) -> Array:
        given = self._matrix_name == "scale_tril"
        return self._matrix if given else jnp.linalg.cholesky(self.covariance_matrix)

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

    def _target(self) -> TruncatedNormal:
        bounds, labels = {"lower": self.low, "upper": self.high}, self._labels
        if self._matrix_name == "precision_matrix":
            return TruncatedNormal(self.loc, precision=self._matrix, **bounds, _labels=labels)
        return TruncatedNormal(self.loc, self.covariance_matrix, **bounds, _labels=labels)


@vmap_over.register(TruncatedMultivariateNormal)
def _vmap_over(
    distribution: TruncatedMultivariateNormal,
    loc: Any = None,
    covariance_matrix: Any = None,
    precision_matrix: Any = None,
    scale_tril: Any = None,
    low: Any = None,
    high: Any = None,
) -> TruncatedMultivariateNormal:
    """One matrix is stored, and any of its three names gives its axis."""
    axes: Any = copy.copy(distribution)
    axes.loc, axes.low, axes.high = loc, low, high
    named = (covariance_matrix, precision_matrix, scale_tril)
    axes._matrix = next((axis for axis in named if axis is not None), None)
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
            " Pass a Cholesky factor, or pass covariance_matrix."
        )
    upper: Any = np.linalg.qr(np.asarray(factor, float).mT, mode="r")
    return upper.mT * np.sign(upper.diagonal(0, -1, -2))[..., None, :]


def _is_triangular(matrices: arrays.Numbers) -> np.ndarray | np.bool:
    return ~np.triu(matrices, 1).any((-1, -2))


def _one_dense_matrix(**matrices: Any) -> tuple[str, Any]:
    given = [name for name, matrix in matrices.items() if matrix is not None]
    if len(given) != 1:
        passed = " and ".join(given) or "none"
        raise ValueError(f"Pass exactly one of {', '.join(matrices)}; you passed {passed}.")
    name, matrix = given[0], matrices[given[0]]
    if scipy.sparse.issparse(matrix) or isinstance(matrix, SparsePrecision):
        raise TypeError(
            f"{name} must be dense, because log_prob is. Pass a dense array or, if you only need"
            " draws, call truncax.sample."
        )
    if arrays.is_scipy_covariance(matrix) and name != "covariance_matrix":
        raise TypeError(f"{name} cannot be a scipy.stats.Covariance. Pass it as covariance_matrix.")
    return name, matrix
