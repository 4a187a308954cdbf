"""What is integrated: z = (x − origin)·scale is N(centre, P⁻¹), with P = I − A, over a box."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices.dense import Dense
from truncax._numerics.linalg import cholesky
from truncax._targets.standard import Arguments, scaled_matrix, standardise


class Matrix(NamedTuple):
    couplings: Array  # A
    variance: Array  # (P⁻¹)_kk; infinite if P may be singular
    half_log_determinant: Array

    def precision_times(self, z: Array) -> Array:
        """P·z, where z may have more leading axes."""
        couplings = jnp.expand_dims(self.couplings, range(z.ndim - self.variance.ndim))
        return z - jnp.einsum("...ij,...j->...i", couplings, z)

    def energy(self, z: Array) -> Array:
        """zᵀPz."""
        return (z * self.precision_times(z)).sum(-1)


class Box(NamedTuple):
    """Batch axes first. Those of the matrix may be 1. A pinned coordinate is pinned at zero."""

    matrix: Matrix
    centre: Array
    lower: Array  # ∓`endless` where there is no bound
    upper: Array

    @property
    def free(self) -> Array:
        return self.lower < self.upper

    @property
    def dimension(self) -> int:
        return self.centre.shape[-1]


class Units(NamedTuple):
    origin: Array
    scale: Array


def endless(like: Array) -> float:
    """A bound that holds nothing back, and whose square is finite."""
    return math.sqrt(jnp.finfo(like.dtype).max) / 4


def box_of(arguments: Arguments) -> tuple[Box, Units, Array]:
    """The box, the way back to x, and the status of the input."""
    arguments = _densified(arguments)
    standard, frame = standardise(arguments)
    if arguments.mean.shape[-1] == 2:
        matrix, scale = _of_a_pair(arguments)
    else:
        matrix, scale = _of_any_size(arguments, standard.couplings), frame.scale
    variance = scaled_matrix(lax.stop_gradient(arguments)).variance
    matrix = matrix._replace(variance=jnp.where(jnp.isinf(variance), jnp.inf, matrix.variance))

    origin, scale = frame.origin, jnp.broadcast_to(scale, frame.origin.shape)
    pinned, limit = arguments.lower == arguments.upper, endless(origin)

    def bound_in_z(bound: Array, otherwise: float) -> Array:
        kept = ~pinned & (jnp.abs(bound - origin) * scale < limit)
        inside = (jnp.where(kept, bound, origin) - origin) * scale
        return jnp.where(kept | pinned, inside, otherwise)

    bounds = bound_in_z(arguments.lower, -limit), bound_in_z(arguments.upper, limit)
    box = Box(matrix, (arguments.mean - origin) * scale, *bounds)
    return box, Units(origin, scale), standard.status


def _of_any_size(arguments: Arguments, couplings: Array) -> Matrix:
    identity = jnp.broadcast_to(
        jnp.eye(couplings.shape[-1], dtype=couplings.dtype), couplings.shape
    )
    factor, inverse = cholesky(identity - couplings)
    half_log_determinant = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
    return Matrix(couplings, lax.stop_gradient(inverse**2).sum(-2), half_log_determinant)


def _of_a_pair(arguments: Arguments) -> tuple[Matrix, Array]:
    """In closed form, which keeps every digit of 1 − ρ²."""
    given = arguments.matrix
    root = jnp.sqrt(jnp.diagonal(given, axis1=-2, axis2=-1))
    entry = (given[..., 0, 1:] / 2 + given[..., 1, :1] / 2) / root[..., :1] / root[..., 1:]
    slack = (1 - entry) * (1 + entry)
    if arguments.is_covariance:
        correlation, scale = entry, 1 / (root * jnp.sqrt(slack))
    else:
        correlation, scale = -entry, root
    off_diagonal = jnp.broadcast_to(1 - jnp.eye(2, dtype=given.dtype), given.shape)
    variance = jnp.broadcast_to(1 / slack, root.shape)
    matrix = Matrix(correlation[..., None] * off_diagonal, variance, jnp.log(slack[..., 0]) / 2)
    return matrix, scale


def _densified(arguments: Arguments) -> Arguments:
    dense = arguments.structure.dense(arguments.matrix)
    return dataclasses.replace(arguments, matrix=dense, structure=Dense())
