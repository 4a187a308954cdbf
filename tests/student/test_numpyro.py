"""The Student-t as a NumPyro distribution, against quadrature."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions.batch_util import vmap_over
from numpyro.infer import NUTS
from scipy import stats

import truncax as tx
from tests.oracles import FALSE_ALARM
from tests.student import oracles
from tests.student.cases import ORDINARY, target_of
from tests.test_numpyro import BOX, COV, HIGH, KEY, LOC, LOW, run
from truncax.numpyro import TruncatedMultivariateStudentT

FORMS = {
    "scale_tril": np.linalg.cholesky(COV),
    "scale_matrix": COV,
    "precision_matrix": np.linalg.inv(COV),
}


def problem_at(df):
    return oracles.problem_of(df, LOC, COV, LOW, HIGH)


@pytest.mark.parametrize(
    "form", ["scale_tril", "scale_matrix", pytest.param("precision_matrix", marks=pytest.mark.slow)]
)
def test_log_prob_is_the_normalised_density(form):
    law, x = TruncatedMultivariateStudentT(1.5, LOC, **{form: FORMS[form]}, **BOX), [7.0, 0.2]
    mass = oracles.quadrature(problem_at(1.5))[1].sum()
    expected = stats.multivariate_t(LOC, COV, 1.5).logpdf(x) - np.log(mass)
    assert law.log_prob(np.array(x)) == pytest.approx(expected, abs=1e-8)
    for name, matrix in FORMS.items():
        np.testing.assert_allclose(getattr(law, name), matrix)


def test_draws_match_plain_rejection():
    target = target_of(ORDINARY.values())
    law = TruncatedMultivariateStudentT(
        target.df, target.loc, np.linalg.cholesky(target.scale), low=target.lower, high=target.upper
    )
    x, reference = (
        np.asarray(law.rsample(KEY, (20_000,))),
        oracles.rejection(ORDINARY["box"], 20_000),
    )
    assert oracles.two_sample_p_value(x[:, list(ORDINARY).index("box")], reference) > FALSE_ALARM


@pytest.mark.slow
def test_a_mean_can_exist_without_a_variance():
    def moments(df):
        points, mass = oracles.quadrature(problem_at(df))
        return np.average(points, 0, mass), np.diag(np.cov(points.T, aweights=mass, ddof=0))

    heavy, light = (
        TruncatedMultivariateStudentT(df, LOC, scale_matrix=COV, **BOX) for df in (1, 3)
    )
    np.testing.assert_allclose(heavy.mean, moments(1)[0], rtol=1e-5)
    np.testing.assert_allclose(light.variance, moments(3)[1], rtol=1e-5)
    with pytest.raises(ValueError, match="covariance does not exist"):
        _ = heavy.variance


@pytest.mark.slow
def test_nuts_learns_the_degrees_of_freedom():
    """4.5 standard errors are a false-alarm rate of 1e-5."""
    data = oracles.rejection(problem_at(2.5), 300)

    def model():
        df = numpyro.sample("df", dist.Uniform(1, 8))
        with numpyro.plate("rows", len(data)):
            law = TruncatedMultivariateStudentT(df, LOC, scale_matrix=COV, **BOX)
            numpyro.sample("x", law, obs=data)

    grid = np.linspace(1, 8, 36)
    log_masses = np.log([oracles.quadrature(problem_at(df), 60)[1].sum() for df in grid])
    fits = np.array([stats.multivariate_t(LOC, COV, df).logpdf(data).sum() for df in grid])
    weights = np.exp((heights := fits - len(data) * log_masses) - heights.max())
    draws, diverged = run(NUTS(model), 600, {"df": 0.0})
    assert not diverged.any()
    off = draws["df"].mean() - np.average(grid, weights=weights)
    assert abs(off) < 4.5 * draws["df"].std() / np.sqrt(effective_sample_size(draws["df"][None]))


def test_shapes_and_axes_follow_numpyro():
    shapes = {"df": (6, 1, 1), "loc": (5, 1, 2), "scale_tril": (3, 2, 2), "low": (), "high": (2,)}
    law = TruncatedMultivariateStudentT(
        **{name: np.ones(shape) for name, shape in shapes.items()}, validate_args=False
    )
    assert law.infer_shapes(**shapes) == (law.batch_shape, law.event_shape) == ((6, 5, 3), (2,))

    def build(df):
        return TruncatedMultivariateStudentT(df, LOC, FORMS["scale_tril"], **BOX)

    laws = jax.vmap(build, out_axes=vmap_over(build(2.0), df=0))(np.array([1.0, 2, 3]))
    assert (laws.df.tolist(), laws.loc.shape) == ([1, 2, 3], (2,))


def test_labels_are_aligned_and_survive_a_pickle():
    factor = pd.DataFrame(np.linalg.cholesky(COV[::-1, ::-1]), list("ba"), list("ba"))
    given = TruncatedMultivariateStudentT(
        3, pd.Series(LOC, list("ab")), factor, high=pd.Series({"b": 1.5}), method=tx.Tilting()
    )
    data = pickle.dumps(given)
    assert b"truncax._" not in data
    for law in (given, pickle.loads(data)):
        np.testing.assert_allclose(law.scale_matrix, COV)
        np.testing.assert_array_equal(law.high, HIGH)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"df": 0.5}, "invalid df"),
        ({"scale_tril": COV}, "you passed scale_matrix and scale_tril"),
        ({"low": [0, 0, 0]}, "are loc, scale_matrix, low, high"),
        ({"method": tx.CFTP()}, "cannot draw a Student-t"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        TruncatedMultivariateStudentT(**{"df": 3, "scale_matrix": COV} | arguments)
