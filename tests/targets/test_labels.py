"""Labelled input gives the target of the same input in order, or an error that names the labels."""

import dataclasses
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import truncax as tx
from truncax._targets.points import checked_points

NAMES, OTHER_ORDER, ROWS = list("abc"), list("cab"), list("pqrs")
MEAN = pd.Series([0.0, 1, 2], NAMES)
COV = pd.DataFrame([[1, 0.5, 0.2], [0.5, 4, 1], [0.2, 1, 9]], NAMES, NAMES)
LOWER, UPPER = pd.Series([0.0, -1, 3], NAMES), pd.Series([np.inf, 2, np.inf], NAMES)
GIVEN = {"mean": MEAN, "cov": COV, "lower": LOWER, "upper": UPPER}
PLAIN = {name: value.to_numpy() for name, value in GIVEN.items()}
MOVED_COV = COV.loc[OTHER_ORDER, OTHER_ORDER]
TABLE = pd.DataFrame(np.arange(12.0).reshape(4, 3), ROWS, NAMES)
X = pd.Series({"c": 4, "b": 1, "a": 3.5})


def assert_arrays(target, **changes):
    expected = tx.TruncatedNormal(**PLAIN | changes)
    for leaf, right in zip(*map(jax.tree.leaves, (target, expected)), strict=True):
        np.testing.assert_array_equal(leaf, right, strict=True)


SAME_PROBLEM = {
    "matrix": {"cov": MOVED_COV},
    "its columns": {"cov": COV[OTHER_ORDER]},
    "its rows": {"cov": COV.loc[OTHER_ORDER]},
    "only its columns labelled": {"cov": MOVED_COV.reset_index(drop=True)},
    "only its rows labelled": {"cov": MOVED_COV.set_axis(range(3), axis=1)},
    "its rows labelled apart": {"cov": MOVED_COV.set_axis(list("xyz"))},
    "a list of its rows": {"cov": [MOVED_COV.loc[name] for name in "bac"]},
    "a list of nameless rows": {"cov": [MOVED_COV.loc[k].rename(None) for k in OTHER_ORDER]},
    "bounds": {"lower": LOWER[OTHER_ORDER], "upper": UPPER[::-1]},
    "part of a bound": {"upper": pd.Series({"b": 2})},
    "order of the matrix": {"mean": PLAIN["mean"], "cov": COV[OTHER_ORDER], "lower": LOWER[::-1]},
    "order of a bound": {"mean": PLAIN["mean"], "cov": PLAIN["cov"], "upper": UPPER[OTHER_ORDER]},
    "default index": {"mean": MEAN.reset_index(drop=True), "lower": pd.Series(PLAIN["lower"])},
    "part of a default index": {"mean": pd.Series(PLAIN["mean"]), "upper": pd.Series({1: 2})},
    "nothing in common": {"lower": LOWER.set_axis(list("zyx"))},
    "a second naming": {"mean": MEAN.set_axis(list("xyz")), "lower": LOWER[OTHER_ORDER]},
    "identical repeats": {name: value.rename({"b": "a"}) for name, value in GIVEN.items()}
    | {"cov": PLAIN["cov"]},
}


@pytest.mark.parametrize("case", SAME_PROBLEM)
def test_arguments_are_aligned(case):
    assert_arrays(tx.TruncatedNormal(**GIVEN | SAME_PROBLEM[case]))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([3, 1, 2]),
        pd.Index([1.5, np.nan, 0.5]),
        pd.CategoricalIndex(NAMES),
        pd.date_range("2020", periods=3),
        pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_every_kind_of_label(index):
    cov = pd.DataFrame(PLAIN["cov"], index, index).iloc[[2, 0, 1], ::-1]
    assert_arrays(tx.TruncatedNormal(**PLAIN | {"mean": MEAN.set_axis(index), "cov": cov}))


def test_a_precision_is_aligned_and_a_sparse_one_is_in_the_order_of_the_mean():
    sparse = scipy.sparse.csr_array(PLAIN["cov"])
    for given, plain in ((MOVED_COV, PLAIN["cov"]), (sparse, sparse)):
        target = tx.TruncatedNormal(MEAN, precision=given, lower=LOWER[::-1], upper=UPPER[["b"]])
        assert_arrays(target, cov=None, precision=plain)


def test_part_of_a_bound_leaves_the_dtype_alone():
    mean, cov = MEAN.astype("float32"), COV.astype("float32")
    target = tx.TruncatedNormal(mean, cov, lower=pd.Series({"c": 3}))
    np.testing.assert_array_equal(target.lower, np.float32([-np.inf, -np.inf, 3]), strict=True)


def test_batches_are_aligned_by_row_and_column():
    lower, upper = (TABLE - 1).loc[list("sprq"), OTHER_ORDER], TABLE[["b"]][::-1]
    target = tx.TruncatedNormal(TABLE, COV, lower=lower, upper=upper)
    means = TABLE.to_numpy()
    assert_arrays(target, mean=means, lower=means - 1, upper=np.where([0, 1, 0], means, np.inf))


def test_lists_are_aligned_item_by_item():
    target = tx.TruncatedNormal(
        [MEAN, MEAN[::-1]], [MOVED_COV, COV], lower=[LOWER[["a"]], LOWER[["c"]]], upper=UPPER
    )
    lower = [[0, -np.inf, -np.inf], [-np.inf, -np.inf, 3]]
    assert_arrays(target, cov=[PLAIN["cov"]] * 2, lower=lower)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": LOWER.rename({"c": "z"})}, "lower cannot be aligned.*do not include 'z'"),
        ({"cov": COV.iloc[:2, :2]}, "cov cannot be aligned.*it lacks 'c'"),
        ({"mean": 0, "cov": COV.rename(columns={"c": "z"})}, "include 'z'; it lacks 'c'"),
        ({"upper": UPPER[["a", "b", "a"]]}, "upper cannot be aligned.*it repeats 'a'"),
        ({"mean": MEAN[["a", "b", "b"]]}, "they repeat 'b'"),
        ({"mean": TABLE, "lower": TABLE[1:]}, "lower.*with the problems.*it lacks 'p'"),
        ({"mean": TABLE[:3], "lower": TABLE["a"][:3]}, "lower has the labels of the problems"),
        ({"mean": TABLE[:3], "lower": TABLE[:3].T}, "lower has the labels of the problems"),
        ({"mean": TABLE[:3].T}, "cov has the labels of the problems"),
    ],
)
def test_labels_that_do_not_match(changes, message):
    with pytest.raises(ValueError, match=message):
        tx.TruncatedNormal(**GIVEN | changes)


def test_doubtful_matches_by_position_warn():
    with pytest.warns(UserWarning, match="lower applies to all the coordinates.*'C'"):
        assert_arrays(tx.TruncatedNormal(**GIVEN | {"lower": pd.Series({"C": 3})}), lower=3)
    table = TABLE.reset_index(drop=True)
    with pytest.warns(UserWarning, match="lower is matched by position"):
        tx.TruncatedNormal(table, COV, lower=table[::-1])
    with pytest.warns(UserWarning, match="x is matched by position"):
        checked_points(table[::-1], tx.TruncatedNormal(table, COV))


def test_points_are_aligned_by_column_and_checked_by_row():
    target, batch = tx.TruncatedNormal(**GIVEN), tx.TruncatedNormal(TABLE, COV)
    np.testing.assert_array_equal(checked_points(TABLE[OTHER_ORDER][::-1], target), TABLE[::-1])
    np.testing.assert_array_equal(checked_points(TABLE[OTHER_ORDER], batch), TABLE)
    head = jax.tree.map(lambda leaf: leaf[:2], batch)
    np.testing.assert_array_equal(checked_points(TABLE[OTHER_ORDER][:2], head), TABLE[:2])
    with pytest.raises(ValueError, match="x has the problems in the order 's', 'r'"):
        checked_points(TABLE[::-1], batch)
    with pytest.raises(ValueError, match=r"x cannot be aligned.*it lacks 'a'"):
        checked_points(X[:2], target)


def test_log_prob_of_a_labelled_point():
    target = tx.TruncatedNormal(MEAN, MOVED_COV, lower=LOWER[::-1], upper=UPPER[["b"]])
    assert tx.log_prob(jax.random.key(0), target, X) == pytest.approx(-8.832, abs=1e-3)


def test_jit_traces_once_for_each_order_of_labels():
    traces = []

    @jax.jit
    def points(target):
        traces.append(target)
        return checked_points(X, target)

    for mean in (MEAN, MEAN + 1, MEAN[OTHER_ORDER], MEAN):
        np.testing.assert_array_equal(points(tx.TruncatedNormal(mean, COV)), X[mean.index])
    assert len(traces) == 2


def test_tree_map_does_not_mix_up_coordinates():
    target = tx.TruncatedNormal(**GIVEN)
    assert_arrays(jax.tree.map(np.maximum, target, tx.TruncatedNormal(**PLAIN | {"cov": COV})))
    with pytest.raises(ValueError, match=r"coordinates=\['c', 'a', 'b'\]"):
        jax.tree.map(np.maximum, target, tx.TruncatedNormal(MEAN[OTHER_ORDER], COV))
    default = tx.TruncatedNormal(**PLAIN | {"mean": pd.Series(PLAIN["mean"])})
    assert_arrays(jax.tree.map(np.maximum, default, tx.TruncatedNormal(**PLAIN)))


def test_copies_keep_the_labels():
    target = tx.TruncatedNormal(MEAN, COV, upper=UPPER)
    for copy in (target, pickle.loads(pickle.dumps(target)), jax.device_put(target)):
        assert_arrays(dataclasses.replace(copy, lower=LOWER[OTHER_ORDER]))
        assert repr(copy).endswith("cov=dense, coordinates=['a', 'b', 'c'])")


def test_a_pickle_from_before_labels_still_works():
    target = tx.TruncatedNormal(**PLAIN)
    del vars(target)["_labels"]
    loaded = pickle.loads(pickle.dumps(target))
    assert jax.tree.structure(loaded) == jax.tree.structure(tx.TruncatedNormal(**PLAIN))
    np.testing.assert_array_equal(checked_points(X, loaded), X)


def test_pandas_is_never_imported():
    code = (
        "import sys, truncax; truncax.TruncatedNormal([0], [[1]], lower=[None]);"
        " assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
