"""Masses, densities and moments of Student-t targets in the user's units, as in `density`."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from truncax._estimates import density, divisors, tiles
from truncax._estimates.batch import for_each
from truncax._estimates.box import Box, Units, box_of
from truncax._estimates.density import Checks, Normaliser
from truncax._estimates.integral import Moments, Quality
from truncax._estimates.lattice import Rule
from truncax._numerics import divisor
from truncax._numerics.random import Keys
from truncax._runtime.status import Status, first_status
from truncax._runtime.trees import pytree
from truncax._targets import mixture
from truncax._targets.standard import Arguments


@pytree
@dataclass(frozen=True)
class StudentArguments(Arguments):
    df: Array


def log_mass(keys: Keys, arguments: StudentArguments, rule: Rule) -> tuple[Array, Array, Checks]:
    proper, massless = density.without_endless_intervals(arguments)
    df, box, units, status = _box_of(proper)
    value, quality = _log_mass(keys, df, box, rule)
    checks = Checks.of(status, box, quality, rule)
    return *density.mass_in_x(value, quality, massless, box, units, checks), checks


def normaliser(keys: Keys, arguments: StudentArguments, rule: Rule) -> Normaliser:
    df, box, _, status = _box_of(arguments)
    return _normaliser(keys, df, box, status, rule)


def _normaliser(keys: Keys, df: Array, box: Box, status: Array, rule: Rule) -> Normaliser:
    log_mass, quality = _log_mass(keys, df, box, rule)
    at_centre = divisor.log_height(df, box.dimension) + box.matrix.half_log_determinant
    return Normaliser(box.centre, log_mass - at_centre, Checks.of(status, box, quality, rule))


def log_prob(
    keys: Keys, arguments: StudentArguments, x: Array, rule: Rule, known: Normaliser | None
) -> tuple[Array, Checks]:
    df, box, units, status = _box_of(arguments)
    centre, log_value, checks = known or _normaliser(keys, df, box, status, rule)
    z, impossible = density.in_z(x, arguments, units)
    energy, d = box.matrix.energy(z - jnp.broadcast_to(centre, z.shape)), box.dimension
    at_centre = jnp.where(box.free, jnp.log(units.scale), 0).sum(-1) - log_value
    df, at_centre = (jnp.broadcast_to(own, energy.shape) for own in (df, at_centre))
    value = at_centre - (df + d) / 2 * jnp.log1p(energy / df)
    return checks.applied_to(jnp.where(impossible, -jnp.inf, value)), checks


def _moments(
    keys: Keys, arguments: StudentArguments, rule: Rule, order: int
) -> tuple[Moments, Checks]:
    df, box, units, status = _box_of(arguments)
    exists = divisors.has_moments(df, box, order)
    status = first_status((status > 0, status), (~exists, Status.NO_MOMENT))
    one_tile = functools.partial(divisors.moments, rule=rule, order=order)
    rows = keys, jnp.where(exists, df, 3)
    quality, in_z = for_each(jax.checkpoint(one_tile, prevent_cse=False), rows, box)
    checks = Checks.of(status, box, quality, rule)
    return density.moments_in_x(in_z, box, units, checks), checks


# `mean` is for a law that may have no covariance. Its other fields have no meaning.
mean, moments = (functools.partial(_moments, order=order) for order in (1, 2))


def _log_mass(keys: Keys, df: Array, box: Box, rule: Rule) -> tuple[Array, Quality]:
    one_tile = tiles.differentiated_at_once(functools.partial(divisors.log_mass, rule=rule))
    return for_each(one_tile, (keys, df), box)


def _box_of(arguments: StudentArguments) -> tuple[Array, Box, Units, Array]:
    box, units, status = box_of(arguments)
    status = mixture.status_of(arguments.df, status, jnp.isinf(box.matrix.variance).any(-1))
    return mixture.usable(jnp.where(arguments.df >= 1, arguments.df, 1)), box, units, status
