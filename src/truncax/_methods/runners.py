"""Each method, run on whichever draws of a batch are still open. Draw i is of problem i mod P."""

import jax.numpy as jnp
from jax import Array

from truncax._methods.cftp import backward
from truncax._methods.cftp.backward import Past, Progress
from truncax._methods.cftp.ball import Ball, Contraction
from truncax._methods.plan import Forecast, Schedule, TiltingOrder
from truncax._methods.tilting.proposal import prepare
from truncax._methods.tilting.rejection import Accepted, accept_reject
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._runtime import tuning
from truncax._runtime.compile import program
from truncax._targets.batch import Problems
from truncax._targets.field import Field


@program(static=("tile",), donate=("progress",))
def run_windows(
    keys: Keys,
    problems: Problems,
    contractions: Contraction | None,
    schedule: Schedule,
    levels: Array,
    progress: Progress,
    tile: int | None,
) -> Progress:
    """Go back up to each problem's number of `levels`, and replay every draw that was found."""

    def tile_of(lanes: Array) -> tuple[Field, Ball | None]:
        index = lanes % problems.size
        field = problems.field(index)
        if contractions is None:
            return field, None
        return field, Ball(field, _lanes.take(contractions, problems.matrix_of[index]))

    past = Past(
        keys, tile_of, lambda lanes, j: _lanes.rows(schedule, lanes % problems.size).length(j)
    )
    lanes, sites = len(keys.high), problems.sites_at_once
    tile = tile or tuning.window_tile_size(problems.tile_size, sites, lanes)
    levels = jnp.tile(levels, lanes // problems.size)
    if not tuning.is_tiny(progress.z.size):  # Leaving it out halves the code to compile.
        progress = backward.go_back(past, levels, progress, tuning.balanced(tile, lanes))
    return backward.finish(past, levels, progress, tuning.straggler_tile_size(tile, sites))


@program(static=("tile",), donate=("progress", "proposals"))
def run_tilting(
    keys: Keys,
    problems: Problems,
    order: TiltingOrder,
    max_proposals: Array,
    progress: Progress,
    proposals: Array,
    forecast: Forecast,
    tile: int | None,
) -> tuple[Progress, Array, Forecast]:
    """What it was given, updated. Only one group of problems is ever set up at a time."""
    open_draws = ~progress.found.reshape(-1, problems.size)
    draws, d = len(open_draws), problems.dimension
    group_size = min(problems.size, tuning.group_size(d, draws))
    lanes = tile or tuning.proposal_tile_size(d, group_size, draws)

    def draw_group(index: Array, state: tuple[Accepted, Array]) -> tuple[Accepted, Array]:
        accepted, acceptance = state
        group = prepare(problems.field(index))
        predicted = group.acceptance.astype(acceptance.dtype)
        wins = predicted >= order.least_acceptance[index]
        repeated = jnp.concatenate([jnp.zeros(1, bool), index[1:] == index[:-1]])
        wanted = open_draws[:, index] & (wins & ~repeated)[None]
        draw_of = jnp.arange(draws, dtype=jnp.int32)[:, None] * problems.size + index[None]
        accepted = accept_reject(group, wanted, draw_of, keys, accepted, max_proposals, lanes)
        return accepted, _lanes.put(acceptance, index, predicted)

    start = Accepted(progress.z, proposals), forecast.acceptance
    (z, proposals), acceptance = _lanes.for_selected(order.set_up, group_size, draw_group, start)
    tilted = forecast.tilted | (order.set_up & (acceptance >= order.least_acceptance))
    progress = progress._replace(z=z, found=progress.found | (proposals != 0))
    return progress, proposals, forecast._replace(acceptance=acceptance, tilted=tilted)
