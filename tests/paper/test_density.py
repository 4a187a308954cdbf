"""`paper.sample_density`, against quadrature. Each test of a law has a false-alarm rate of 1e-6."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import truncax as tx
from tests import oracles
from tests.paper import cases
from tests.paper.cases import KEY
from truncax import paper
from truncax._methods.cftp import backward
from truncax.paper._density_field import DensityField

DRAWS = 30_000


class Exponentials(NamedTuple):
    """exp(−rates·x − ½ xᵀWx) on a box. The last three fields plant mistakes."""

    rates: jax.Array
    weights: jax.Array
    lower: jax.Array
    upper: jax.Array
    range_factor: float = 1.0
    cdf_factor: float = 1.0
    unit: float = 1.0

    def parameter(self, k, x):
        return (-self.rates[k] - self.weights[k] @ x) * self.unit

    def parameter_range(self, k, low, high):
        middle = self.parameter(k, (low + high) / 2)
        reach = jnp.abs(self.weights[k] * self.unit) @ (high - low) / 2 * self.range_factor
        return middle - reach, middle + reach

    def cdf(self, k, y, parameter):
        slope, a, b = parameter / self.unit, self.lower[k], self.upper[k]
        return jnp.expm1(slope * (y - a)) / jnp.expm1(slope * (b - a)) * self.cdf_factor

    def quantile(self, k, u, parameter):
        slope, a, b = parameter / self.unit, self.lower[k], self.upper[k]
        return a + jnp.log1p(u * jnp.expm1(slope * (b - a))) / slope


MODEL = Exponentials(
    rates=np.array([-2.1, 0.53, -1.07]),
    weights=np.array([[0, 2.5, -1.2], [2.5, 0, -1.5], [-1.2, -1.5, 0]]),
    lower=np.array([0.0, 0.0, -1.0]),
    upper=np.array([2.0, 1.5, 1.0]),
)


def p_value(x, model=MODEL):
    """Compares the means of all monomials up to the third degree."""
    unit, weight = np.polynomial.legendre.leggauss(24)
    index = np.indices((24,) * 3).reshape(3, -1).T
    points = model.lower + (model.upper - model.lower) * (unit[index] + 1) / 2
    energy = points @ model.rates + ((points @ model.weights) * points).sum(1) / 2
    mass = weight[index].prod(1) * np.exp(-energy)
    powers = np.array([p for p in np.ndindex(4, 4, 4) if 0 < sum(p) <= 3])
    ours, exact = ((np.asarray(y, float)[:, None] ** powers).prod(2) for y in (x, points))
    return cases.means_p_value(ours, mass @ exact / mass.sum())


@pytest.mark.parametrize("first_window", [1, 2, 8])
def test_draws_are_exact(first_window):
    x = paper.sample_density(KEY, MODEL, DRAWS, first_window=first_window)
    assert x.shape == (DRAWS, 3)
    assert p_value(x) > oracles.FALSE_ALARM


def test_draws_without_the_replay_are_caught(monkeypatch):
    monkeypatch.setattr(backward, "finish", lambda *arguments: backward.go_back(*arguments, 1))
    # No other test has this shape, so none meets the biased compilation.
    assert (
        p_value(paper.sample_density(KEY, MODEL, DRAWS - 1, first_window=2)) < oracles.FALSE_ALARM
    )


def test_the_density_sees_no_state_outside_its_box():
    seen = []

    class Watched(Exponentials):
        def parameter(self, k, x):
            jax.debug.callback(seen.append, x)
            return super().parameter(k, x)

    model = Watched(*MODEL._replace(lower=MODEL.lower + 2, upper=MODEL.upper + 2))
    paper.sample_density(KEY, model, 2).block_until_ready()
    assert seen
    assert ((model.lower <= np.array(seen)) & (np.array(seen) <= model.upper)).all()


def test_the_search_finds_the_crossing():
    law = DensityField.of(jax.tree.map(jnp.asarray, MODEL)).conditional(jnp.int32(0))
    low, high = np.array([[-3.0, 0.5, -40.0]]), np.array([[1.0, 0.6, -2.0]])
    heights = [slope / np.expm1(2 * slope) for slope in (low, high)]
    expected = np.log(heights[0] / heights[1]) / (high - low)
    np.testing.assert_allclose(jax.jit(law.crossing)(low, high), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"upper": np.array([2, np.inf, 1])}, "coordinate 1: its bounds must be finite"),
        ({"upper": np.array([2, 1.5, -1])}, "coordinate 2: its bounds"),
        ({"rates": np.array([1, np.nan, 1])}, "coordinate 1: .* gave NaN"),
        ({"weights": MODEL.weights + np.diag([0, 0, 0.1])}, r"coordinate 2: .* depends on x\[k\]"),
        ({"range_factor": 0.99}, "parameter_range does not contain"),
        ({"cdf_factor": 0.999}, "cdf must run from 0"),
        ({"unit": -1.0}, "negate the parameter"),
        ({"unit": 1e-16}, "Rescale the parameter"),
    ],
)
def test_a_broken_promise_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        paper.sample_density(KEY, MODEL._replace(**mistake), DRAWS)


def test_a_spent_budget_raises():
    with pytest.raises(tx.SamplingError, match="max_sweeps=2"):
        paper.sample_density(KEY, MODEL, DRAWS, first_window=2, max_sweeps=2)


def test_a_batch_under_jit_and_vmap_in_float32():
    model = jax.tree.map(np.float32, MODEL)

    def draw(range_factor):
        single = jax.tree.map(jnp.asarray, model._replace(range_factor=range_factor))
        return paper.sample_density(KEY, single, 2000, first_window=3)

    x = np.asarray(jax.jit(jax.vmap(draw))(np.array([1, 0.5], np.float32)))
    assert x.dtype == np.float32
    assert p_value(x[0]) > oracles.FALSE_ALARM
    assert np.isnan(x[1]).all()


def test_a_wrong_structure_is_named():
    class NoPytree:
        lower = upper = parameter = parameter_range = cdf = quantile = None

    class AllAtOnce(Exponentials):
        def parameter(self, k, x):
            return -self.rates - self.weights @ x

    with pytest.raises(TypeError, match="lacks parameter, parameter_range, cdf, quantile"):
        paper.sample_density(KEY, cases.batch())
    with pytest.raises(TypeError, match="NamedTuple"):
        paper.sample_density(KEY, NoPytree())
    with pytest.raises(ValueError, match=r"shape \(d,\)"):
        paper.sample_density(KEY, MODEL._replace(lower=0.0))
    with pytest.raises(ValueError, match=r"density\.parameter must give scalars"):
        paper.sample_density(KEY, AllAtOnce(*MODEL))
