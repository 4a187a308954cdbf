"""Pathwise gradients of exact draws: one reverse-mode rule for every method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from truncax._gradients import mixture, single_site, two_block
from truncax._gradients.sums import Sums
from truncax._matrices.protocol import Structure
from truncax._methods import traced
from truncax._methods.choice import Strategy
from truncax._methods.engine import Outcome
from truncax._methods.protocol import Demand
from truncax._numerics.control import vary_together
from truncax._numerics.random import Keys
from truncax._runtime.batching import LaneOrder
from truncax._runtime.primitives import for_platform
from truncax._runtime.reverse_only import tangent_of
from truncax._targets.batch import flatten
from truncax._targets.standard import Standard

# By the kind of a structure.
_WAYS_BACK = {"regression": two_block.pull_back, "Student-t": mixture.pull_back}


class Options(NamedTuple):
    strategy: Strategy
    demand: Demand | None
    max_sweeps: int  # of the way back


def draw(
    keys: Keys, standard: Standard, centre: Array, structure: Structure, options: Options
) -> Outcome:
    """`traced.draw`, differentiable in the problems: once, and in reverse mode.

    The draws do not depend on `centre`, the untruncated mean. It gets a term of expectation zero.
    """
    # Varying the problems here leaves JAX to sum their gradients over a `shard_map`'s devices.
    return _draw(*vary_together((keys, standard, centre)), structure, options)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _draw(
    keys: Keys, standard: Standard, centre: Array, structure: Structure, options: Options
) -> Outcome:
    return traced.draw(keys, standard, structure, options.strategy, options.demand)


@_draw.defjvp
def _draw_jvp(
    options: Options, values: tuple[Keys, Standard, Array, Structure], tangents: Any
) -> tuple[Outcome, Any]:
    keys, standard, _, structure = values
    draws, moved = _draw(*values, options), tangents[1]
    moving = moved.couplings, moved.linear, moved.lower, moved.upper, tangents[2]
    transpose = functools.partial(_transpose, options.max_sweeps)
    by_z = tangent_of(draws.z, (keys, standard, draws.status), structure, moving, transpose)
    return draws, jax.tree.map(zero_from_primal, draws)._replace(z=by_z)


def _transpose(
    budget: int,
    cotangent: Array,
    z: Array,
    saved: tuple[Keys, Standard, Array],
    structure: Structure,
    shapes: list[tuple[int, ...]],
) -> list[Array]:
    keys, standard, status = saved
    if z.size == 0:
        return [jnp.zeros_like(z, shape=shape) for shape in shapes]
    # Each entry of a tangent needs a sum of its own, even where the values are shared.
    matrices = np.broadcast_shapes(standard.couplings.shape, shapes[0])
    every_shape = *shapes, *(leaf.shape for leaf in standard)
    batch = np.broadcast_shapes(*(shape[: status.ndim] for shape in every_shape))
    standard = standard._replace(
        couplings=jnp.broadcast_to(standard.couplings, matrices),
        status=jnp.broadcast_to(standard.status, batch),
    )
    order, problems = LaneOrder.of(keys, standard), flatten(standard, structure)
    trusted = (status == 0) & jnp.isfinite(cotangent).all(-1)
    incoming = jnp.where(trusted[..., None], cotangent, jnp.nan)
    lanes = jax.tree.map(order.flatten, (keys, z, incoming))
    two_block.check_differentiable(problems)
    run = functools.partial(_WAYS_BACK.get(structure.kind, single_site.pull_back), budget=budget)
    like = vary_together((Sums.like(problems), lanes))[0]
    by_matrix, *by_vectors = for_platform(run, like, problems, *lanes)
    totals = by_matrix.reshape(matrices), *(total.reshape(*batch, -1) for total in by_vectors)
    return [
        total.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)
        for total, shape in zip(totals, shapes, strict=True)
    ]
