"""How time and memory grow with the work, and the cost of one sweep."""

import functools

import jax
import jax.numpy as jnp

import truncax as tx
from benchmarks import measure, workloads
from benchmarks.throughput import DTYPES, draw, target_of
from benchmarks.workloads import Problem

SWEEP_PROBLEMS = ("probit-4", "ex1-near-29", "lattice-32", "tridiagonal-100000")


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
    result = {}
    for dtype in DTYPES:
        lower = jax.random.normal(jax.random.key(0), (1_000_000,), dtype)
        univariate = jax.jit(
            lambda key, a, b: jax.random.truncated_normal(key, a, b, dtype=a.dtype)
        )
        arguments = jax.random.key(1), lower, lower + jnp.ones_like(lower)
        reference = measure.best_seconds(lambda f=univariate, a=arguments: f(*a), 2.0, 30)
        result[dtype] = {"truncated_normal": reference * 1e9 / lower.size}
        for name in SWEEP_PROBLEMS:
            problem = Problem(*(array.astype(dtype) for array in workloads.ALL[name]()))
            result[dtype][name] = _one_sweep(problem)
    return result


def _one_sweep(problem: Problem, short: int = 40, long: int = 80) -> float:
    target, draws = target_of(problem), max(16, 500_000 // problem.mean.size)

    def seconds(window: int) -> float:
        method = tx.CFTP("interval", first_window=window)
        tx.sample(jax.random.key(0), target, draws, method=method)
        return measure.best_seconds(
            lambda: tx.sample(jax.random.key(0), target, draws, method=method), 3.0, 3
        )

    return (seconds(long) - seconds(short)) * 1e9 / ((long - short) * draws * problem.mean.size)
