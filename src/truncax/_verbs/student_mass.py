"""What `log_mass`, `log_prob` and `moments` need for a Student-t."""

import jax
import numpy as np

from truncax._estimates.student import StudentArguments
from truncax._runtime.status import Status
from truncax._targets import mixture
from truncax._targets.student_t import TruncatedStudentT


def arguments_of(target: TruncatedStudentT) -> StudentArguments:
    df, normal = mixture.parts_of(target)
    return StudentArguments(**vars(normal), df=df)


def raise_for_input(status: np.ndarray, arguments: StudentArguments) -> None:
    lacking = status == Status.NO_MOMENT
    mixture.raise_for_input(np.where(lacking, 0, status), arguments.df, arguments)
    if lacking.any():
        first = tuple(np.argwhere(lacking)[0].tolist())
        df, lower, upper = jax.device_get((arguments.df, arguments.lower, arguments.upper))
        closed = np.isfinite(upper[first] - lower[first]).sum()
        moment = "mean" if df[first] + closed <= 1 else "covariance"
        where = f" in problem {list(first)} of the batch" if first else ""
        raise ValueError(
            f"The {moment} does not exist{where}, where df is {df[first]} and the coordinates with"
            f" two bounds number {closed}. {Status.NO_MOMENT.message}"
        )
