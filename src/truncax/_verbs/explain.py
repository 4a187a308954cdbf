"""`explain`: the automatic choice, in words."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from truncax._methods import plan as _plan
from truncax._methods.options import Strategy
from truncax._runtime.compile import at_top_level, program
from truncax._runtime.status import Status
from truncax._targets import diagnosis
from truncax._targets.batch import Problems, flatten
from truncax._targets.standard import arguments_of, standardise
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.checks import Shape, checked_shape

_INTERVAL, _BALL, _TILTING, _NONE = (
    "coupling from the past with interval bounds",
    "coupling from the past with ball bounds",
    "minimax tilting",
    "no method",
)

_standardise = program()(standardise)


def explain(target: TruncatedNormal, shape: Shape | None = None) -> str:
    """Which method `sample` would use, its expected sweeps or acceptance rate, and why.

    Args:
        target: A concrete problem, or a batch of them.
        shape: As in `sample`; set-up counts for more in a small call. By default, about 1,000
            draws in all.

    Raises:
        ValueError: If the target is invalid.
    """
    arguments = arguments_of(target)
    if not at_top_level(arguments):
        raise TypeError(
            "explain needs a concrete target on one device. Call it outside jit, vmap, grad and"
            " any mesh."
        )
    count = math.prod(target.batch_shape)
    draws = max(1, 1000 // max(count, 1)) if shape is None else math.prod(checked_shape(shape))
    if count * draws == 0:
        return "There is nothing to draw."
    standard, _ = _standardise(arguments)
    diagnosis.raise_for_input(standard.status, arguments)
    problems = flatten(standard, arguments.layout)
    forecast, choices = _choose(problems, draws)

    kind = "dense" if problems.layout is None else "sparse"
    subject = f"a {kind} problem" if count == 1 else f"each of {count:,} {kind} problems"
    plural = "" if draws == 1 else "s"
    lines = [f"For {draws:,} draw{plural} of {subject} of dimension {problems.dimension:,}:"]
    for method in (_INTERVAL, _BALL, _TILTING, _NONE):
        chosen = choices == method
        if chosen.any():
            share = "" if count == 1 else f" for {chosen.sum():,} of them (medians follow)"
            typical = _plan.Forecast(*(_median(np.asarray(a)[chosen]) for a in forecast))
            lines += [f"Method: {method}{share}.", *_reasons(method, typical, problems, draws)]
    return "\n".join(lines)


def _choose(problems: Problems, draws: int) -> tuple[_plan.Forecast, np.ndarray]:
    """The engine's first stage, without the draws. What it would not look at is NaN."""
    strategy, costs = Strategy(), problems.costs
    forecast = _plan.with_pilot(_plan.Forecast.blank(problems.size), problems, draws, strategy)
    ball_seen = _plan.ball_may_win(forecast, strategy, costs)
    if ball_seen.any():
        windows, _ = _plan.ball_windows(problems, ball_seen, forecast.ball_window, None)
        forecast = forecast._replace(ball_window=windows)
    schedule = _plan.schedule(forecast, strategy, costs)
    rival = schedule.cost(jnp.zeros_like(schedule.levels), costs)
    order = _plan.tilting_order(forecast, rival, draws, strategy, costs)
    acceptance = jnp.full_like(rival, jnp.nan)
    if _plan.may_tilt(problems, strategy) and order.set_up.any():
        acceptance = _plan.acceptance_rates(problems, order.set_up)
    conditions = acceptance >= order.least_acceptance, schedule.early_levels, schedule.levels
    choices = np.select(
        [np.asarray(c, bool) for c in conditions], [_TILTING, _INTERVAL, _BALL], _NONE
    )
    ball_window = jnp.where(ball_seen, forecast.ball_window, jnp.nan)
    return forecast._replace(ball_window=ball_window, acceptance=acceptance), choices


def _median(forecasts: np.ndarray) -> Any:
    """Over the problems that were looked at, unless most were not."""
    seen = forecasts[~np.isnan(forecasts)]
    return np.median(seen if 2 * len(seen) >= len(forecasts) else forecasts)


def _reasons(method: str, typical: _plan.Forecast, problems: Problems, draws: int) -> list[str]:
    costs, budget = problems.costs, Strategy()

    def windows(length: float, unit: str, unit_cost: float) -> str:
        if math.isnan(length):
            return "not set up, because interval bounds need so few sweeps"
        if length > budget.max_sweeps:
            return f"would not coalesce within {budget.max_sweeps:,} {unit}"
        return f"about {length:,.0f} {unit} a draw{price(length * unit_cost)}"

    def tilting(rate: float) -> str:
        if not _plan.may_tilt(problems, budget):
            return "not set up, because it would make a large sparse matrix dense"
        if math.isnan(rate):
            return "not set up, because that alone would cost more than it could save"
        if rate == 0:
            return "has no saddle point"
        cost = costs.proposal / rate + costs.tilting_set_up / draws
        return f"acceptance rate about {rate:.2g}{price(cost)}"

    def price(nanoseconds: float) -> str:
        return f"; predicted cost {nanoseconds / 1000:,.3g} µs of one CPU core"

    interval, ball, rate = map(float, typical[:3])
    why = Status.TOO_HARD.message if method == _NONE else "It is predicted to be the cheapest."
    return [
        f"  {why}",
        f"  Interval bounds: {windows(interval, 'sweeps', costs.sweep)}.",
        f"  Ball bounds: {windows(ball, 'steps', costs.ball_step)}.",
        f"  Tilting: {tilting(rate)}.",
    ]
