"""No silent waits: the bar, the warning and the interrupt."""

import signal
import threading

import jax
import numpy as np
import pytest

import truncax as tx
from truncax._runtime.progress import duration
from truncax._verbs import blocks, parts

KEY, COV = jax.random.key(0), 0.5 + 0.5 * np.eye(4)
ONE, BATCH = (tx.TruncatedNormal(np.zeros(s), COV, lower=0) for s in (4, (5000, 4)))


@pytest.mark.parametrize(("target", "draws"), [(ONE, 100_000), (BATCH, 20)], ids=["one", "batch"])
def test_the_bar_counts_every_draw_and_changes_none(target, draws, capsys):
    x = tx.sample(KEY, target, draws, progress=True)
    assert "100k/100k" in capsys.readouterr().err.splitlines()[-1]
    np.testing.assert_array_equal(x, tx.sample(KEY, target, draws))
    assert not capsys.readouterr().err


def test_there_is_no_bar_under_a_transformation(capsys):
    jax.eval_shape(lambda key: tx.sample_with_info(key, ONE, progress=True), KEY)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("target", [ONE, BATCH], ids=["one", "batch"])
def test_a_long_call_warns_once_unless_it_has_a_bar(target, monkeypatch):
    monkeypatch.setattr("truncax._runtime.progress.LONG_WAIT", 1e-6)
    with pytest.warns(RuntimeWarning, match="draws will take roughly .*progress=True") as caught:
        tx.sample(KEY, target, 20)
    assert len(caught) == 1
    tx.sample(KEY, target, 20, progress=True)
    list(tx.sample_chunks(KEY, target, 20, progress=True))


def test_the_warning_comes_before_any_draw(monkeypatch):
    monkeypatch.delattr(blocks, "opened")
    monkeypatch.setattr("truncax._runtime.progress.LONG_WAIT", 0.1)
    with pytest.raises(RuntimeWarning, match="1,000,000,000 draws will take"):
        tx.sample(KEY, ONE, 10**9)


def test_an_interrupt_waits_for_no_part_and_starts_no_more(monkeypatch):
    run, released, calls = blocks.opened, threading.Event(), []

    def stuck(*arguments):
        calls.append(threading.current_thread())
        if calls[0] is threading.current_thread():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(60)
        return run(*arguments)

    monkeypatch.setattr(blocks, "opened", stuck)
    with pytest.raises(KeyboardInterrupt):
        tx.sample(KEY, ONE, 10**7)
    assert calls[0].is_alive()
    released.set()
    for thread in set(calls):
        thread.join()
    assert len(calls) == len(set(calls))


def test_costly_draws_are_made_in_short_parts():
    problems = tx.prepare(ONE).problems
    assert max(map(len, parts.shared_out(problems, 10**5, 10**5, pace=0.01))) <= 200
    assert sum(map(len, parts.shared_out(problems, 999, 10**5, pace=100.0))) == 999


@pytest.mark.parametrize(
    ("seconds", "words"), [(2.83, "2.8 s"), (0.0123, "12 ms"), (3700, "1 hour"), (4e5, "4.6 days")]
)
def test_durations(seconds, words):
    assert duration(seconds) == f"roughly {words}"
