"""Which method each problem gets and how long its windows are, by predicted cost.

No prediction sees a draw's randomness, so a poor one costs time and never exactness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._methods.cftp import ball, pilot
from truncax._methods.cftp.window import Length
from truncax._methods.options import Strategy
from truncax._methods.tilting.proposal import prepare
from truncax._runtime import lanes as _lanes
from truncax._runtime import tuning
from truncax._runtime.compile import program
from truncax._targets.batch import Problems

# Interval bounds get this many windows before another method may take a draw over.
_INTERVAL_LEVELS = 5


class Forecast(NamedTuple):
    """For each problem. A window is infinite if it is hopeless or has not been looked at."""

    interval_window: Array
    ball_window: Array
    acceptance: Array  # of tilting: 1 before its set-up, and 0 if it has no saddle point
    tilted: Array  # whether tilting has drawn, and so has no fresh proposals left

    @classmethod
    def blank(cls, problems: int) -> "Forecast":
        never = jnp.full(problems, jnp.inf, jnp.float32)
        return cls(never, never, jnp.ones_like(never), jnp.zeros(problems, bool))


class Schedule(NamedTuple):
    """Each problem's windows: `early_levels` with interval bounds, then later ones up to `levels`.

    Later windows have ball bounds if `ball_window` is not zero. Windows of one kind double.
    """

    interval_window: Array
    ball_window: Array
    early_levels: Array
    levels: Array

    def length(self, level: Array) -> Length:
        by_ball = (level >= self.early_levels) & (self.ball_window > 0)
        sweeps = jnp.where(by_ball, 0, (self.interval_window << level) - 1)
        steps = jnp.where(by_ball, (self.ball_window << (level - self.early_levels)) - 1, 0)
        return Length(sweeps, steps)

    def cost(self, level: Array, costs: tuning.Costs) -> Array:
        sweeps, steps = (count.astype(jnp.float32) for count in self.length(level))
        cost = (sweeps + 2) * costs.sweep + steps * costs.ball_step
        return jnp.where(level < self.levels, cost, jnp.inf)


class TiltingOrder(NamedTuple):
    """For each problem: whether to set tilting up, and the acceptance from which to draw."""

    set_up: Array
    least_acceptance: Array


def with_pilot(forecast: Forecast, problems: Problems, draws: int, strategy: Strategy) -> Forecast:
    if not strategy.interval or strategy.first_window is not None:
        return forecast
    short = tuning.short_pilot(problems.costs, strategy.planned_draws or draws)
    patience = short if may_tilt(problems, strategy) else tuning.LONG_PILOT
    windows = _interval_windows(problems, float(patience), float(strategy.max_sweeps))
    return forecast._replace(interval_window=windows)


@program()
def _interval_windows(problems: Problems, patience: float, max_sweeps: float) -> Array:
    def run_pilot(index: Array, windows: Array) -> Array:
        needed = pilot.sweeps_needed(
            problems.field(index), len(index), problems.failure_rate, patience, max_sweeps
        )
        return _lanes.put(windows, index, needed.astype(windows.dtype))

    never = jnp.full(problems.size, jnp.inf, jnp.float32)
    return _lanes.for_selected(problems.status == 0, problems.tile_size, run_pilot, never)


def no_contractions(problems: Problems) -> ball.Contraction:
    """Room for the ball set-up of every matrix, matrices first."""
    count, *entries = problems.couplings.shape
    factor = entries if problems.layout is None else problems.layout.upper.shape
    zeros = jnp.zeros(count, problems.linear.dtype)
    return ball.Contraction(zeros, zeros, jnp.zeros((count, *factor), zeros.dtype), zeros)


@program()
def ball_windows(
    problems: Problems, wanted: Array, windows: Array, known: ball.Contraction | None
) -> tuple[Array, ball.Contraction]:
    """Set up ball bounds for the wanted problems, once for each matrix."""

    def set_up(matrices: Array, contractions: ball.Contraction) -> ball.Contraction:
        tile = ball.contraction_of(problems.coupling(matrices))
        return _lanes.put(contractions, matrices, jax.tree.map(_lanes_first, tile))

    def predict(index: Array, windows: Array) -> Array:
        tile = _lanes.take(contractions, problems.matrix_of[index])
        window = 1 + ball.steps_needed(tile, problems.field(index), problems.failure_rate)
        return _lanes.put(windows, index, window.astype(windows.dtype))

    contractions = no_contractions(problems) if known is None else known
    needed = jnp.zeros(len(problems.couplings), bool).at[problems.matrix_of].max(wanted)
    missing = needed & (contractions.step == 0)
    contractions = _lanes.for_selected(missing, problems.tile_size, set_up, contractions)
    return _lanes.for_selected(wanted, problems.tile_size, predict, windows), contractions


@program()
def acceptance_rates(problems: Problems, wanted: Array) -> Array:
    """What tilting would accept of the wanted problems' proposals. The others get NaN."""

    def predict(index: Array, rates: Array) -> Array:
        predicted = prepare(problems.field(index)).acceptance
        return _lanes.put(rates, index, predicted.astype(rates.dtype))

    unknown = jnp.full(problems.size, jnp.nan, jnp.float32)
    return _lanes.for_selected(wanted, tuning.group_size(problems.dimension, 1), predict, unknown)


def ball_may_win(forecast: Forecast, strategy: Strategy, costs: tuning.Costs) -> Array:
    if strategy.first_window is not None:
        return jnp.full(forecast.interval_window.shape, not strategy.interval)
    return forecast.interval_window > min(costs.unrivalled_sweeps, strategy.max_sweeps)


def schedule(forecast: Forecast, strategy: Strategy, costs: tuning.Costs) -> Schedule:
    """Looking at ball bounds later, for a hand-over, leaves the early levels as they were."""
    budget = strategy.max_sweeps
    if strategy.first_window is not None:
        forecast = forecast._replace(
            interval_window=_fixed(strategy.first_window, strategy.interval, forecast.acceptance),
            ball_window=_fixed(strategy.first_window, strategy.ball, forecast.acceptance),
        )
    interval, by_ball = (
        jnp.where(window <= budget, window, 0).astype(jnp.int32)
        for window in (forecast.interval_window, forecast.ball_window)
    )
    cheaper = forecast.ball_window * costs.ball_step < forecast.interval_window * costs.sweep
    ball_first = ball_may_win(forecast, strategy, costs) & cheaper & (by_ball > 0)
    all_interval = _levels_within(budget, interval)
    early = jnp.minimum(all_interval, _INTERVAL_LEVELS) if strategy.ball else all_interval
    early = jnp.where(ball_first, 0, early)
    later = _levels_within(budget - interval * ((1 << early) - 1), by_ball)
    return Schedule(
        interval_window=interval,
        ball_window=jnp.where(later > 0, by_ball, 0),
        early_levels=early,
        levels=jnp.where(later > 0, early + later, all_interval),
    )


def may_tilt(problems: Problems, strategy: Strategy) -> bool:
    small = problems.layout is None or problems.dimension <= tuning.LARGEST_DENSIFIED
    return strategy.tilting and (small or not strategy.cftp)


def tilting_order(
    forecast: Forecast, rival: Array, draws: int, strategy: Strategy, costs: tuning.Costs
) -> TiltingOrder:
    """When tilting should draw, rather than windows that cost `rival` a draw."""
    set_up = costs.tilting_set_up / (strategy.planned_draws or draws)
    hopeful = forecast.acceptance >= _least_acceptance(rival - set_up, strategy, costs)
    return TiltingOrder(hopeful & ~forecast.tilted, _least_acceptance(rival, strategy, costs))


def _least_acceptance(rival: Array, strategy: Strategy, costs: tuning.Costs) -> Array:
    if not strategy.cftp:
        return jnp.full_like(rival, min(1 / strategy.max_proposals, 1e-3))
    if strategy.first_window is not None:  # The windows were asked for, so they come first.
        rival = jnp.where(jnp.isinf(rival), rival, 0)
    # With 20 acceptances expected, a draw runs out of proposals once in 500 million times.
    return jnp.maximum(costs.proposal / jnp.maximum(rival, 0), 20 / strategy.max_proposals)


def _fixed(window: int, allowed: bool, like: Array) -> Array:
    return jnp.full_like(like, window if allowed else jnp.inf)


def _levels_within(budget: Array | int, window: Array) -> Array:
    """The most doubling windows that fit in the budget; none if the window is zero."""
    return jnp.where(window > 0, 31 - lax.clz(budget // jnp.maximum(window, 1) + 1), 0)


def _lanes_first(leaf: Array) -> Array:
    return jnp.moveaxis(leaf, -1, 0)
