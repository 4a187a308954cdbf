"""Every method against plain rejection and quadrature, with windows short enough to need replays.

At default settings a replay is too rare for any test to see. All calls here share one shape, so
that each method is compiled once. The file makes under 500 checks at `FALSE_ALARM` each.
"""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from tests import oracles, strategies
from tests.oracles import FALSE_ALARM
from truncax._methods.cftp.method import IntervalWindows
from truncax._methods.choice import Strategy
from truncax._methods.tilting.method import TiltedRejection
from truncax._runtime.hardware import Hardware
from truncax._runtime.trees import pytree

DRAWS = 10_000
INF = np.inf
# A triangle with a tail: three colours, one of which has two sites.
EDGES = ((0, 1), (0, 2), (1, 2), (2, 3))


def coupled(weights, mean, lower, upper):
    unit = np.eye(4)
    for (i, j), weight in zip(EDGES, weights, strict=True):
        unit[i, j] = unit[j, i] = -weight
    scale = np.array([1, 2, 0.5, 1])
    mean, lower, upper = (np.asarray(vector) / scale for vector in (mean, lower, upper))
    return oracles.problem_of(
        mean, precision=unit * np.outer(scale, scale), lower=lower, upper=upper
    )


BOUNDED = {
    "positive": coupled([0.4, 0.35, 0.4, 0.3], [0, 0.5, 0, -0.5], -1, 4),
    "negative": coupled([-0.5, -0.4, -0.4, -0.4], [0.5, 0, 0, 1], -1, 3),
    "mixed": coupled([0.5, -0.4, 0.4, -0.4], [0, 1, -0.5, 0], [-2, -1, -3, 0], [2, 3, 1, 4]),
}
PROBLEMS = BOUNDED | {
    "half-lines": coupled([0.3, -0.3, 0.2, 0.3], 0.3, [0, -INF, -INF, 1], [INF, 0, INF, INF]),
    "pinned": coupled([0.5, 0.3, -0.4, 0.5], 0, [-1, 1.5, -INF, -2], [3, 1.5, 1, 2]),
}
BATCH = oracles.stacked(PROBLEMS.values())

METHODS = {
    "interval": tx.CFTP("interval", first_window=2),
    "ball": tx.CFTP("ball", first_window=5),
    "tilting": tx.Tilting(),
    "default": None,
    "windows to tilting": strategies.WINDOWS_TO_TILTING,
    "ball to tilting": strategies.BALL_TO_TILTING,
    "through all": strategies.THROUGH_ALL,
}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
FORMS = ("dense", "float32, accelerator", *map(slow, ("sparse", "float32", "sparse, accelerator")))


def target_in(form, batch=BATCH):
    mean, precision, lower, upper = (
        field.astype(np.float32 if "float32" in form else float) for field in batch
    )
    if "sparse" in form:
        pattern = tx.SparsePrecision(scipy.sparse.csr_array(BATCH.precision[0]))
        precision = pattern.with_values(precision[:, pattern.rows, pattern.columns])
    return tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper)


def run(method, form="dense", batch=BATCH, seed=0, draws=DRAWS):
    with strategies.on_an_accelerator() if "accelerator" in form else contextlib.nullcontext():
        target = target_in(form, batch)
        result = tx.sample_with_info(jax.random.key(seed), target, draws, method=method)
    return jax.tree.map(np.asarray, result)


@functools.cache
def drawn(name, form="dense"):
    return run(METHODS[name], form)


@functools.cache
def reference(name):
    return oracles.rejection(PROBLEMS[name], 4 * DRAWS)


def p_values(x):
    """For each problem, against rejection; and for each bounded one, against quadrature."""
    columns = dict(zip(PROBLEMS, np.moveaxis(x.astype(float), 1, 0), strict=True))
    return (
        np.array([oracles.two_sample_p_value(columns[n], reference(n)) for n in PROBLEMS]),
        np.array([oracles.quadrature_p_value(columns[n], BOUNDED[n]) for n in BOUNDED]),
    )


def assert_exact(x):
    np.testing.assert_array_less(FALSE_ALARM, np.concatenate(p_values(x)))


def assert_caught(x):
    """By each oracle, on most of the problems."""
    np.testing.assert_array_less([np.median(p) for p in p_values(x)], FALSE_ALARM)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["interval", "ball"])
def test_short_windows_are_exact(name, form):
    x, info = drawn(name, form)
    assert ((info.sweeps > METHODS[name].first_window).mean(0) > 0.2).all()
    assert_exact(x)


@pytest.mark.parametrize("form", FORMS)
def test_tilting_is_exact(form):
    x, info = drawn("tilting", form)
    assert (info.sweeps == 0).all()
    assert (info.proposals > 1).mean() > 0.05
    assert_exact(x)


@pytest.mark.parametrize("form", FORMS)
def test_the_default_is_exact(form):
    x, _ = drawn("default", form)
    assert x.dtype == (np.float32 if "float32" in form else np.float64)
    assert_exact(x)


@pytest.mark.parametrize("bounds", ["interval", "ball", None])
@pytest.mark.slow
def test_predicted_windows_are_exact_and_rarely_too_short(bounds):
    x, info = run(tx.CFTP(bounds))
    assert ((info.sweeps > info.sweeps.min(0)).mean(0) < 0.1).all()
    assert (info.proposals == 0).all()
    assert_exact(x)


@pytest.mark.parametrize("form", ["dense", slow("sparse"), slow("float32, accelerator")])
@pytest.mark.parametrize("name", ["windows to tilting", "ball to tilting", "through all"])
def test_hand_over_to_tilting_is_exact(name, form):
    x, info = drawn(name, form)
    assert (info.sweeps > 0).all()
    assert ((info.proposals > 0).mean(0) > 0.2).all()
    assert_exact(x)


@pytree
@dataclasses.dataclass(frozen=True)
class Overconfident(TiltedRejection):
    """The choice never starts tilting on a budget that it expects to run out, so mislead it."""

    def least_cost(self, *_):
        return -1

    def set_up(self, *arguments):
        plan = super().set_up(*arguments)
        return plan._replace(cost=-jnp.ones_like(plan.cost))


@pytest.mark.slow
def test_hand_over_from_tilting_to_windows_is_exact():
    x, info = run(Strategy((Overconfident(1, 0, 256), IntervalWindows(10**5, 2))))
    assert (info.proposals == 1).mean() > 0.3
    assert (info.sweeps > 2).mean() > 0.03
    assert_exact(x)


@pytest.mark.slow
def test_hand_over_from_interval_to_ball_bounds_is_exact():
    # On so wide a box, interval bounds coalesce only by luck.
    problem = coupled([-0.62, -0.62, -0.62, 0.1], 0.5, -2.5, 3)
    batch = oracles.stacked([problem] * len(PROBLEMS))
    x, info = run(tx.CFTP(first_window=1), batch=batch)
    assert 0.2 < (info.sweeps > 31).mean() < 0.95
    x = x.reshape(-1, 4)
    assert oracles.two_sample_p_value(x, oracles.rejection(problem, len(x))) > FALSE_ALARM
    assert oracles.quadrature_p_value(x, problem) > FALSE_ALARM


def test_a_variant_without_the_replay_is_caught():
    """It returns the point of the first window to coalesce, so it is a mixture of such points."""
    x, info = drawn("interval")
    window = METHODS["interval"].first_window
    missing = info.sweeps > window
    while missing.any():
        window *= 2
        method = tx.CFTP("interval", first_window=window, max_sweeps=window)
        older, info = run(method, seed=window)
        x, missing = np.where(missing[..., None], older, x), missing & ~info.ok
    assert_caught(x)


def test_a_hand_over_without_the_replay_is_caught():
    x, info = drawn("windows to tilting")
    fresh, _ = run(tx.Tilting(), seed=1)
    assert_caught(np.where(info.proposals[..., None] > 0, fresh, x))


def test_draws_are_independent_of_each_other():
    x, _ = drawn("interval")
    columns = x[:, : len(BOUNDED), 0]
    correlations = np.corrcoef(np.hstack([columns[1:], columns[:-1]]).T)[np.triu_indices(6, 1)]
    assert np.abs(correlations).max() < 5.5 / np.sqrt(DRAWS)
    assert len(np.unique(columns)) == columns.size


@pytest.mark.parametrize("name", ["ball to tilting"])
@pytest.mark.slow
def test_a_draw_depends_on_neither_tiles_nor_threads_nor_the_number_of_draws(name):
    x, info = drawn(name)
    with pytest.MonkeyPatch.context() as patch, strategies.on(vector=1, width=7, part_numbers=200):
        # Blocks of problems that overlap, each in many parts.
        patch.setattr(Hardware, "threads", lambda _: 3)
        patch.setattr("truncax._verbs.parts._SMALLEST_SHARE", 1)
        few, few_info = run(METHODS[name], draws=50)
    np.testing.assert_allclose(few, x[:50], atol=1e-9)
    np.testing.assert_array_equal(few_info, np.array(info)[:, :50])


@pytest.mark.parametrize("name", ["interval", "tilting"])
def test_a_draw_does_not_depend_on_the_other_problems(name):
    others = list(PROBLEMS.values())
    x, _ = run(METHODS[name], batch=oracles.stacked([others[0], *others[:0:-1]]))
    np.testing.assert_allclose(x[:, 0], drawn(name)[0][:, 0], atol=1e-9)


def test_a_larger_budget_keeps_the_draws_that_had_finished():
    x, info = run(tx.CFTP("interval", first_window=2, max_sweeps=6))
    full, full_info = drawn("interval")
    np.testing.assert_array_equal(info.ok, full_info.sweeps <= 6)
    np.testing.assert_array_equal(info.status, np.where(info.ok, 0, tx.Status.NOT_COALESCED))
    np.testing.assert_allclose(x, np.where(info.ok[..., None], full, np.nan), atol=1e-9)
