"""The paper's coefficient R_k(B)."""

import jax.numpy as jnp
from jax import Array

from truncax._methods.cftp import coupler
from truncax._methods.cftp.window import whole_box
from truncax._numerics import normal
from truncax._numerics.control import fori_loop
from truncax._runtime.compile import program
from truncax._targets.batch import flatten
from truncax._targets.gaussian import GaussianConditional
from truncax._targets.standard import Arguments
from truncax._targets.truncated_normal import TruncatedNormal
from truncax.paper import _targets


def coupling_probability(target: TruncatedNormal) -> Array:
    """R_k(B): the chance that one update sends coordinate k to the same point from every state.

    Args:
        target: The problem, or a batch of them, on a bounded box.

    Returns:
        An array of shape `target.batch_shape + (d,)`. Under a transformation it is NaN for an
        invalid problem.

    Raises:
        ValueError: If the target is invalid or its box is unbounded.
    """
    arguments = _targets.bounded_arguments(target)
    probability, status = _coupling_probability(arguments)
    _targets.raise_for_input(status, arguments)
    return probability


def _common_mass(law: GaussianConditional, low: Array, high: Array) -> Array:
    """R for normal means in [low, high], as a sum of two tails: 1 − gap would lose a tiny R."""
    shared = coupler.overlap(law, low, high, pinned=law.lower == law.upper)
    _, after_crossing = normal.tails(law.crossing(low, high), low, law.lower, law.upper)
    return jnp.where(shared.gap < 0.5, 1 - shared.gap, shared.before_crossing + after_crossing)


@program()
def _coupling_probability(arguments: Arguments) -> tuple[Array, Array]:
    standard, _ = _targets.standardise_whole_box(arguments)
    count = standard.status.size
    if count == 0:
        return standard.linear, standard.status
    field = flatten(standard, arguments.structure).field(jnp.arange(count, dtype=jnp.int32))
    box = whole_box(field, count)

    def one_block(block: Array, masses: Array) -> Array:
        law = field.conditional(block)
        return law.sites.write(masses, _common_mass(law, *law.parameter_range(box)))

    masses = fori_loop(field.blocks, one_block, box.centre).T.reshape(standard.linear.shape)
    return jnp.where(standard.status[..., None] == 0, masses, jnp.nan), standard.status
