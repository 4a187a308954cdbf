"""Coupling from the past with factor bounds, as a method."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods import budgets
from truncax._methods.cftp import backward, window
from truncax._methods.factor.chain import Chain, Coordinates, Means
from truncax._methods.factor.last_step import LastStep
from truncax._methods.protocol import Demand, Draws, Plan
from truncax._methods.regression import energy
from truncax._methods.regression.energy import Regression
from truncax._methods.regression.rejection import pilot_keys
from truncax._methods.regression.shells import shells_around
from truncax._numerics.control import while_loop
from truncax._numerics.random import WINDOW, Keys, address
from truncax._runtime import hardware, lanes
from truncax._runtime.status import Status
from truncax._runtime.trees import pytree
from truncax._targets.batch import Problems
from truncax._targets.field import Field

_FAILURE_RATE = 0.005  # of φ, at the end of a first window
_LEVELS_BEFORE_HAND_OVER = 5
_ENOUGH = 8  # first windows: a budget with room for three levels
_LONGEST = budgets.LARGEST // _ENOUGH
_STREAM = 2  # after those of interval and ball bounds


@pytree
@dataclass(frozen=True)
class FactorWindows:
    max_sweeps: int
    first_window: int | None = None

    @property
    def name(self) -> str:
        return "coupling from the past with factor bounds"

    def obstacle(self, problems: Problems) -> str | None:
        return None

    def suffices(self, problems: Problems, demand: Demand) -> bool:
        return False

    def least_cost(self, problems: Problems, demand: Demand) -> float:
        if self.first_window is not None:  # They were asked for, so they come first.
            return 0
        return (10 + 60 / demand.draws) * _step_time(problems, demand)

    def set_up(self, problems: Problems, wanted: Array, demand: Demand, rival: Array) -> Plan:
        step_time = _step_time(problems, demand)
        patience = jnp.maximum(rival * demand.draws / step_time / 4, 64)

        def of_tile(index: Array) -> tuple[tuple[Coordinates, Array], Array]:
            regression = Regression.of(problems, index)
            peak = energy.find_peak(regression)
            coordinates = Coordinates.of(regression, peak.centre)
            chain = Chain.of(regression, coordinates)
            reach = shells_around(peak, chain.metric).reach
            if self.first_window is None:
                length = _steps_needed(chain, reach, lanes.rows(patience, index), self.max_sweeps)
            else:
                length = jnp.where(jnp.isfinite(reach), self.first_window, jnp.inf)
            return (coordinates, reach), length.astype(jnp.float32)

        rows, length = lanes.map_selected(wanted, energy.tile_size(problems), of_tile)
        price = length * step_time if self.first_window is None else jnp.zeros_like(length)
        price = jnp.where(length <= jnp.maximum(_LONGEST, self.max_sweeps), price, jnp.inf)
        return Plan(jnp.where(length <= self.max_sweeps, price, jnp.inf), length, rows, price=price)

    def draw(
        self,
        problems: Problems,
        plan: Plan,
        keys: Keys,
        wanted: Array,
        to_the_end: Array,
        draws: Draws,
    ) -> Draws:
        def windows(index: Array, level: Array, steps: Array) -> tuple[Field, window.Shrink, Keys]:
            problem = index % problems.size
            coordinates, reach = lanes.rows(plan.rows, problem)
            chain = Chain.of(Regression.of(problems, problem), coordinates)
            own_keys = lanes.rows(keys, index).fold_in(address(WINDOW, _STREAM), level)
            shrink = functools.partial(chain.shrink, own_keys, steps)
            return LastStep.within(reach, problems.dimension), shrink, own_keys

        def on_lanes(change: Any, z: Array) -> Array:
            return change(z.reshape(-1, problems.size, problems.dimension)).reshape(z.shape)

        coordinates, each = plan.rows[0], len(keys.high) // problems.size
        first = jnp.tile(jnp.where(wanted, plan.figure, 0).astype(jnp.int32), each)
        levels = jnp.where(to_the_end, np.int32(31), np.int32(_LEVELS_BEFORE_HAND_OVER))
        past = backward.Past(windows, first, jnp.tile(levels, each), self.max_sweeps)
        start = backward.Progress(on_lanes(coordinates.to_v, draws.z), *draws[1:4])
        end = backward.finish(past, start, energy.tile_size(problems))

        moved = (first > 0) & (~draws.found | (draws.owed > 0))
        w = jnp.where(moved[:, None], on_lanes(coordinates.to_w, end.z), draws.z)
        return Draws(w, *end[1:], draws.proposals)

    def failure(self, plan: Plan, draws: Draws) -> Array:
        codes = np.int32(Status.STALLED), np.int32(Status.NOT_COALESCED)
        return jnp.where(draws.sweeps == 0, *codes)

    def describe(self, figure: float) -> str:
        if figure <= self.max_sweeps:
            return f"about {figure:,.0f} steps a draw"
        steps = f"up to {figure:,.0f}" if figure <= _LONGEST else f"over {_LONGEST:,}"
        return (
            f"{steps} steps a draw, since in some direction few rows lie near their bounds, as when"
            " the data are nearly separable"
        )

    def paying(self, figure: float) -> str:
        return f'CFTP("factor", max_sweeps={budgets.in_words(_ENOUGH * figure)})'


class _Pilot(NamedTuple):
    means: Means
    needed: Array
    running: Array


def _steps_needed(chain: Chain, reach: Array, patience: Array, max_sweeps: int) -> Array:
    """From a run on fixed keys, extrapolated after `patience` steps or once it is hopeless."""
    (count, p), steps_at_least = chain.pull.shape, 4
    keys, goal = pilot_keys(0, (count,)), _FAILURE_RATE / (0.8 * p)

    def step(state: tuple[Array, _Pilot]) -> tuple[Array, _Pilot]:
        index, before = state
        means, steps = chain.step(keys, index, before.means), (index + 1).astype(reach.dtype)
        rate = jnp.log(before.means.radius / means.radius)
        more = jnp.where(means.radius <= goal, 0, jnp.log(means.radius / goal) / rate)
        # The rate rises as the ball shrinks, so the forecast is too long, though not tenfold.
        hopeful = (steps + more / 10 <= max_sweeps) | (steps < steps_at_least)
        running = (more != 0) & hopeful & (steps < jnp.minimum(patience, max_sweeps))
        pilot = _Pilot(means, jnp.ceil(1.03 * (steps + more)), running)
        return index + 1, lanes.select(before.running, pilot, before)

    means = Means(jnp.zeros((p, count), reach.dtype), reach)
    start = jnp.int32(0), _Pilot(means, jnp.full_like(reach, jnp.inf), jnp.isfinite(reach))
    return while_loop(lambda state: state[1].running.any(), step, start)[1].needed


def _step_time(problems: Problems, demand: Demand) -> Any:
    n, p = problems.intervals, problems.dimension
    work = 1000 + n * (50 + p + 0.04 * p**2) + 20 * p**2 + 0.5 * p**3
    return hardware.current().nanoseconds(work, 40 + p, demand.lanes)
