"""Masses, densities and moments of the Student-t, against SciPy and quadrature."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import truncax as tx
from tests.student import oracles
from tests.student.cases import INF, ORDINARY, PLANAR, SCALE, target_of
from tests.student.oracles import problem_of

KEY = jax.random.key(0)


def test_masses_match_scipy():
    value, error = tx.log_mass(KEY, target_of(ORDINARY.values()))
    assert error.max() < 1e-4
    for problem, own in zip(ORDINARY.values(), value, strict=True):
        (df, loc, scale, lower, upper), log_density = oracles.given_pinned(problem)
        law = stats.multivariate_t(0 * loc, scale, df, seed=0)
        mass = law.cdf(upper - loc, lower_limit=lower - loc, maxpts=200_000)
        assert own == pytest.approx(np.log(mass) + log_density, abs=5e-4)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_one_dimension_has_eight_digits_at_any_df(dtype):
    df = np.array([1, 1.3, 2, 5, 40, 1e3, 1e8, 1e20, INF])[:, None]
    lower, upper = np.array([[0, 3, 25, -1, 2, -1e4, -INF], [INF, INF, INF, 1, 2.125, 1, INF]])
    bounds = {"lower": lower[:, None].astype(dtype), "upper": upper[:, None].astype(dtype)}
    target = tx.TruncatedStudentT(df, 0, np.eye(1, dtype=dtype), **bounds)
    value, error = tx.log_mass(KEY, target)
    expected = np.log(stats.t.sf(lower, df) - stats.t.sf(upper, df))
    assert (np.abs(value - expected) < 3 * error).all()
    assert error.max() < (1e-8 if dtype == np.float64 else 3e-4)


def one_factor_problems(d, count):
    random = np.random.default_rng(d)
    for _ in range(count):
        df, width = random.choice([1, 1, 2.5, 8, 100]), random.choice([0.3, 3, 50])
        kind = random.choice(3, d, p=random.dirichlet([0.5] * 3))
        lower, upper = np.array([[-INF, 0, -width], [0, INF, width]])[:, kind]
        rho, loc = random.choice([0.1, 0.5, 0.9]), random.choice([0, 1, 10]) * random.normal(size=d)
        factor = np.sqrt(rho) * random.choice([-1, 1], d), np.sqrt(1 - rho) * np.ones(d)
        scale = np.outer(factor[0], factor[0]) + np.diag(factor[1] ** 2)
        known = oracles.one_factor_log_mass(df, loc, *factor, lower, upper)
        yield problem_of(df, loc, scale, lower, upper), known


@pytest.mark.slow
def test_the_standard_errors_are_honest():
    """With Student's ratios of unit variance, this fails less than once in 300 times."""
    scores = []
    for d, count in ((3, 8), (30, 6)):
        problems, expected = zip(*one_factor_problems(d, count), strict=True)
        value, error = tx.log_mass(KEY, target_of(problems))
        assert error.max() < 5e-3
        scores += list(np.abs(value - np.array(expected)) / error)
    assert np.sort(scores)[-4] < 2
    assert max(scores) < 6


def test_dunnetts_critical_values():
    """Of three treatments against a control at 5%, one-sided and two-sided, to two decimals."""
    table = [(5, 2.68, 3.29), (10, 2.34, 2.76), (20, 2.19, 2.54), (INF, 2.06, 2.35)]
    scale = (np.eye(3) + 1) / 2
    for step in (-0.005, 0.005):
        problems = [problem_of(df, 0, scale, -INF, c + step) for df, c, _ in table]
        problems += [problem_of(df, 0, scale, -c - step, c + step) for df, _, c in table]
        value, _ = tx.log_mass(KEY, target_of(problems))
        assert (np.sign(value - np.log(0.95)) == np.sign(step)).all()


def test_log_prob_is_the_normalised_density():
    points = np.array([[1.0, 0.5, 0.8], [-1, 30, -20]])
    found = tx.log_prob(KEY, target_of(PLANAR), np.stack([points, points - 40 * np.eye(3)[1]]))
    for (df, loc, scale, *_), problem, x, own in zip(PLANAR, PLANAR, points, found[0], strict=True):
        mass = oracles.quadrature(problem)[1].sum()
        expected = stats.multivariate_t(loc, scale, df).logpdf(x) - np.log(mass)
        assert own == pytest.approx(expected, abs=2e-5)
    assert (found[1] == -INF).all()


def slopes_by_quadrature(summary, problem, step=1e-4):
    """In df, one entry of loc, the whole scale, and one finite bound."""
    moves = {"df": 1, "loc": np.eye(3)[1], "scale": SCALE, "lower": np.eye(3)[1]}

    def at(name, shift):
        moved = problem._replace(**{name: getattr(problem, name) + shift * moves[name]})
        return summary(*oracles.quadrature(moved))

    return {name: (moves[name], (at(name, step) - at(name, -step)) / (2 * step)) for name in moves}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "summary"),
    [
        (lambda target: tx.log_mass(KEY, target)[0], lambda _, mass: np.log(mass.sum())),
        (
            lambda target: tx.moments(KEY, target).cov[:, 1, 1],
            lambda points, mass: np.cov(points[:, 1], aweights=mass, ddof=0),
        ),
    ],
    ids=["log_mass", "moments"],
)
def test_gradients_match_quadrature(ours, summary):
    problems = [problem._replace(df=problem.df + 2) for problem in PLANAR]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(lambda target: ours(target).sum()))(target_of(problems))
    for k, problem in enumerate(problems):
        for name, (direction, slope) in slopes_by_quadrature(summary, problem).items():
            own = (np.asarray(getattr(gradient, name)[k]) * direction).sum()
            assert own == pytest.approx(slope, rel=3e-3, abs=2e-4), name


def test_moments_match_quadrature_and_closed_forms():
    barely = problem_of(2.01, [1, 2, 3], SCALE)
    wide = problem_of(1, 0, SCALE, [-1e5, 0, 0], [1e5, 0, 0])
    planar = [PLANAR[0], PLANAR[1]._replace(df=3.0), wide]
    found = tx.moments(KEY, target_of([barely, *planar]))
    expected = [(barely.loc, SCALE * 2.01 / 0.01)]
    for points, mass in map(oracles.quadrature, planar):
        expected += [(mass @ points / mass.sum(), np.cov(points.T, aweights=mass, ddof=0))]
    mean, cov = map(np.array, zip(*expected, strict=True))
    assert (np.abs(found.mean - mean) <= 6 * found.mean_error + 1e-9).all()
    assert (np.abs(found.cov - cov) <= 6 * found.cov_error + 1e-9).all()
    assert (found.cov_error.max((1, 2)) < 3e-3 * cov.max((1, 2))).all()


@pytest.mark.parametrize(
    ("df", "upper", "words"),
    [
        (1, INF, r"The mean does not exist in problem \[2\]"),
        (2, INF, "The covariance does not exist"),
        (1, [1, INF, INF], "The covariance does not exist.*two bounds number 1"),
        (0.9, INF, "df is 0.9"),
    ],
)
def test_a_moment_that_does_not_exist_is_an_error(df, upper, words):
    closed = problem_of(1, 0, SCALE, 0, [1, 1, INF])
    with pytest.raises(ValueError, match=words):
        tx.moments(KEY, target_of([closed, closed, problem_of(df, 0, SCALE, 0, upper), closed]))


def test_failures_and_empty_intervals():
    target = target_of(ORDINARY.values())
    with pytest.raises(ValueError, match="loc is NaN at coordinate 2 in problem"):
        tx.log_mass(KEY, dataclasses.replace(target, loc=target.loc.at[3, 2].set(np.nan)))
    value, _ = tx.log_mass(KEY, dataclasses.replace(target, upper=target.upper.at[1].set(-INF)))
    assert np.isinf(value).tolist() == [k == 1 for k in range(8)]
