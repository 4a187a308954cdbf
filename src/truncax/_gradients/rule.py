"""Pathwise gradients of exact draws: one reverse-mode rule for every method.

An exact draw is the end of a stationary Gibbs path, and the past of that path is a Gibbs chain run
from the draw with fresh uniforms. The cotangent travels the same way. At each site it passes
through the slopes of the quantile into the parameters and the other sites, and so fades.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from truncax._gradients import two_block
from truncax._matrices.protocol import Structure
from truncax._methods import traced
from truncax._methods.choice import Strategy
from truncax._methods.engine import Outcome
from truncax._methods.protocol import Demand
from truncax._numerics import normal
from truncax._numerics.control import fori_loop, vary_together, while_loop
from truncax._numerics.random import GRADIENT, Keys
from truncax._numerics.regimes import evaluate
from truncax._runtime import lanes as _lanes
from truncax._runtime.batching import LaneOrder
from truncax._runtime.primitives import for_platform
from truncax._runtime.reverse_only import tangent_of
from truncax._targets.batch import Problems, flatten
from truncax._targets.gaussian import GaussianField
from truncax._targets.standard import Standard

_NEGLIGIBLE = 1e-6  # as a share of an entry of the cotangent that came in
_WIDEST_RANGE = 1e-12  # Entries further below the largest than this are not waited for.


class _Sums(NamedTuple):
    couplings: Array
    linear: Array
    lower: Array
    upper: Array


class _Path(NamedTuple):
    z: Array
    incoming: Array  # the part of the draw's cotangent that has yet to enter
    by_mean: Array  # the cotangent of each site's conditional mean at its last visit
    by_lower: Array
    by_upper: Array


class Options(NamedTuple):
    strategy: Strategy
    demand: Demand | None
    max_sweeps: int  # of the way back


def draw(keys: Keys, standard: Standard, structure: Structure, options: Options) -> Outcome:
    """`traced.draw`, differentiable in the problems: once, and in reverse mode."""
    # Varying the problems here leaves JAX to sum their gradients over a `shard_map`'s devices.
    return _draw(*vary_together((keys, standard)), structure, options)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _draw(keys: Keys, standard: Standard, structure: Structure, options: Options) -> Outcome:
    return traced.draw(keys, standard, structure, options.strategy, options.demand)


@_draw.defjvp
def _draw_jvp(
    options: Options, values: tuple[Keys, Standard, Structure], tangents: Any
) -> tuple[Outcome, Any]:
    keys, standard, structure = values
    draws = _draw(keys, standard, structure, options)
    moving = [getattr(tangents[1], name) for name in _Sums._fields]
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
    incoming = jnp.where((status == 0)[..., None], cotangent, jnp.nan)
    lanes = jax.tree.map(order.flatten, (keys, z, incoming))
    two_block.check_differentiable(problems)
    tiles = two_block.all_tiles if structure.kind == "regression" else _all_tiles
    run = functools.partial(tiles, budget=budget)
    like = vary_together((_like(problems), lanes))[0]
    by_matrix, *by_vectors = for_platform(run, like, problems, *lanes)
    totals = by_matrix.reshape(matrices), *(total.reshape(*batch, -1) for total in by_vectors)
    return [
        total.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)
        for total, shape in zip(totals, shapes, strict=True)
    ]


def _like(problems: Problems) -> _Sums:
    return _Sums(problems.couplings, problems.linear, problems.lower, problems.upper)


@functools.partial(jax.jit, static_argnames="budget")
def _all_tiles(problems: Problems, keys: Keys, z: Array, incoming: Array, budget: int) -> _Sums:
    problems = problems._replace(structure=problems.structure.fitted())
    count = len(z)
    tile = min(count, problems.tile_size)

    def add(total: Array, index: Array, part: Array) -> Array:
        if len(total) == 1:
            return total + part.sum(-1)[None]
        return total.at[index].add(jnp.moveaxis(part, -1, 0))

    def one_tile(number: Array, sums: _Sums) -> _Sums:
        slots = number * tile + jnp.arange(tile, dtype=jnp.int32)
        lanes = jnp.minimum(slots, count - 1)
        index = lanes % problems.size
        # A problem whose gradient is NaN already is not worth another budget.
        wanted = (slots < count) & ~jnp.isnan(sums.linear[index, 0])
        seed = jnp.where(wanted[None], incoming[lanes].T, 0)
        tile_keys = Keys(keys.high[lanes], keys.low[lanes]).fold_in(GRADIENT)
        parts = _pull_back(problems.field(index), tile_keys, z[lanes].T, seed, budget)
        return _Sums(*map(add, sums, (problems.matrices(index), index, index, index), parts))

    return fori_loop(-(-count // tile), one_tile, _Sums(*map(jnp.zeros_like, _like(problems))))


def _pull_back(field: GaussianField, keys: Keys, z: Array, incoming: Array, budget: int) -> _Sums:
    """For a tile. A lane whose cotangent has not faded within the budget gets NaN."""
    negligible = _negligible(incoming)
    State = tuple[Array, _Path, _Sums]

    def remaining(path: _Path) -> Array:
        return jnp.abs(path.incoming + path.by_mean).max(0)

    def fading(state: State) -> Array:
        sweeps, path, _ = state
        return ((remaining(path) > 0) & jnp.isfinite(negligible)).any() & (sweeps < budget)

    def sweep(state: State) -> State:
        sweeps, before, sums = state
        after = _sweep(field, keys, sweeps, before)
        outer = field.coupling.sweep_outer(after.by_mean, before.z, after.z)
        parts = _Sums(outer, after.by_mean, after.by_lower, after.by_upper)
        # Each lane ends on its own, so that its gradient does not depend on the rest of its tile.
        rest = jnp.where((remaining(after) <= negligible)[None], 0, after.by_mean)
        return sweeps + 1, after._replace(by_mean=rest), jax.tree.map(jnp.add, sums, parts)

    zeros = jnp.zeros_like(z)
    start = _Path(z, incoming, zeros, zeros, zeros)
    nothing = _Sums(jnp.zeros_like(field.coupling.values), zeros, zeros, zeros)
    _, path, sums = while_loop(fading, sweep, (jnp.int32(0), start, nothing))
    faded = (jnp.isfinite(incoming) & (path.incoming + path.by_mean == 0)).all(0)

    def if_faded(part: Array) -> Array:
        shared = part.shape[-1] == 1
        trusted = faded.all(keepdims=True) if shared else faded
        return _lanes.select(trusted, part, jnp.full_like(part, jnp.nan))

    return jax.tree.map(if_faded, sums)


def _negligible(incoming: Array) -> Array:
    """For each lane. The smallest entry sets it, since coordinates may be in unrelated units."""
    size = jnp.abs(incoming)
    largest = size.max(0)
    smallest = jnp.where(size > 0, size, largest[None]).min(0)
    return _NEGLIGIBLE * jnp.maximum(smallest, _WIDEST_RANGE * largest)


def _sweep(field: GaussianField, keys: Keys, index: Array, path: _Path) -> _Path:
    def update(block: Array, path: _Path) -> _Path:
        law = field.conditional(block)
        sites, mean = law.sites, law.parameter(path.z)
        z, u = sites.read(path.z), keys.uniform_at(index, sites.ids, mean.dtype)
        tails, earlier = evaluate(lambda f: (f.tails(z), f.quantile(u)), mean, law.lower, law.upper)
        slopes = normal.quantile_slopes(z, *tails, mean, law.lower, law.upper)
        # Every other site was visited once since this one was, and A is symmetric.
        cotangent = sites.read(path.incoming) + sites.dot(path.by_mean)
        parts = (jnp.where(law.lower < law.upper, cotangent * slope, 0) for slope in slopes)
        return _Path(*map(sites.write, path, (earlier, jnp.zeros_like(z), *parts)))

    return fori_loop(field.blocks, update, path)
