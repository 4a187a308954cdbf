"""Draws a second on every workload: each of our methods in both dtypes, and each peer."""

import functools
import math
import subprocess
import sys

import jax
import numpy as np

import truncax as tx
from benchmarks import measure, workloads
from benchmarks.calls import draw, draws_of, lanes_of, target_of
from benchmarks.peers import Peer
from benchmarks.workloads import Problem

METHODS = {
    "default": None,
    "interval": tx.CFTP("interval"),
    "ball": tx.CFTP("ball"),
    "tilting": tx.Tilting(),
}
DTYPES = ("float64", "float32")
# A named method that is predicted to need longer than this, and far longer than another, is timed
# on a part of the work.
_SECONDS = 1.5
_HOPELESS = 100  # A method predicted to be this many times slower than another is not run.
_FEWEST_DRAWS = 32


def run(name: str, peers: list[Peer]) -> dict:
    problem = workloads.ALL[name]()
    draws = draws_of(name, problem)
    shares = _shares(problem, draws)
    result = {"dimension": problem.mean.shape[-1], "peers": {}}
    for dtype in DTYPES:
        cast = Problem(*(array.astype(dtype) for array in problem))
        result[dtype] = _time_methods(cast, draws, shares)
    for peer in peers:
        try:
            result["peers"][peer.name] = peer.rate(problem, draws)
        except subprocess.SubprocessError as error:
            print(f"{peer.name} failed on {name}: {type(error).__name__}", file=sys.stderr)
            result["peers"][peer.name] = None
    jax.clear_caches()
    return result


def _time_methods(problem: Problem, draws: int, shares: dict[str, float]) -> dict[str, dict | None]:
    """None for a method that cannot do the problem, or not in reasonable time."""
    calls, counts, figures = {}, {}, {}
    for label, method in METHODS.items():
        if shares[label] == 0:
            continue
        part, part_draws = _part_of(problem, draws, shares[label])
        call = functools.partial(draw, part, part_draws, method)
        try:
            first = measure.seconds(call)
        except tx.SamplingError:
            continue
        warm, megabytes = measure.seconds_and_memory(call)
        calls[label], counts[label] = call, lanes_of(part, part_draws)
        figures[label] = {
            "compilation": max(0.0, first - warm),
            "megabytes": megabytes,
            "partial": shares[label] < 1,
        }
    for label, seconds in measure.best_in_turns(calls).items():
        figures[label]["rate"] = counts[label] / seconds
    return {label: figures.get(label) for label in METHODS}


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
        if method is not None and (label != "tilting" or problem.mean.shape[-1] <= 2000):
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
