"""`explain` must describe what `sample` then does."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from benchmarks import workloads
from tests import oracles
from tests.matrices import graphs
from truncax._matrices.condition import condition_in_words
from truncax._targets.standard import arguments_of

D = 40
DRAWS = 1000


def target_of(problem):
    mean, precision, lower, upper = problem
    return tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper)


def explained_and_run(problem):
    target = target_of(problem)
    return tx.explain(target), tx.sample_with_info(jax.random.key(0), target, DRAWS)[1]


def test_predicts_the_acceptance_rate_of_tilting():
    text, info = explained_and_run(workloads.probit(workloads.random_correlation(D)))
    assert "Method: minimax tilting" in text
    assert "interval bounds: not set up" in text
    assert not info.sweeps.any()
    predicted = float(re.search(r"acceptance rate about ([\d.]+)", text)[1])
    assert predicted == pytest.approx(1 / float(info.proposals.mean()), rel=0.2)


@pytest.mark.slow
def test_predicts_the_sweeps_of_interval_bounds():
    text, info = explained_and_run(workloads.tridiagonal(300))
    assert "makes a sparse matrix dense only up to dimension 256" in text
    assert "Method: coupling from the past with interval bounds" in text
    assert not info.proposals.any()
    assert int(re.search(r"about (\d+) sweeps", text)[1]) == np.median(info.sweeps)


def test_gives_the_size_the_dtype_the_condition_number_and_the_time():
    cov = workloads.equicorrelated(D, 0.5)
    text = tx.explain(target_of(workloads.centred(cov, 0, 1)), 10**11)
    assert f"dense float64 problem of dimension {D}, with a condition number of about 41:" in text
    assert re.search(r"The call takes roughly [\d.]+ (hours|days?),", text)


@pytest.mark.parametrize(("d", "word"), [(50, "about"), (5000, "at least")])
def test_the_condition_number_of_a_sparse_matrix_leaves_out_pinned_sites(d, word):
    pattern = tx.SparsePrecision(graphs.path(d) + scipy.sparse.eye_array(d))
    couplings = np.where(pattern.rows == pattern.columns, 0, 0.45)
    sparse = arguments_of(tx.TruncatedNormal(0, precision=pattern)).structure
    assert condition_in_words(sparse, couplings, np.ones(d, bool)).endswith(f"{word} 19")
    assert condition_in_words(sparse, couplings, np.arange(d) % 2 == 0).endswith(f"{word} 1")


def test_refuses_invalid_and_traced_targets():
    target = target_of(workloads.centred(np.eye(D), 1, 0))
    with pytest.raises(ValueError, match="coordinate 0"):
        tx.explain(target)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(tx.explain)(target)
    assert tx.explain(target, 0) == "There is nothing to draw."


def test_a_batch_gets_the_methods_of_its_problems():
    problems = [workloads.centred(np.eye(D), 0, 1)] * 2
    problems += [workloads.centred(workloads.equicorrelated(D, 0.9), -5, 5)]
    text = tx.explain(tx.prepare(target_of(oracles.stacked(problems)), method=tx.CFTP()))
    _, interval, ball = text.split("Method: coupling from the past with ")
    assert interval.startswith("interval bounds for 2 of them")
    assert ball.startswith("ball bounds for 1 of them")
    assert "interval bounds: would not coalesce" in ball
