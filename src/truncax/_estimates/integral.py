"""What every way of integrating a tile of boxes gives back. Problems come first."""

from typing import NamedTuple

from jax import Array


class Quality(NamedTuple):
    error: Array  # the standard error of the log
    effective_points: Array  # (Σw)²/Σw² of the weights w; infinite for quadrature
    misfit: Array  # of the sites


class Integral(NamedTuple):
    """Of the normal density f over the free coordinates. Only `log_value` has derivatives."""

    anchor: Array  # z°: a point in the bulk of the law
    log_value: Array  # log ∫ f(z)/f(z°) dz
    quality: Quality


class Moments(NamedTuple):
    """The moments of a truncated law, with the target's batch axes first.

    Attributes:
        mean: (..., d).
        cov: (..., d, d). The row and the column of a pinned coordinate are zero.
        mean_error: The standard error of each entry of `mean`.
        cov_error: The standard error of each entry of `cov`.
    """

    mean: Array
    cov: Array
    mean_error: Array
    cov_error: Array
