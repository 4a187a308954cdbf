"""Float64 input that float32 alone refuses. Under 20 checks at `FALSE_ALARM`."""

import itertools
import pickle

import jax
import numpy as np
import pytest

import truncax as tx
from benchmarks import workloads
from benchmarks.float32 import random_arguments
from tests import oracles
from tests.oracles import FALSE_ALARM

KEY, D, DRAWS = jax.random.key(0), 4, 10_000
TIGHT = {"mean": np.zeros(D), "cov": workloads.equicorrelated(D, 1 - 3.3e-7), "lower": 0.5}


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def rounded(arguments):
    return {name: np.float32(value) for name, value in arguments.items()}


def is_refused_if_rounded(arguments):
    try:
        tx.prepare(tx.TruncatedNormal(**rounded(arguments)))
    except ValueError:
        return True
    return False


def p_value(x, arguments):
    assert x.dtype == np.float32
    # Rounding may take a draw past a bound by half a digit.
    problem = oracles.problem_of(**arguments)
    x = np.clip(np.asarray(x, float), problem.lower, problem.upper)
    return oracles.conditional_p_value(x, problem)


def test_random_problems_get_the_law_of_the_unrounded_input():
    generator = np.random.default_rng(0)
    problems = (random_arguments(generator, D, decades=7) for _ in range(1000))
    refused = list(itertools.islice(filter(is_refused_if_rounded, problems), 12))
    assert len(refused) == 12
    for arguments in refused:
        x = tx.sample(KEY, tx.TruncatedNormal(**arguments), DRAWS)
        assert p_value(x, arguments) > FALSE_ALARM


def test_the_law_of_the_rounded_matrix_is_caught():
    assert is_refused_if_rounded(TIGHT)
    assert p_value(tx.sample(KEY, tx.TruncatedNormal(**TIGHT), DRAWS), TIGHT) > FALSE_ALARM
    variant = tx.TruncatedNormal(**TIGHT | {"cov": np.float32(TIGHT["cov"]).astype(float)})
    assert p_value(tx.sample(KEY, variant, 4 * DRAWS), TIGHT) < FALSE_ALARM


def test_every_way_to_the_draws_agrees():
    target = tx.TruncatedNormal(**TIGHT)
    x, ready = tx.sample(KEY, target, DRAWS), tx.prepare(target, DRAWS)
    for same in (
        jax.jit(tx.sample, static_argnums=2)(KEY, ready, DRAWS),
        tx.sample(KEY, pickle.loads(pickle.dumps(ready)), DRAWS),
        np.concatenate(list(tx.sample_chunks(KEY, target, DRAWS, chunk_size=6000))),
    ):
        assert np.isclose(same, x, atol=1e-4).all(1).mean() > 0.99
    assert "Method: minimax tilting" in tx.explain(target)


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({"cov": workloads.equicorrelated(D, 1 - 1e-11)}, None),
        ({"mean": np.full(D, 1000.0)}, None),
        ({}, tx.CFTP()),
    ],
    ids=["thinner than a digit", "far from zero", "a method that reads the matrix"],
)
def test_what_float32_draws_cannot_hold_is_still_refused(changes, method):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        tx.sample(KEY, tx.TruncatedNormal(**TIGHT | changes), DRAWS, method=method)
