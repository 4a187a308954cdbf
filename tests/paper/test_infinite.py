"""The infinite field. Each test of a law has a false-alarm rate of 1e-6."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import truncax as tx
from tests import oracles
from tests.paper import cases
from tests.paper.cases import KEY
from truncax import paper
from truncax.paper._lattice import Window

LINE = paper.InfiniteField(1, beta=0.8, lower=1, upper=3)
PLANE = paper.InfiniteField(2, beta=1.0, lower=0, upper=1)


def line_p_value(x):
    """Compares moments with those of the Markov chain that the transfer operator defines."""
    unit, weight = np.polynomial.legendre.leggauss(60)
    root = np.sqrt(weight)
    operator = root[:, None] * np.exp(-LINE.beta * (unit[:, None] - unit) ** 2) * root
    values, vectors = np.linalg.eigh(operator)
    y, ours, exact = np.asarray(x) - 2, [], []
    for i, j in zip(*np.triu_indices(y.shape[1]), strict=True):
        across = np.linalg.matrix_power(operator / values[-1], j - i)
        for p, q in ((1, 0), (1, 1), (2, 2)):
            ours.append(y[:, i] ** p * y[:, j] ** q)
            exact.append((vectors[:, -1] * unit**p) @ across @ (vectors[:, -1] * unit**q))
    return cases.means_p_value(np.stack(ours, 1), exact)


@pytest.mark.parametrize("first_margin", [None, 1])
def test_a_line_matches_the_transfer_operator(first_margin):
    x = paper.sample_patch(KEY, LINE, 3, 10_000, first_margin=first_margin)
    assert x.shape == (10_000, 3)
    assert line_p_value(x) > oracles.FALSE_ALARM


def test_a_line_without_the_replay_is_caught(monkeypatch):
    run = Window.run

    def skip_replay(window, keys, level, start=None):
        if start is None:
            return run(window, keys, level)
        return start[:, window.margin + 1 : -window.margin - 1], None

    monkeypatch.setattr(Window, "run", skip_replay)
    assert (
        line_p_value(paper.sample_patch(KEY, LINE, 3, 10_000, first_margin=1)) < oracles.FALSE_ALARM
    )


def centre_of_a_finite_lattice(count):
    """By Gibbs sweeps on a 16 × 16 torus. Influence falls by 0.47 a half-sweep and 0.22 a site."""
    generator, sigma = np.random.default_rng(0), (8 * PLANE.beta) ** -0.5
    x, colour = np.full((count, 16, 16), 0.5), np.indices((16, 16)).sum(0) % 2
    for step in range(12):
        sites = colour == step % 2
        mean = sum(np.roll(x, shift, axis) for shift in (-1, 1) for axis in (1, 2))[:, sites] / 4
        a, b = (special.ndtr((bound - mean) / sigma) for bound in (0, 1))
        x[:, sites] = mean + sigma * special.ndtri(a + generator.random(a.shape) * (b - a))
    return x[:, 7:9, 7:10]


@pytest.mark.slow
def test_a_plane_matches_the_centre_of_a_larger_lattice():
    x = np.asarray(paper.sample_patch(KEY, PLANE, (2, 3), 5000)).reshape(-1, 6)
    reference = centre_of_a_finite_lattice(5000).reshape(-1, 6)
    assert oracles.two_sample_p_value(x, reference) > oracles.FALSE_ALARM
    # The test can tell a patch from the same sites laid out wrongly.
    scrambled = x.reshape(-1, 3, 2).mT.reshape(-1, 6)
    assert oracles.two_sample_p_value(scrambled, reference) < oracles.FALSE_ALARM


@pytest.mark.parametrize(("beta", "holds"), [(0.05, True), (0.24, True), (0.3, False), (9, False)])
def test_the_sufficient_condition(beta, holds):
    field, y, sigma = (
        paper.InfiniteField(2, beta, 0, 1),
        np.linspace(0, 1, 20_001),
        (8 * beta) ** -0.5,
    )
    laws = [stats.truncnorm(-m / sigma, (1 - m) / sigma, m, sigma) for m in (0, 0.3, 1)]
    expected = np.trapezoid(np.min([law.pdf(y) for law in laws], 0), y)
    assert field.coupling_probability == pytest.approx(expected, rel=1e-6)
    assert field.meets_sufficient_condition == holds == (expected > 0.75)


def test_a_spent_budget_raises_and_reports_the_condition():
    cold = paper.InfiniteField(1, beta=1e4, lower=0, upper=1)
    with pytest.raises(tx.SamplingError, match=r"No window.*=1000\..*R > 0\.5 does not hold"):
        paper.sample_patch(KEY, cold, 3, 10_000, first_margin=1, max_updates=1000)
    with pytest.raises(tx.SamplingError, match="Not even the first window"):
        paper.sample_patch(KEY, PLANE, (10**5, 10**5))


def test_shapes():
    assert paper.sample_patch(KEY, LINE, 3).shape == (3,)
    assert paper.sample_patch(KEY, LINE, [3], (2, 0)).shape == (2, 0, 3)


def test_bad_arguments_are_named():
    for name, value in (("dimension", 0), ("beta", 0), ("lower", 2), ("upper", np.inf)):
        with pytest.raises(ValueError, match=f"^{name}"):
            paper.InfiniteField(**{"dimension": 1, "beta": 1, "lower": 0, "upper": 1, name: value})
    for patch in (3, (3, 0), (2.5, 2)):
        with pytest.raises(ValueError, match=r"^patch"):
            paper.sample_patch(KEY, PLANE, patch)
    with pytest.raises(ValueError, match="cannot represent"):
        paper.sample_patch(KEY, paper.InfiniteField(1, 1e40, 0, 1), 3)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: paper.sample_patch(key, LINE, 3))(KEY)
