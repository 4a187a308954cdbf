"""Measurements that need a process of their own: first calls, and the peak memory of a process."""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np

import truncax as tx
from benchmarks import measure, workloads
from benchmarks.calls import draw, target_of


def eager() -> dict:
    """One draw of probit-4: the first call, a repeated one, and compilations for new values."""
    problem, key, compiled = workloads.ALL["probit-4"](), jax.random.key(0), []
    first = measure.seconds(lambda: tx.sample(key, target_of(problem)))
    repeated = measure.best_seconds(lambda: tx.sample(key, target_of(problem)), repeats=200)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: compiled.append("backend_compile" in event)
    )

    def cost_of(others: list[workloads.Problem]) -> dict:
        compiled.clear()
        elapsed = measure.seconds(lambda: [tx.sample(key, target_of(other)) for other in others])
        return {"compilations": sum(compiled), "seconds": elapsed}

    means = [problem._replace(mean=problem.mean + shift) for shift in np.linspace(-2, 2, 20)]
    # The strongest of these couplings call for another method.
    matrices = [
        workloads.centred(np.linalg.inv(workloads.equicorrelated(4, rho)), 0, np.inf)
        for rho in np.linspace(0, 0.999, 20)
    ]
    new_values = {"means": cost_of(means), "matrices": cost_of(matrices)}
    return {"first": first, "repeated": repeated, "new values": new_values}


def jitted() -> dict:
    target, key = target_of(workloads.ALL["probit-4"]()), jax.random.key(0)
    sample = jax.jit(tx.sample)
    first = measure.seconds(lambda: sample(key, target))
    return {
        "first": first,
        "repeated": measure.best_seconds(lambda: sample(key, target), repeats=200),
    }


def million_sites() -> dict:
    problem = workloads.lattice(1000)
    elapsed = measure.seconds(lambda: draw(problem))
    return {"seconds": elapsed, "megabytes": measure.process_peak_megabytes()}


def stream(count: int = 10**8) -> dict:
    target, start, peaks = target_of(workloads.ALL["probit-4"]()), time.perf_counter(), []
    for chunk in tx.sample_chunks(jax.random.key(0), target, count, chunk_size=10**6):
        chunk.block_until_ready()
        peaks.append(measure.process_peak_megabytes())
    elapsed = time.perf_counter() - start
    return {
        "draws": count,
        "seconds": elapsed,
        "megabytes": peaks[-1],
        "early": peaks[len(peaks) // 10],
    }


CASES = {case.__name__: case for case in (eager, jitted, million_sites, stream)}


def run() -> dict:
    # A compilation cache would hide the first call, and the parent may hold a GPU's memory.
    env = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    command = [sys.executable, "-m", "benchmarks.fresh"]
    return {name: json.loads(subprocess.check_output([*command, name], env=env)) for name in CASES}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(CASES[sys.argv[1]]()))
