"""`explain` must describe what `sample` then does."""

import re

import jax
import numpy as np
import pytest

import truncax as tx
from benchmarks import workloads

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
    assert "interval bounds: would not coalesce" in text
    assert not info.sweeps.any()
    predicted = float(re.search(r"acceptance rate about ([\d.]+)", text)[1])
    assert predicted == pytest.approx(1 / float(info.proposals.mean()), rel=0.2)


def test_predicts_the_sweeps_of_interval_bounds():
    text, info = explained_and_run(workloads.tridiagonal(300))
    assert "makes a sparse matrix dense only up to dimension 256" in text
    assert "Method: coupling from the past with interval bounds" in text
    assert not info.proposals.any()
    assert int(re.search(r"about (\d+) sweeps", text)[1]) == np.median(info.sweeps)


def test_gives_the_remedy_for_a_hopeless_problem():
    factor = np.random.default_rng(0).normal(size=(D, D // 2))
    text = tx.explain(target_of(workloads.centred(factor @ factor.T, -1e4, 1e4)))
    assert "Method: no method" in text
    assert tx.Status.TOO_HARD.message in text


def test_refuses_invalid_and_traced_targets():
    target = target_of(workloads.centred(np.eye(D), 1, 0))
    with pytest.raises(ValueError, match="coordinate 0"):
        tx.explain(target)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(tx.explain)(target)
    assert tx.explain(target, 0) == "There is nothing to draw."


def test_a_batch_gets_the_reasons_that_hold_for_most_of_its_problems():
    """Tilting takes the wide boxes, and a few narrower ones that never looked at ball bounds."""
    text = tx.explain(target_of(workloads.probit(workloads.random_correlation(8), 1000)))
    reasons = text[text.index("Method: minimax tilting") :]
    assert "interval bounds: would not coalesce" in reasons
    assert re.search(r"ball bounds: about [\d,]+ steps", reasons)
