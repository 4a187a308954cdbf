"""Two dimensions, where quadrature should reach rounding, against mpmath."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import truncax as tx

KEY = jax.random.key(0)
INF = np.inf
CORRELATIONS = [0, 0.3, -0.65, 0.95, -0.999, 1 - 7e-9, -1 + 7e-9, 1 - 1e-11]
BOXES = [  # (lower, upper)
    ([0, 0], [INF, INF]),
    ([-INF, -0.7], [1.3, INF]),
    ([-2, -1], [2.5, 1]),
    ([30, -INF], [INF, INF]),
    ([-INF, -INF], [-100, -100.5]),
    ([-3, 0.5], [INF, 0.5 + 1e-7]),
    ([-INF, -INF], [4.5, 4.5]),
    ([-12, -INF], [13, 11]),
]
CASES = list(itertools.product(CORRELATIONS, BOXES))


def target_of(rho, lower, upper):
    cov = np.eye(2) + np.asarray(rho)[..., None, None] * (1 - np.eye(2))
    return tx.TruncatedNormal(0.0, cov, lower=lower, upper=upper)


@mpmath.workdps(30)
def by_mpmath(rho, lower, upper):
    rho = mpmath.mpf(rho)
    deviation = mpmath.sqrt(1 - rho**2)

    def chance(x, low, high):
        a, b = ((bound - rho * x) / deviation for bound in (low, high))
        a, b = (-b, -a) if a > 0 else (a, b)
        beyond = mpmath.ncdf(a) if a > min(b, 0) - 12 else 0
        return mpmath.npdf(x) * ((mpmath.ncdf(b) if b < 12 else 1) - beyond)

    def integral(start, stop, low, high):
        """Cut ever more finely towards the peak and the places where the second bound bites."""
        start, stop = max(start, -200), min(stop, 200)
        edges = [bound / rho for bound in (low, high) if rho and np.isfinite(bound)]
        marks = [start, stop, 0, *edges, *(edge * rho**2 for edge in edges)]
        marks = [mark for mark in marks if start <= mark <= stop]
        peak = max(marks, key=lambda x: chance(x, low, high))
        height, steps = chance(peak, low, high), [4.0**k for k in range(-26, 5)]
        steps = [s for s in steps if s > deviation**2 / 1e3]
        cuts = {*marks, *(m + side * s for m in {peak, *edges} for s in steps for side in (-1, 1))}
        cuts = sorted(cut for cut in cuts if start <= cut <= stop)
        values = [chance(cut, low, high) / height for cut in cuts]
        pieces = zip(itertools.pairwise(cuts), itertools.pairwise(values), strict=True)
        return (
            height
            * sum(
                (b - a) / 2 * sum(w * chance(a + (b - a) * (t + 1) / 2, low, high) for t, w in RULE)
                for (a, b), ends in pieces
                if max(ends) > 1e-25
            )
            / height
        )

    if min(upper) < 4 or max(lower) > -4:
        return mpmath.log(integral(lower[0], upper[0], lower[1], upper[1]))
    outside = mpmath.ncdf(max(lower[0], -99)) + mpmath.ncdf(-upper[0])
    return mpmath.log1p(-outside - integral(lower[0], upper[0], upper[1], INF))


RULE = np.transpose(np.polynomial.legendre.leggauss(24)).tolist()


@pytest.fixture(scope="module")
def masses():
    rho, boxes = zip(*CASES, strict=True)
    return np.array(tx.log_mass(KEY, target_of(rho, *np.swapaxes(boxes, 0, 1))))


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=pytest.mark.slow if k % 7 else ()) for k in range(len(CASES))]
)
def test_against_mpmath(masses, case):
    rho, (lower, upper) = CASES[case]
    expected, (value, error) = float(by_mpmath(rho, lower, upper)), masses[:, case]
    # A last digit of a very low log is more than 1e-10.
    assert abs(value - expected) < max(1e-10, -4e-15 * expected)
    assert abs(value - expected) < min(2 * error, -1e-6 * expected)


def test_a_mass_near_one_has_an_informative_error():
    rho, upper = np.full(len(CASES), 0.559887), np.full(2, 4.5)
    value, error = np.array(tx.log_mass(KEY, target_of(rho, -INF, upper)))[:, 0]
    assert value == pytest.approx(-6.7515767e-6, abs=1e-13)
    assert error < 1e-11


@pytest.mark.slow
def test_a_batch_of_more_matrices_than_are_inverted_at_once():
    rho = np.linspace(-0.99, 0.99, 7 * 75_011).reshape(7, -1)
    value, _ = tx.log_mass(KEY, target_of(rho, 0, INF))
    np.testing.assert_allclose(np.exp(value), 1 / 4 + np.arcsin(rho) / (2 * np.pi), rtol=1e-10)


def test_pinned_coordinates():
    lower = np.resize([[1, 0], [0, 1], [1, -2]], (len(CASES), 2))
    upper = np.resize([[1, INF], [INF, 1], [1, -2]], (len(CASES), 2))
    value, _ = tx.log_mass(KEY, target_of(np.full(len(CASES), 0.6), lower, upper))
    one = stats.norm.logpdf(1) + stats.norm.logsf(0, 0.6, 0.8)
    both = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).logpdf([1, -2])
    np.testing.assert_allclose(value[:3], [one, one, both], atol=1e-11)


@pytest.mark.slow
def test_two_derivatives_of_an_orthant_under_vmap():
    """Its mass is 1/4 + asin(ρ)/2π, and each bound takes away φ(0)/2."""

    def mass(parameters):
        rho, bound = parameters
        cov = np.eye(2) + rho * (1 - np.eye(2))
        return jax.numpy.exp(tx.log_mass(KEY, tx.TruncatedNormal(0.0, cov, lower=bound))[0])

    def both(parameters):
        return jax.jvp(jax.grad(mass), (parameters,), (np.array([1.0, 0]),))

    rho = np.array([0, 0.5, -0.999])
    first, second = jax.jit(jax.vmap(both))(np.stack([rho, 0 * rho], 1))
    np.testing.assert_allclose(first[:, 0], (1 - rho**2) ** -0.5 / (2 * np.pi), rtol=1e-9)
    np.testing.assert_allclose(first[:, 1], -stats.norm.pdf(0), rtol=1e-9)
    np.testing.assert_allclose(second[:, 0], rho * (1 - rho**2) ** -1.5 / (2 * np.pi), 1e-8, 1e-9)
