"""Small regressions of one shape, so that each program is compiled once for all of them."""

import numpy as np

import truncax as tx
from tests.linear_oracles import model_of, stacked

INF = np.inf
DESIGN = np.array([[1, -0.3], [1, 0.4], [1, 0.1], [0.2, 1], [0.8, 0.3], [-0.3, 0.6]])
NOISE = [1, 0.7, 1, 1.5, 1, 0.8]


def _regression(lower, upper):
    return model_of([0.3, -0.2], [[0.45, 0.09], [0.09, 0.3]], DESIGN, lower, upper, NOISE)


REGRESSIONS = {
    "half-lines": _regression([0, 0, 0, -INF, 0, -INF], [INF, INF, INF, 1, INF, 1]),
    "intervals": _regression([-1, 0, -1, -2, 0, -3], [5, 7, 4, 2, 6, 1.5]),
    "pinned": _regression([0, 0, -1, 0.5, 0, -INF], [INF, INF, INF, 0.5, INF, 1]),
    "mixed": _regression([-INF, 0, 0, -0.5, 0, -INF], [INF, 6, INF, 0.5, INF, INF]),
}
BATCH = stacked(REGRESSIONS.values())
# Under this prior the posteriors are skewed, and the Gibbs sampler is slow.
WIDE = BATCH._replace(cov=12 * BATCH.cov)


def target_of(model, dtype=float):
    mean, cov, constraints, lower, upper, noise = (field.astype(dtype) for field in model)
    return tx.ConstrainedNormal(
        mean, cov, constraints=constraints, lower=lower, upper=upper, noise=noise
    )
