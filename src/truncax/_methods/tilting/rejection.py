"""Rejection sampling from a queue, so that every lane of a tile always has work.

A draw is the first accepted of its own numbered proposals, whichever lanes tried them. A finished
draw gives its lane to the next in the queue, and when that is empty, to the draws still waiting.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from truncax._methods.tilting.proposal import Proposal
from truncax._methods.tilting.trials import Attempts, Segments, propose
from truncax._numerics import special
from truncax._numerics.control import while_loop
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._runtime import tuning


class Accepted(NamedTuple):
    """One row for every draw of the call."""

    z: Array
    proposals: Array  # how many it took; zero if none was accepted, negative if one broke the bound


class _Queue(NamedTuple):
    waiting: Array  # (lanes,) places in the queue; the first `busy` are in use
    tried: Array
    busy: Array
    next_place: Array


def accept_reject(
    group: Proposal,
    wanted: Array,
    draw_of: Array,
    keys: Keys,
    accepted: Accepted,
    max_proposals: Array,
    tile: int,
) -> Accepted:
    """Fill in rows `draw_of[wanted]`. Both are (draws, problems of the group)."""
    jobs, total = _lanes.positions(wanted.ravel())
    segments, d, dtype = Segments.of(group), accepted.z.shape[-1], accepted.z.dtype
    lanes = tuning.proposals_at_once(tile, d, wanted.size)
    lane = jnp.arange(lanes, dtype=jnp.int32)
    attempts_a_draw = tuning.attempts_a_draw(jnp.where(wanted.any(0), group.acceptance, 1).min())
    # Rounding alone cannot lift a log chance this far above zero.
    tolerance = jnp.finfo(dtype).eps ** 0.5 * d**0.5

    def step(state: tuple[_Queue, Accepted]) -> tuple[_Queue, Accepted]:
        queue, accepted = state
        used = jnp.clip(queue.busy.astype(dtype) * attempts_a_draw, tile, lanes).astype(jnp.int32)
        turn, slot = lax.div(lane, queue.busy), lax.rem(lane, queue.busy)
        attempt = jnp.where(lane < used, queue.tried[slot] + turn, max_proposals)
        job = jobs[queue.waiting[slot]]
        draw, problem = draw_of.ravel()[job], job % wanted.shape[1]
        attempts = Attempts(problem, Keys(keys.high[draw], keys.low[draw]), attempt)
        log_floor = special.log(attempts.uniform_at(jnp.array([d]), dtype)[0])
        log_floor = jnp.where(attempt < max_proposals, log_floor, jnp.inf)
        trials = propose(segments, d, attempts, log_floor, tile)
        broken = ~(trials.log_chance <= tolerance)

        decisive = jnp.where((trials.log_chance >= log_floor) | broken, attempt, max_proposals)
        first = jnp.full(lanes, max_proposals, jnp.int32).at[slot].min(decisive)
        winner = (attempt == first[slot]) & (attempt < max_proposals)
        row = jnp.where(winner, draw, len(accepted.z))
        proposals = jnp.where(broken, -1, 1) * (attempt + 1)

        def keep(index: _lanes.Index, accepted: Accepted) -> Accepted:
            result = Accepted(trials.points(group, problem, index), proposals[index])
            return _lanes.put(accepted, row[index], result)

        tried = queue.tried + lax.div(used - 1 - lane + queue.busy, queue.busy)
        stays = (lane < queue.busy) & (first == max_proposals) & (tried < max_proposals)
        queue = _refill(queue._replace(tried=tried), stays, total)
        return queue, _lanes.for_at_least(winner, tile, keep, accepted)

    count = jnp.minimum(total, lanes)
    start = _Queue(lane, jnp.zeros_like(lane), count, count)
    # Bounded: every step spends at least one of each waiting draw's proposals.
    return while_loop(lambda state: state[0].busy > 0, step, (start, accepted))[1]


def _refill(queue: _Queue, stays: Array, total: Array) -> _Queue:
    """Move the draws that stay to the front, and fill the rest of the tile from the queue."""
    index, staying = _lanes.positions(stays)
    lane = jnp.arange(len(stays), dtype=jnp.int32)
    joining = jnp.minimum(len(stays) - staying, total - queue.next_place)
    return _Queue(
        waiting=jnp.where(lane < staying, queue.waiting[index], queue.next_place + lane - staying),
        tried=jnp.where(lane < staying, queue.tried[index], 0),
        busy=staying + joining,
        next_place=queue.next_place + joining,
    )
