"""Minimax tilting as a method."""

import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods import budgets
from truncax._methods.protocol import Demand, Draws, Plan
from truncax._methods.tilting import sizes
from truncax._methods.tilting.proposal import Proposal, made_again, proposal_for
from truncax._methods.tilting.rejection import Accepted, accept_reject
from truncax._methods.tilting.trials import Proposer, Segments, propose
from truncax._numerics.random import Keys
from truncax._runtime import hardware, lanes
from truncax._runtime.status import Status
from truncax._runtime.trees import pytree
from truncax._targets.batch import Problems

_ENOUGH = 40  # acceptances that a budget should be expected to hold


@pytree
@dataclass(frozen=True)
class TiltedRejection:
    max_proposals: int
    least_acceptance: float  # below which it does not try
    largest_sparse: int  # dimension at which it makes a sparse matrix dense
    patience: float = 0.0

    @property
    def name(self) -> str:
        return "minimax tilting"

    def obstacle(self, problems: Problems) -> str | None:
        if problems.structure.kind == "sparse" and problems.dimension > self.largest_sparse:
            return f"it makes a sparse matrix dense only up to dimension {self.largest_sparse:,}"
        return None

    def suffices(self, problems: Problems, demand: Demand) -> bool:
        """Acceptance cannot fall far in so few dimensions, though many set-ups can add up."""
        d = problems.dimension
        return d <= 12 or (d <= 32 and (demand.draws >= 16 or demand.problems <= 256))

    def least_cost(self, problems: Problems, demand: Demand) -> float:
        d, machine = problems.dimension, hardware.current()
        set_up = machine.nanoseconds(500 * d + 60 * d**2 + 0.6 * d**3, 40 * d, demand.problems)
        return _proposal_time(d, demand.lanes) + set_up / demand.draws

    def set_up(self, problems: Problems, wanted: Array, demand: Demand, rival: Array) -> Plan:
        d = problems.dimension

        def of_tile(index: Array) -> tuple[Proposal, Array]:
            return lanes.as_rows(self.proposals(problems, index, demand))

        proposals, acceptance = lanes.map_selected(wanted, sizes.set_up_tile(d), of_tile)
        # In float32, the rate of a hopeless problem would round to that of one with no saddle.
        rate = jnp.where(acceptance > 0, jnp.maximum(acceptance, 1e-30), 0).astype(jnp.float32)
        price = _proposal_time(d, demand.lanes / rate) / rate
        within_budget = rate >= self.least_acceptance
        payable = within_budget | (rate >= _ENOUGH / budgets.LARGEST)
        price = jnp.where(payable & resolves(rate, problems.linear.dtype), price, jnp.inf)
        cost = budgets.cost_of(price, within_budget, self.patience, demand)
        return Plan(cost, rate, proposals, price=price)

    def proposals(self, problems: Problems, index: Array, demand: Demand) -> tuple[Any, Array]:
        # A Newton step costs as much as several proposals, so few draws are not worth the last one.
        enough = jnp.clip(4 / demand.draws, 4e-3, 0.5).astype(problems.linear.dtype)
        keep = sizes.keeps_matrices(problems.dimension, problems.size)
        return proposal_for(problems.dense(index), enough, keep)

    def proposer(self, group: Any) -> Proposer:
        return functools.partial(propose, Segments.of(group))

    def draw(
        self,
        problems: Problems,
        plan: Plan,
        keys: Keys,
        wanted: Array,
        to_the_end: Array,
        draws: Draws,
    ) -> Draws:
        missing = ~draws.found.reshape(-1, problems.size) & wanted[None]
        size = min(problems.size, sizes.group(problems.dimension, problems.size, len(missing)))
        tile = sizes.proposal_tile(problems.dimension, size, len(missing))

        def draw_group(chosen: lanes.Index, accepted: Accepted) -> Accepted:
            index = jnp.arange(problems.size, dtype=jnp.int32)[chosen]
            group, rate = lanes.rows((plan.rows, plan.figure), chosen)
            if isinstance(group.regression, tuple):
                regression = made_again(lanes.take(plan.rows, chosen), problems.dense(index))
                group = group._replace(regression=lanes.as_rows(regression))
            repeated = jnp.concatenate([jnp.zeros(1, bool), index[1:] == index[:-1]])
            jobs = missing[:, chosen] & ~repeated[None]

            def draw_of(draw: Array, problem: Array) -> Array:
                return draw * problems.size + lanes.rows(index, problem)

            least = jnp.where(jobs.any(0), rate, 1).min()
            budget = budgets.stretched(self.max_proposals, _ENOUGH / least, self.patience)
            propose = self.proposer(group)
            return accept_reject(group, propose, least, jobs, draw_of, keys, accepted, budget, tile)

        start = Accepted(draws.z, draws.proposals)
        z, proposals = lanes.for_at_least(missing.any(0), size, draw_group, start)
        return draws._replace(z=z, found=draws.found | (proposals != 0), proposals=proposals)

    def failure(self, plan: Plan, draws: Draws) -> Array:
        codes = np.int32(Status.SADDLE_NOT_FOUND), np.int32(Status.NOT_ACCEPTED)
        return jnp.where(plan.figure[None] == 0, *codes)

    def describe(self, figure: float) -> str:
        return f"acceptance rate about {figure:.2g}" if figure else "has no saddle point"

    def paying(self, figure: float) -> str:
        return f"Tilting(max_proposals={budgets.in_words(_ENOUGH / figure)})"


def resolves(rate: Any, dtype: Any) -> Any:
    """Whether a uniform's cells are fine beside this rate. If not, rejection changes the law."""
    return rate >= 100 * float(jnp.finfo(dtype).eps)


def _proposal_time(d: int, proposals: Any) -> Any:
    return hardware.current().nanoseconds(30 * d + 0.18 * d**2, 4 * d + 20, proposals)
