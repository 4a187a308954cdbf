"""Proposals in segments, which stop once they are rejected. 4 checks at `FALSE_ALARM` each."""

import jax
import numpy as np
import pytest

import truncax as tx
from tests import oracles, strategies
from tests.oracles import FALSE_ALARM
from truncax._methods.tilting import sizes
from truncax._runtime import hardware

D, DRAWS = 70, 1100


def censored_series(correlation):
    """Below zero throughout, but for a value that is pinned in every tenth place."""
    lags = np.abs(np.subtract.outer(np.arange(D), np.arange(D)))
    lower = np.where(np.arange(D) % 10 == 3, 0, -np.inf)
    return oracles.problem_of(0, correlation**lags, lower=lower, upper=0)


PROBLEMS = [censored_series(0.9), censored_series(0.7)]


def drawn(draws):
    mean, precision, lower, upper = oracles.stacked(PROBLEMS)
    target = tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper)
    return jax.tree.map(
        np.asarray, tx.sample_with_info(jax.random.key(0), target, draws, method=tx.Tilting())
    )


@pytest.fixture(scope="module")
def in_segments():
    assert D % sizes.segments(D) > 0, "The last segment should be a short one."
    with strategies.on(width=256):  # Each problem then has the tiles to itself.
        return drawn(DRAWS)


def test_the_draws_are_exact(in_segments):
    x, info = in_segments
    assert (info.proposals > 1).mean() > 0.3
    for index, problem in enumerate(PROBLEMS):
        assert oracles.conditional_p_value(x[:, index], problem) > FALSE_ALARM
        assert oracles.drift_p_value(x[:, index], problem) > FALSE_ALARM


@pytest.mark.parametrize(("segments", "tile"), [(1, 16), (4, 8)])
@pytest.mark.slow
def test_neither_segments_nor_tiles_change_a_draw(in_segments, segments, tile, monkeypatch):
    """So few draws also put both problems in one tile, each lane with its own matrix."""
    monkeypatch.setattr(sizes, "segments", lambda _: segments)
    with strategies.on(vector=8, width=tile, part_numbers=100 * D):
        x, info = drawn(100)
    np.testing.assert_array_equal(info.proposals, in_segments[1].proposals[:100])
    np.testing.assert_allclose(x, in_segments[0][:100], atol=1e-9)


@pytest.mark.parametrize("d", [4, 70, 1000, 4096])
def test_the_proposals_in_flight_fit_an_accelerator(d):
    with hardware.using(hardware.ACCELERATOR):
        tile = sizes.proposal_tile(d, 1, 10**6)
        assert 2**20 <= sizes.proposals_at_once(tile, d, 10**6) * d <= 2**26


@pytest.mark.slow
def test_matrices_that_a_plan_has_no_room_for_are_made_again(in_segments, monkeypatch):
    monkeypatch.setattr(sizes, "_MOST_KEPT", 0)
    with strategies.on(part_numbers=101 * D):  # No other test has compiled this shape.
        x, _ = drawn(100)
    np.testing.assert_allclose(x, in_segments[0][:100], atol=1e-9)
