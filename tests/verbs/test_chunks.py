"""Chunks are the draws of one call, however they are cut. Nothing is statistical."""

import functools
import gc
import itertools
import logging
import re
import sys
import weakref

import jax
import numpy as np
import pytest

import truncax as tx
from truncax._methods import choice

KEY = jax.random.key(0)
COUNT, SIZE = 30, 8
MEANS, COV = np.array([[0.0, 0.5], [1.0, -1.0]]), np.array([[1, 0.6], [0.6, 2]])
TARGET = tx.TruncatedNormal(MEANS, COV, lower=0)


def chunks(count=COUNT, target=TARGET, **options):
    return tx.sample_chunks(KEY, target, count, **{"chunk_size": SIZE} | options)


def assert_same(parts, whole):
    np.testing.assert_allclose(np.concatenate(list(parts)), whole, rtol=1e-10, equal_nan=False)


@pytest.fixture(scope="module")
def whole():
    return np.asarray(tx.sample(KEY, TARGET, COUNT))


@pytest.mark.parametrize("start", [0, 1, 8, 29])
def test_chunks_are_the_draws_of_one_call_from_any_start(whole, start):
    parts = list(chunks(start=start))
    assert all(len(part) == SIZE for part in parts[:-1])
    assert_same(parts, whole[start:])


def test_the_default_size_holds_a_short_run_in_one_chunk(whole):
    (only,) = tx.sample_chunks(KEY, TARGET, np.int64(COUNT))
    assert_same([only], whole)


def test_nothing_left_to_draw():
    assert list(chunks(0)) == list(chunks(start=COUNT)) == []


def test_the_set_up_is_done_once_and_for_the_whole_run(monkeypatch):
    def spy(method, problems, wanted, demand, rival):
        planned.append(demand.draws)
        return set_up(method, problems, wanted, demand, rival)

    planned, set_up = [], choice.set_up
    monkeypatch.setattr(choice, "set_up", spy)
    assert len(list(chunks(start=10))) == 3
    assert planned == [COUNT]


def test_indices_beyond_32_bits_neither_wrap_nor_depend_on_the_cut():
    def two_chunks(start):
        return np.concatenate(list(itertools.islice(chunks(2**40, start=start), 2)))

    across, after = two_chunks(2**32 - 3), two_chunks(2**32)
    assert_same([across[3:]], after[:-3])
    assert not np.isin(after, [two_chunks(0), two_chunks(2**33)]).any()


def test_only_the_first_chunk_compiles_the_sampler(caplog):
    iterator = chunks(start=3)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert [len(part) for part in iterator] == [8, 8, 8, 3]
    assert "Compiling" not in caplog.text


def test_no_earlier_chunk_is_kept():
    iterator = chunks()
    earlier = [weakref.ref(next(iterator)) for _ in range(2)]
    next(iterator)
    gc.collect()
    assert [reference() for reference in earlier] == [None, None]


def test_chunks_on_a_mesh_are_sharded_and_the_same(whole):
    """Also the test that the default method, compiled for a mesh, draws as it does eagerly."""
    parts = list(chunks(mesh=jax.make_mesh((4,), ("devices",))))
    assert [shard.data.shape for shard in parts[0].addressable_shards] == [(2, 2, 2)] * 4
    assert_same(parts, whole)


@pytest.mark.slow
def test_a_failed_draw_raises_from_its_own_chunk_and_not_from_beyond_the_end():
    method = tx.CFTP("interval", first_window=2, max_sweeps=2)
    # About one draw in twenty fails, so a failure after a chunk of successes is all but certain.
    target = tx.TruncatedNormal(MEANS, [[1, 0.5], [0.5, 1]], lower=0, upper=3)
    run = functools.partial(chunks, target=target, method=method)

    def fails(index):
        try:
            run(index + 1, start=index)
        except tx.SamplingError:
            return True
        return False

    failures = np.array([index for index in range(SIZE, 400) if fails(index)])
    failure = int(failures[1:][np.diff(failures) > SIZE + 1][0])
    start = failure - SIZE - 1
    assert [len(part) for part in run(failure, start=start)] == [SIZE, 1]
    iterator = run(failure + 1, start=start)
    next(iterator)
    with pytest.raises(tx.SamplingError, match="NOT_COALESCED"):
        next(iterator)


def test_the_bar_counts_from_the_start(capsys):
    list(chunks(start=6, progress=True))
    shown = capsys.readouterr().err
    assert " 20%" in shown
    assert "100%" in shown


def test_a_missing_tqdm_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=re.escape('pip install ".[progress]"')):
        chunks(progress=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"count": 1e8}, TypeError, "count must be an integer"),
        ({"count": (10,)}, TypeError, "count must be an integer"),
        ({"count": -1}, ValueError, "count must be between"),
        ({"count": 2**64}, ValueError, "count must be between"),
        ({"start": COUNT + 1}, ValueError, "start must be between 0 and 30"),
        ({"start": -1}, ValueError, "start must be between"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be between"),
        ({"chunk_size": 2**30}, ValueError, "chunk_size must be between"),
        ({"method": "cftp"}, TypeError, "method must be"),
        ({"mesh": 4}, TypeError, "mesh must be"),
        ({"target": COV}, TypeError, "target must be"),
        ({"target": tx.TruncatedNormal(MEANS, COV, lower=1, upper=0)}, ValueError, "bounds cross"),
    ],
)
def test_bad_arguments_raise_at_the_call(options, error, message):
    with pytest.raises(error, match=message):
        chunks(**options)


def test_a_transformation_is_refused():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.eval_shape(lambda target: next(chunks(target=target, method=tx.Tilting())), TARGET)
