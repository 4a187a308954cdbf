"""A covariance or precision, checked and scaled to the unit-diagonal precision P = I − A."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from truncax._numerics.control import when
from truncax._numerics.linalg import cholesky
from truncax._runtime.status import Status, first_status

# By the number of bits in a float, as a share of the geometric mean of the two diagonal entries.
ROUNDING_ASYMMETRY = {32: 3e-4, 64: 1e-5}
# A matrix counts as singular once rounding could move the variance of a coordinate by the first
# share, or that of any direction by the second.
LARGEST_ERROR, LARGEST_JOINT_ERROR = 1e-3, 5e-3


class Scaled(NamedTuple):
    """Batch axes first."""

    couplings: Array  # A: (..., d, d), or (..., entries) if sparse
    scale: Array  # √Q_kk
    variance: Array  # at least (P⁻¹)_kk; infinite if P may be singular
    status: Array


def from_covariance(cov: Array) -> Scaled:
    correlation, deviation, status = _unit_diagonal(cov)
    inverse, status = _invert(correlation, status)
    variance = _diagonal(inverse)
    root = jnp.sqrt(variance)
    both_roots = root[..., None] * root[..., None, :]
    singular = is_singular(correlation * both_roots)
    status = first_status((status > 0, status), (singular, Status.ILL_CONDITIONED))
    couplings = _off_diagonal(-inverse / both_roots)
    return Scaled(couplings, root / deviation, variance, status)


def from_precision(precision: Array) -> Scaled:
    unit, scale, status = _unit_diagonal(precision)
    inverse, status = _invert(lax.stop_gradient(unit), status)
    variance = jnp.where(is_singular(inverse)[..., None], jnp.inf, _diagonal(inverse))
    return Scaled(_off_diagonal(-unit), scale, variance, status)


class Root(NamedTuple):
    """Of a covariance."""

    factor: Array  # times its transpose, the covariance
    inverse: Array  # of the factor
    status: Array
    singular: Array


def root_of(matrix: Array, is_covariance: bool) -> Root:
    """From the covariance or its inverse."""
    unit, scale, status = _unit_diagonal(matrix)
    inverse, status = _invert(lax.stop_gradient(unit), status)
    lower = cholesky(unit)
    direct, inverted = scale[..., None] * lower.factor, lower.inverse / scale[..., None, :]
    pair = (direct, inverted) if is_covariance else (inverted.mT, direct.mT)
    return Root(*pair, status, is_singular(inverse))


def _unit_diagonal(matrix: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(_diagonal(matrix))
    unit = matrix / root[..., None] / root[..., None, :]
    return (unit + unit.mT) / 2, root, entry_status(matrix, root, unit, unit.mT, axes=(-2, -1))


def entry_status(
    entries: Array, root: Array, unit: Array, mirrored: Array, axes: tuple[int, ...]
) -> Array:
    tolerance = ROUNDING_ASYMMETRY[jnp.finfo(entries.dtype).bits]
    asymmetry = jnp.abs(unit - mirrored) / jnp.maximum(jnp.abs(unit), 1)
    return first_status(
        (~jnp.isfinite(entries).all(axes), Status.NOT_FINITE),
        (~(root > 0).all(-1), Status.NOT_POSITIVE_DEFINITE),
        ((asymmetry > tolerance).any(axes), Status.ASYMMETRIC),
        (~(jnp.abs(unit) <= 1 + tolerance).all(axes), Status.NOT_POSITIVE_DEFINITE),
    )


def _invert(unit: Array, status: Array) -> tuple[Array, Array]:
    """The inverse, which is NaN if the matrix is not positive definite to rounding."""
    d = unit.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(d, dtype=unit.dtype), unit.shape)
    factor, inverse_factor = cholesky(unit)

    def beyond_rounding() -> Array:
        shifted = lax.stop_gradient(unit) + 4 * d * jnp.finfo(unit.dtype).eps * identity
        return ~jnp.isfinite(_diagonal(cholesky(shifted).factor)).all(-1)

    failed = ~jnp.isfinite(_diagonal(factor)).all(-1)
    indefinite = when(failed.any(), beyond_rounding, failed)
    status = first_status((status > 0, status), (indefinite, Status.NOT_POSITIVE_DEFINITE))
    return inverse_factor.mT @ inverse_factor, status


def is_singular(unit_inverse: Array) -> Array:
    """From P⁻¹. Rounding errors can line up along a direction that many coordinates share."""
    errors = lax.stop_gradient(unit_inverse) * jnp.finfo(unit_inverse.dtype).eps
    jointly = jnp.linalg.norm(errors, axis=(-2, -1)) < LARGEST_JOINT_ERROR
    return ~(jointly & (_diagonal(errors) < LARGEST_ERROR).all(-1))


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _off_diagonal(matrix: Array) -> Array:
    on_diagonal = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    return jnp.where(on_diagonal, 0, matrix)
