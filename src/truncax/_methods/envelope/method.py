"""The envelope as a method."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from truncax._matrices.factor import times
from truncax._methods import budgets
from truncax._methods.envelope.radial import Radial
from truncax._methods.protocol import Demand, Draws, Plan
from truncax._methods.regression import energy
from truncax._methods.regression.energy import Metric, Peak, Regression
from truncax._methods.regression.rejection import ENOUGH, Rejection, Verdicts, pilot_keys
from truncax._methods.regression.shells import shells_around
from truncax._numerics import special
from truncax._numerics.control import fori_loop
from truncax._numerics.random import Keys
from truncax._runtime import hardware, lanes
from truncax._runtime.status import Status
from truncax._runtime.trees import pytree
from truncax._targets.batch import Problems

_PILOT_ROUNDS, _PILOT_POINTS = 4, 8
_MOST_ROUNDING = 0.25  # `Peak.rounding`. Huge residuals blur the energy that decides a proposal.


@pytree
@dataclass(frozen=True)
class EnvelopeRejection:
    max_proposals: int
    least_acceptance: float  # below which it does not try

    @property
    def name(self) -> str:
        return "rejection from an envelope"

    def obstacle(self, problems: Problems) -> str | None:
        return None

    def suffices(self, problems: Problems, demand: Demand) -> bool:
        return False

    def least_cost(self, problems: Problems, demand: Demand) -> float:
        n, p = problems.intervals, problems.dimension
        set_up = hardware.current().nanoseconds(n * (2000 + 3 * p**2), 2000, demand.problems)
        return _proposal_time(problems, demand.lanes) + set_up / demand.draws

    def set_up(self, problems: Problems, wanted: Array, demand: Demand, rival: Array) -> Plan:
        def of_tile(index: Array) -> tuple[tuple[Peak, Radial], Array]:
            regression = Regression.of(problems, index)
            peak = energy.find_peak(regression)
            shells = shells_around(peak, Metric.of(regression.factor, peak.basis))
            radial, log_mass = Radial.of(shells, problems.dimension)
            log_rate = _log_mass_over_laplace(regression.factor, peak) - log_mass
            sound = jnp.isfinite(shells.reach + log_rate) & (peak.rounding < _MOST_ROUNDING)
            return (peak, radial), jnp.where(sound, jnp.exp(jnp.clip(log_rate, -69, 0)), 0)

        rows, rate = lanes.map_selected(wanted, energy.tile_size(problems), of_tile)
        # The shells' chances are rounded, and a rare acceptance would magnify that.
        least = max(ENOUGH / budgets.LARGEST, 1e4 * float(jnp.finfo(rate.dtype).eps))
        rate = rate.astype(jnp.float32)
        price = _proposal_time(problems, demand.lanes / rate) / rate
        price = jnp.where(rate >= least, price, jnp.inf)
        cost = jnp.where(rate >= self.least_acceptance, price, jnp.inf)
        return Plan(cost, rate, rows, price=price)

    def draw(
        self,
        problems: Problems,
        plan: Plan,
        keys: Keys,
        wanted: Array,
        to_the_end: Array,
        draws: Draws,
    ) -> Draws:
        def propose(index: Array, keys: Keys) -> Verdicts:
            peak, radial = lanes.rows(plan.rows, index)
            v, bound, u = radial.propose(keys, problems.dimension)
            step = times(peak.basis, v)
            log_chance = bound - peak.rise(Regression.of(problems, index).factor, step)
            broken = ~(log_chance <= peak.rounding)
            return Verdicts(peak.centre + step, special.log(u) <= log_chance, broken)

        shared = len(problems.couplings) == 1
        tile = lanes.tile_size(1, problems.intervals) if shared else energy.tile_size(problems)
        rejection = Rejection(propose, 0, self.max_proposals, min(tile, 8 * len(draws.found)))
        return rejection.draw(plan, keys, wanted, to_the_end, draws)

    def failure(self, plan: Plan, draws: Draws) -> Array:
        return jnp.full_like(draws.sweeps, np.int32(Status.LOOSE_ENVELOPE))

    def describe(self, figure: float) -> str:
        if figure <= 1e-29:
            return "would accept next to nothing"
        return f"acceptance rate about {figure:.2g}"

    def paying(self, figure: float) -> str:
        return f"Envelope(max_proposals={budgets.in_words(ENOUGH / figure)})"


def _log_mass_over_laplace(factor: Array, peak: Peak) -> Array:
    """Roughly. Laplace's approximation alone would miss walls that stand close to the mode."""
    count, p = peak.centre.shape

    def add_round(number: Array, total: Array) -> Array:
        v = pilot_keys(number, (_PILOT_POINTS, count)).normals(0, p, total.dtype)
        log_weights = (v * v).sum(-1) / 2 - peak.rise(factor, times(peak.basis, v))
        return jnp.logaddexp(total, logsumexp(log_weights, 0))

    total = fori_loop(_PILOT_ROUNDS, add_round, jnp.full(count, -jnp.inf, peak.centre.dtype))
    return total - float(np.log(_PILOT_ROUNDS * _PILOT_POINTS))


def _proposal_time(problems: Problems, proposals: Any) -> Any:
    n, p = problems.intervals, problems.dimension
    return hardware.current().nanoseconds(200 + 30 * p + n * (15 + 0.15 * p), 40, proposals)
