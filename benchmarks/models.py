"""Regression posteriors against an Albert–Chib step, and censored fields.

    python -m benchmarks.models [ROW ...]

Times are of the default method in float64, with its set-up. Memory is the process's peak so far,
so name a single row to see its own.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import truncax as tx
from benchmarks import measure, workloads

KEY, CHAINS = jax.random.key(0), 64
DRAWS = {"probit-100000-20": 1000, "censored-2400": 8, "censored-24000": 2}  # otherwise 64


def target_of(regression: workloads.Regression) -> tx.ConstrainedNormal:
    design, variance, lower, upper = regression
    prior = variance * np.eye(design.shape[1])
    return tx.ConstrainedNormal(0.0, prior, constraints=design, lower=lower, upper=upper, noise=1.0)


def gibbs(regression: workloads.Regression, steps: int):
    """A call that moves `CHAINS` chains on, with the factorisation done beforehand."""
    design, variance, lower, upper = regression
    cov = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / variance)
    arrays = jax.device_put((design, design @ cov, np.linalg.cholesky(cov), lower, upper))

    @jax.jit
    def run(design, gain, root, lower, upper):
        def step(b, key):
            first, second = jax.random.split(key)
            mean = b @ design.T
            z = mean + jax.random.truncated_normal(first, lower - mean, upper - mean)
            z = jnp.where(lower == upper, lower, z)
            return z @ gain + jax.random.normal(second, b.shape) @ root.T, None

        return jax.lax.scan(step, jnp.zeros((CHAINS, len(root))), jax.random.split(KEY, steps))[0]

    return lambda: run(*arrays)


def regression_row(name: str) -> list[str]:
    regression, draws = workloads.REGRESSIONS[name](), DRAWS.get(name, 64)
    target, steps = target_of(regression), max(1, 100_000 // len(regression.design))
    # This compiles the method that the call will use. The number of draws is no part of a program.
    tx.sample(KEY, tx.prepare(target, draws), 2).block_until_ready()
    (reference := gibbs(regression, steps))().block_until_ready()

    def timed() -> tuple[float, tx.Info]:
        start = time.perf_counter()
        _, info = jax.block_until_ready(tx.sample_with_info(KEY, target, draws))
        return (time.perf_counter() - start) / draws, info

    before, (each, info) = measure.seconds(reference), timed()
    if each * draws < 5:  # Small programs that were still to compile would count.
        each, _ = timed()
    step = min(before, measure.seconds(reference)) / steps / CHAINS
    assert info.ok.all()
    work = f"{np.mean(info.sweeps):.0f} steps, {np.mean(info.proposals):.1f} proposals"
    return [str(draws), work, f"{1e3 * each:.3g}", f"{1e3 * step:.3g}", f"{each / step:,.1f}"]


def field_row(name: str) -> list[str]:
    """The call is made once, so its time includes compilation."""
    (mean, precision, lower, upper), draws = workloads.CENSORED[name](), DRAWS[name]
    start = time.perf_counter()
    ready = tx.prepare(
        tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper), draws
    )
    middle = time.perf_counter()
    _, info = jax.block_until_ready(tx.sample_with_info(KEY, ready, draws))
    times = f"{middle - start:.0f}", f"{time.perf_counter() - middle:.0f}"
    assert info.ok.all()
    window, kappa = int(info.sweeps.min()), condition_number(precision, lower < upper)
    return [str(draws), f"{kappa:.0f}", f"{window:,}", f"{window / kappa:.1f}", *times]


def condition_number(precision: scipy.sparse.csr_array, free: np.ndarray) -> float:
    scale = scipy.sparse.diags_array(precision.diagonal()[free] ** -0.5)
    unit = scale @ precision[free][:, free] @ scale
    least, largest = scipy.sparse.linalg.eigsh(unit, 2, which="BE", tol=1e-3, ncv=40)[0]
    return largest / least


TABLES = [
    (
        workloads.REGRESSIONS,
        regression_row,
        ["Draws", "Work a draw", "ms a draw", "ms a Gibbs step", "Gibbs steps a draw"],
    ),
    (workloads.CENSORED, field_row, ["Draws", "κ", "Window", "Window/κ", "Set-up, s", "Draws, s"]),
]


def main() -> None:
    known = [name for names, *_ in TABLES for name in names]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(known)}")
    wanted = parser.parse_args().rows or known
    if unknown := set(wanted) - set(known):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    for names, row, columns in TABLES:
        if names := [name for name in names if name in wanted]:
            print("\n| Problem |", " | ".join(columns), "| Peak MB |")
            print("|---" * (len(columns) + 2) + "|")
        for name in names:
            cells = name, *row(name), f"{measure.process_peak_megabytes():,.0f}"
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
