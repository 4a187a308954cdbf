"""Other samplers, where installed. Each gives draws a second, or None if it cannot do the problem.

Their set-up is timed, like ours. Inverting the precision, for those that need it, is not.
"""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from benchmarks.measure import seconds
from benchmarks.workloads import Problem

NUMPY_TILTING = "NumPy tilting"
_PROBLEMS_OF_A_BATCH = 200  # Peers take one problem at a time, so a few show their rate.
_PRACTICAL_DIMENSION, _DENSE_DIMENSION = 250, 2000


class Peer(NamedTuple):
    name: str
    exact: bool
    source: str
    installed: Callable[[], bool]
    rate: Callable[[Problem, int], float | None]


def is_extrapolated(peer: Peer, dimension: int, batched: bool) -> bool:
    return batched or (peer.exact and dimension > _PRACTICAL_DIMENSION)


def numpy_tilting(problem: Problem, draws: int) -> float | None:
    from minimax_tilting_sampler import TruncatedMVN

    d = problem.mean.shape[-1]
    if d > _DENSE_DIMENSION:
        return None
    cov, rows = _covariance(problem), _first_problems(problem)

    def sampler(mean, lower, upper):
        return TruncatedMVN(mean.copy(), cov.copy(), lower.copy(), upper.copy(), seed=0)

    def draw_all():
        return [sampler(*row).sample(draws) for row in zip(*rows, strict=True)]

    if d <= _PRACTICAL_DIMENSION:
        return draws * len(rows[0]) / seconds(draw_all)
    # Too slow to run: its time a proposal over its acceptance rate, with the set-up left out.
    tilted, proposals = sampler(problem.mean, problem.lower, problem.upper), 5000
    tilted.compute_factors()
    start = time.perf_counter()
    log_weights, _ = tilted.mvnrnd(proposals, tilted.mu)
    elapsed = time.perf_counter() - start
    return float(np.exp(scipy.special.logsumexp(log_weights - tilted.psistar))) / elapsed


def r_truncated_normal(problem: Problem, draws: int) -> float | None:
    if problem.mean.shape[-1] > _PRACTICAL_DIMENSION:
        return None
    draws = max(1, draws // 5)
    elapsed, _ = _run_r("TruncatedNormal", problem, draws)
    return draws * len(_first_problems(problem)[0]) / elapsed


def r_gibbs(problem: Problem, draws: int) -> float | None:
    if problem.mean.ndim > 1 or problem.mean.size > _DENSE_DIMENSION:
        return None
    elapsed, chain = _run_r("tmvtnorm", problem, max(draws, 1000))
    return effective_draws(chain) / elapsed


def hamiltonian(problem: Problem, draws: int) -> float | None:
    from tmg_hmc import TMGSampler

    if problem.mean.ndim > 1 or problem.mean.size > _PRACTICAL_DIMENSION:
        return None
    mean, _, lower, upper = problem
    inside = np.where(np.isfinite(lower), lower + 0.25, upper - 0.25)
    cov, chain = _covariance(problem), []

    def run():
        sampler = TMGSampler(mean[:, None], (cov + cov.T) / 2)
        for sign, bounds in ((1, lower), (-1, upper)):
            for k in np.flatnonzero(np.isfinite(bounds)):
                sampler.add_constraint(f=sign * np.eye(len(mean))[:, [k]], c=-sign * bounds[k])
        deadline = time.perf_counter() + 2
        chain.extend(sampler.sample(inside[:, None], 1, burn_in=0))
        while len(chain) < draws and time.perf_counter() < deadline:
            chain.extend(sampler.sample(n_samples=1, burn_in=0, cont=True))

    elapsed = seconds(run)
    return effective_draws(np.array(chain)) / elapsed if len(chain) >= 20 else None


def effective_draws(chain: np.ndarray) -> float:
    """The median over coordinates, by Geyer's initial positive sequence."""
    n = len(chain)
    power = np.abs(np.fft.rfft(chain - chain.mean(0), 2 * n, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: n // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    correlation_time = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(0) - 1
    return n / max(1.0, float(np.median(correlation_time)))


def _covariance(problem: Problem) -> np.ndarray:
    return np.linalg.inv(scipy.sparse.coo_array(problem.precision).toarray())


def _first_problems(problem: Problem) -> list[np.ndarray]:
    vectors = problem.mean, problem.lower, problem.upper
    return [np.atleast_2d(vector)[:_PROBLEMS_OF_A_BATCH] for vector in vectors]


def _run_r(package: str, problem: Problem, draws: int) -> tuple[float, np.ndarray]:
    d, precision = problem.mean.shape[-1], scipy.sparse.coo_array(problem.precision)
    precision = ((precision + precision.T) / 2).tocoo()
    with tempfile.TemporaryDirectory() as directory:
        for name, vector in zip(("mean", "lower", "upper"), _first_problems(problem), strict=True):
            vector.astype(float).tofile(Path(directory, name))
        entries = np.column_stack([precision.row, precision.col, precision.data])
        entries.tofile(Path(directory, "precision"))
        command = [
            "Rscript",
            Path(__file__).with_suffix(".R"),
            package,
            directory,
            str(d),
            str(draws),
        ]
        output = subprocess.run(command, check=True, capture_output=True, timeout=120).stdout
        return float(output.split()[-1]), np.fromfile(Path(directory, "draws")).reshape(-1, d)


def _has_module(name: str) -> Callable[[], bool]:
    return lambda: importlib.util.find_spec(name) is not None


def _has_r_package(name: str) -> Callable[[], bool]:
    command = ["Rscript", "-e", f"loadNamespace('{name}')"]
    return lambda: bool(
        shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    )


PEERS = (
    Peer(
        NUMPY_TILTING,
        True,
        "put minimax_tilting_sampler.py from brunzema/truncated-mvn-sampler on PYTHONPATH",
        _has_module("minimax_tilting_sampler"),
        numpy_tilting,
    ),
    Peer(
        "R TruncatedNormal",
        True,
        "install the R package TruncatedNormal",
        _has_r_package("TruncatedNormal"),
        r_truncated_normal,
    ),
    Peer(
        "R tmvtnorm", False, "install the R package tmvtnorm", _has_r_package("tmvtnorm"), r_gibbs
    ),
    Peer("tmg-hmc", False, "pip install tmg-hmc", _has_module("tmg_hmc"), hamiltonian),
)
