"""`paper.sample` and `paper.rejection`. Each test of a law has a false-alarm rate of 1e-6."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from tests import oracles
from tests.paper import by_the_book, cases
from tests.paper.cases import DRAWS, KEY, PROBLEMS
from truncax import paper
from truncax._methods.cftp import coupler
from truncax._numerics.random import Keys
from truncax.paper import _algorithm, _targets

variants = pytest.mark.parametrize(
    ("schedule", "back"),
    [("periodic", "step"), ("periodic", "double"), ("random", "step"), ("random", "double")],
)
samplers = pytest.mark.parametrize("sampler", [paper.sample, paper.rejection])


@functools.cache
def draws_and_counts(schedule, back):
    drawn = paper.sample(KEY, cases.batch(), DRAWS, schedule=schedule, back=back)
    return tuple(map(np.asarray, drawn))


@variants
def test_draws_are_exact(schedule, back):
    x, uniforms = draws_and_counts(schedule, back)
    assert x.shape == (DRAWS, 4, 3)
    assert uniforms.shape == (DRAWS, 4)
    assert cases.p_value(x) > oracles.FALSE_ALARM


def test_draws_without_the_layers_are_caught(monkeypatch):
    def first_layer_only(law, before, now, u):
        return coupler.common_point(law, now, u)[0]

    monkeypatch.setattr(_algorithm, "layer_point", first_layer_only)
    # No other test has this budget, so none meets the biased compilation.
    x, _ = paper.sample(KEY, cases.batch(), DRAWS, max_steps=2**14 + 1)
    assert cases.p_value(x) < oracles.FALSE_ALARM


@variants
def test_draws_and_counts_are_those_of_the_pseudocode(schedule, back):
    x, used = draws_and_counts(schedule, back)
    keys = jax.tree.map(np.asarray, _targets.keys_of_shape(KEY, (DRAWS, 4)))
    settings, ages = _algorithm.checked_settings(schedule, back, 1), np.arange(1024)
    starts = ages + 1 if back == "step" else 2 ** ages[:11]
    for draw, which in np.ndindex(3, 3):
        key = Keys(keys.high[draw, which], keys.low[draw, which])
        steps = map(np.asarray, _algorithm.step_at(key, ages, 3, settings, x.dtype))
        passes = list(by_the_book.boxes_at_time_zero([*PROBLEMS.values()][which], *steps, starts))
        np.testing.assert_allclose(x[draw, which], passes[-1][1], atol=1e-8)
        assert used[draw, which] == sum(length for length, _ in passes)


def test_a_point_keeps_its_value_as_the_start_moves_back():
    arguments = _targets.bounded_arguments(cases.batch())

    def box(steps):
        settings = _algorithm.checked_settings("periodic", "step", steps)
        draws, _ = _algorithm.points_at_time_zero(KEY, arguments, settings, (DRAWS,), 2**14)
        return np.asarray(draws.values)[:, 0]

    boxes = np.stack([box(steps) for steps in (1, 2, 3, 5, 9, 20)])
    known = ~np.isnan(boxes)
    assert (np.diff(known.sum((1, 2))) > 50).all()
    np.testing.assert_array_equal(boxes[1:][known[:-1]], boxes[:-1][known[:-1]])


def test_rejection_is_exact():
    x, uniforms = paper.rejection(KEY, cases.batch(), DRAWS)
    assert cases.p_value(x) > oracles.FALSE_ALARM
    assert (np.asarray(uniforms) % 4 == 0).all()


def test_a_spent_budget_raises():
    with pytest.raises(tx.SamplingError, match=r"max_steps=3.*keep the key"):
        paper.sample(KEY, cases.batch(), DRAWS, max_steps=3)
    with pytest.raises(tx.SamplingError, match="max_uniforms=8"):
        paper.rejection(KEY, cases.batch(), DRAWS, max_uniforms=8)


@pytest.mark.parametrize(
    ("sampler", "budget"),
    [(paper.sample, {"max_steps": 60}), (paper.rejection, {"max_uniforms": 10**4})],
)
def test_failures_under_jit_and_vmap_are_nan_and_spare_the_rest(sampler, budget):
    """In float32 and with a sparse precision, to cover them in the same compilation."""
    precision = np.array([[1, -0.5, 0], [-0.5, 1, 0.5], [0, 0.5, 1]], np.float32)

    def draw(key, upper):
        sparse = scipy.sparse.csr_array(precision)
        return sampler(
            key, tx.TruncatedNormal(0, precision=sparse, lower=-1, upper=upper), 2, **budget
        )

    uppers = np.array([1, -2, np.inf, 1e4], np.float32)  # valid, crossed, unbounded and hopeless
    nested = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))
    x = np.asarray(jax.jit(nested)(jax.random.split(KEY, 1000), uppers)[0])
    assert x.dtype == np.float32
    assert np.isnan(x[:, 1:]).all()
    problem = oracles.problem_of(0, precision=precision, lower=-1, upper=1)
    assert oracles.quadrature_p_value(x[:, 0].reshape(-1, 3), problem) > oracles.FALSE_ALARM


@samplers
def test_no_draws(sampler):
    x, uniforms = sampler(KEY, cases.batch(), 0)
    assert (x.shape, uniforms.shape) == ((0, 4, 3), (0, 4))


@samplers
def test_bad_targets_are_named(sampler):
    with pytest.raises(ValueError, match=r"upper is infinite at coordinate 1.*truncax\.sample"):
        sampler(KEY, tx.TruncatedNormal(0, np.eye(2), lower=0, upper=[1, np.inf]))
    crossed = oracles.problem_of(0, np.eye(3), lower=0, upper=[1, -1, 1])
    with pytest.raises(ValueError, match=r"cross at coordinate 1.*problem \[3\]"):
        sampler(KEY, cases.target_of(*[PROBLEMS["pinned"]] * 3, crossed), DRAWS)
    with pytest.raises(ValueError, match="dimension 9000"):
        sampler(KEY, tx.TruncatedNormal(0, precision=scipy.sparse.eye(9000), lower=0, upper=1))


@pytest.mark.parametrize(
    "option", [{"schedule": "cyclic"}, {"back": 2}, {"max_steps": 0}, {"max_steps": 2**16}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}"):
        paper.sample(KEY, cases.batch(), **option)


@samplers
def test_derivatives_are_refused(sampler):
    def total(mean):
        return sampler(KEY, tx.TruncatedNormal(mean, np.eye(2), lower=0, upper=1))[0].sum()

    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(total)(jnp.zeros(2))
