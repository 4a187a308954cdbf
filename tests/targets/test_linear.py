"""`ConstrainedNormal` and `LowRank` as objects, and what they say of bad input."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import truncax as tx
from tests.models import BATCH, DESIGN, target_of

KEY = jax.random.key(0)
VALID = {"mean": 0.0, "cov": np.eye(2), "constraints": DESIGN, "lower": 0.0, "noise": 1.0}


def with_entry(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


def test_shapes_broadcast():
    target = tx.ConstrainedNormal(
        **VALID | {"mean": np.zeros((4, 1, 2)), "lower": np.zeros((3, 6))}
    )
    assert (target.batch_shape, target.event_shape) == ((4, 3), (2,))
    assert "constraints=6" in repr(target)
    target = tx.TruncatedNormal(0.0, tx.LowRank(np.ones((5, 6)), DESIGN))
    assert (target.batch_shape, target.event_shape) == ((5,), (6,))


@pytest.mark.parametrize(
    "target",
    [target_of(BATCH), tx.TruncatedNormal(0.0, tx.LowRank(0.0, DESIGN), lower=-1.0)],
    ids=["constrained", "low rank"],
)
def test_targets_survive_pickling_tracing_and_replace(target):
    pickled = pickle.dumps(target)
    assert b"truncax._" not in pickled
    rebuild = jax.jit(lambda target: dataclasses.replace(target, mean=target.mean + 0))
    for copy in (pickle.loads(pickled), rebuild(target)):
        assert jax.tree.structure(copy) == jax.tree.structure(target)
        jax.tree.map(np.testing.assert_array_equal, copy, target)


def test_a_data_frame_is_aligned_by_label():
    frame = pd.DataFrame(DESIGN, index=list("uvwxyz"), columns=["a", "b"])
    mean, lower = pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"z": 3.0, "u": 4.0})
    target = tx.ConstrainedNormal(mean, np.eye(2), constraints=frame, lower=lower)
    np.testing.assert_array_equal(target.constraints @ target.mean, DESIGN @ [1, 2])
    np.testing.assert_array_equal(target.lower, [4, *[-np.inf] * 4, 3])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"constraints": DESIGN.T}, ValueError, r"constraints has shape \(2, 6\)"),
        ({"constraints": np.ones(2)}, ValueError, "even if there is only one"),
        ({"lower": np.zeros(2)}, ValueError, "constraints has 6 rows"),
        ({"upper": np.ones((6, 1))}, ValueError, "upper has shape"),
        ({"precision": np.eye(2)}, ValueError, "exactly one"),
        ({"constraints": scipy.sparse.csr_array(DESIGN)}, TypeError, "toarray"),
    ],
)
def test_bad_shapes_are_refused_at_once(changes, error, words):
    with pytest.raises(error, match=words):
        tx.ConstrainedNormal(**VALID | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mean": np.array([0, np.nan])}, "mean is NaN or infinite at coordinate 1"),
        ({"constraints": with_entry(DESIGN, (3, 0), np.inf)}, "constraints holds .* in row 3"),
        ({"noise": with_entry(np.ones(6), 2, -1)}, "noise is negative at constraint 2"),
        ({"upper": with_entry(np.ones(6), 4, -1)}, "bounds cross at constraint 4"),
        ({"lower": with_entry(np.ones(6), 5, np.nan)}, "NaN at constraint 5"),
        ({"cov": np.array([[1, 2.0], [2, 1]])}, "cov is not positive definite"),
        ({"cov": np.array([[1, 0.5], [0, 1]])}, "cov is not symmetric"),
        ({"cov": np.ones((2, 2))}, r"LowRank\(0.0, factor\)"),
        ({"constraints": np.full((6, 2), 1e9)}, "collinear"),
    ],
)
def test_bad_values_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        tx.sample(KEY, tx.ConstrainedNormal(**VALID | changes))


def test_bad_low_ranks_are_named():
    with pytest.raises(ValueError, match=r"factor\[:, None\]"):
        tx.LowRank(1.0, np.ones(6))
    with pytest.raises(ValueError, match="diagonal has shape"):
        tx.LowRank(np.ones(2), DESIGN)
    with pytest.raises(TypeError, match="Pass it as cov"):
        tx.TruncatedNormal(0.0, precision=tx.LowRank(1.0, DESIGN))
    with pytest.raises(ValueError, match="diagonal is negative at coordinate 1"):
        tx.sample(KEY, tx.TruncatedNormal(0.0, tx.LowRank(with_entry(np.ones(6), 1, -1), DESIGN)))


@pytest.mark.parametrize(
    ("target", "method", "words"),
    [
        (tx.TruncatedNormal(0.0, np.eye(2)), tx.Envelope(), "needs a ConstrainedNormal"),
        (tx.ConstrainedNormal(**VALID | {"noise": 0.0}), tx.CFTP("factor"), "noise in every row"),
        (tx.ConstrainedNormal(**VALID | {"noise": 0.0}), tx.CFTP("ball"), "independent"),
    ],
)
def test_a_method_that_does_not_apply_says_what_it_needs(target, method, words):
    with pytest.raises(ValueError, match=words):
        tx.sample(KEY, target, method=method)


def test_dependent_rows_without_noise_have_no_gradient_and_no_mass():
    def draw(mean):
        target = tx.ConstrainedNormal(**VALID | {"mean": mean, "noise": 0.0})
        return tx.sample(KEY, target, method=tx.Tilting()).sum()

    with pytest.raises(TypeError, match="no gradient"):
        jax.eval_shape(jax.grad(draw), np.zeros(2))
    with pytest.raises(ValueError, match="a little noise"):
        tx.log_mass(KEY, tx.ConstrainedNormal(**VALID | {"noise": 0.0}))


@pytest.mark.slow
def test_a_traced_zero_noise_and_a_bad_problem_fail_alone_under_vmap():
    def draw(noise):
        target = tx.ConstrainedNormal(**VALID | {"noise": noise})
        return tx.sample_with_info(KEY, target, method=tx.Envelope())

    x, info = jax.jit(jax.vmap(draw))(np.array([1, 0, np.nan]))
    np.testing.assert_array_equal(info.status, [0, tx.Status.ILL_CONDITIONED, tx.Status.NOT_FINITE])
    np.testing.assert_array_equal(np.isnan(x[:, 0]), [False, True, True])
