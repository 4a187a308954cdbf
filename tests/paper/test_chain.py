"""The stationary chain and the bound on mixing. Tests of a law have a false-alarm rate of 1e-6."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import truncax as tx
from tests import oracles
from tests.paper import cases
from tests.paper.cases import DRAWS, KEY
from truncax import paper
from truncax._targets.standard import arguments_of
from truncax.paper import _chain, _mixing

CORRELATIONS = (0.0, 0.7, 0.9)
PAIRS = [oracles.problem_of(0, [[1, r], [r, 1]], lower=-3, upper=3) for r in CORRELATIONS]


def test_every_state_has_the_law_of_the_target(monkeypatch):
    def exact_start(key, target, shape, method):
        """In place of the main sampler, which has its own tests and is slow to compile."""
        assert method == tx.CFTP("interval")
        return paper.sample(key, target, shape)[0]

    monkeypatch.setattr(_chain, "sample", exact_start)
    path = paper.stationary_chain(KEY, cases.batch(), 4, DRAWS, method=tx.CFTP("interval"))
    assert path.shape == (4, DRAWS, 4, 3)
    assert 3 * min(cases.p_value(path[step]) for step in (0, 1, 3)) > oracles.FALSE_ALARM


def test_a_path_from_an_ordinary_start_is_caught():
    target = cases.batch()
    corner = np.broadcast_to(target.lower, (DRAWS, 4, 3))
    assert (
        cases.p_value(_chain.paths_from(KEY, arguments_of(target), corner, 4)[1])
        < oracles.FALSE_ALARM
    )


def test_a_step_is_one_sweep():
    """Without bounds, either coordinate of a pair is autoregressive with coefficient r²."""
    cov = np.array([[1, 0.8], [0.8, 1]])
    target = tx.TruncatedNormal(0, precision=scipy.sparse.csr_array(np.linalg.inv(cov)))
    start = np.random.default_rng(0).multivariate_normal([0, 0], cov, DRAWS)
    start[0] = np.nan  # as a failed start under jit
    path = np.asarray(_chain.paths_from(KEY, arguments_of(target), start, 3))
    assert np.isnan(path[:, 0]).all()
    products = np.hstack([path[lag, 1:] * start[1:] for lag in (1, 2)])
    assert cases.means_p_value(products, np.repeat([0.64, 0.64**2], 2)) > oracles.FALSE_ALARM


def true_sweeps(correlation, distance):
    """From the worst start of a pair, by the transition kernel on a grid."""
    grid = np.linspace(-3, 3, 601)
    kernel = stats.norm.pdf(grid, correlation * grid[:, None], np.sqrt(1 - correlation**2))
    kernel /= kernel.sum(1, keepdims=True)
    settled = np.linalg.matrix_power(kernel, 512)[0]
    law = kernel[0]  # of the first coordinate; given it, the second is right
    for sweeps in range(1, 100):
        if np.abs(law - settled).sum() / 2 <= distance:
            return sweeps
        law = law @ kernel @ kernel
    raise ValueError("The chain did not mix.")


def test_the_bound_holds_and_is_not_loose():
    bound = np.asarray(paper.mixing_sweeps(KEY, cases.target_of(*PAIRS), confidence=1 - 1e-6))
    truth = np.array([true_sweeps(r, 0.01) for r in CORRELATIONS])
    assert bound[0] == truth[0] == 1
    assert (truth <= bound).all()
    assert (bound <= 2 * truth).all()


def test_no_bound_is_given_when_the_chains_do_not_meet():
    with pytest.raises(tx.SamplingError, match="max_sweeps=20"):
        paper.mixing_sweeps(KEY, cases.target_of(*PAIRS), confidence=1 - 1e-6, max_sweeps=20)
    target = cases.target_of(*PAIRS)
    traced = jax.jit(lambda: paper.mixing_sweeps(KEY, target, max_sweeps=20))()
    assert np.isnan(traced).tolist() == [False, False, True]


@pytest.mark.parametrize("distance", [0.9, 0.25, 0.01, 1e-4])
@pytest.mark.parametrize("confidence", [0.1, 0.95, 1 - 1e-9])
def test_the_order_statistic_is_the_smallest_with_that_confidence(distance, confidence):
    runs, spared = _mixing.tolerance_limit(distance, confidence)
    # The share of all runs that outlast the chosen one has a beta law.
    assert stats.beta.cdf(distance, spared + 1, runs - spared) >= confidence
    assert not stats.beta.cdf(distance, spared + 2, runs - spared - 1) > confidence


def test_bad_arguments_are_named():
    target = cases.batch()
    with pytest.raises(ValueError, match=r"^length"):
        paper.stationary_chain(KEY, target, 0)
    with pytest.raises(ValueError, match=r"^distance must"):
        paper.mixing_sweeps(KEY, target, 0)
    with pytest.raises(ValueError, match=r"^distance=1e-09 needs"):
        paper.mixing_sweeps(KEY, target, 1e-9)
    with pytest.raises(ValueError, match=r"^confidence"):
        paper.mixing_sweeps(KEY, target, confidence=95)
    with pytest.raises(ValueError, match=r"^upper is infinite"):
        paper.mixing_sweeps(KEY, tx.TruncatedNormal(0, np.eye(2), lower=0))
