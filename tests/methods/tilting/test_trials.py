"""Proposals in segments, which stop once they are rejected. 4 checks at `FALSE_ALARM` each."""

import jax
import numpy as np
import pytest

import truncax as tx
from tests import oracles
from tests.oracles import FALSE_ALARM
from truncax._methods.options import Strategy
from truncax._runtime import tuning

D, DRAWS = 70, 1100


def censored_series(correlation):
    """Below zero throughout, but for a value that is pinned in every tenth place."""
    lags = np.abs(np.subtract.outer(np.arange(D), np.arange(D)))
    lower = np.where(np.arange(D) % 10 == 3, 0, -np.inf)
    return oracles.problem_of(0, correlation**lags, lower=lower, upper=0)


PROBLEMS = [censored_series(0.9), censored_series(0.7)]


def drawn(draws, tile=None):
    mean, precision, lower, upper = oracles.stacked(PROBLEMS)
    target = tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper)
    method = Strategy(interval=False, ball=False, tile=tile)
    return jax.tree.map(
        np.asarray, tx.sample_with_info(jax.random.key(0), target, draws, method=method)
    )


@pytest.fixture(scope="module")
def in_segments():
    assert D % tuning.segments(D) > 0, "The last segment should be a short one."
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "threads", lambda *_: 1)
        return drawn(DRAWS)


def test_the_draws_are_exact(in_segments):
    x, info = in_segments
    assert (info.proposals > 1).mean() > 0.3
    for index, problem in enumerate(PROBLEMS):
        assert oracles.conditional_p_value(x[:, index], problem) > FALSE_ALARM
        assert oracles.drift_p_value(x[:, index], problem) > FALSE_ALARM


@pytest.mark.parametrize(("segments", "tile"), [(1, 16), (4, 8)])
def test_neither_segments_nor_tiles_change_a_draw(in_segments, segments, tile, monkeypatch):
    """So few draws also put both problems in one tile, each lane with its own matrix."""
    monkeypatch.setattr(tuning, "segments", lambda _: segments)
    x, info = drawn(100, tile)
    np.testing.assert_array_equal(info.proposals, in_segments[1].proposals[:100])
    np.testing.assert_allclose(x, in_segments[0][:100], atol=1e-9)


@pytest.mark.parametrize("d", [4, 70, 1000, 4096])
def test_the_proposals_in_flight_fit_an_accelerator(d, monkeypatch):
    monkeypatch.setattr(tuning, "_on_cpu", lambda: False)
    tile = tuning.proposal_tile_size(d, 1, 10**6)
    assert 2**20 <= tuning.proposals_at_once(tile, d, 10**6) * d <= 2**26
