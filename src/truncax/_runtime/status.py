"""Why a draw failed, and what to do about it."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """The codes in `Info.status`. `Status(int(code)).message` gives the cause and the remedy."""

    OK = 0
    NOT_FINITE = 1
    CROSSED_BOUNDS = 2
    ASYMMETRIC = 3
    NOT_POSITIVE_DEFINITE = 4
    ILL_CONDITIONED = 5
    UNREPRESENTABLE = 6
    STALLED = 7
    NOT_COALESCED = 8
    SADDLE_NOT_FOUND = 9
    NOT_ACCEPTED = 10
    TOO_HARD = 11
    LOOSE_ENVELOPE = 12
    WEAKLY_DETERMINED = 13
    NO_ROOM = 14
    BAD_DF = 15
    LOW_ACCEPTANCE = 16
    NO_MOMENT = 17

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


class SamplingError(RuntimeError):
    """The problem is valid, but the method could not finish it within its budget."""


def is_bad_input(code: Any) -> Any:
    return (code > Status.OK.value) & (code <= Status.UNREPRESENTABLE.value)


def first_status(*checks: tuple[Array, Status | Array]) -> Array:
    """Elementwise, the status of the first check whose condition holds, or OK."""
    code = jnp.int32(Status.OK.value)
    for condition, status in reversed(checks):
        code = jnp.where(condition, status.value if isinstance(status, Status) else status, code)
    return code


USE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) and pass float64 arrays'

_MESSAGES = {
    Status.OK: "The draw is exact.",
    Status.NOT_FINITE: (
        "An argument holds NaN, or the mean or the matrix is infinite. Remove or fill those values;"
        " only bounds may be infinite."
    ),
    Status.CROSSED_BOUNDS: (
        "The box is empty. Give each coordinate lower <= upper, with lower < inf and upper > -inf."
    ),
    Status.ASYMMETRIC: (
        "The matrix is not symmetric, by more than rounding explains. Pass the full matrix, not a"
        " triangle or a Cholesky factor; if the difference is noise, pass (M + M.T) / 2."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "The matrix is not positive definite. Check how it was built: every variance must be"
        " positive and every eigenvalue too."
    ),
    Status.ILL_CONDITIONED: (
        "The matrix is singular, or too nearly so to count as positive definite in this dtype. Call"
        " prepare() on the concrete target: it sets it up in float64, or gives the remedies."
    ),
    Status.UNREPRESENTABLE: (
        "The dtype cannot represent the problem: a standard deviation is below the rounding of its"
        " coordinate, or the box is too many of them from the mean. Call prepare() on the concrete"
        " target: it sets it up in float64, or gives the remedies."
    ),
    Status.STALLED: (
        "The bounds on the chains shrink too slowly to coalesce within max_sweeps. Pass method=None"
        " to let truncax choose, or raise max_sweeps."
    ),
    Status.NOT_COALESCED: (
        "The chains did not coalesce within max_sweeps. Pass method=None to let truncax choose, or"
        " raise max_sweeps and keep the key; a new key, or dropping the draw, would bias the rest."
    ),
    Status.SADDLE_NOT_FOUND: (
        "Tilting found no saddle point that bounds its weights, or a proposal rose above its"
        " envelope: the matrix is too nearly singular. Pass method=None or method=CFTP()."
    ),
    Status.NOT_ACCEPTED: (
        "Tilting accepts too few proposals to finish within max_proposals. Pass method=None to let"
        " truncax choose, or raise max_proposals."
    ),
    Status.TOO_HARD: (
        "Every method is predicted to take too long: the matrix is too nearly singular for its size"
        " and its box. explain() gives the cost, and the method and budget with which to pay it."
    ),
    Status.LOOSE_ENVELOPE: (
        "The envelope accepts too few proposals to finish within max_proposals. Pass method=None to"
        " let truncax choose, or raise max_proposals."
    ),
    Status.WEAKLY_DETERMINED: (
        "No method can finish within its default budget: in some direction few rows lie near their"
        " bounds, as when the data are nearly separable or the noise is very small. Narrow the"
        " prior or drop the columns that separate the data."
    ),
    Status.NO_ROOM: (
        "Next to no proposal met all the constraints: together they leave an empty region, or too"
        " small a share of that which independent ones leave. Check that they can all hold, drop"
        " the redundant ones, and state an equality as one row with lower == upper."
    ),
    Status.BAD_DF: "The degrees of freedom must be at least 1.",
    Status.NO_MOMENT: (
        "Unless every coordinate has two bounds, df plus the number of those that do must exceed 1"
        " for a mean, and 2 for a covariance. Raise df, add bounds, or take quantiles of draws."
    ),
    Status.LOW_ACCEPTANCE: (
        "Tilting, the one method for a Student-t, accepts too few proposals: the matrix is too"
        " nearly singular for its size and its box. Add a nugget to it; or see explain() for the"
        " rate, and pass Tilting(max_proposals=...) to pay for it."
    ),
}
