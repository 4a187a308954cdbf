"""Runs each method on just the draws that need it, and hands over those that it gives up on.

A method that gives up has tried some steps in vain. They are random maps that preserve the target,
so an independent exact draw can stand for the state before them. The next method supplies it, and
then the methods replay what they owe, the latest first. That carries the draw to time 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods import choice
from truncax._methods.choice import Forecast, Strategy
from truncax._methods.protocol import Demand, Draws, Method, Plan
from truncax._numerics.random import Keys
from truncax._runtime.compile import fetched, is_traced, program, repeat, when_any
from truncax._runtime.status import Status, first_status
from truncax._targets.batch import Problems


class Outcome(NamedTuple):
    z: Array
    status: Array
    sweeps: Array
    proposals: Array


class _State(NamedTuple):
    forecast: Forecast
    draws: Draws
    visited: Any  # (methods, problems): the order in which they were tried, from 1; or 0
    searching: Any  # (problems,): whether draws are missing that some method may yet find
    owed: Any  # (methods, lanes): each method's `Draws.owed`


def run(
    keys: Keys,
    problems: Problems,
    strategy: Strategy,
    demand: Demand,
    forecast: Forecast | None = None,
    draws: Draws | None = None,
) -> tuple[Draws, Forecast]:
    """One draw for each key, unless `draws` has it as found."""
    draws = draws or Draws.blank(jnp.ones(len(keys.high), bool), problems)
    possible = choice.possible(choice.least_costs(strategy, problems, demand))
    methods, plans = strategy.methods, list(forecast or [None] * len(strategy.methods))

    if len(possible) == 1:  # There is nothing to choose, and no one to hand over to.
        forecast = choice.foresee(strategy, problems, demand, forecast)
        if (plan := forecast[possible[0]]) is not None:
            hopeful = fetched(plan.cost)[1] < np.inf
            draws = _draw(methods[possible[0]], problems, plan, keys, hopeful, hopeful, draws)
        return draws, forecast

    def one_round(state: _State) -> _State:
        untried = (state.visited == 0) & state.searching[None]
        forecast = choice.foresee(strategy, problems, demand, state.forecast, untried)
        state, turn, to_the_end = _next_turn(state._replace(forecast=forecast), problems, untried)
        for index in possible:
            state = _visit(state, index, methods[index], problems, keys, turn == index, to_the_end)
        missing = _any_lane(~fetched(state.draws.found)[1], problems)
        return state._replace(searching=state.searching & missing)

    def unfinished(state: _State) -> Any:
        return state.searching.any() | _owing(state, problems).any()

    if is_traced(problems):
        for index in possible:
            plans[index] = plans[index] or choice.blank_plan(methods[index], problems, demand)
    xp, status = fetched(problems.status)
    visited, owed = (xp.zeros((len(methods), n), np.int32) for n in (len(status), len(keys.high)))
    # Bounded: a problem tries each method once and the last one twice, and replays each once.
    end = repeat(unfinished, one_round, _State(tuple(plans), draws, visited, status == 0, owed))
    return end.draws, end.forecast


class Opening(NamedTuple):
    """The first round of `run`, where one method has every problem. It nearly always ends it."""

    strategy: Strategy  # of that method
    plan: Plan
    is_last: Any  # whether no other method could take over

    @classmethod
    def of(
        cls, problems: Problems, strategy: Strategy, demand: Demand, forecast: Forecast
    ) -> "Opening | None":
        best, hopeful = choice.cheapest(forecast, problems)
        if not hopeful.all() or (best != best[0]).any():
            return None
        alone = len(choice.possible(choice.least_costs(strategy, problems, demand))) == 1
        own = Strategy((strategy.methods[best[0]],), strategy.automatic, failure=strategy.failure)
        return cls(own, forecast[best[0]], np.bool(alone))

    def run(self, keys: Keys, problems: Problems, draws: Draws) -> tuple[Outcome, Array]:
        """The outcome, and whether it is that of the whole of `run`."""
        (method,), every = self.strategy.methods, jnp.ones(problems.size, bool)
        draws = method.draw(problems, self.plan, keys, every, every & self.is_last, draws)
        final = self.is_last | (draws.found & (draws.owed == 0)).all()
        return outcome(problems, self.strategy, (self.plan,), draws), final


def _next_turn(state: _State, problems: Problems, untried: Any) -> tuple[_State, Any, Any]:
    """For each problem, the index of the method whose turn it is, or −1; and `to_the_end`."""
    xp, (visited, searching) = fetched((state.visited, state.searching))
    best, onward = choice.cheapest(state.forecast, problems, untried)
    again = searching & ~onward & visited.any(0)
    latest = xp.where(again[None] | _owing(state, problems), visited, 0)
    back = xp.where(latest.any(0), latest.argmax(0).astype(np.int32), -1)
    entered = onward[None] & (xp.arange(len(visited), dtype=np.int32)[:, None] == best[None])
    visited = xp.where(entered, visited.max(0, keepdims=True) + 1, visited)
    return state._replace(visited=visited, searching=onward), xp.where(onward, best, back), again


def _visit(
    state: _State,
    index: int,
    method: Method,
    problems: Problems,
    keys: Keys,
    wanted: Any,
    to_the_end: Any,
) -> _State:
    def draw() -> _State:
        plan, given = state.forecast[index], state.draws._replace(owed=state.owed[index])
        assert plan is not None
        draws = _draw(method, problems, plan, keys, wanted, to_the_end, given)
        xp, (owed, own) = fetched((state.owed, draws.owed))
        return state._replace(draws=draws, owed=xp.stack([*owed[:index], own, *owed[index + 1 :]]))

    return when_any(wanted, draw, state)


def _owing(state: _State, problems: Problems) -> Any:
    """(methods, problems): whether a draw that was found awaits that method's replay."""
    _, (found, owed) = fetched((state.draws.found, state.owed))
    return _any_lane(found[None] & (owed > 0), problems)


def _any_lane(condition: Any, problems: Problems) -> Any:
    return condition.reshape(*condition.shape[:-1], -1, problems.size).any(-2)


@program(donate=("draws",))
def _draw(
    method: Method,
    problems: Problems,
    plan: Plan,
    keys: Keys,
    wanted: Array,
    to_the_end: Array,
    draws: Draws,
) -> Draws:
    return method.draw(problems, plan, keys, wanted, to_the_end, draws)


def outcome(problems: Problems, strategy: Strategy, forecast: Forecast, draws: Draws) -> Outcome:
    grid = jax.tree.map(lambda leaf: leaf.reshape(-1, problems.size, *leaf.shape[1:]), draws)
    if strategy.automatic or forecast[0] is None:
        failure: Status | Array = strategy.failure
    else:
        failure = strategy.methods[0].failure(forecast[0], grid)
    # One weight above the bound discredits every draw from that proposal.
    broken = (grid.proposals < 0).any(0, keepdims=True)
    given = problems.status[None]
    status = first_status(
        (given > 0, given), (broken, Status.SADDLE_NOT_FOUND), (~grid.found, failure)
    )
    return Outcome(draws.z, status.ravel(), draws.sweeps, jnp.abs(draws.proposals))
