"""Rejection sampling: a draw is the first accepted of its own numbered proposals."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._methods.protocol import Draws, Plan
from truncax._numerics.control import fori_loop, while_loop
from truncax._numerics.random import PROPOSAL, Keys, address
from truncax._runtime import lanes

# After so many times the expected proposals the forecast was wrong, and another method may try.
_PATIENCE = 50
ENOUGH = 40  # acceptances that a budget should be expected to hold


class Verdicts(NamedTuple):
    w: Array
    accepted: Array
    broken: Array  # whether the proposal was above the bound


class Rejection(NamedTuple):
    propose: Callable[[Array, Keys], Verdicts]  # for the problem and the key of each lane of a tile
    stream: int  # keeps the proposals of one method independent of another's
    max_proposals: int
    tile: int

    def draw(self, plan: Plan, keys: Keys, wanted: Array, to_the_end: Array, draws: Draws) -> Draws:
        """As `Method.draw`, for a plan whose figure is the acceptance rate."""
        size, tile = len(wanted), self.tile
        patience = jnp.minimum(_PATIENCE / plan.figure, 2**30).astype(jnp.int32)
        budget = jnp.where(
            to_the_end, self.max_proposals, jnp.minimum(patience, self.max_proposals)
        )
        budget = jnp.tile(jnp.where(wanted, budget, 0), len(draws.found) // size)

        def waiting(state: tuple[Array, Draws]) -> Array:
            return ~state[1].found & (state[0] < budget)

        def one_pass(state: tuple[Array, Draws]) -> tuple[Array, Draws]:
            (tried, draws), (index, count) = state, lanes.positions(waiting(state))
            each = jnp.maximum(tile // count, 1)  # Spare lanes try further proposals.

            def one_tile(number: Array, draws: Draws) -> Draws:
                place, turn = jnp.divmod(jnp.arange(tile, dtype=jnp.int32), each)
                lane, attempt = index.at[number * tile + place].get(mode="clip"), tried + turn
                own = lanes.rows(keys, lane).fold_in(address(PROPOSAL, attempt), self.stream)
                w, accepted, broken = self.propose(lane % size, own)

                counts = (number * tile + place < count) & (attempt < budget[lane])
                decisive = counts & (accepted | broken)
                first = jnp.full_like(turn, tile).at[place].min(jnp.where(decisive, turn, tile))
                row = jnp.where(turn == first[place], lane, len(budget))
                results = w, decisive, jnp.where(broken, -1 - attempt, 1 + attempt)
                z, found, proposals = lanes.put(
                    (draws.z, draws.found, draws.proposals), row, results
                )
                return draws._replace(z=z, found=found, proposals=proposals)

            return tried + each, fori_loop((count + tile - 1) // tile, one_tile, draws)

        # Bounded: every pass spends at least one of each waiting draw's proposals.
        return while_loop(lambda state: waiting(state).any(), one_pass, (jnp.int32(0), draws))[1]


def pilot_keys(number: Array | int, shape: tuple[int, ...]) -> Keys:
    """Fixed keys, which differ along the first axis. A forecast from them cannot bias a draw."""
    index = jnp.expand_dims(jnp.arange(shape[0], dtype=jnp.uint32), range(1, len(shape)))
    return Keys(jnp.uint32(0), jnp.uint32(0)).fold_in(number, jnp.broadcast_to(index, shape))
