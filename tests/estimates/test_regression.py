"""Masses, densities and moments under linear constraints, against a grid.

Estimates must lie within 7 standard errors, which 16 replicates miss once in 200,000 times.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import truncax as tx
from tests import linear_oracles
from tests.linear_oracles import integrals, unstacked
from tests.models import WIDE, target_of

KEY = jax.random.key(0)
MODELS = unstacked(WIDE)
LOG_MASS = np.array([integrals(model)[0] for model in MODELS])


def assert_within_error(estimate, error, exact, largest):
    np.testing.assert_array_less(np.abs(estimate - exact), 7 * error + 1e-6)
    np.testing.assert_array_less(error, largest)


def test_the_log_mass_is_the_marginal_likelihood():
    assert_within_error(*tx.log_mass(KEY, target_of(WIDE)), LOG_MASS, 0.02)


def test_an_interval_at_an_infinity_has_no_mass():
    lower, upper = WIDE.lower.copy(), WIDE.upper.copy()
    upper[0, 3], lower[2, 1] = -np.inf, np.inf
    value, error = tx.log_mass(KEY, target_of(WIDE._replace(lower=lower, upper=upper)))
    np.testing.assert_array_equal([value[::2], error[::2]], [[-np.inf] * 2, [0, 0]])
    assert_within_error(value[1::2], error[1::2], LOG_MASS[1::2], 0.02)


def test_an_empty_batch():
    target = tx.ConstrainedNormal(np.zeros((0, 3, 2)), np.eye(2), constraints=np.eye(9, 2), noise=1)
    assert jax.eval_shape(tx.log_mass, KEY, target)[0].shape == (0, 3)
    assert jax.eval_shape(tx.moments, KEY, target).cov.shape == (0, 3, 2, 2)


def test_the_density_is_the_posterior():
    x = np.random.default_rng(0).normal(size=(5, 4, 2))
    joint = np.transpose(list(map(linear_oracles.log_joint, MODELS, x.swapaxes(0, 1))))
    expected = joint - tx.log_mass(KEY, target_of(WIDE))[0][None]
    np.testing.assert_allclose(tx.log_prob(KEY, target_of(WIDE), x), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [6, 4], ids=["as a regression", "as a box"])
def test_moments(rows):
    batch = linear_oracles.Model(*WIDE[:2], *(field[:, :rows] for field in WIDE[2:]))
    log_mass, mean, cov = map(np.array, zip(*map(integrals, unstacked(batch)), strict=True))
    found = tx.moments(KEY, target_of(batch))
    assert_within_error(found.mean, found.mean_error, mean, 0.05)
    assert_within_error(found.cov, found.cov_error, cov, 0.1)
    assert_within_error(*tx.log_mass(KEY, target_of(batch)), log_mass, 0.02)


@pytest.mark.slow
def test_a_large_low_rank_covariance():
    """Equal correlations of ½ give the positive orthant the mass 1/(d + 1)."""
    target = tx.TruncatedNormal(0.0, tx.LowRank(1.0, np.ones((100, 1))), lower=0.0)
    value, error = tx.log_mass(KEY, target)
    assert_within_error(value, error, -np.log(101), 0.01)
    x = np.linspace(0.1, 3, 100)
    normal = stats.multivariate_normal(cov=np.eye(100) + 1).logpdf(x)
    np.testing.assert_allclose(
        tx.log_prob(KEY, target, np.stack([x, -x])), [normal - value, -np.inf]
    )


def test_an_equality_has_no_density():
    target = tx.ConstrainedNormal(0.0, np.eye(2), constraints=np.ones((1, 2)), lower=1, upper=1)
    np.testing.assert_allclose(tx.log_mass(KEY, target)[0], stats.norm.logpdf(1, scale=2**0.5))
    with pytest.raises(ValueError, match="no density"):
        tx.log_prob(KEY, target, np.full(2, 0.5))
