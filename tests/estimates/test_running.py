"""How an estimate is run: in parts, with a progress bar, and on an accelerator."""

import dataclasses
import re
import signal
import threading

import jax
import jax.extend
import numpy as np
import pytest
import scipy.sparse
from tqdm.auto import tqdm

import truncax as tx
from tests import models
from tests.student import cases
from truncax._estimates import watch
from truncax._runtime import hardware
from truncax._verbs import integrals

KEY = jax.random.key(0)
COV = (np.eye(3) + 1) / 2
ORTHANT = tx.TruncatedNormal(0.0, COV, lower=0.0)
KINDS = {
    "normal": ORTHANT,
    "Student-t": cases.target_of(cases.PLANAR),
    "regression": models.target_of(models.WIDE),
    "constraints": tx.ConstrainedNormal(0.0, np.eye(4), constraints=np.eye(3, 4) + 1, lower=0.0),
    "low rank": tx.TruncatedNormal(0.0, tx.LowRank(1.0, np.ones((70, 1))), lower=0.0),
    "sparse": tx.TruncatedNormal(0.0, precision=scipy.sparse.csr_array(COV), lower=0.0),
}
MANY = {"num_points": 2**21}  # in several blocks, even for three coordinates


def test_parts_give_the_results_of_one_program_and_are_counted(monkeypatch, capsys):
    random = np.random.default_rng(0)
    cov = np.eye(3) + random.random((7, 1, 1, 1))
    target = tx.TruncatedNormal(random.normal(size=(7, 3, 3)), cov, lower=0.0)
    whole = tx.moments(KEY, target)
    monkeypatch.setattr(integrals, "_part_size", lambda *_: 5)
    with jax.transfer_guard("disallow"):
        in_parts = tx.moments(KEY, target, progress=True)
    for one, other in zip(whole, in_parts, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7)
    assert "21.0/21.0" in capsys.readouterr().err


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("estimate", [tx.log_mass, tx.moments, tx.log_prob])
def test_a_long_estimate_warns_before_it_starts(estimate, kind, monkeypatch):
    for program in ("_whole", "_part", "_at_points"):
        monkeypatch.delattr(integrals, program)
    monkeypatch.setattr(integrals, "_pieces", lambda *_: np.ones(1))
    points = [np.ones(KINDS[kind].event_shape)] * (estimate is tx.log_prob)
    with pytest.raises(RuntimeWarning, match=r"estimate will take roughly .*progress=True"):
        estimate(KEY, KINDS[kind], *points, num_points=2**32)


def test_the_warning_counts_the_pieces_of_a_complement():
    def minutes(bound):
        target = tx.TruncatedNormal(np.zeros((40, 3)), COV, lower=-bound, upper=bound)
        with pytest.raises(RuntimeWarning) as caught:
            tx.log_mass(KEY, target, num_points=2**25)
        return float(re.search(r"([\d.]+) minutes", str(caught.value))[1])

    assert minutes(5.0) == pytest.approx(6 * minutes(1.0), rel=0.1)


@pytest.fixture
def shown(monkeypatch):
    """Every estimate counts as long, and this collects where its bar has been."""
    for name in ("_WATCHED_ALONE", "_WATCHED_IN_A_BATCH"):
        monkeypatch.setattr(integrals, name, 0)
    places, update = [], tqdm.update

    def noted(bar, step):
        update(bar, step)
        places.append(bar.n / bar.total)

    monkeypatch.setattr(tqdm, "update", noted)
    return places


@pytest.mark.parametrize(
    ("estimate", "kind", "options"),
    [
        (tx.log_mass, "normal", MANY),
        (tx.log_mass, "regression", {}),
        pytest.param(tx.moments, "regression", {}, marks=pytest.mark.slow),
        pytest.param(tx.log_mass, "Student-t", {}, marks=pytest.mark.slow),
    ],
)
def test_the_bar_moves_within_a_problem(estimate, kind, options, shown, monkeypatch, capsys):
    monkeypatch.setattr("truncax._runtime.progress.LONG_WAIT", 0)  # A bar replaces the warning.
    found = estimate(KEY, KINDS[kind], progress=True, **options)
    assert shown == sorted(shown)
    assert np.diff([0, *shown]).max() < 0.2
    assert shown[-1] == pytest.approx(1)
    assert re.search(r"100%.*<00:00", capsys.readouterr().err)
    if kind == "normal":
        assert found[0] == pytest.approx(-np.log(4), rel=1e-8)
    else:
        monkeypatch.undo()
        np.testing.assert_allclose(found[0], estimate(KEY, KINDS[kind])[0], rtol=1e-9)


@pytest.mark.parametrize(("kind", "options"), [("normal", MANY), ("regression", {})])
def test_an_interrupt_returns_at_once_and_ends_the_work(kind, options, shown, monkeypatch):
    released, answers, report = threading.Event(), [], watch._report

    def stuck(bar, step):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        answers.append(released.wait(60))

    monkeypatch.setattr(tqdm, "update", stuck)
    with pytest.raises(KeyboardInterrupt):
        tx.log_mass(KEY, KINDS[kind], progress=True, **options)
    assert not answers
    released.set()
    with watch._one_at_a_time:
        assert answers == [True]
        assert not report(0.5)


@pytest.mark.slow
def test_a_long_log_prob_finds_its_normalisers_apart(capsys):
    x, loc = np.array([[1.0], [30]]), np.array([[0.5], [-2]])
    for own in (
        tx.TruncatedNormal(loc, np.eye(1), lower=0.0),
        tx.TruncatedStudentT(3, loc, np.eye(1), lower=0.0),
    ):
        apart = tx.log_prob(KEY, own, x, progress=True)
        assert "2.00/2.00" in capsys.readouterr().err
        np.testing.assert_allclose(apart, tx.log_prob(KEY, own, x), rtol=1e-10)


def test_a_concrete_target_inside_jit_shows_no_bar(capsys):
    target = tx.TruncatedNormal(np.zeros(2), np.eye(2), lower=0.0)
    assert jax.jit(lambda: tx.log_mass(KEY, target, progress=True)).trace().out_info[0].shape == ()
    assert not capsys.readouterr().err


def waits_for_coordinates(jaxpr, d, inside=False):
    """The conditionals and while loops inside a scan of length d."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if inside and name in ("cond", "while"):
            yield name
        deeper = inside or (name == "scan" and equation.params["length"] == d)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from waits_for_coordinates(inner, d, deeper)


@pytest.mark.parametrize("estimate", [tx.log_mass, tx.moments])
def test_an_accelerator_never_waits_between_coordinates(estimate):
    target = tx.TruncatedNormal(np.zeros(5), np.eye(5), lower=0.0)

    def waits(machine, transform):
        @jax.jit
        def total(target):
            with hardware.using(machine):  # It ends before the derivative is traced.
                return estimate(KEY, target)[0].sum()

        return list(waits_for_coordinates(jax.make_jaxpr(transform(total))(target).jaxpr, 5))

    assert not waits(hardware.ACCELERATOR, jax.value_and_grad)
    assert waits(dataclasses.replace(hardware.ACCELERATOR, is_host=True), lambda total: total)
