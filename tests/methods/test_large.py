"""Problems beyond the reach of rejection and quadrature. Under 30 checks at `FALSE_ALARM` each."""

import jax
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from tests import oracles
from tests.matrices import graphs
from tests.oracles import FALSE_ALARM

KEY = jax.random.key(0)


def target_of(problem):
    mean, precision, lower, upper = problem
    return tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper)


def assert_exact(problem, draws, method=None):
    x, info = tx.sample_with_info(KEY, target_of(problem), draws, method=method)
    assert oracles.conditional_p_value(np.asarray(x), problem) > FALSE_ALARM
    assert oracles.drift_p_value(np.asarray(x), problem) > FALSE_ALARM
    return jax.tree.map(np.asarray, info)


def probit(precision):
    generator, d = np.random.default_rng(0), precision.shape[0]
    success = generator.random(d) < 0.5
    lower, upper = np.where(success, 0, -np.inf), np.where(success, np.inf, 0)
    return oracles.problem_of(
        generator.normal(size=d), precision=precision, lower=lower, upper=upper
    )


# One pattern serves several tests: a grid, with a last site that is joined to all the others.
SPOKES = scipy.sparse.csr_array(np.full((1, 900), 0.01))
LAPLACIAN = graphs.laplacian(
    scipy.sparse.block_array([[graphs.grid(30), SPOKES.T], [SPOKES, None]])
)
LATTICE = oracles.problem_of(
    0, precision=(LAPLACIAN + scipy.sparse.eye_array(901)).tocsr(), lower=0
)


@pytest.mark.slow
def test_a_lattice_with_a_hub():
    assert_exact(LATTICE, 40)


def test_a_lattice_with_short_windows():
    info = assert_exact(LATTICE, 40, tx.CFTP("interval", first_window=8))
    assert (info.sweeps > 8).mean() > 0.5


@pytest.mark.slow
def test_an_intrinsic_field_on_a_bounded_box_with_pinned_sites():
    pinned = np.arange(901) % 7 == 0
    lower, upper = np.where(pinned, 0.9, 0), np.where(pinned, 0.9, 1)
    assert_exact(oracles.problem_of(0, precision=LAPLACIAN, lower=lower, upper=upper), 40)


def test_a_hopeless_field_is_refused_without_running_a_window():
    problem = oracles.problem_of(0, precision=LAPLACIAN, lower=-1e5, upper=1e5)
    _, info = tx.sample_with_info(KEY, target_of(problem), 40)
    assert (np.asarray(info.status) == tx.Status.TOO_HARD).all()
    assert not np.any(info.sweeps)


@pytest.mark.slow
def test_a_second_order_field_needs_and_gets_ball_bounds():
    problem = oracles.problem_of(0, precision=graphs.matern(17, 2), lower=-3)
    with pytest.raises(tx.SamplingError, match="STALLED"):
        tx.sample(KEY, target_of(problem), 30, method=tx.CFTP("interval"))
    assert assert_exact(problem, 30).sweeps.all()


@pytest.mark.parametrize("method", [None, tx.CFTP("ball")])
@pytest.mark.slow
def test_a_dense_probit_problem(method):
    cov = np.corrcoef(np.random.default_rng(1).normal(size=(40, 120)))
    assert_exact(probit(np.linalg.inv(cov)), 300, method)
