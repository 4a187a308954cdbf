"""Gradients of a regression's draws and of its mass, against differences of integrals on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import truncax as tx
from tests.linear_oracles import Model, integrals, model_of
from tests.models import REGRESSIONS, target_of

REPEATS = 32  # With so many, the mean is 6.5 standard errors off once in 3 million times.
MODEL = REGRESSIONS["pinned"]._replace(
    cov=np.array([[3, 0.6], [0.6, 2]]), upper=np.array([np.inf, 2.5, np.inf, 0.5, np.inf, 1])
)
WEIGHTS = np.array([1.0, -0.7])


def directions():
    """A change of each argument. The two bounds of a row move together."""
    generator, nothing = np.random.default_rng(0), Model(*map(np.zeros_like, MODEL))
    change = Model(*(generator.normal(size=field.shape) for field in MODEL))
    yield from (
        nothing._replace(**{n: getattr(change, n)}) for n in ("mean", "constraints", "noise")
    )
    yield nothing._replace(cov=change.cov + change.cov.T)
    yield nothing._replace(lower=change.lower, upper=change.lower)


def exact_slopes(summary):
    def moved(direction, step):
        return summary(*integrals(jax.tree.map(lambda a, b: a + step * b, MODEL, direction)))

    return np.array([(moved(way, 1e-5) - moved(way, -1e-5)) / 2e-5 for way in directions()])


def assert_slopes(estimate, exact):
    gradient = jax.jit(jax.grad(lambda model, key: estimate(key, target_of(model))))
    gradients = [jax.device_get(gradient(MODEL, jax.random.key(k))) for k in range(REPEATS)]
    slopes = np.array([[sum(map(np.vdot, g, way)) for way in directions()] for g in gradients])
    error = slopes.std(0, ddof=1) / np.sqrt(REPEATS)
    np.testing.assert_array_less(np.abs(slopes.mean(0) - exact), 6.5 * error)
    np.testing.assert_array_less(error, 0.02 * np.abs(exact).max())


@pytest.mark.parametrize(
    "method", [tx.Envelope(), pytest.param(tx.Tilting(), marks=pytest.mark.slow)], ids=repr
)
def test_gradients_of_draws(method):
    def estimate(key, target):
        y = tx.sample(key, target, 1000, method=method) @ WEIGHTS
        return jnp.mean(y + y**2)

    def exact(_, mean, cov):
        return WEIGHTS @ mean + (WEIGHTS @ mean) ** 2 + WEIGHTS @ cov @ WEIGHTS

    assert_slopes(estimate, exact_slopes(exact))


@pytest.mark.slow
def test_gradients_of_the_log_mass():
    assert_slopes(lambda *given: tx.log_mass(*given)[0], exact_slopes(lambda value, *_: value))


@pytest.mark.slow
def test_gradients_of_low_rank_draws():
    """Moving the mean by Σt moves the mean of t·x by its variance."""
    factor, t = MODEL.constraints, np.linspace(-1, 1, 6)
    shift = t + factor @ (factor.T @ t)

    def draws(step):
        bounds = {"lower": MODEL.lower, "upper": MODEL.upper}
        target = tx.TruncatedNormal(step * shift, tx.LowRank(1.0, factor), **bounds)
        x = tx.sample(jax.random.key(0), target, 40_000, method=tx.Envelope())
        return jnp.mean(x @ t), x @ t

    slope, y = jax.jit(jax.grad(draws, has_aux=True))(0.0)
    squares = (y - y.mean()) ** 2
    assert abs(slope - squares.mean()) < 8 * squares.std() / 200


@pytest.mark.slow
def test_a_small_cotangent_in_a_slow_block_is_kept_at_any_scale():
    """One coefficient is observed, and the other has ten successes. Its slope is its variance."""
    rows, lower = np.repeat(np.eye(2), 10, 0), np.zeros(20)
    model = model_of(0, np.eye(2), rows, lower, np.repeat([0, np.inf], 10), noise=1)
    target, exact = target_of(model, np.float32), integrals(model)[2][1, 1]

    @jax.jit
    @jax.grad
    def slopes(target, weights):
        return (
            jnp.mean(tx.sample(jax.random.key(0), target, 4000, method=tx.Envelope()), 0) @ weights
        )

    for weights in np.float32([[1, 1], [1e7, 1], [0, 1e-22], [0, 1e25]]):
        # The slope of a draw is in [0, 1], so 0.04 is at least 5 standard errors.
        assert slopes(target, weights).mean[1] / weights[1] == pytest.approx(exact, abs=0.04)
