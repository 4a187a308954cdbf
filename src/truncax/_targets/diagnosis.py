"""Errors for concrete values: which argument, which coordinate, and the remedy."""

import jax
import numpy as np
from jax import Array

from truncax._runtime.status import SamplingError, Status, is_bad_input
from truncax._targets import remedies
from truncax._targets.standard import Arguments, is_empty


def is_concrete(*arrays: Array) -> bool:
    """Whether the values can be read here: not traced, and not held by another process."""
    return all(not isinstance(a, jax.core.Tracer) and a.is_fully_addressable for a in arrays)


def raise_for_input(status: Array | np.ndarray, arguments: Arguments) -> None:
    """Raise ValueError if a problem is invalid. `status` ends in the batch axes."""
    codes = np.asarray(status)
    invalid = np.asarray(is_bad_input(codes))
    if not invalid.any():
        return
    first = tuple(int(i) for i in np.argwhere(invalid)[0])
    problem = first[len(first) - (arguments.mean.ndim - 1) :]
    cause = Status(codes[first])
    where = f" in problem {list(problem)} of the batch" if problem else ""
    remedy = remedies.for_problem(cause, arguments, problem)
    raise ValueError(f"{_detail(cause, arguments, problem)}{where}. {remedy}")


def raise_for_failure(status: Array) -> None:
    """Raise SamplingError if a draw failed."""
    codes = np.asarray(status)
    if codes.any():
        cause = Status(codes[codes != Status.OK][0])
        raise SamplingError(f"{failures_in_words(codes, cause)} {cause.message}")


def failures_in_words(codes: np.ndarray, cause: int) -> str:
    return (
        f"{np.count_nonzero(codes)} of {codes.size} draws failed with status {Status(cause).name}."
    )


def _detail(cause: Status, arguments: Arguments, problem: tuple[int, ...]) -> str:
    name = "cov" if arguments.is_covariance else "precision"
    subject = "The covariance cov" if arguments.is_covariance else "The precision"
    vectors = {n: np.asarray(getattr(arguments, n))[problem] for n in ("mean", "lower", "upper")}
    lower, upper, dtype = vectors["lower"], vectors["upper"], vectors["mean"].dtype
    match cause:
        case Status.NOT_FINITE:
            for key, vector in vectors.items():
                bad = ~np.isfinite(vector) if key == "mean" else np.isnan(vector)
                if bad.any():
                    value = "NaN" if np.isnan(vector[bad.argmax()]) else "infinite"
                    return f"{key} is {value} at coordinate {bad.argmax()}"
            return f"{name} holds NaN or an infinite value"
        case Status.CROSSED_BOUNDS:
            k = int(is_empty(lower, upper).argmax())
            return f"The bounds cross at coordinate {k}, with lower={lower[k]} and upper={upper[k]}"
        case Status.ASYMMETRIC:
            return f"{subject} is not symmetric"
        case Status.NOT_POSITIVE_DEFINITE:
            return f"{subject.removesuffix(' cov')} is not positive definite, as given in {name}="
        case Status.ILL_CONDITIONED:
            return f"{subject} is singular, or nearly so, in {dtype}"
    return f"mean, {name} and the bounds are out of scale for {dtype}"
