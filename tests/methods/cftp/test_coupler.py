"""φ on a regular grid of uniforms, so that its marginal is checked with no Monte Carlo error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests.oracles import truncated_cdf
from truncax._methods.cftp import coupler
from truncax._targets.gaussian import GaussianConditional

CELLS = 4000
SHARES = np.array([0, 0.1, 0.5, 0.8, 1])
# The interval, and the range of the mean.
CASES = {
    "central": (-1, 2, -0.5, 1),
    "almost one law": (-3, 3, 0.3, 0.3001),
    "one law": (-3, 3, 0.3, 0.3),
    "half-line": (0, 50, -3, 2),
    "almost no overlap": (-30, 30, -6, 6),
    "far tail": (0, 100, -300, -40),
    "far tail, mirrored": (-100, 0, 5, 60),
    "narrow": (0, 1e-4, -1e4, 3e4),
}


@jax.jit
def _phi(u, mean, lower, upper, low, high):
    law = GaussianConditional(None, 0 * mean, lower, upper)
    shared = coupler.overlap(law, low, high, pinned=lower == upper)
    point, coupled = coupler.common_point(law, shared, u)
    return coupler.phi(law, shared, u, mean, point, coupled), coupled


@functools.cache
def moves(name, dtype):
    """Each mean, and where it goes and whether it coupled for each uniform."""
    low, high = CASES[name][2:]
    means = (low + SHARES * (high - low))[:, None]
    arguments = np.broadcast_arrays((np.arange(CELLS) + 0.5) / CELLS, means, *CASES[name])
    return means, *map(np.asarray, _phi(*(jnp.asarray(a, dtype) for a in arguments)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_every_mean_gets_its_own_law(name, dtype):
    means, x, _ = moves(name, dtype)
    lower, upper = CASES[name][:2]
    levels = np.sort(truncated_cdf(x - means, lower - means, upper - means))
    assert np.abs(levels - (np.arange(CELLS) + 0.5) / CELLS).max() < 2 / CELLS


@pytest.mark.parametrize("name", CASES)
def test_chains_meet_as_often_as_the_extreme_laws_overlap(name):
    means, x, coupled = moves(name, np.float64)
    lower, upper = CASES[name][:2]
    grid = np.linspace(x.min(), x.max(), 20_001)
    low, high = (stats.truncnorm.cdf(grid, lower - m, upper - m, loc=m) for m in means[[0, -1], 0])
    assert coupled[0].mean() == pytest.approx(1 - (low - high).max(), abs=1 / CELLS)
    np.testing.assert_array_equal(np.ptp(x, axis=0) == 0, coupled.all(0))
