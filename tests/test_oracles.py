"""The oracles accept plain rejection, and catch draws that are a little wrong."""

import numpy as np
import pytest
import scipy.sparse

from tests import oracles
from tests.matrices import graphs
from tests.oracles import FALSE_ALARM

COV = np.array([[1, 0.5, -0.2], [0.5, 2, 0.3], [-0.2, 0.3, 1]])
PROBLEM = oracles.problem_of([0, 1, 0], COV, lower=[0, -2, -2], upper=[3, 2, 2])
SPARSE = PROBLEM._replace(precision=scipy.sparse.csr_array(PROBLEM.precision))
CHECKS = {
    "rejection": lambda x: oracles.two_sample_p_value(x, oracles.rejection(PROBLEM, 40_000)),
    "quadrature": lambda x: oracles.quadrature_p_value(x, PROBLEM),
    "conditional": lambda x: oracles.conditional_p_value(x, PROBLEM),
    "sparse conditional": lambda x: oracles.conditional_p_value(x, SPARSE),
    "drift": lambda x: oracles.drift_p_value(x, PROBLEM),
}


@pytest.mark.parametrize("name", CHECKS)
def test_right_draws_pass_and_wrong_ones_fail(name):
    x, check = oracles.rejection(PROBLEM, 10_000, seed=1), CHECKS[name]
    assert check(x) > FALSE_ALARM
    assert (
        check(oracles.rejection(PROBLEM._replace(mean=PROBLEM.mean + 0.2), 10_000, 1)) < FALSE_ALARM
    )
    assert check(np.random.default_rng(0).permuted(x, axis=0)) < FALSE_ALARM
    x[0, 0] = np.nan
    assert not check(x) > FALSE_ALARM


def test_a_few_large_draws_are_enough_to_catch_a_slightly_wrong_matrix():
    precision = (2.5 * scipy.sparse.eye_array(1000) - graphs.path(1000)).tocsr()
    root = np.linalg.cholesky(np.linalg.inv(precision.toarray()))
    x = np.random.default_rng(1).normal(size=(40, 1000)) @ root.T
    problem = oracles.problem_of(0, precision=precision)
    for check in (oracles.conditional_p_value, oracles.drift_p_value):
        assert check(x, problem) > FALSE_ALARM
        assert check(1.05 * x, problem) < FALSE_ALARM
