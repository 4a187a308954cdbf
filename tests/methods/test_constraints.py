"""Constraints without noise, and `LowRank`, against plain rejection: under 50 checks."""

import functools

import jax
import numpy as np
import pytest

import truncax as tx
from tests import linear_oracles, oracles
from tests.linear_oracles import model_of, stacked, unstacked
from tests.models import BATCH, target_of
from tests.oracles import FALSE_ALARM

DRAWS, INF, KEY = 10_000, np.inf, jax.random.key(0)
PRIOR = [0.5, 0, 0.2], [[1, 0.5, 0.2], [0.5, 2, -0.3], [0.2, -0.3, 0.7]]
AXES, STEPS, SUM = np.eye(3), np.diff(np.eye(3), axis=0), np.ones((1, 3))
MANY = {
    "ordered and bounded": model_of(
        *PRIOR, np.r_[STEPS, AXES, SUM], [0, 0, -1, -1, -1, -INF], [INF, INF, 1.5, 1.5, 1.5, INF]
    ),
    "simplex": model_of(*PRIOR, np.r_[AXES, SUM, STEPS], [0, 0, 0, 1, -0.5, -INF], 1),
    "repeated equality": model_of(
        *PRIOR, np.r_[SUM, 2 * SUM, 0 * SUM, AXES], [1, 2, -1, 0, -1, -1], [1, 2, 1, INF, 1, INF]
    ),
    "polytope": model_of(*PRIOR, np.random.default_rng(0).normal(size=(6, 3)), -1, 0.8),
}
CRAMPED = stacked(MANY.values())


@functools.cache
def drawn():
    return np.asarray(tx.sample(KEY, target_of(CRAMPED), DRAWS))


def p_value(x, model):
    """Along the directions that equalities leave free; on the others they must hold."""
    reference = linear_oracles.rejection(model, 2 * DRAWS)[0]
    values, vectors = np.linalg.eigh(np.cov(reference.T))
    fixed, free = vectors[:, values < 1e-10], vectors[:, values >= 1e-10]
    np.testing.assert_allclose((x - reference[0]) @ fixed, 0, atol=1e-5)
    return oracles.two_sample_p_value(np.asarray(x, float) @ free, reference @ free)


def assert_exact(x, batch):
    for draws, model in zip(np.swapaxes(x, 0, 1), unstacked(batch), strict=True):
        assert p_value(draws, model) > FALSE_ALARM


def test_more_constraints_than_dimensions_are_exact():
    rows = np.einsum("bij,nbj->nbi", CRAMPED.constraints, drawn())
    assert ((CRAMPED.lower - 1e-12 <= rows) & (rows <= CRAMPED.upper + 1e-12)).all()
    assert_exact(drawn(), CRAMPED)


def test_a_variant_that_ignores_a_row_is_caught():
    upper = CRAMPED.upper.copy()
    upper[0, 4] = INF
    x = tx.sample(KEY, target_of(CRAMPED._replace(upper=upper)), DRAWS)
    assert p_value(x[:, 0], MANY["ordered and bounded"]) < FALSE_ALARM


def test_an_empty_region_fails_alone_and_says_why():
    lower, upper = CRAMPED.lower.copy(), CRAMPED.upper.copy()
    lower[0, 5] = 5  # Three coordinates under 1.5 cannot add up to this.
    lower[2, 1] = upper[2, 1] = 2.001  # Two equalities disagree.
    target = target_of(CRAMPED._replace(lower=lower, upper=upper))
    x, info = tx.sample_with_info(KEY, target, DRAWS)
    np.testing.assert_array_equal(info.status[0], [tx.Status.NO_ROOM, 0] * 2)
    np.testing.assert_allclose(x[:, 1::2], drawn()[:, 1::2], atol=1e-9)
    with pytest.raises(tx.SamplingError, match="empty region"):
        tx.sample(KEY, target, DRAWS)


@pytest.mark.slow
def test_float32_is_exact():
    assert_exact(tx.sample(KEY, target_of(CRAMPED, np.float32), DRAWS), CRAMPED)


@pytest.mark.slow
def test_rows_with_and_without_noise_mix():
    batch = CRAMPED._replace(noise=CRAMPED.noise + np.array([0, 0.5, 0, 0.3, 1, 0]))
    assert_exact(jax.jit(tx.sample, static_argnums=2)(KEY, target_of(batch), DRAWS), batch)


@pytest.mark.slow
def test_few_constraints_are_exact():
    rows = np.r_[SUM, STEPS[:1]]
    batch = stacked([model_of(*PRIOR, rows, [1, 0], [1, INF]), model_of(*PRIOR, rows, -1, [0, 2])])
    assert_exact(tx.sample(KEY, target_of(batch), DRAWS), batch)


def _low_rank(model):
    """The law of a regression's rows."""
    mean, cov, constraints, lower, upper, noise = model
    cov = tx.LowRank(noise**2, constraints @ np.linalg.cholesky(cov))
    centre = (constraints @ mean[..., None])[..., 0]
    return tx.TruncatedNormal(centre, cov, lower=lower, upper=upper)


def test_a_low_rank_covariance_is_exact():
    x = np.asarray(tx.sample(KEY, _low_rank(BATCH), 15_000, method=tx.Envelope()))
    for draws, model in zip(x.swapaxes(0, 1), unstacked(BATCH), strict=True):
        reference = linear_oracles.rejection(model, DRAWS)[1]
        assert oracles.two_sample_p_value(draws, reference) > FALSE_ALARM


def test_a_singular_covariance_is_exact():
    rows = np.asarray(tx.sample(KEY, _low_rank(CRAMPED), DRAWS))
    assert ((CRAMPED.lower <= rows) & (rows <= CRAMPED.upper)).all()
    assert_exact(np.einsum("bij,nbj->nbi", np.linalg.pinv(CRAMPED.constraints), rows), CRAMPED)


def _largest_array(jaxpr):
    sizes = [getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars]
    inner = jax.tree.leaves([equation.params for equation in jaxpr.eqns])
    return max([0, *sizes, *(_largest_array(part) for part in inner if hasattr(part, "eqns"))])


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_nothing_is_as_large_as_the_square_of_the_rows(noise):
    factor = np.random.default_rng(0).normal(size=(20_000, 3))
    for target in (
        tx.TruncatedNormal(0.0, tx.LowRank(noise, factor), upper=4.0),
        tx.ConstrainedNormal(0.0, np.eye(3), constraints=factor, upper=4.0, noise=noise),
    ):
        program = jax.make_jaxpr(lambda target: tx.sample(KEY, target, 4))(target)
        assert factor.size <= _largest_array(program) <= 20 * factor.size
