"""What every way back returns."""

from typing import NamedTuple

from jax import Array

from truncax._targets.batch import Problems


class Sums(NamedTuple):
    """The cotangents of the problems."""

    couplings: Array
    linear: Array
    lower: Array
    upper: Array
    centre: Array  # of the untruncated mean, besides what it gets through `linear`

    @classmethod
    def like(cls, problems: Problems) -> "Sums":
        linear = problems.linear
        return cls(problems.couplings, linear, problems.lower, problems.upper, linear)
