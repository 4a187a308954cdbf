"""Draws a second by each named method, beside the default's choice."""

import functools
import math

import numpy as np

import truncax as tx
from benchmarks import measure, workloads
from benchmarks.calls import draw, draws_of, lanes_of, target_of
from benchmarks.workloads import Problem

PROBLEMS = ("ex1-near-29", "tridiagonal-100", "probit-4", "probit-batch-4", "lattice-32")
METHODS = {
    "default": None,
    "interval": tx.CFTP("interval"),
    "ball": tx.CFTP("ball"),
    "tilting": tx.Tilting(),
}
# A named method that is predicted to need longer than this, and far longer than another, is timed
# on a part of the work.
_SECONDS = 1.5
_HOPELESS = 100  # A method predicted to be this many times slower than another is not run.
_FEWEST_DRAWS = 32


def run() -> dict:
    return {name: _rates(name) for name in PROBLEMS}


def _rates(name: str) -> dict[str, tuple[float, bool] | None]:
    """With whether it did only a part of the work; None if it would take far too long."""
    problem = workloads.ALL[name]()
    draws = draws_of(name, problem)
    shares = _shares(problem, draws)
    parts = {label: _part_of(problem, draws, share) for label, share in shares.items() if share}
    calls = {label: functools.partial(draw, *part, METHODS[label]) for label, part in parts.items()}
    return dict.fromkeys(METHODS) | {
        label: (lanes_of(*parts[label]) / seconds, shares[label] < 1)
        for label, seconds in measure.best_in_turns(calls).items()
    }


def _part_of(problem: Problem, draws: int, share: float) -> tuple[Problem, int]:
    if problem.mean.ndim == 1:
        return problem, math.ceil(draws * share)
    mean, precision, lower, upper = problem
    part = slice(math.ceil(len(mean) * share))
    return Problem(mean[part], precision, lower[part], upper[part]), draws


def _shares(problem: Problem, draws: int) -> dict[str, float]:
    """The share of the work on which to time each method, from the engine's own forecasts."""
    total = {}
    for label, method in METHODS.items():
        if method is not None:
            (plan,) = tx.prepare(target_of(problem), draws, method).forecast
            total[label] = float(np.sum(plan.cost)) * draws / 1e9
    allowed = max(_SECONDS, 4 * min(total.values()))
    lanes = lanes_of(problem, draws)
    shares = dict.fromkeys(METHODS, 0.0) | {"default": 1.0}
    for label, predicted in total.items():
        share = min(1.0, allowed / predicted)
        enough = share == 1 or share * lanes >= _FEWEST_DRAWS
        shares[label] = share if enough and predicted < _HOPELESS * min(total.values()) else 0.0
    return shares
