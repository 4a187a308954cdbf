"""Every kind of target that the verbs accept, and its reduction."""

from truncax._targets.reduction import Reduction
from truncax._targets.standard import arguments_of
from truncax._targets.truncated_normal import TruncatedNormal

Target = TruncatedNormal


def checked_target(target: Target) -> Target:
    if not isinstance(target, Target):
        raise TypeError(f"target must be a truncax.TruncatedNormal, not {type(target).__name__}.")
    return target


def reduced(target: Target) -> Reduction:
    """A reduction that can see that a concrete target is invalid raises, in the target's terms."""
    return Reduction(arguments_of(checked_target(target)))
