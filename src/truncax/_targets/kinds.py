"""Every kind of target that the verbs accept, and its reduction."""

from truncax._targets import linear, mixture
from truncax._targets.constrained_normal import ConstrainedNormal
from truncax._targets.low_rank import LowRank
from truncax._targets.reduction import Reduction
from truncax._targets.standard import arguments_of
from truncax._targets.student_t import TruncatedStudentT
from truncax._targets.truncated_normal import TruncatedNormal

NormalTarget = TruncatedNormal | ConstrainedNormal
Target = NormalTarget | TruncatedStudentT


def checked_target(target: Target) -> Target:
    if not isinstance(target, Target):
        raise TypeError(
            "target must be a truncax.TruncatedNormal, ConstrainedNormal or TruncatedStudentT,"
            f" not {type(target).__name__}."
        )
    return target


def reduced(target: Target, form: linear.Form | None = None) -> Reduction:
    """In the given form, if the target has it.

    A reduction that can see that a concrete target is invalid raises, in the target's terms.
    """
    if isinstance(target := checked_target(target), ConstrainedNormal):
        return linear.constrained(target, form)
    if isinstance(target, TruncatedStudentT):
        return mixture.reduced(target)
    if isinstance(target.cov, LowRank):
        return linear.low_rank(target, target.cov, form)
    return Reduction(arguments_of(target))
