"""The standard errors over many problems of known mass, and the large problems."""

import jax
import numpy as np
import pytest

import truncax as tx
from benchmarks import known_masses, masses
from truncax._estimates import sites

KEY = jax.random.key(0)


def scores_of(problems, **options):
    mean, cov, lower, upper, expected = map(np.array, zip(*problems, strict=True))
    target = tx.TruncatedNormal(mean, cov, lower=lower, upper=upper)
    value, error = jax.jit(lambda target: tx.log_mass(KEY, target, **options))(target)
    return np.abs(value - expected) / error


@pytest.mark.slow
def test_intervals_cover():
    """For Student's ratios of unit variance, either check fails with chance under 3e-3."""
    counts = {2: 60, 3: 90, 4: 90, 5: 60, 10: 60, 30: 30, 100: 15}
    scores = np.concatenate([scores_of(known_masses.varied(d, n, 1)) for d, n in counts.items()])
    assert (scores < 2).mean() > 0.9
    assert scores.max() < 6


@pytest.mark.parametrize("steps", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_badly_fitted_sites_give_a_refusal_or_a_right_value(steps, monkeypatch):
    monkeypatch.setattr(sites, "_MAX_STEPS", steps)
    d = 70 + steps  # A shape of its own, so that no other test gets this program.
    ones = np.ones(d)
    problems = known_masses.varied(d, 12) + [
        known_masses.one_factor(0 * ones, np.sqrt(rho * ones), np.sqrt(1 - rho * ones), *box)
        for rho in (1e-4, 0.5, 0.99)
        for box in ((0 * ones, np.inf * ones), (2 * ones, np.inf * ones))
    ]
    scores = scores_of(problems, num_points=2048)
    assert 0 < np.isnan(scores).sum() < len(scores)
    assert np.nanmax(scores) < 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected", "its_error", "largest_error"),
    [
        ("orthant-1000", -np.log(1001), 0, 0.006),
        # These three are from an independent implementation of the method in NumPy.
        ("squared-exponential-1024", -376.19, 0.009, 0.0135),
        ("below-1024", -18.7, 0.07, 0.105),
        ("band-1024", -36.7, 0.03, 0.024),
    ],
)
def test_large_problems(name, expected, its_error, largest_error):
    value, error = tx.log_mass(KEY, masses.LARGE[name]())
    assert error < largest_error
    assert abs(value - expected) < 6 * np.hypot(error, its_error)
