"""The standard form is the same law, or has a status that says why not."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import truncax as tx
from tests.matrices import graphs
from truncax import Status
from truncax._targets.standard import arguments_of, standardise

COV = np.array([[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])
_standardise = jax.jit(standardise)


def standard_form(*arguments, **keywords):
    target = tx.TruncatedNormal(*arguments, **keywords)
    return jax.tree.map(np.asarray, _standardise(arguments_of(target)))


def full_pattern(matrix):
    pattern = tx.SparsePrecision(scipy.sparse.csr_array(np.ones_like(matrix)))
    return pattern.with_values(matrix.ravel())


def test_the_density_is_the_same_up_to_a_constant():
    scale, mean = np.array([1e-3, 1, 50]), np.array([0, 1, -70])
    cov = COV * np.outer(scale, scale)
    standard, frame = standard_form(mean, cov, lower=[1e-3, -np.inf, 0], upper=[1, 0, np.inf])
    z = np.random.default_rng(0).normal(size=(20, 3))
    offset = frame.origin + z / frame.scale - mean
    ours = z @ standard.linear - ((z - z @ standard.couplings) * z).sum(1) / 2
    assert np.ptp(ours + ((offset @ np.linalg.inv(cov)) * offset).sum(1) / 2) < 1e-10


@pytest.mark.parametrize("form", [np.asarray, full_pattern], ids=["dense", "sparse"])
@pytest.mark.parametrize("far", [0, 300, -300])
def test_the_cut_leaves_the_law_twelve_deviations_of_room(far, form):
    cov = np.full((3, 3), 0.99) + 0.01 * np.eye(3)
    bounds = {"lower": [far, -np.inf, -np.inf], "upper": [far, np.inf, np.inf]}
    standard, frame = standard_form(0, precision=form(np.linalg.inv(cov)), **bounds)
    lower, upper = (frame.origin + z / frame.scale for z in (standard.lower, standard.upper))
    room = np.minimum(upper - 0.99 * far, 0.99 * far - lower)[1:] / np.sqrt(1 - 0.99**2)
    assert (room > 12).all()
    assert np.isfinite(room).all()


def test_huge_bounds_on_a_sparse_problem_are_cut_like_infinite_ones():
    precision = 2 * scipy.sparse.eye_array(100) - graphs.path(100)
    huge, infinite = (
        standard_form(0, precision=precision, lower=-b, upper=b)[0] for b in (1e200, np.inf)
    )
    assert huge.status == infinite.status == Status.OK
    np.testing.assert_array_equal(huge.upper, infinite.upper)


@pytest.mark.parametrize("name", ["cov", "precision"])
@pytest.mark.parametrize("correlation", [0.9, 0.99, 0.999, 0.9995, 0.9999])
def test_float32_keeps_the_variance_of_every_direction_or_refuses(correlation, name):
    d = 200
    cov = correlation + (1 - correlation) * np.eye(d)
    given = (cov if name == "cov" else np.linalg.inv(cov)).astype(np.float32)
    standard, frame = standard_form(0, **{name: given})
    scale = frame.scale.astype(float)
    kept = (np.eye(d) - standard.couplings) * np.outer(scale, scale)
    exact = np.linalg.inv(given.astype(float)) if name == "cov" else given.astype(float)
    error = np.abs(scipy.linalg.eigvalsh(kept, exact) - 1).max()
    assert standard.status == (Status.OK if correlation <= 0.99 else Status.ILL_CONDITIONED)
    assert standard.status != Status.OK or error < 1e-2


@pytest.mark.parametrize(
    ("far", "cov", "status"),
    [(1e4, COV, Status.OK), (1e7, COV, Status.UNREPRESENTABLE), (1e7, np.eye(3), Status.OK)],
)
def test_float32_refuses_a_pull_that_would_blur_the_neighbours(far, cov, status):
    standard, _ = standard_form(np.float32([-far, 0, 0]), cov.tolist(), lower=[0, -np.inf, -np.inf])
    assert standard.status == status


SINGULAR = graphs.laplacian(graphs.path(3)).toarray()
MATRICES = {
    "clean": (COV, Status.OK, Status.OK),
    "asymmetric by rounding": (COV + 1e-7 * np.tri(3), Status.OK, Status.OK),
    "triangle": (np.tril(COV), Status.ASYMMETRIC, Status.ASYMMETRIC),
    "NaN": (np.where(COV == 0, np.nan, COV), Status.NOT_FINITE, Status.NOT_FINITE),
    "singular": (SINGULAR, Status.OK, Status.ILL_CONDITIONED),
    "zero diagonal": (np.diag([1.0, 0, 1]), *[Status.NOT_POSITIVE_DEFINITE] * 2),
    "indefinite": (COV - 0.4 * np.eye(3), *[Status.NOT_POSITIVE_DEFINITE] * 2),
    "overflowing": (np.where(np.eye(3), 1e-30, 1e30), *[Status.NOT_POSITIVE_DEFINITE] * 2),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", [np.asarray, full_pattern], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", MATRICES)
def test_the_status_of_a_precision_on_a_bounded_and_an_unbounded_box(name, form, dtype):
    matrix, *expected = MATRICES[name]
    precision = form(matrix.astype(dtype))
    found = [standard_form(0, precision=precision, lower=0, upper=b)[0].status for b in (1, None)]
    assert found == expected
