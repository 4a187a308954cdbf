"""What would mend one concrete problem that was refused, from a look at its own numbers."""

import math

import numpy as np

from truncax._matrices.scaling import LARGEST_ERROR, LARGEST_JOINT_ERROR
from truncax._matrices.sparse import Sparse
from truncax._runtime.status import USE_FLOAT64, Status
from truncax._targets.standard import Arguments
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION

_CHECK = "Check how the matrix was built."
_WIDER = f" For more digits, {USE_FLOAT64}."
_ROUNDING = "If only rounding makes it singular, add {nugget}."
_BY_DESIGN = (
    "If it is singular by design, pass cov=LowRank(0.0, F), where cov = F @ F.T; or, if it is"
    " A @ S @ A.T for bounds on A @ x, use ConstrainedNormal(mean, S, constraints=A, ...)."
)


def for_problem(cause: Status, arguments: Arguments, problem: tuple[int, ...]) -> str:
    if cause not in (Status.NOT_POSITIVE_DEFINITE, Status.ILL_CONDITIONED, Status.UNREPRESENTABLE):
        return cause.message
    mean, lower, upper = (
        np.asarray(vector)[problem] for vector in (arguments.mean, arguments.lower, arguments.upper)
    )
    entries = np.asarray(arguments.matrix)
    # A shared matrix has batch axes of size 1.
    entries = entries[tuple(i % size for i, size in zip(problem, entries.shape, strict=False))]
    layout = arguments.structure.layout if isinstance(arguments.structure, Sparse) else None
    diagonal = entries[np.asarray(layout.diagonal)] if layout else entries.diagonal()
    diagonal = diagonal.astype(float)

    if cause == Status.UNREPRESENTABLE:
        if arguments.is_covariance:
            diagonal = np.linalg.inv(_unit(entries)).diagonal() / diagonal
        return _out_of_scale(mean, lower, upper, np.sqrt(diagonal))
    if (diagonal <= 0).any():
        return _bad_diagonal(diagonal, arguments.is_covariance)
    unbounded = (np.isinf(lower) | np.isinf(upper)).argmax()
    improper = (
        "The law may be improper. Bound every coordinate on both sides, starting with coordinate"
        f" {unbounded}, or add {{nugget}}."
    )
    if layout:
        return _sparse(improper, mean) if cause == Status.ILL_CONDITIONED else _CHECK
    if arguments.is_covariance:
        return _dense(entries, f"{_ROUNDING} {_BY_DESIGN}")
    return _dense(entries, improper if cause == Status.ILL_CONDITIONED else _ROUNDING)


def _unit(matrix: np.ndarray) -> np.ndarray:
    root = np.sqrt(matrix.diagonal().astype(float))
    return matrix / root[:, None] / root


def _bad_diagonal(diagonal: np.ndarray, is_covariance: bool) -> str:
    k = diagonal.argmin()
    fact = f"Entry [{k}, {k}] is {diagonal[k]:.3g}, and must be positive."
    if diagonal[k] < 0:
        return f"{fact} {_CHECK}"
    return f"{fact} Add a small nugget to it.{f' {_BY_DESIGN}' * is_covariance}"


def _dense(matrix: np.ndarray, remedy: str) -> str:
    values, eps = np.linalg.eigvalsh(_unit(matrix)), float(np.finfo(matrix.dtype).eps)
    least, largest = values[0], values[-1]
    fact = f"With its diagonal scaled to 1, the eigenvalues run from {least:.2g} to {largest:.2g}"
    if least < -(eps**0.5) * largest:
        return f"{fact}, which rounding does not explain. {_CHECK}"
    fact += f", a condition number of {largest / least:.2g}." if least > 0 else "."
    enough = 2 * eps * max(1 / LARGEST_ERROR, np.linalg.norm(values) / LARGEST_JOINT_ERROR)
    nugget = _nugget(enough - min(least, 0))
    return f"{fact}{_WIDER * (matrix.dtype == np.float32)} {remedy.format(nugget=nugget)}"


def _nugget(least: float) -> str:
    return f"a nugget of {10 ** math.ceil(math.log10(least)):.0e} times its diagonal"


def _sparse(remedy: str, mean: np.ndarray) -> str:
    return (
        remedy.format(nugget=_nugget(1e-4))
        + " A dense matrix, from .toarray(), may be closer to singular than a sparse one."
        * (len(mean) <= MAX_DENSE_DIMENSION)
        + _WIDER * (mean.dtype == np.float32)
    )


def _out_of_scale(mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> str:
    """`scale` is one over each coordinate's deviation given the others."""
    origin = np.clip(mean, lower, upper).astype(float)
    with np.errstate(over="ignore"):
        coarse = np.where(lower < upper, np.abs(origin) * scale * np.finfo(mean.dtype).eps, 0)
        distance = np.abs(mean - origin) * scale
    if coarse.max() >= 1:
        k = coarse.argmax()
        advice = (
            f"Coordinate {k} lies near {origin[k]:.3g}, where its deviation of {1 / scale[k]:.2g}"
            " is lost in rounding. Subtract that value from its mean and its bounds."
        )
    else:
        k = distance.argmax()
        advice = (
            f"The box is {distance[k]:.2g} deviations from the mean at coordinate {k}. Check that"
            " the arguments have the same units."
        )
    return advice + _WIDER * (mean.dtype == np.float32)
