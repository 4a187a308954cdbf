"""The bounds on slopes, on chains and on the energy hold, on seeded random cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests import linear_oracles
from truncax._methods.factor.chain import Chain, Coordinates, Means, slope_bounds
from truncax._methods.regression import energy, shells
from truncax._numerics.random import Keys


def intervals(generator, shape, spread):
    """Half-lines of both kinds, intervals from very narrow to wide, points and whole lines."""
    lower = spread * generator.normal(size=shape)
    upper = lower + 10 ** generator.uniform(-3, 1, shape)
    kind = generator.integers(8, size=shape)
    upper = np.where(kind == 0, lower, upper)
    return np.where(np.isin(kind, (1, 2, 3)), -np.inf, lower), np.where(
        np.isin(kind, (3, 4, 5)), np.inf, upper
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_secant_of_a_quantile_is_steeper_than_the_bound(dtype):
    generator, count = np.random.default_rng(0), 4000
    lower, upper = (bound.astype(dtype) for bound in intervals(generator, count, 3))
    lower, upper = lower[lower < upper], upper[lower < upper]
    u = generator.beta(0.4, 0.4, len(lower)).clip(1e-6, 1 - 1e-6).astype(dtype)
    reach = (10 ** generator.uniform(-2, 1, len(lower))).astype(dtype)

    def quantile(mean):
        return mean + stats.truncnorm.ppf(u.astype(float), lower - mean, upper - mean)

    z = quantile(np.zeros(len(u)))
    bound = jax.jit(slope_bounds)(u, z.astype(dtype), 0 * u, reach, lower, upper)
    shifts = np.array([-1, -0.5, -0.1, 0.1, 0.5, 1])[:, None] * reach
    steepest = np.max([(quantile(shift) - z) / shift for shift in shifts], 0)
    np.testing.assert_array_less(steepest, bound + 1e-6)
    assert np.median(bound - steepest) < 0.01


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_losses_on_half_lines_are_right_in_both_tails(dtype):
    far = np.geomspace(1e-3, 1e4, 200)
    mean = np.r_[-far, 0, far].astype(dtype)
    zeros, exact = 0 * mean, -stats.norm.logcdf(mean.astype(float))
    lower = np.stack([zeros, zeros - np.inf, zeros - np.inf])
    found = jax.jit(energy.losses)(np.stack([mean, -mean, mean]), lower, -lower[[1, 0, 2]])
    tolerance = 16 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, [exact, exact, zeros], rtol=tolerance, atol=tolerance)


@jax.jit
def set_up(regression):
    peak = energy.find_peak(regression)
    chain = Chain.of(regression, Coordinates.of(regression, peak.centre))
    return peak, chain, shells.shells_around(peak, chain.metric)


def random_regression(seed):
    generator = np.random.default_rng(seed)
    factor = generator.normal(size=(25, 3)) * 10 ** generator.uniform(-1, 0.7, 3)
    return energy.Regression(*(a[None] for a in (factor, *intervals(generator, 25, 1.5))))


def on_sphere(seed, count):
    directions = np.random.default_rng(seed).normal(size=(3, count))
    return directions / np.linalg.norm(directions, axis=0)


@pytest.mark.parametrize("seed", range(10))
def test_the_ball_holds_every_chain(seed):
    """Lane 0 is the ball. The others are single chains from its rim, with the same key."""
    _, chain, bounds = set_up(random_regression(seed))
    reach, first = float(bounds.reach[0]), np.arange(200) == 0
    keys = Keys(*jnp.full((2, 200), seed, jnp.uint32))
    means = Means(np.where(first, 0, reach * on_sphere(seed, 200)), np.where(first, reach, 0))
    for index in range(40):
        means = jax.device_get(jax.jit(Chain.step)(chain, keys, np.int32(index), means))
        distances = np.linalg.norm(means.centre - means.centre[:, :1], axis=0)
        assert distances.max() <= means.radius[0] + 1e-12
    assert means.radius[0] < 1e-2


@pytest.mark.parametrize("seed", range(10))
def test_the_energy_is_above_its_bound_in_every_shell_and_high_at_the_last(seed):
    regression = random_regression(seed)
    peak, chain, (curvatures, slope, reach) = jax.device_get(set_up(regression))
    model = linear_oracles.model_of(0, np.eye(3), *(a[0] for a in regression), noise=1)
    edges = np.asarray(shells.outer_edges(3, float))
    for radius, curvature in zip(edges[edges <= reach], curvatures[0], strict=False):
        points = peak.centre + radius * (chain.metric.basis[0] @ on_sphere(seed, 200)).T
        rise = linear_oracles.log_joint(model, peak.centre) - linear_oracles.log_joint(
            model, points
        )
        assert rise.min() >= curvature * radius**2 / 2 - slope[0] * radius - 1e-9
    assert stats.gamma.sf(rise.min(), 3) < 2.0**-100
