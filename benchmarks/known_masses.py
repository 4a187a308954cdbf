"""Boxes whose masses one-dimensional quadrature settles, by NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Known(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log_mass: float


def log_interval(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """log P(lower ≤ N(0, 1) ≤ upper), right in both tails and near a mass of 1."""
    less, more = special.log_ndtr(np.where(lower > -upper, (-upper, -lower), (lower, upper)))
    with np.errstate(divide="ignore"):
        gap = less - more
        return more + np.where(gap < -1, np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))


def panels(start: float, stop: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights of a composite Gauss–Legendre rule."""
    points, weights = np.polynomial.legendre.leggauss(8)
    width = (stop - start) / count
    corners = start + width * np.arange(count)[:, None]
    return (corners + width * (points + 1) / 2).ravel(), np.tile(width * weights / 2, count)


class _OneFactor(NamedTuple):
    """x = mean + loadings·t + noise, whose coordinates are independent given the normal t."""

    mean: np.ndarray
    loadings: np.ndarray
    deviations: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def noise_bounds(self, t: np.ndarray) -> list[np.ndarray]:
        centre = self.mean + np.outer(t, self.loadings)
        return [(bound - centre) / self.deviations for bound in (self.lower, self.upper)]

    def log_given(self, t: np.ndarray) -> np.ndarray:
        (a, b), free = self.noise_bounds(t), self.lower < self.upper
        pinned = stats.norm.logpdf(a[:, ~free]) - np.log(self.deviations[~free])
        return pinned.sum(1) + log_interval(a[:, free], b[:, free]).sum(1)

    def bulk(self) -> tuple[float, float]:
        """Of t given the box. Its density is log-concave, so a grid can close in on it."""
        start, stop = -1e3, 1e3
        for _ in range(6):
            t = np.linspace(start, stop, 65)
            height = self.log_given(t) - t**2 / 2
            high = np.flatnonzero(height >= height.max() - 60)
            start, stop = t[max(high[0] - 1, 0)], t[min(high[-1] + 1, 64)]
        return start, stop

    def nodes(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """Values of t, and the log of the normal probability that each stands for."""
        sharpness = np.abs(self.loadings / self.deviations).max(initial=1)
        t, weights = panels(start, stop, int(np.clip((stop - start) * sharpness, 64, 8192)))
        return t, np.log(weights) + stats.norm.logpdf(t)


def one_factor(mean, loadings, deviations, lower, upper) -> Known:
    model = _OneFactor(mean, loadings, deviations, lower, upper)
    t, log_weights = model.nodes(*model.bulk())
    log_mass = special.logsumexp(log_weights + model.log_given(t))
    if (lower < upper).all() and log_mass > -1e-3:
        t, log_weights = model.nodes(-30, 30)
        log_mass = np.log1p(np.exp(log_weights) @ np.expm1(model.log_given(t)))
    return Known(
        mean, np.outer(loadings, loadings) + np.diag(deviations**2), lower, upper, log_mass
    )


def one_factor_moments(mean, loadings, deviations, lower, upper) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance. Each coordinate's noise is integrated on a grid too."""
    model, free = _OneFactor(mean, loadings, deviations, lower, upper), lower < upper
    t, log_weights = model.nodes(*model.bulk())
    chances, (a, b) = special.softmax(log_weights + model.log_given(t)), model.noise_bounds(t)
    mode = np.clip(0, a, b)
    reach = np.minimum(9, 40 / np.maximum(np.abs(mode), 1))
    start, stop = np.maximum(a - mode, -reach)[..., None], np.minimum(b - mode, reach)[..., None]
    share, weights = panels(0, 1, 12)
    step = start + (stop - start) * share
    weights = weights * np.exp(-step * (mode[..., None] + step / 2))
    shift = np.average(step, -1, weights)
    variance = np.average((step - shift[..., None]) ** 2, -1, weights) * deviations**2
    means = mean + np.outer(t, loadings) + (mode + shift) * deviations
    expected = np.where(free, chances @ means, lower)
    centred = np.where(free, means - expected, 0)
    return expected, centred.T * chances @ centred + np.diag(chances @ variance)


def one_factor_student(df, mean, loadings, deviations, lower, upper) -> float:
    """The log mass of a Student-t, on a fixed grid: for a box that is neither far nor narrow."""
    (s, of_s), (t, of_t) = panels(0, 5, 12), panels(-10, 10, 16)
    of_s, of_t = of_s * stats.chi(df, scale=df**-0.5).pdf(s), of_t * stats.norm.pdf(t)
    ends = (
        (s[:, None, None] * (bound - mean) - np.outer(t, loadings)) / deviations
        for bound in (lower, upper)
    )
    return np.log(of_s @ np.exp(log_interval(*ends).sum(-1)) @ of_t)


def markov(mean, correlation: float, lower, upper) -> Known:
    """A stationary autoregression of unit variance, by filtering on a grid."""
    deviation, log_mass = np.sqrt(1 - correlation**2), 0.0
    before, chances, spread = np.zeros(1), np.ones(1), 1.0
    for low, high in zip(np.maximum(lower - mean, -9), np.minimum(upper - mean, 9), strict=True):
        x, weights = panels(low, high, int((high - low) / deviation / 1.5) + 1)
        kernel = np.exp(-(((x[:, None] - correlation * before) / spread) ** 2) / 2)
        chances = weights * (kernel @ chances) / (spread * np.sqrt(2 * np.pi))
        log_mass += np.log(chances.sum())
        before, chances, spread = x, chances / chances.sum(), deviation
    lags = np.abs(np.subtract.outer(*[np.arange(len(mean))] * 2))
    return Known(mean, correlation**lags, lower, upper, log_mass)


def varied(d: int, count: int, seed: int = 0) -> list[Known]:
    """Orthants, mixed boxes, far tails and masses near 1, at correlations from 0.1 to 0.9999."""
    random, problems = np.random.default_rng([seed, d]), []
    for number in range(count):
        shape = random.choice(["positive", "orthant", "mixed", "wide", "far"])
        kind = {"positive": np.ones(d, int), "orthant": random.integers(2, size=d)}.get(
            shape, random.integers(4, size=d)
        )
        margin = random.uniform(1, 5) if shape == "wide" else 0
        lower = np.array([-np.inf, 0, -0.5, -np.inf])[kind] - margin
        upper = np.array([0, np.inf, 0.5, np.inf])[kind] + margin
        mean = random.normal(size=d) * {"positive": 0, "wide": 0.2, "far": 10}.get(shape, 1)
        lower[0] = -2.0 if np.isinf([lower, upper]).all() else lower[0]
        if number % 3 == 0 and shape not in ("far", "wide"):
            correlation = random.choice([-0.9, -0.5, 0.3, 0.7, 0.9, 0.97])
            problems.append(markov(mean / 2, correlation, lower, upper))
            continue
        correlation = random.choice([0.1, 0.5, 0.8, 0.95, 0.99] + [0.9999] * (d <= 4))
        signs = np.ones(d) if shape == "positive" else random.choice([-1, 1], d)
        deviations = np.sqrt(1 - correlation) * random.uniform(0.7, 1.3, d)
        problems.append(one_factor(mean, signs * np.sqrt(correlation), deviations, lower, upper))
    return problems
