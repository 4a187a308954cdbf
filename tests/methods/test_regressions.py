"""Factor bounds and the envelope against plain rejection, with short windows and small budgets.

The file makes under 100 checks at `FALSE_ALARM` each.
"""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import optimize, special

import truncax as tx
from tests import linear_oracles, oracles, strategies
from tests.models import BATCH, WIDE, target_of
from tests.oracles import FALSE_ALARM
from truncax._methods.choice import Strategy
from truncax._methods.envelope.method import EnvelopeRejection
from truncax._methods.factor import chain
from truncax._methods.factor.method import FactorWindows
from truncax._runtime import hardware
from truncax._runtime.trees import pytree

DRAWS, WINDOW = 15_000, 8
ENVELOPE = EnvelopeRejection(10**6, 1e-6)
METHODS = {
    "factor": tx.CFTP("factor", first_window=WINDOW),
    "envelope": tx.Envelope(),
    "windows to envelope": Strategy((FactorWindows(WINDOW, WINDOW), ENVELOPE)),
}


def run(method, dtype=float, seed=0, wide=False):
    target = target_of(WIDE if wide else BATCH, dtype)
    result = tx.sample_with_info(jax.random.key(seed), target, DRAWS, method=method)
    return jax.tree.map(np.asarray, result)


@functools.cache
def drawn(name):
    return run(METHODS[name])


@functools.cache
def references(wide):
    models = linear_oracles.unstacked(WIDE if wide else BATCH)
    return [linear_oracles.rejection(model, 3 * DRAWS)[0] for model in models]


def p_values(x, wide=False):
    return np.array(list(map(oracles.two_sample_p_value, x.swapaxes(0, 1), references(wide))))


def assert_exact(x, wide=False):
    np.testing.assert_array_less(FALSE_ALARM, p_values(x.astype(float), wide))


def test_short_windows_are_exact():
    x, info = drawn("factor")
    assert ((info.sweeps > WINDOW).mean(0) > 0.2).all()
    assert_exact(x)


def test_the_envelope_is_exact():
    x, info = drawn("envelope")
    assert ((info.proposals > 1).mean(0) > 0.05).all()
    assert_exact(x)
    assert_exact(run(tx.Envelope(), wide=True)[0], wide=True)


def test_hand_over_to_the_envelope_is_exact():
    x, info = drawn("windows to envelope")
    assert (info.sweeps == WINDOW).all()
    assert ((info.proposals > 0).mean(0) > 0.2).all()
    assert_exact(x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["factor", "envelope"])
def test_float32_is_exact(name):
    x, _ = run(METHODS[name], np.float32)
    assert x.dtype == np.float32
    assert_exact(x)


@pytest.mark.slow
def test_predicted_windows_are_exact_and_seldom_too_short():
    x, info = run(tx.CFTP("factor"), wide=True)
    assert (info.sweeps > info.sweeps.min(0)).mean() < 0.3
    assert_exact(x, wide=True)


@pytest.mark.slow
def test_the_rows_as_a_box_give_the_same_law():
    assert_exact(run(tx.Tilting())[0])


def test_a_variant_without_the_replay_is_caught():
    """It returns the point of the first window to coalesce, so it is a mixture of such points."""
    x, info = drawn("factor")
    window, missing = WINDOW, info.sweeps > WINDOW
    while missing.any():
        window *= 2
        older, info = run(tx.CFTP("factor", first_window=window, max_sweeps=window), seed=window)
        x, missing = np.where(missing[..., None], older, x), missing & ~info.ok
    assert np.median(p_values(x)) < FALSE_ALARM


def test_a_hand_over_without_the_replay_is_caught():
    x, info = drawn("windows to envelope")
    fresh, _ = run(tx.Envelope(), seed=1)
    assert np.median(p_values(np.where(info.proposals[..., None] > 0, fresh, x))) < FALSE_ALARM


@pytree
@dataclasses.dataclass(frozen=True)
class Recompiled(FactorWindows):
    """Another type, so that it shares no program with the right method."""


@pytest.mark.slow
def test_a_variant_with_too_small_a_bound_on_the_slopes_is_caught(monkeypatch):
    right = chain.slope_bounds
    monkeypatch.setattr(chain, "slope_bounds", lambda *arguments: right(*arguments) / 8)
    x, _ = run(Strategy((Recompiled(10**5, 2),)), wide=True)
    assert p_values(x, wide=True).min() < FALSE_ALARM


def test_too_low_an_envelope_is_noticed_and_would_be_caught():
    ready = tx.prepare(target_of(BATCH), DRAWS, tx.Envelope())
    (plan,) = ready.forecast
    peak, radial = plan.rows
    # The same proposals, each accepted e times as often.
    rows = peak, radial._replace(height=radial.height + 1)
    wrong = dataclasses.replace(ready, forecast=(plan._replace(rows=rows),))
    x, info = tx.sample_with_info(jax.random.key(0), wrong, DRAWS)
    assert np.isnan(x).all()
    assert (info.status == tx.Status.SADDLE_NOT_FOUND).all()

    unchecked = dataclasses.replace(wrong, strategy=Strategy((Unchecked(10**6, 1e-6),)))
    x = np.asarray(tx.sample(jax.random.key(0), unchecked, DRAWS))
    assert np.median(p_values(x)) < FALSE_ALARM


@pytree
@dataclasses.dataclass(frozen=True)
class Unchecked(EnvelopeRejection):
    def draw(self, *arguments):
        draws = super().draw(*arguments)
        return draws._replace(proposals=abs(draws.proposals))


def test_a_small_budget_fails_the_draws_that_need_more_and_keeps_the_others():
    for name, method, field, budget, status in [
        ("envelope", tx.Envelope(2), "proposals", 2, tx.Status.LOOSE_ENVELOPE),
        ("factor", tx.CFTP("factor", WINDOW, WINDOW), "sweeps", WINDOW, tx.Status.NOT_COALESCED),
    ]:
        (x, info), (full, full_info) = run(method), drawn(name)
        np.testing.assert_array_equal(info.ok, getattr(full_info, field) <= budget)
        np.testing.assert_array_equal(info.status, np.where(info.ok, 0, status))
        np.testing.assert_allclose(x, np.where(info.ok[..., None], full, np.nan), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["factor", "envelope"])
def test_the_draws_are_the_same_under_jit_with_an_accelerators_tiles(name):
    def draw(target):
        return tx.sample(jax.random.key(0), target, 20, method=METHODS[name])

    with strategies.on(hardware.ACCELERATOR, width=64):
        x = jax.jit(draw)(target_of(BATCH))
    np.testing.assert_allclose(x, drawn(name)[0][:20], atol=1e-7)


def _probit(rows, coefficients):
    generator = np.random.default_rng(0)
    design = generator.normal(size=(rows, coefficients))
    seen = design.sum(1) / coefficients**0.5 + generator.normal(size=rows) > 0
    bounds = np.where(seen, 0, -np.inf), np.where(seen, np.inf, 0)
    return linear_oracles.model_of(0, 25 * np.eye(coefficients), design, *bounds, noise=1)


def _score(model, x):
    signs = np.where(model.lower == 0, 1, -1)
    margin = signs * (x @ model.constraints.T)
    hazard = np.exp(-(margin**2) / 2 - special.log_ndtr(margin)) / np.sqrt(2 * np.pi)
    return (signs * hazard) @ model.constraints - x / 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "coefficients", "chosen"), [(20_000, 3, "envelope"), (800, 30, "factor")]
)
def test_the_default_on_large_probits_meets_steins_identity(rows, coefficients, chosen):
    """Under the right law, the score s has mean 0, and (x − c)·s has mean −p."""
    model = _probit(rows, coefficients)
    x, info = tx.sample_with_info(jax.random.key(0), target_of(model), 300)
    assert ((info.proposals if chosen == "envelope" else info.sweeps) > 0).all()
    x, mode = np.asarray(x), optimize.root(lambda x: _score(model, x), model.mean).x
    score = _score(model, x)
    terms = np.c_[score, ((x - mode) * score).sum(1) + coefficients]
    assert np.abs(terms.mean(0) / terms.std(0) * np.sqrt(len(x))).max() < 5.6


@pytest.mark.slow
def test_separable_data_under_a_flat_prior_are_refused_with_the_reason():
    model = _probit(800, 30)
    seen = model.constraints[:, 0] > 0
    bounds = {"lower": np.where(seen, 0, -np.inf), "upper": np.where(seen, np.inf, 0)}
    with pytest.raises(tx.SamplingError, match="separable"):
        tx.sample(jax.random.key(0), target_of(model._replace(cov=1e6 * np.eye(30), **bounds)), 300)
