"""The paper's numbers. Each comparison of means has a false-alarm rate of about 1e-6."""

import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import truncax as tx
from tests import oracles
from tests.paper import by_the_book, cases
from tests.paper.cases import KEY
from truncax import paper

# By ε: the four printed digits for d = 2, 4, 8, 16 and 32, and the value of the last one.
PRINTED_R = {
    0.1: ([5139, 3446, 2792, 2507, 2375], [1e-4] * 5),
    0.01: ([8753, 3121, 5969, 2615, 1731], [1e-7, 1e-8, 1e-9, 1e-9, 1e-9]),
}
SQUARES = [by_the_book.unit_square(x1, x2) for x2 in range(5) for x1 in range(-4, 5)]


@pytest.mark.parametrize("epsilon", PRINTED_R)
def test_r_has_the_printed_digits(epsilon):
    problems = [
        oracles.problem_of(0, epsilon * np.eye(d) + 1 - epsilon, lower=0, upper=1)
        for d in (2, 4, 8, 16, 32)
    ]
    r = paper.coupling_probability(cases.target_of(*(oracles.padded(p, 32) for p in problems)))
    digits, unit = PRINTED_R[epsilon]
    np.testing.assert_allclose(np.asarray(r)[:, 0] / unit, digits, rtol=0, atol=1)


def test_r_is_the_mass_under_all_conditional_densities():
    """Also when it is tiny, and on a box so wide that the main sampler would cut it."""
    precision = np.array([[1, -0.5, 0, 0], [-0.5, 2, 0.01, 0], [0, 0.01, 1, 0], [0, 0, 0, 1]])
    lower, upper = np.array([-30, -30, -100, 1]), np.array([30, 30, 100, 1])
    target = tx.TruncatedNormal(
        0, precision=scipy.sparse.csr_array(precision), lower=lower, upper=upper
    )
    expected = []
    for k, reach in enumerate([15, 8, 0.3]):
        y, sigma = np.linspace(lower[k], upper[k], 100_001), precision[k, k] ** -0.5
        densities = [stats.norm.pdf(y, mean, sigma) for mean in np.linspace(-reach, reach, 5)]
        expected.append(np.trapezoid(np.min(densities, 0), y))
    assert expected[0] < 1e-40
    np.testing.assert_allclose(paper.coupling_probability(target), [*expected, 1], rtol=1e-4)


@pytest.mark.slow
def test_n_and_m_on_unit_squares():
    _, n = paper.sample(KEY, cases.target_of(*SQUARES), 2000)
    _, m = paper.rejection(KEY, cases.target_of(*SQUARES), 3000)
    expected_n = np.array([by_the_book.planar_uniforms(problem) for problem in SQUARES])
    expected_m = np.array([by_the_book.rejection_uniforms(problem, 40) for problem in SQUARES])
    # N is skewed where it is nearly always 3, so only its average over the boxes is near normal.
    assert cases.means_p_value(np.mean(n, 1), expected_n.mean()) > oracles.FALSE_ALARM
    np.testing.assert_allclose(np.asarray(n).mean(0), expected_n, atol=0.17)
    assert cases.means_p_value(m, expected_m) > oracles.FALSE_ALARM
    # The printed M of the furthest corner is too low.
    assert cases.means_p_value(np.asarray(m)[:, 36], 112) < oracles.FALSE_ALARM


@pytest.mark.slow
def test_n_and_m_of_the_first_example():
    problems = by_the_book.exchangeable(7, 0, 0.5), by_the_book.exchangeable(7, 0.5, 1)
    _, n = paper.sample(KEY, cases.target_of(*problems), 5000)
    _, m = paper.rejection(KEY, cases.target_of(*problems), 5000)
    forward = np.stack([by_the_book.forward_uniforms(problem, 5000) for problem in problems], 1)
    expected_m = [by_the_book.rejection_uniforms(problem, 6) for problem in problems]
    assert cases.means_p_value(n, forward.mean(0), stats.sem(forward)) > oracles.FALSE_ALARM
    assert cases.means_p_value(m, expected_m) > oracles.FALSE_ALARM
    # The printed N = 36 and M = 372 are those of the second box.
    np.testing.assert_allclose(np.asarray(n)[:, 1].mean(), 36, rtol=0.1)
    np.testing.assert_allclose(np.asarray(m)[:, 1].mean(), 372, rtol=0.08)
