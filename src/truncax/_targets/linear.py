"""The reductions of `ConstrainedNormal`, and of a `TruncatedNormal` with a `LowRank` covariance."""

import dataclasses
import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices import scaling
from truncax._matrices.factor import Noiseless, plus_diagonal, times
from truncax._runtime.status import Status
from truncax._targets.constrained_normal import ConstrainedNormal
from truncax._targets.faults import Faults, raise_if_seen, status_of
from truncax._targets.latent import GivenRows, Latent
from truncax._targets.lifts import FromCoefficients, FromRows, RowsGivenCoefficients
from truncax._targets.low_rank import LowRank
from truncax._targets.reduction import Lift, Reduction
from truncax._targets.row_kinds import RowKinds
from truncax._targets.standard import LARGEST_BLUR, Arguments, arguments_of, is_empty
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION, TruncatedNormal

Form = Literal["box", "factor"]

_FEW_ROWS = 512  # Up to here, rows without noise make a box if they can, since it has gradients.


def constrained(target: ConstrainedNormal, wanted: Form | None) -> Reduction:
    (m, p), kinds = (target.constraints.shape[-2], _coefficients(target)), target._kinds
    if isinstance(target.cov, LowRank) and kinds.noiseless != "none":
        # Rows that are independent need not be so under a singular prior.
        kinds = kinds._replace(independent=kinds.independent and target.cov._kinds.independent)
    reduction, status, faults = _constrained(target, _form(m, p, kinds, wanted))
    matrix = "precision" if target.cov is None else "cov"
    names = {"matrix": matrix, "factor": "constraints", "noise": "noise", "row": "constraint"}
    raise_if_seen(faults, status, dtype=target.dtype, **names)
    return reduction


def low_rank(target: TruncatedNormal, cov: LowRank, wanted: Form | None) -> Reduction:
    form = _form(cov.shape[-1], cov.factor.shape[-1], cov._kinds, wanted)
    reduction, status, faults = _low_rank(target, cov, form)
    names = {"matrix": "factor", "factor": "factor", "noise": "diagonal", "row": "coordinate"}
    raise_if_seen(faults, status, dtype=target.dtype, **names)
    return reduction if form == "factor" else Reduction(arguments_of(target))


def _form(rows: int, coefficients: int, kinds: RowKinds, wanted: Form | None) -> Form:
    """The wanted form, if it is possible. Factor methods need several rows a coefficient."""
    if not kinds.independent or rows > MAX_DENSE_DIMENSION:
        return "factor"
    most = max(2 * coefficients, 0 if kinds.noiseless == "none" else _FEW_ROWS)
    return wanted or ("box" if rows <= most else "factor")


def _coefficients(target: ConstrainedNormal) -> int:
    cov, (d,) = target.cov, target.event_shape
    if not isinstance(cov, LowRank):
        return d
    return cov.factor.shape[-1] + (0 if cov._kinds.noiseless == "all" else d)


@functools.partial(jax.jit, static_argnames="form")
@jax.default_matmul_precision("highest")
def _constrained(target: ConstrainedNormal, form: Form) -> tuple[Reduction, Array, Faults]:
    batch, rows = target.batch_shape, target.constraints
    mean, lower, upper = (_spread(v, batch) for v in (target.mean, target.lower, target.upper))
    root, faults = _prior_root(target)
    latent = Latent(times(rows, mean), _product(rows, root), target.noise, lower, upper)
    faults |= {"mean": ~jnp.isfinite(mean), "constraints": ~jnp.isfinite(rows).all(-1)}
    faults |= _row_faults(latent, target.noise)

    lift: Lift
    if form == "box":
        given, dependent = GivenRows.of(latent)
        status = status_of(faults := faults | {"dependent": dependent[..., None]}, batch)
        arguments = latent.as_box()
        lift = FromRows(FromCoefficients(status, mean, root), latent.centre, given)
    else:
        noiseless, size = target._kinds.noiseless, times(jnp.abs(rows), jnp.abs(mean))
        latent = latent if noiseless == "none" else _without_truisms(latent, size)
        status = status_of(faults := faults | _factor_faults(latent, noiseless, size), batch)
        arguments, lift = latent.as_factor(noiseless), FromCoefficients(status, mean, root)
    return Reduction(_spoiled(arguments, status), lift), status, faults


@functools.partial(jax.jit, static_argnames="form")
@jax.default_matmul_precision("highest")
def _low_rank(target: TruncatedNormal, cov: LowRank, form: Form) -> tuple[Reduction, Array, Faults]:
    batch, noiseless = target.batch_shape, cov._kinds.noiseless
    mean, lower, upper = (_spread(v, batch) for v in (target.mean, target.lower, target.upper))
    latent = Latent(mean, cov.factor, _deviation(cov.diagonal), lower, upper)
    faults = {"mean": ~jnp.isfinite(mean), "matrix": ~jnp.isfinite(cov.factor).all(-1)}
    faults |= _row_faults(latent, cov.diagonal)
    if form == "factor":
        faults |= _factor_faults(latent, noiseless, jnp.abs(mean))
    status = status_of(faults, batch)
    arguments = _spoiled(latent.as_factor(noiseless), status)
    return Reduction(arguments, RowsGivenCoefficients(status, latent)), status, faults


def _product(rows: Array, root: Array) -> Array:
    """A row that a singular prior determines is zero, and its rounding must not be scaled up."""
    factor, size = rows @ root, (jnp.abs(rows) @ jnp.abs(root)).max(-1, keepdims=True)
    vanishes = jnp.abs(factor).max(-1, keepdims=True) < _rounding(rows) * size
    return factor - lax.stop_gradient(jnp.where(vanishes, factor, 0))


def _without_truisms(latent: Latent, size: Array) -> Latent:
    """A constant row loses the bounds that it meets to rounding. `size` is that of its terms."""
    centre, factor, noise, lower, upper = latent
    slack = _rounding(factor) * size
    constant = (noise == 0) & (factor == 0).all(-1)
    met = constant & (lower - slack <= centre) & (centre <= upper + slack)
    return latent._replace(
        lower=jnp.where(met, -jnp.inf, lower), upper=jnp.where(met, jnp.inf, upper)
    )


def _rounding(rows: Array) -> float:
    """Of a product with these rows, as a share of its terms."""
    return 16 * rows.shape[-1] ** 0.5 * float(jnp.finfo(rows.dtype).eps)


def _prior_root(target: ConstrainedNormal) -> tuple[Array, Faults]:
    if isinstance(cov := target.cov, LowRank):
        factor, diagonal = cov.factor, cov.diagonal
        finite = jnp.isfinite(factor).all(-1) & jnp.isfinite(diagonal)
        faults = {"matrix": ~finite, "indefinite": diagonal < 0}
        if cov._kinds.noiseless == "all":
            return factor, faults | {"singular": diagonal > 0}
        own = plus_diagonal(jnp.zeros(cov.shape, factor.dtype), _deviation(diagonal))
        return jnp.concatenate([_spread(factor, cov.shape[:-2], 2), own], -1), faults

    root = scaling.root_of(target.precision if cov is None else cov, cov is not None)  # type: ignore[arg-type]
    codes = {
        "matrix": Status.NOT_FINITE,
        "asymmetric": Status.ASYMMETRIC,
        "indefinite": Status.NOT_POSITIVE_DEFINITE,
    }
    faults = {name: (root.status == code.value)[..., None] for name, code in codes.items()}
    # Any root of a covariance is accurate, but that of a precision is an inverse.
    unusable = root.singular if cov is None else ~jnp.isfinite(root.factor).all((-2, -1))
    return root.factor, faults | {"singular": unusable[..., None]}


def _row_faults(latent: Latent, noise: Array) -> Faults:
    return {
        "noise": ~jnp.isfinite(noise),
        "negative": noise < 0,
        "bounds": jnp.isnan(latent.lower) | jnp.isnan(latent.upper),
        "crossed": is_empty(latent.lower, latent.upper),
    }


def _factor_faults(latent: Latent, noiseless: Noiseless, size: Array) -> Faults:
    """`size` is that of the terms in each row's centre."""
    latent = lax.stop_gradient(latent)
    centre, factor, noise, lower, upper = latent
    distance = jnp.maximum(jnp.maximum(lower - centre, centre - upper), 0)
    scale = jnp.minimum(jnp.where(lower < upper, upper - lower, jnp.inf), latent.unit(noiseless))
    faults = {"blurred": ~((size + distance) * jnp.finfo(size.dtype).eps < LARGEST_BLUR * scale)}
    if noiseless == "none":
        faults["silent"] = noise == 0
    weighted = factor / jnp.where(noise > 0, noise, jnp.inf)[..., None]
    posterior = scaling.root_of(plus_diagonal(weighted.mT @ weighted, 1.0), is_covariance=False)
    return faults | {"collinear": posterior.singular[..., None]}


def _spoiled(arguments: Arguments, status: Array) -> Arguments:
    """So that no method spends time on an invalid problem."""
    mean = jnp.where((status > 0)[..., None], jnp.nan, arguments.mean)
    return dataclasses.replace(arguments, mean=mean)


def _deviation(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _spread(array: Array, batch: tuple[int, ...], axes: int = 1) -> Array:
    return jnp.broadcast_to(array, batch + array.shape[-axes:])
