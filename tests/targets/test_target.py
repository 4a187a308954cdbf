"""Input as people write it gives the target of clean input, or an error that names the cause."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from jax.experimental import sparse as jax_sparse

import truncax as tx

COV = np.array([[2.0, 1], [1, 3]])
CLEAN = {"mean": np.ones(2), "cov": COV, "lower": np.zeros(2), "upper": np.full(2, np.inf)}
SPARSE = scipy.sparse.csr_array(COV)


def assert_same(target, expected):
    assert jax.tree.structure(target) == jax.tree.structure(expected)
    for leaf, clean in zip(*map(jax.tree.leaves, (target, expected)), strict=True):
        np.testing.assert_array_equal(leaf, clean, strict=True)


WRITTEN = {
    "lists of integers": {"mean": [1, 1], "cov": [[2, 1], [1, 3]], "lower": [0, 0]},
    "tuples": {"mean": (1.0, 1), "cov": ((2, 1), (1, 3)), "upper": (np.inf, float("inf"))},
    "integer arrays": {"mean": np.ones(2, np.uint8), "cov": jnp.array([[2, 1], [1, 3]])},
    "scalars": {"mean": 1, "lower": 0.0, "upper": np.inf},
    "array scalars": {"mean": np.float32(1), "lower": jnp.zeros(()), "upper": np.array(np.inf)},
    "missing bound": {"upper": None},
    "JAX": {name: jnp.asarray(value) for name, value in CLEAN.items()},
    "list of JAX scalars": {"mean": [jnp.ones(()), 1]},
    "list of rows": {"cov": list(COV)},
    "pandas": {"mean": pd.Series([1.0, 1]), "cov": pd.DataFrame(COV)},
    "nullable pandas": {
        "mean": pd.Series([1, 1], dtype="Int64"),
        "cov": pd.DataFrame(COV, dtype="Float64"),
    },
    "objects": {"cov": COV.astype(object)},
    "booleans": {"mean": np.ones(2, bool)},
    "column-major": {"cov": np.asfortranarray(COV)},
    "nothing masked": {"mean": np.ma.ones(2), "cov": list(np.ma.array(COV))},
}


@pytest.mark.parametrize("name", WRITTEN)
def test_other_ways_to_write_a_problem(name):
    assert_same(tx.TruncatedNormal(**CLEAN | WRITTEN[name]), tx.TruncatedNormal(**CLEAN))


@pytest.mark.parametrize("kind", [list, tuple, np.array, lambda x: pd.Series(x, dtype=object)])
def test_none_inside_a_bound_is_no_bound(kind):
    target = tx.TruncatedNormal(0, COV, lower=kind([None, 0]), upper=kind([2, None]))
    assert_same(target, tx.TruncatedNormal(0, COV, lower=[-np.inf, 0], upper=[2, np.inf]))


def test_none_may_stand_beside_a_traced_bound():
    target = jax.jit(lambda two: tx.TruncatedNormal(0, COV, upper=[[two, None], [None, 1]]))(2.0)
    np.testing.assert_array_equal(target.upper, [[2, np.inf], [np.inf, 1]])


@pytest.mark.parametrize(
    ("form", "given", "cov"),
    [
        ("cholesky", np.linalg.cholesky(COV), COV),
        ("precision", np.linalg.inv(COV), COV),
        ("eigendecomposition", np.linalg.eigh(COV), COV),
        ("diagonal", [2, 3], np.diag([2, 3])),
    ],
)
def test_a_scipy_covariance_gives_its_matrix(form, given, cov):
    covariance = getattr(scipy.stats.Covariance, f"from_{form}")(given)
    np.testing.assert_allclose(tx.TruncatedNormal(0, covariance).cov, cov)
    with pytest.raises(TypeError, match=r"precision cannot be.*Pass it as the covariance"):
        tx.TruncatedNormal(0, precision=covariance)


def test_reprs_are_short():
    batch = tx.TruncatedNormal(np.zeros((500, 2)), precision=SPARSE)
    assert repr(batch) == (
        "TruncatedNormal(batch_shape=(500,), event_shape=(2,), dtype=float64, precision=sparse)"
    )
    assert repr(batch.precision) == "SparsePrecision(shape=(1, 2, 2), entries=4, dtype=float64)"
    for axis in (0, None):
        assert f"mean={axis}" in repr(jax.tree.map(lambda _, axis=axis: axis, batch))


def test_a_list_may_hold_traced_numbers():
    built = jax.jit(lambda one: tx.TruncatedNormal([one, 1], [[2, one], [one, 3]], lower=0))(1.0)
    assert_same(built, tx.TruncatedNormal(**CLEAN))


@pytest.mark.parametrize(
    ("mean", "cov", "x64", "dtype"),
    [
        (np.ones(2, np.float32), COV.astype(np.float32), True, np.float32),
        (np.ones(2, np.float32), COV.tolist(), True, np.float32),
        (np.ones(2, np.float16), COV.astype(int), True, np.float32),
        (np.ones(2, np.float32), COV, True, np.float64),
        ([1, 1], COV.astype(int), True, np.float64),
        (np.ones(2), COV, False, np.float32),
    ],
)
def test_the_dtype_follows_the_arrays(mean, cov, x64, dtype):
    with jax.enable_x64(x64):
        target = tx.TruncatedNormal(mean, cov, lower=0.0)
    assert {leaf.dtype for leaf in jax.tree.leaves(target)} == {np.dtype(dtype)}


def test_leading_axes_broadcast():
    target = tx.TruncatedNormal(
        np.ones((5, 1, 2)), np.stack([COV] * 3), lower=np.ones((4, 1, 1, 1))
    )
    assert (target.batch_shape, target.event_shape) == ((4, 5, 3), (2,))


def test_a_batch_built_under_vmap_keeps_each_matrix_with_its_means():
    scales = np.array([1.0, 2.0, 3.0])
    target = jax.vmap(lambda s: tx.TruncatedNormal(np.zeros((3, 2)), s * jnp.eye(2)))(scales)
    assert target.batch_shape == (3, 3)
    variances = np.broadcast_to(target.cov[..., 0, 0], (3, 3))
    np.testing.assert_array_equal(variances, np.repeat(scales[:, None], 3, 1))


def test_a_target_cannot_change():
    mean = np.ones(2)
    target = tx.TruncatedNormal(mean, COV)
    mean[0] = 7
    assert target.mean[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        target.mean = mean


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_every_sparse_format(layout, kind):
    matrix = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 2]])
    given = getattr(scipy.sparse, f"{layout}_{kind}")(matrix)
    kept = tx.TruncatedNormal(0, precision=given).precision
    rebuilt = scipy.sparse.coo_array((kept.values, (kept.rows, kept.columns))).toarray()
    np.testing.assert_array_equal(rebuilt, matrix.astype(float), strict=True)


def test_repeated_sparse_entries_add_up_and_the_matrix_is_left_alone():
    given = scipy.sparse.coo_array(([3.0, 1, 0.5, 2, 0.5], ([1, 0, 1, 0, 1], [1, 1, 0, 0, 0])))
    precision = tx.SparsePrecision(given)
    np.testing.assert_array_equal(precision.values, COV[precision.rows, precision.columns])
    assert given.nnz == 5


def test_a_stored_zero_stays_in_the_pattern_with_its_mirror_image():
    precision = tx.SparsePrecision(scipy.sparse.coo_array(([0.0], ([0], [1])), shape=(2, 2)))
    np.testing.assert_array_equal([precision.rows, precision.columns], [[0, 0, 1, 1], [0, 1, 0, 1]])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"precision": COV}, ValueError, "exactly one of cov and precision.*both"),
        ({"cov": None}, ValueError, "exactly one of cov and precision.*neither"),
        ({"cov": np.ones(2)}, ValueError, r"cov must have shape \(..., d, d\)"),
        ({"cov": 1.0}, ValueError, "1 x 1 matrix"),
        ({"cov": np.ones((2, 3))}, ValueError, r"not \(2, 3\)"),
        ({"cov": np.ones((0, 0))}, ValueError, "d >= 1"),
        ({"mean": np.ones(3)}, ValueError, r"mean has shape \(3,\), but cov is 2 x 2"),
        ({"mean": np.ones((2, 1))}, ValueError, r"mean has shape \(2, 1\)"),
        ({"upper": np.ones((2, 1))}, ValueError, r"upper has shape \(2, 1\)"),
        ({"mean": np.ones((3, 2)), "lower": np.ones((4, 2))}, ValueError, "do not broadcast"),
        ({"mean": [1j, 0]}, TypeError, "mean must hold real numbers"),
        ({"lower": "0"}, TypeError, "lower must hold real numbers"),
        ({"cov": [[1, 0], [0]]}, TypeError, "cov must be a rectangular array"),
        ({"mean": np.ma.array([1, 2], mask=[0, 1])}, ValueError, "mean has masked entries"),
        ({"lower": list(np.ma.array(COV, mask=np.eye(2)))}, ValueError, "lower has masked"),
        ({"upper": [[1, np.ma.masked]]}, ValueError, "upper has masked"),
        ({"upper": pd.Series([1, np.ma.masked], dtype=object)}, ValueError, "upper has masked"),
        ({"upper": [1, pd.NA]}, ValueError, r"upper\[1\] is missing.*inf for no bound"),
        ({"cov": [[1, 0], [pd.NA, 1]]}, ValueError, r"cov\[1, 0\] is missing"),
        ({"mean": pd.NA}, ValueError, "mean is missing"),
        ({"cov": SPARSE}, TypeError, "cov cannot be sparse"),
        ({"cov": None, "precision": SPARSE[:1]}, ValueError, "precision must be square"),
    ],
)
def test_malformed_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        tx.TruncatedNormal(**CLEAN | changes)


def test_misuse_of_sparse_matrices():
    with pytest.raises(TypeError, match=r"must be a scipy\.sparse matrix"):
        tx.SparsePrecision(COV)
    with pytest.raises(ValueError, match="the pattern has 4 entries"):
        tx.SparsePrecision(SPARSE).with_values(np.ones(3))
    with pytest.raises(TypeError, match="with_values"):
        tx.TruncatedNormal(0, precision=jax_sparse.BCOO.from_scipy_sparse(SPARSE))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": [1e40, 0]}, r"mean holds 1e\+40"),
        ({"cov": COV * 1e40}, r"cov holds 2e\+40"),
        ({"cov": COV * 1e-40}, "cov holds 2e-40"),
        ({"lower": [0, 3], "upper": [1, 3 + 1e-9]}, "differ at coordinate 1"),
    ],
)
def test_numbers_that_float32_would_lose(changes, message):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"{message}.*float32.*enable_x64"):
        tx.TruncatedNormal(**CLEAN | changes)


def test_the_size_limit_is_for_dense_matrices_only():
    with pytest.raises(ValueError, match=r"limit is 8192.*scipy\.sparse"):
        tx.TruncatedNormal(0, np.broadcast_to(1.0, (8193, 8193)))
    target = tx.TruncatedNormal(0, precision=scipy.sparse.eye_array(8193))
    assert target.event_shape == (8193,)
    with pytest.raises(ValueError, match=r"Tilting\(\) needs a dense matrix"):
        tx.sample(jax.random.key(0), target, method=tx.Tilting())
