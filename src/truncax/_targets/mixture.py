"""A Student-t as a scale mixture of normals, in the standard form of `Mixture`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from truncax._matrices.dense import Dense
from truncax._matrices.mixture import Mixture
from truncax._numerics.random import Keys
from truncax._runtime.status import USE_FLOAT64, Status, first_status
from truncax._targets import diagnosis
from truncax._targets.reduction import Reduction
from truncax._targets.standard import Arguments, Frame, restore, scaled_matrix, standardise
from truncax._targets.student_t import TruncatedStudentT, in_own_terms


class _WayBack(NamedTuple):
    status: Array
    frame: Frame
    lower: Array
    upper: Array

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    def draws(self, keys: Keys, y: Array) -> Array:
        return restore(y[..., :-1], self.frame, self.lower, self.upper)


def reduced(target: TruncatedStudentT) -> Reduction:
    df, normal = parts_of(target)
    arguments, way_back = _standardised(df, normal)
    if diagnosis.is_concrete(way_back.status, *jax.tree.leaves(target)):
        with jax.transfer_guard("allow"):
            raise_for_input(np.asarray(way_back.status), df, normal)
    return Reduction(arguments, way_back)


def parts_of(target: TruncatedStudentT) -> tuple[Array, Arguments]:
    """The degrees of freedom, and the normal target with the same other arguments."""
    batch, matrix = target.batch_shape, target._matrix
    loc, lower, upper = (
        jnp.broadcast_to(vector, batch + target.event_shape)
        for vector in (target.loc, target.lower, target.upper)
    )
    matrix = jnp.expand_dims(matrix, range(len(batch) + 2 - matrix.ndim))
    normal = Arguments(loc, matrix, lower, upper, Dense(), target.scale is not None)
    return jnp.broadcast_to(target.df, batch), normal


def usable(df: Array) -> Array:
    """From eps⁻³ to infinity, no law differs from another by as much as rounding."""
    return jnp.minimum(df, float(jnp.finfo(df.dtype).eps) ** -3)


def status_of(df: Array, of_normal: Array, singular: Array) -> Array:
    return first_status(
        (~(df >= 1), Status.BAD_DF), (of_normal > 0, of_normal), (singular, Status.ILL_CONDITIONED)
    )


def raise_for_input(status: np.ndarray, df: Array, normal: Arguments) -> None:
    """Raise ValueError for the first invalid problem."""
    if not status.any():
        return
    first = tuple(np.argwhere(status)[0].tolist())
    where = f" in problem {list(first)} of the batch" if first else ""
    if status[first] == Status.BAD_DF:
        raise ValueError(f"df is {np.asarray(df)[first]}{where}. {Status.BAD_DF.message}")
    if status[first] == Status.ILL_CONDITIONED:
        name = "scale" if normal.is_covariance else "precision"
        or_float64 = f", or {USE_FLOAT64}" if df.dtype == np.float32 else ""
        raise ValueError(
            f"{name} is singular, or nearly so, in {df.dtype}{where}. Add a small multiple of the"
            f" identity to it{or_float64}."
        )
    with in_own_terms():
        diagnosis.raise_for_input(status, normal)


@jax.jit
@jax.default_matmul_precision("highest")
def _standardised(df: Array, normal: Arguments) -> tuple[Arguments, _WayBack]:
    # XLA would evaluate whatever is constant itself, element by element.
    df, normal = lax.optimization_barrier((df, normal))
    standard, frame = standardise(normal)
    variance = scaled_matrix(lax.stop_gradient(normal)).variance

    # The chance beyond a cut falls no faster than 1/cut, so it is as far out as squares allow.
    limits, pinned = jnp.finfo(df.dtype), normal.lower == normal.upper
    cut = math.sqrt(limits.max) / 2**16
    distance = jnp.sqrt(jnp.abs((frame.mean * standard.linear).sum(-1)))
    beyond_cut = (1 + distance) * jnp.sqrt(variance).max(-1) / cut
    status = status_of(df, standard.status, jnp.isinf(variance).any(-1))
    status = first_status((status > 0, status), (beyond_cut > limits.eps, Status.UNREPRESENTABLE))

    def bound_in_z(bound: Array, limit: float) -> Array:
        kept = ~pinned & (jnp.abs(bound - frame.origin) * frame.scale < cut)
        inside = (jnp.where(kept, bound, frame.origin) - frame.origin) * frame.scale
        return jnp.where(kept | pinned, inside, limit)

    # NaN tells the methods to leave an invalid problem alone.
    df = jnp.where(status == 0, usable(df), jnp.nan)[..., None]
    arguments = Arguments(
        mean=jnp.concatenate([frame.mean, df], -1),
        matrix=standard.couplings,
        lower=jnp.concatenate([bound_in_z(normal.lower, -cut), jnp.zeros_like(df)], -1),
        upper=jnp.concatenate([bound_in_z(normal.upper, cut), jnp.full_like(df, cut)], -1),
        structure=Mixture(),
        is_covariance=False,
    )
    return arguments, _WayBack(status, frame, normal.lower, normal.upper)
