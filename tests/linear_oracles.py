"""Normal laws under linear constraints, by NumPy and SciPy alone, as in `oracles`."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Model(NamedTuple):
    """x ~ N(mean, cov) given lower ≤ constraints @ x + noise·N(0, I) ≤ upper; or a batch."""

    mean: np.ndarray
    cov: np.ndarray
    constraints: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    noise: np.ndarray


def model_of(mean, cov, constraints, lower=-np.inf, upper=np.inf, noise=0.0):
    constraints = np.asarray(constraints, float)
    rows, columns = map(np.zeros, constraints.shape)
    vectors = (np.asarray(vector, float) + rows for vector in (lower, upper, noise))
    return Model(mean + columns, np.asarray(cov, float), constraints, *vectors)


def stacked(models):
    return Model(*map(np.stack, zip(*models, strict=True)))


def unstacked(batch):
    return list(map(Model, *batch))


def rejection(model, count, seed=0):
    """Draws of x, and of the rows, given the pinned rows, that meet the other constraints."""
    mean, cov, constraints, lower, upper, noise = model
    generator, pinned, d = np.random.default_rng(seed), lower == upper, len(mean)
    both = np.vstack([np.eye(d), constraints])
    centre, joint = both @ mean, both @ cov @ both.T + np.diag(np.r_[np.zeros(d), noise**2])
    given = np.r_[np.zeros(d, bool), pinned]
    gain = joint[:, given] @ np.linalg.pinv(joint[np.ix_(given, given)])
    centre, joint = centre + gain @ (lower[pinned] - centre[given]), joint - gain @ joint[given]
    values, vectors = np.linalg.eigh(joint)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12]
    kept = []
    for _ in range(1000):
        y = centre + generator.standard_normal((10**5, root.shape[1])) @ root.T
        y[:, given] = lower[pinned]
        kept.append(y[((lower <= y[:, d:]) & (y[:, d:] <= upper)).all(1)])
        if sum(map(len, kept)) >= count:
            return np.split(np.concatenate(kept)[:count], [d], axis=1)
    raise ValueError("The region has too little mass for plain rejection.")


def log_joint(model, x):
    """The log of the prior times the likelihood, if every row has noise."""
    mean, cov, constraints, lower, upper, noise = model
    low, high = ((bound - x @ constraints.T) / noise for bound in (lower, upper))
    near, far = np.where(low > -high, (-low, -high), (high, low))
    with np.errstate(divide="ignore", invalid="ignore"):
        near, far = special.log_ndtr(near), special.log_ndtr(far)
        inside = near + np.log(-np.expm1(far - near))
    rows = np.where(lower == upper, stats.norm.logpdf(low) - np.log(noise), inside)
    return stats.multivariate_normal(mean, cov).logpdf(x) + rows.sum(-1)


def integrals(model):
    """The log mass, the mean and the covariance on a grid, for two coefficients and noisy rows."""
    steps = np.linspace(-7, 7, 141)
    root = np.linalg.cholesky(model.cov)
    points = model.mean + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ root.T
    log_weights = log_joint(model, points) + np.log(np.linalg.det(root) * np.diff(steps)[0] ** 2)
    weights = special.softmax(log_weights)
    mean = weights @ points
    return special.logsumexp(log_weights), mean, (weights * (points - mean).T) @ (points - mean)
