"""`log_mass` and `log_prob`: plain wrappers that check, around a compiled core."""

from typing import Any

import numpy as np
from jax import Array

from truncax._estimates import density
from truncax._estimates.points import Rule, checked_num_points
from truncax._runtime.status import USE_FLOAT64, SamplingError, Status
from truncax._targets import diagnosis
from truncax._targets.points import checked_points
from truncax._targets.standard import Arguments, arguments_of
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION, TruncatedNormal
from truncax._verbs.checks import checked_key

_REPLICATES = 16


def log_mass(key: Array, target: TruncatedNormal, *, num_points: int = 8192) -> tuple[Array, Array]:
    """An estimate of log P(lower ≤ Y ≤ upper) for Y ~ N(mean, cov), differentiable in the target.

    A pinned coordinate contributes its density, so this is the log-likelihood of censored data.

    Args:
        key: A JAX random key, typed or legacy.
        target: The problem, or a batch of them. A sparse precision is made dense.
        num_points: Quasi-random points for each problem: a power of two, at least 256.

    Returns:
        The estimate and its standard error, each of shape `target.batch_shape`. The errors of
        different problems are independent. Under a transformation such as `jit`, nothing can be
        raised: both are NaN for a problem that fails.

    Raises:
        ValueError: If the target is invalid, singular or of a dimension above 4096.
        SamplingError: If the estimate cannot be trusted.
    """
    arguments, rule = _dense_enough(target), Rule(_REPLICATES, checked_num_points(num_points))
    value, standard_error, checks = density.log_mass(checked_key(key), arguments, rule)
    _raise_unless_trusted(value, checks, arguments, rule)
    return value, standard_error


def log_prob(key: Array, target: TruncatedNormal, x: Any, *, num_points: int = 8192) -> Array:
    """The log density of the truncated law at x, differentiable in the target and in x.

    It is normalised by the estimate of `log_mass`, whose other arguments, standard error and
    failures it shares. With pinned coordinates it is the density of the others given them.

    Args:
        x: Points of shape (..., d), whose leading axes broadcast against `target.batch_shape`.

    Returns:
        An array of the broadcast shape, which is −inf where x is outside the box.
    """
    return _log_prob(checked_key(key), target, x, Rule(_REPLICATES, checked_num_points(num_points)))


def smooth_log_prob(target: TruncatedNormal, x: Any, num_points: int) -> Array:
    """`log_prob` on fixed points and in a fixed order, as Hamiltonian samplers need."""
    return _log_prob(None, target, x, Rule(1, num_points))


def _log_prob(key: Array | None, target: TruncatedNormal, x: Any, rule: Rule) -> Array:
    arguments = _dense_enough(target)
    value, checks = density.log_prob(key, arguments, checked_points(x, target), rule)
    _raise_unless_trusted(value, checks, arguments, rule)
    return value


def _dense_enough(target: TruncatedNormal) -> Arguments:
    if isinstance(target, TruncatedNormal) and target.event_shape[0] > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"target has dimension {target.event_shape[0]}, and the mass of its box needs a dense"
            f" matrix, of dimension at most {MAX_DENSE_DIMENSION}. Split it into smaller blocks."
        )
    return arguments_of(target)


def _raise_unless_trusted(
    value: Array, checks: density.Checks, arguments: Arguments, rule: Rule
) -> None:
    if not diagnosis.is_concrete(value, *checks):
        return
    checks = density.Checks(*map(np.asarray, checks))  # type: ignore[arg-type]
    if checks.passed.all():
        return
    singular = checks.singular & np.isin(checks.status, (Status.OK, Status.ILL_CONDITIONED))
    if singular.any() and not arguments.is_covariance:
        raise ValueError(
            f"The precision is singular in {value.dtype}{_where(singular)}, so there is no normal"
            " law to give the box a mass. Add a small multiple of the identity to it or, in"
            f" float32, {USE_FLOAT64}."
        )
    diagnosis.raise_for_input(checks.status, arguments)

    failed = ~checks.passed
    effective = checks.effective_points[failed][0]
    if not effective > 0:
        raise SamplingError(
            f"The mass of the box cannot be estimated{_where(failed)}: tilting found no saddle"
            " point, because the matrix is too nearly singular. Add a nugget to the model or, in"
            f" float32, {USE_FLOAT64}."
        )
    raise SamplingError(
        f"The mass of the box cannot be trusted{_where(failed)}: the weights are so uneven that"
        f" {rule.num_points} points count as {int(effective)}, and"
        f" {density.FEWEST_EFFECTIVE_POINTS} are needed. Raise num_points, or split the problem"
        " into smaller blocks."
    )


def _where(failed: Array) -> str:
    first = np.argwhere(failed)[0].tolist()
    return f" in problem {first} of the batch" if first else ""
