"""How time and memory grow with the work, and the cost of one sweep."""

import functools
import math

import jax

import truncax as tx
from benchmarks import measure, workloads
from benchmarks.calls import draw, target_of
from benchmarks.workloads import Problem

DTYPES = ("float64", "float32")
SWEEP_PROBLEMS = ("probit-4", "ex1-near-29", "lattice-32", "tridiagonal-100000")
_SHORT, _LONG = 40, 80  # Two windows, which differ in nothing but their number of sweeps.


def growth() -> dict:
    """For each series: (size, seconds, megabytes, coordinates), with the default method."""
    probit, cov = workloads.ALL["probit-4"](), workloads.equicorrelated(4, 0.6)
    series = {
        "draws of probit-4": [
            (n, probit, n) for n in (100, 10_000, 100_000, 1_000_000, 10_000_000)
        ],
        "problems like probit-4": [
            (n, workloads.probit(cov, n), 1) for n in (100, 10_000, 100_000, 1_000_000)
        ],
        "sites of a chain": [(d, workloads.tridiagonal(d), 16) for d in (1000, 10_000, 100_000)],
        "sites of a lattice": [(s * s, workloads.lattice(s), 16) for s in (32, 100, 316)],
    }
    return {
        name: [(size, *_cost(problem, draws)) for size, problem, draws in cases]
        for name, cases in series.items()
    }


def _cost(problem: Problem, draws: int) -> tuple[float, float | None, int]:
    call = functools.partial(draw, problem, draws)
    size = call().block_until_ready().size
    _, megabytes = measure.seconds_and_memory(call)
    return measure.best_seconds(call), megabytes, size


def sweeps() -> dict:
    """Nanoseconds a coordinate: one more sweep in a window, and `jax.random.truncated_normal`."""
    return {dtype: _sweeps_in(dtype) for dtype in DTYPES}


def _sweeps_in(dtype: str) -> dict[str, float]:
    lower = jax.random.normal(jax.random.key(0), (1_000_000,), dtype)
    univariate = jax.jit(functools.partial(jax.random.truncated_normal, dtype=dtype))
    calls = {"truncated_normal": functools.partial(univariate, jax.random.key(1), lower, lower + 1)}
    updates = {}
    for name in SWEEP_PROBLEMS:
        problem = Problem(*(array.astype(dtype) for array in workloads.ALL[name]()))
        draws = max(16, 500_000 // problem.mean.size)
        sample = functools.partial(tx.sample, jax.random.key(0), target_of(problem), draws)
        updates[name] = (_LONG - _SHORT) * draws * problem.mean.size
        for window in (_SHORT, _LONG):
            method = tx.CFTP("interval", first_window=window)
            calls[f"{name} {window}"] = functools.partial(sample, method=method)
    seconds = measure.best_in_turns(calls, budget=math.inf, repeats=8)
    # The reference is short, so taking turns would leave it nothing but a cold cache.
    warm = measure.best_seconds(calls["truncated_normal"], 2.0, 30)
    return {"truncated_normal": min(warm, seconds["truncated_normal"]) * 1e9 / lower.size} | {
        name: (seconds[f"{name} {_LONG}"] - seconds[f"{name} {_SHORT}"]) * 1e9 / count
        for name, count in updates.items()
    }
