"""The benchmark problems. Each entry builds a `Problem` in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial


class Problem(NamedTuple):
    mean: np.ndarray
    precision: Any
    lower: np.ndarray
    upper: np.ndarray


def centred(precision: Any, lower: float, upper: float) -> Problem:
    """Mean zero, and the same bounds on every coordinate."""
    ones = np.ones(precision.shape[0])
    return Problem(0 * ones, precision, lower * ones, upper * ones)


def probit(cov: np.ndarray, *batch: int) -> Problem:
    """Random means, each in a random orthant."""
    generator = np.random.default_rng(1)
    mean = generator.normal(size=(*batch, len(cov)))
    success = generator.random(mean.shape) < 0.5
    lower, upper = np.where(success, 0, -np.inf), np.where(success, np.inf, 0)
    return Problem(mean, np.linalg.inv(cov), lower, upper)


def equicorrelated(d: int, rho: float) -> np.ndarray:
    return np.full((d, d), rho) + (1 - rho) * np.eye(d)


def autoregressive(d: int, rho: float, band: int | None = None) -> np.ndarray:
    lags = np.arange(d)
    return scipy.linalg.toeplitz(np.where(lags <= (band or d), rho**lags, 0))


def random_correlation(d: int) -> np.ndarray:
    return np.corrcoef(np.random.default_rng(2).normal(size=(d, 2 * d)))


def strong(epsilon: float, d: int) -> Problem:
    return centred(np.linalg.inv(equicorrelated(d, 1 - epsilon)), 0, 1)


def censored_process(d: int, smooth: bool) -> Problem:
    """A Gaussian process with a nugget, below zero at d random points of the unit square."""
    points = np.random.default_rng(3).random((d, 2))
    lag = 10 * scipy.spatial.distance_matrix(points, points)
    kernel = (1 + np.sqrt(3) * lag) * np.exp(-np.sqrt(3) * lag) if smooth else np.exp(-lag)
    return centred(np.linalg.inv(kernel + 0.03 * np.eye(d)), -np.inf, 0)


def _path(d: int) -> Any:
    return scipy.sparse.eye_array(d, k=1) + scipy.sparse.eye_array(d, k=-1)


def tridiagonal(d: int) -> Problem:
    return centred((scipy.sparse.eye_array(d) + _path(d) / 2).tocsr(), 0, 1)


def lattice(side: int) -> Problem:
    neighbours = scipy.sparse.kronsum(_path(side), _path(side))
    return centred((4.5 * scipy.sparse.eye_array(side**2) - neighbours).tocsr(), 0, np.inf)


Workloads = dict[str, Callable[[], Problem]]

# Many draws of one problem, within reach of other exact samplers.
COMMON: Workloads = {
    "ex1-near-29": lambda: centred(equicorrelated(29, 0.5), 0, 0.5),
    "ex1-far-50": lambda: centred(equicorrelated(50, 0.5), 0.5, 1),
    "tridiagonal-100": partial(tridiagonal, 100),
    "banded-250": lambda: centred(autoregressive(250, 0.5, band=125), 0, 1),
    "strong-0.1-32": partial(strong, 0.1, 32),
    "strong-0.01-8": partial(strong, 0.01, 8),
    "strong-0.01-32": partial(strong, 0.01, 32),
    "probit-4": lambda: probit(equicorrelated(4, 0.6)),
    "wishart-20": lambda: probit(random_correlation(20)),
    "exponential-100": partial(censored_process, 100, smooth=False),
    "matern-100": partial(censored_process, 100, smooth=True),
    "lattice-10": partial(lattice, 10),
}

# One draw each of 100,000 problems, as in the latent step of a probit model.
BATCHED: Workloads = {
    "probit-batch-4": lambda: probit(equicorrelated(4, 0.6), 100_000),
    "probit-batch-ar-10": lambda: probit(autoregressive(10, 0.7), 100_000),
    "probit-batch-wishart-8": lambda: probit(random_correlation(8), 100_000),
}

# Too large for other exact samplers.
LARGE: Workloads = {
    "tridiagonal-1000": partial(tridiagonal, 1000),
    "tridiagonal-100000": partial(tridiagonal, 100_000),
    "lattice-32": partial(lattice, 32),
    "lattice-320": partial(lattice, 320),
    "wishart-1000": lambda: probit(random_correlation(1000)),
}

ALL = COMMON | BATCHED | LARGE


def censored_wells(sites: int, neighbours: int = 30) -> Problem:
    """Wells in towns of about 60, under a nearest-neighbour Matérn model with a nugget.

    Most are known only to lie below a detection limit. The others are observed, and so pinned.
    """
    generator = np.random.default_rng(4)
    towns = np.sqrt(sites / 30) * generator.random((sites // 60, 2))
    wells = towns[generator.integers(len(towns), size=sites)]
    wells = wells + 0.4 * generator.normal(size=(sites, 2))
    root = scipy.sparse.lil_array((sites, sites))
    for k in range(sites):
        lags = scipy.spatial.distance.cdist(wells[k : k + 1], wells[:k])[0]
        nearest = lags.argpartition(neighbours)[:neighbours] if k > neighbours else np.arange(k)
        group = np.append(np.sort(nearest), k)
        lags = scipy.spatial.distance.cdist(wells[group], wells[group])
        cov = (1 + lags) * np.exp(-lags) + 0.07 * np.eye(len(group))
        row = np.linalg.solve(cov, group == k)
        root.rows[k], root.data[k] = group.tolist(), (row / np.sqrt(row[-1])).tolist()
    root = root.tocsr()
    level = scipy.sparse.linalg.spsolve_triangular(root, generator.normal(size=sites))
    censored = (generator.random(sites) >= 0.12) & (level < 1.7)
    bounds = np.where(censored, -np.inf, level), np.where(censored, 1.7, level)
    return Problem(np.zeros(sites), (root.T @ root).tocsr(), *bounds)


CENSORED: Workloads = {f"censored-{d}": partial(censored_wells, d) for d in (2400, 24_000)}


class Regression(NamedTuple):
    """b ~ N(0, variance·I), given that lower ≤ design @ b + N(0, I) ≤ upper."""

    design: np.ndarray
    variance: float
    lower: np.ndarray
    upper: np.ndarray


def regression(n: int, p: int, cuts: tuple[float, ...] = (0,), tobit: bool = False) -> Regression:
    """Only the cut points around each response are known, unless a tobit's is positive."""
    generator = np.random.default_rng(5)
    design = np.hstack([np.ones((n, 1)), generator.normal(size=(n, p - 1))])
    y = design @ generator.normal(size=p) / np.sqrt(p) + generator.normal(size=n)
    ends, level = np.array([-np.inf, *cuts, np.inf]), np.digitize(y, cuts)
    return Regression(design, 25.0, *np.where(tobit & (y > 0), y, [ends[level], ends[level + 1]]))


REGRESSIONS = {
    "probit-100000-20": partial(regression, 100_000, 20),
    "probit-5000-50": partial(regression, 5000, 50),
    "probit-2000-100": partial(regression, 2000, 100),
    "ordinal-5000-20": partial(regression, 5000, 20, cuts=(-1, 0, 0.7)),
    "tobit-5000-20": partial(regression, 5000, 20, tobit=True),
}
