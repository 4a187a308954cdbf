"""The box-truncated multivariate normal and Student-t as NumPyro distributions."""

from typing import Any, ClassVar

from jax import Array

try:
    from numpyro.distributions import constraints
    from numpyro.distributions.batch_util import vmap_over
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'truncax.numpyro needs the extra "numpyro". In a clone of truncax, run'
        ' pip install ".[numpyro]".',
        name=error.name,
    ) from error

from truncax._methods.options import Option
from truncax._numpyro_law import COMMON_CONSTRAINTS, TruncatedLaw, one_dense_matrix, with_axes
from truncax._targets.shapes import Shape, common_batch, problem_shape
from truncax._targets.student_t import TruncatedStudentT
from truncax._targets.truncated_normal import TruncatedNormal

__all__ = ["TruncatedMultivariateNormal", "TruncatedMultivariateStudentT"]


class TruncatedMultivariateNormal(TruncatedLaw):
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

    arg_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "covariance_matrix": constraints.positive_definite
    }
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)
    pytree_data_fields = ()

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
        self._matrix_name, matrix = one_dense_matrix(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        self._choose(method, num_points)
        with self._renaming("mean, cov"):
            given = TruncatedNormal(loc, matrix, lower=low, upper=high)
        self.loc = given.mean
        self._keep(given, given.cov, matrix, validate_args)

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
        name, matrix = one_dense_matrix(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        shape = problem_shape(name, matrix, {"loc": loc}, {"low": low or (), "high": high or ()})
        return shape[:-1], shape[-1:]

    @property
    def covariance_matrix(self) -> Array:
        """The covariance before truncation."""
        return self._square()

    def _target_of(self, matrix: Array | None, **others: Any) -> TruncatedNormal:
        return TruncatedNormal(self.loc, matrix, **others)


class TruncatedMultivariateStudentT(TruncatedLaw):
    """`MultivariateStudentT` given that low ≤ x ≤ high, with exact, reparametrised draws.

    What is not listed is as in `TruncatedMultivariateNormal`. A `mean` or a `variance` that does
    not exist raises, or is NaN under a transformation.

    Args:
        df: The degrees of freedom, at least 1: a scalar, or one for each problem of the batch.
        loc: The centre before truncation: (..., d), or a scalar.
        scale_tril: The lower Cholesky factor of the scale matrix: (..., d, d).
        scale_matrix: That matrix itself, instead. It is not the covariance.
        precision_matrix: Its inverse, instead.
        method: None or `truncax.Tilting(...)`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "df": constraints.greater_than_eq(1),
        "scale_matrix": constraints.positive_definite,
    }
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)
    pytree_data_fields = ("df",)

    def __init__(
        self,
        df: Any,
        loc: Any = 0.0,
        scale_tril: Any = None,
        *,
        scale_matrix: Any = None,
        precision_matrix: Any = None,
        low: Any = None,
        high: Any = None,
        method: Option = None,
        num_points: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._matrix_name, matrix = one_dense_matrix(
            scale_matrix=scale_matrix, precision_matrix=precision_matrix, scale_tril=scale_tril
        )
        self._choose(method, num_points, "Student-t")
        with self._renaming("loc, scale"):
            given = TruncatedStudentT(df, loc, matrix, lower=low, upper=high)
        self.df, self.loc = given.df, given.loc
        self._keep(given, given.scale, matrix, validate_args)

    @classmethod
    def infer_shapes(
        cls,
        df: Shape,
        loc: Shape = (),
        scale_tril: Shape | None = None,
        *,
        scale_matrix: Shape | None = None,
        precision_matrix: Shape | None = None,
        low: Shape | None = None,
        high: Shape | None = None,
    ) -> tuple[Shape, Shape]:
        """The batch shape and the event shape that arguments of these shapes would give."""
        name, matrix = one_dense_matrix(
            scale_matrix=scale_matrix, precision_matrix=precision_matrix, scale_tril=scale_tril
        )
        shape = problem_shape(name, matrix, {"loc": loc}, {"low": low or (), "high": high or ()})
        return common_batch({"df": df, "the other arguments": shape[:-1]}), shape[-1:]

    @property
    def scale_matrix(self) -> Array:
        return self._square()

    def get_args(self) -> dict[str, Any]:
        return {"df": self.df} | super().get_args()

    def _target_of(self, matrix: Array | None, **others: Any) -> TruncatedStudentT:
        return TruncatedStudentT(self.df, self.loc, matrix, **others)


@vmap_over.register(TruncatedMultivariateNormal)
def _vmap_over_normal(
    law: TruncatedMultivariateNormal,
    loc: Any = None,
    covariance_matrix: Any = None,
    precision_matrix: Any = None,
    scale_tril: Any = None,
    low: Any = None,
    high: Any = None,
) -> TruncatedMultivariateNormal:
    of_matrix = covariance_matrix, precision_matrix, scale_tril
    return with_axes(law, of_matrix, loc=loc, low=low, high=high)


@vmap_over.register(TruncatedMultivariateStudentT)
def _vmap_over_student(
    law: TruncatedMultivariateStudentT,
    df: Any = None,
    loc: Any = None,
    scale_tril: Any = None,
    scale_matrix: Any = None,
    precision_matrix: Any = None,
    low: Any = None,
    high: Any = None,
) -> TruncatedMultivariateStudentT:
    of_matrix = scale_matrix, precision_matrix, scale_tril
    return with_axes(law, of_matrix, df=df, loc=loc, low=low, high=high)
