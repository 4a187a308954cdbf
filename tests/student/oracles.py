"""The truncated Student-t by NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.known_masses import one_factor, panels


class Problem(NamedTuple):
    df: float
    loc: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def problem_of(df, loc, scale, lower=-np.inf, upper=np.inf):
    scale = np.asarray(scale, float)
    loc, lower, upper = (np.zeros(len(scale)) + vector for vector in (loc, lower, upper))
    return Problem(float(df), loc, scale, lower, upper)


def given_pinned(problem):
    """The free coordinates' own problem, and the log density of the pinned ones."""
    df, loc, scale, lower, upper = problem
    free, pinned = lower < upper, lower == upper
    if not pinned.any():
        return problem, 0.0
    own, across, gap = scale[np.ix_(pinned, pinned)], scale[np.ix_(pinned, free)], lower - loc
    slopes, gap = np.linalg.solve(own, across).T, gap[pinned]
    stretch = (df + gap @ np.linalg.solve(own, gap)) / (df + len(gap))
    rest = stretch * (scale[np.ix_(free, free)] - slopes @ across)
    given = Problem(df + len(gap), loc[free] + slopes @ gap, rest, lower[free], upper[free])
    return given, stats.multivariate_t(shape=own, df=df).logpdf(gap)


def rejection(problem, count, seed=0):
    """SciPy's draws that fall in the box."""
    df, loc, scale, lower, upper = given_pinned(problem)[0]
    law, kept = stats.multivariate_t(loc, scale, df, seed=seed), []
    for _ in range(200):
        y = law.rvs(10**5).reshape(10**5, -1)
        kept.append(y[((lower <= y) & (y <= upper)).all(1)])
        if sum(map(len, kept)) >= count:
            x = np.tile(problem.lower, (count, 1))
            x[:, problem.lower < problem.upper] = np.concatenate(kept)[:count]
            return x
    raise ValueError("The box has too little mass for plain rejection.")


def two_sample_p_value(x, reference):
    """By ranks, as there may be no moments: of each coordinate, each pair, and the radius."""
    free = np.ptp(reference, axis=0) > 0
    if not np.isfinite(x).all() or (x[:, ~free] != reference[0, ~free]).any():
        return 0.0
    centre, spread = np.median(reference[:, free], 0), stats.iqr(reference[:, free], 0)

    def projections(y):
        y = (y[:, free] - centre) / spread
        i, j = np.triu_indices(free.sum(), 1)
        return np.c_[y, y[:, i] + y[:, j], y[:, i] - y[:, j], (y**2).sum(1)]

    p = stats.ks_2samp(projections(x), projections(reference), method="asymp").pvalue
    return p.min() * len(p)


def conditional_p_value(x, problem, seed=0):
    """Tests, however small the mass, that conditional probability transforms are uniform.

    Given its direction from loc, the radius has a truncated F law. Given x, the divisor s has a chi
    law, and given s too, each coordinate is a truncated normal. Each transform is followed by a
    fresh draw, which makes it independent of the later ones.
    """
    if not (np.isfinite(x) & (problem.lower <= x) & (x <= problem.upper)).all():
        return 0.0
    df, loc, scale, lower, upper = given_pinned(problem)[0]
    generator, precision, d = np.random.default_rng(seed), np.linalg.inv(scale), len(loc)
    z, uniforms = x[:, problem.lower < problem.upper] - loc, []
    radial = stats.f(d, df) if df < 1e7 else stats.chi2(d, scale=1 / d)
    for _ in range(2):
        square = ((z @ precision) * z).sum(1) / d
        near, far = np.sort([(lower - loc) / z, (upper - loc) / z], 0)
        first, last = (radial.sf(square * t**2) for t in (near.max(1).clip(0), far.min(1)))
        if (first - last > 1e-7 * first).all():  # Or SciPy cannot resolve it.
            uniforms.append((radial.sf(square) - last) / (first - last))
            share = last + (first - last) * generator.random(len(z))
            ratio = special.betaincinv(df / 2, d / 2, share)
            fresh = (1 / ratio - 1) * df / d if df < 1e7 else radial.isf(share)
            square, z = fresh, z * np.sqrt(fresh / square)[:, None]
        s = np.sqrt(generator.chisquare(df + d, len(z)) / (df + d * square))
        for k in range(d):
            mean = z[:, k] - z @ precision[k] / precision[k, k]
            unit = 1 / (s * np.sqrt(precision[k, k]))
            ends = ((bound[k] - loc[k] - mean) / unit for bound in (lower, upper))
            law = stats.truncnorm(*ends, mean, unit)
            uniforms.append(law.cdf(z[:, k]))
            z[:, k] = law.ppf(generator.random(len(z)))
    u = np.array(uniforms)
    score = special.ndtri(np.clip(u, 1e-9, 1 - 1e-9))
    totals = score.sum() / np.sqrt(u.size), (score**2 - 1).sum() / np.sqrt(2 * u.size)
    p = [*stats.kstest(u.T, "uniform", method="asymp").pvalue, *2 * stats.norm.sf(np.abs(totals))]
    return min(p) * len(p)


def quadrature(problem, nodes=200):
    """Points of a box with one or two free coordinates, and the probability around each."""
    df, loc, scale, lower, upper = problem
    unit, weight = np.polynomial.legendre.leggauss(nodes)
    axes = []
    for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
        # A double exponential map reaches far into a heavy tail.
        ends = np.clip(np.arcsinh(np.arcsinh([low - loc[k], high - loc[k]])), -4.2, 4.2)
        t = ends[0] + np.ptp(ends) * (unit + 1) / 2
        slope = np.cosh(np.sinh(t)) * np.cosh(t) * np.ptp(ends) / 2
        axes.append((loc[k] + np.sinh(np.sinh(t)), slope * weight) if low < high else ([low], [1]))
    points, weights = (
        np.stack(np.meshgrid(*part), -1).reshape(-1, len(loc)) for part in zip(*axes, strict=True)
    )
    return points, weights.prod(1) * stats.multivariate_t(loc, scale, df).pdf(points)


def one_factor_log_mass(df, mean, loadings, deviations, lower, upper):
    """For scale = loadings·loadingsᵀ + diag(deviations²): by nested quadrature."""

    def log_terms(log_s):
        own = (
            one_factor(s * mean, loadings, deviations, s * lower, s * upper) for s in np.exp(log_s)
        )
        prior = stats.chi(df, scale=df**-0.5).logpdf(np.exp(log_s)) + log_s
        return prior + (lower == upper).sum() * log_s + [known.log_mass for known in own]

    start, stop = -20 / df - 8, 2.5
    for _ in range(3):
        height = log_terms(grid := np.linspace(start, stop, 13))
        high = np.flatnonzero(height > height.max() - 22)
        start, stop = grid[max(high[0] - 1, 0)], grid[min(high[-1] + 1, 12)]
    log_s, weights = panels(start, stop, 16)
    return special.logsumexp(log_terms(log_s), b=weights)
