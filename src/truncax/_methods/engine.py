"""Runs the plan: every method on just the draws that need it.

There are three stages: the early windows, the later ones, and none. Before each, tilting takes the
draws that are still open if it is cheaper. Any independent exact draw can stand in for a window
that coalesced, so a draw that is handed over stays exact once it is replayed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods import plan as _plan
from truncax._methods import runners
from truncax._methods.cftp.backward import Progress
from truncax._methods.cftp.ball import Contraction
from truncax._methods.options import Strategy
from truncax._methods.plan import Forecast, Schedule
from truncax._numerics.random import Keys
from truncax._runtime.compile import may_hold, program, repeat
from truncax._runtime.status import Status, first_status
from truncax._targets.batch import Problems


class Draws(NamedTuple):
    z: Array
    status: Array
    sweeps: Array
    proposals: Array


class _State(NamedTuple):
    stage: Any
    forecast: Forecast
    contractions: Contraction | None
    progress: Progress
    proposals: Array


class _Agenda(NamedTuple):
    """What there is to do for each problem, and whether there is anything at all."""

    ball: Array
    tilting: _plan.TiltingOrder
    schedule: Schedule
    levels: Array
    any_ball: Array
    any_tilting: Array
    any_windows: Array
    unfinished: Array


def run(keys: Keys, problems: Problems, strategy: Strategy) -> Draws:
    """One draw for each key. Key i is for problem i modulo the number of problems."""

    def with_agenda(state: _State) -> tuple[_State, _Agenda]:
        return state, _agenda(problems, state._replace(contractions=None), strategy)

    def look_at_ball(state: _State, todo: _Agenda) -> _State:
        windows, contractions = _plan.ball_windows(
            problems, todo.ball, state.forecast.ball_window, state.contractions
        )
        forecast = state.forecast._replace(ball_window=windows)
        return state._replace(forecast=forecast, contractions=contractions)

    def tilt(state: _State, todo: _Agenda) -> _State:
        so_far = state.progress, state.proposals, state.forecast
        budget: Any = np.int32(strategy.max_proposals)
        progress, proposals, forecast = runners.run_tilting(
            keys, problems, todo.tilting, budget, *so_far, strategy.tile
        )
        return state._replace(forecast=forecast, progress=progress, proposals=proposals)

    def go_back(state: _State, todo: _Agenda) -> _State:
        plan = state.contractions, todo.schedule, todo.levels
        progress = runners.run_windows(keys, problems, *plan, state.progress, strategy.tile)
        return state._replace(progress=progress)

    def stage(carry: tuple[_State, _Agenda]) -> tuple[_State, _Agenda]:
        state, todo = carry
        if strategy.ball and may_hold(todo.any_ball):
            state, todo = with_agenda(look_at_ball(state, todo))
        if _plan.may_tilt(problems, strategy) and may_hold(todo.any_tilting):
            state, todo = with_agenda(tilt(state, todo))
        if strategy.cftp and may_hold(todo.any_windows):
            state = go_back(state, todo)
        return with_agenda(state._replace(stage=state.stage + np.int32(1)))

    forecast, progress, proposals = _start(keys, problems)
    forecast = _plan.with_pilot(forecast, problems, len(keys.high) // problems.size, strategy)
    # A traced loop needs room for the ball set-up from the start.
    traced = strategy.ball and isinstance(proposals, jax.core.Tracer)
    contractions = _plan.no_contractions(problems) if traced else None
    start = _State(np.int32(0), forecast, contractions, progress, proposals)
    end, _ = repeat(lambda carry: carry[1].unfinished, stage, with_agenda(start))
    status, proposals = _outcome(problems, end._replace(contractions=None), strategy)
    return Draws(end.progress.z, status, end.progress.sweeps, proposals)


@program()
def _start(keys: Keys, problems: Problems) -> tuple[Forecast, Progress, Array]:
    progress = Progress.start(len(keys.high), problems.dimension, problems.linear.dtype)
    return Forecast.blank(problems.size), progress, jnp.zeros_like(progress.sweeps)


@program(static=("strategy",))
def _agenda(problems: Problems, state: _State, strategy: Strategy) -> _Agenda:
    forecast, costs, first = state.forecast, problems.costs, state.stage == 0
    found, failed = (a.reshape(-1, problems.size) for a in state.progress[1:3])
    is_open = ~found.all(0) & (problems.status == 0)
    ball = is_open & (~first | _plan.ball_may_win(forecast, strategy, costs))

    schedule = _plan.schedule(forecast, strategy, costs)
    later = jnp.where(state.stage == 1, schedule.early_levels, schedule.levels)
    rival = schedule.cost(jnp.where(first, 0, later), costs)
    tilting = _plan.tilting_order(forecast, rival, len(found), strategy, costs)
    tilting = tilting._replace(set_up=tilting.set_up & is_open)

    levels = jnp.where(is_open, jnp.where(first, schedule.early_levels, schedule.levels), 0)
    windows = jnp.where(found, failed > 0, failed < levels[None])
    stages = 1 + strategy.ball + (strategy.cftp and _plan.may_tilt(problems, strategy))
    flags = ball.any(), tilting.set_up.any(), windows.any(), is_open.any() & (state.stage < stages)
    return _Agenda(ball, tilting, schedule, levels, *flags)


@program(static=("strategy",))
def _outcome(problems: Problems, state: _State, strategy: Strategy) -> tuple[Array, Array]:
    """The status of each draw, and its number of proposals."""
    missing, failed, proposals = (
        a.reshape(-1, problems.size)
        for a in (~state.progress.found, state.progress.failed, state.proposals)
    )
    if strategy.automatic:
        failures = [(missing, Status.TOO_HARD)]
    elif strategy.cftp:
        failures = [(missing & (failed == 0), Status.STALLED), (missing, Status.NOT_COALESCED)]
    else:
        no_saddle = state.forecast.acceptance[None] == 0
        failures = [(no_saddle, Status.SADDLE_NOT_FOUND), (missing, Status.NOT_ACCEPTED)]
    # One weight above the bound discredits every draw from that proposal.
    broken = (proposals < 0).any(0, keepdims=True)
    given = problems.status[None]
    status = first_status((given > 0, given), (broken, Status.SADDLE_NOT_FOUND), *failures)
    return status.ravel(), jnp.abs(state.proposals)
