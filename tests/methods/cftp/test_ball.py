"""Ball bounds see only the free sites. Under 20 checks at `FALSE_ALARM`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import truncax as tx
from benchmarks import models, workloads
from tests import oracles
from tests.matrices import graphs
from tests.oracles import FALSE_ALARM
from truncax._matrices import edges
from truncax._matrices.sparse_tile import SparseCoupling
from truncax._methods.cftp.ball import Ball
from truncax._runtime import lanes
from truncax._targets.batch import flatten
from truncax._targets.field import Box
from truncax._targets.standard import arguments_of, standardise

KEY, D = jax.random.key(0), 36
LAPLACIAN = graphs.laplacian(graphs.grid(6))
PINS = np.stack([np.arange(D) % 5 == 0, np.arange(D) < 0, np.arange(D) % 2 == 0, np.arange(D) >= 0])


def censored(precision, pinned):
    values = np.cos(np.arange(pinned.shape[-1]))
    lower, upper = np.where(pinned, values, -np.inf), np.where(pinned, values, 0.5)
    return oracles.problem_of(0, precision=precision, lower=lower, upper=upper)


def target_of(problem):
    return tx.TruncatedNormal(**problem._asdict())


@pytest.mark.parametrize("dense", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_problem_of_one_matrix_gets_the_gap_and_the_ball_of_its_free_sites(dense):
    @jax.jit
    def set_up(arguments):
        standard, frame = standardise(arguments)
        problems, index = flatten(standard, arguments.structure), jnp.arange(len(PINS))
        ball, field = (
            lanes.take(Ball.of(problems, problems.status == 0), index),
            problems.field(index),
        )
        step = field.coupling.splitting(ball.stored, field.lower < field.upper).step
        start = ball._start(field, jnp.sqrt(step), Box.between(field.lower, field.upper))
        return ball.gap, jnp.broadcast_to(step, (D, len(PINS))).T, start, frame

    precision = graphs.matern(6, 0.3)
    problem = censored(precision.toarray() if dense else precision, PINS)
    gaps, steps, (centres, radii), frame = jax.device_get(set_up(arguments_of(target_of(problem))))
    for k, free in enumerate(~PINS[:3]):
        weights = np.sqrt(steps[k] / precision.diagonal())
        values = np.linalg.eigvalsh(
            (precision.toarray() * np.outer(weights, weights))[free][:, free]
        )
        assert 0.88 * values[0] < gaps[k] <= values[0]
        assert values[-1] <= 1 + 1e-12
    assert gaps[0] > 10 * gaps[1]

    x = oracles.rejection(censored(precision.toarray(), PINS[2]), 1000)
    distances = ((x - frame.origin[2]) * frame.scale[2] - centres[:, 2]) / np.sqrt(steps[2])
    assert np.linalg.norm(distances, axis=1).max() + 12 / np.sqrt(gaps[2]) < radii[2]


@pytest.mark.parametrize("chunk", [16, 4096])
def test_the_edges_split_the_matrix_of_the_free_sites(chunk, monkeypatch):
    """The first lanes move one site each, and the others one normal each."""
    monkeypatch.setattr(edges, "_CHUNK", chunk)
    graph, free = graphs.random_signed(D, 0.3, seed=0), ~PINS[0]
    pattern, count = tx.SparsePrecision(graph), graph.nnz // 2
    moved = jnp.eye(D + count)

    @jax.jit
    def pull(values, layout):
        splitting = SparseCoupling.of(values, layout).splitting(None, jnp.array(free[:, None]))
        return splitting.step, splitting.pull(moved[:D], lambda numbers: moved[D + numbers])

    step, image = jax.device_get(pull(pattern.values[:, None], pattern._pattern.layout))
    split = np.diag(1 / step[:, 0] - 1) + graph.toarray() * np.outer(free, free)
    np.testing.assert_allclose(image[:, :D], split, atol=1e-12)
    np.testing.assert_allclose(image[:, D:] @ image[:, D:].T, split, atol=1e-12)


@pytest.mark.slow
def test_a_singular_field_is_made_proper_by_its_pins_and_too_wide_a_gap_is_caught():
    problem = censored(LAPLACIAN, np.arange(D) % 12 == 0)
    ready = tx.prepare(target_of(problem), method=tx.CFTP("ball", first_window=400))
    x, info = tx.sample_with_info(KEY, ready, 500)
    assert (info.sweeps > 400).mean() > 0.1
    assert oracles.conditional_p_value(np.asarray(x), problem) > FALSE_ALARM
    assert oracles.drift_p_value(np.asarray(x), problem) > FALSE_ALARM

    (plan,) = ready.forecast
    wrong = plan._replace(rows=0 * plan.rows + 0.9, figure=0 * plan.figure + 4)
    x = tx.sample(KEY, dataclasses.replace(ready, forecast=(wrong,)), 500)
    assert oracles.drift_p_value(np.asarray(x), problem) < FALSE_ALARM

    with pytest.raises(ValueError, match="singular"):
        tx.sample(KEY, target_of(censored(LAPLACIAN, PINS[1])))


@pytest.mark.slow
def test_gradients_in_traced_pins_and_their_couplings():
    """With no other bounds, the mean is linear in the pinned values."""
    pattern, pinned, free = tx.SparsePrecision(LAPLACIAN), PINS[0], ~PINS[0]

    def drawn(values, entries):
        lower, upper = jnp.where(pinned, values, -np.inf), jnp.where(pinned, values, np.inf)
        target = tx.TruncatedNormal(
            0, precision=pattern.with_values(entries), lower=lower, upper=upper
        )
        return tx.sample(KEY, target, 2000, method=tx.CFTP("ball"))[:, free].mean()

    def exact(values, entries):
        matrix = jnp.zeros((D, D)).at[pattern.rows, pattern.columns].set(entries)
        matrix = (matrix + matrix.T)[free]
        return -jnp.linalg.solve(matrix[:, free], matrix[:, pinned] @ values[pinned]).mean()

    arguments = 3 * np.cos(np.arange(D)), pattern.values
    found, right = (jax.jit(jax.grad(f, (0, 1)))(*arguments) for f in (drawn, exact))
    for ours, theirs in zip(found, right, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.1 * np.abs(theirs).max())


@pytest.mark.slow
def test_censored_wells_are_exact_by_default_and_made_dense_for_many_draws():
    problem = oracles.Problem(*workloads.censored_wells(600))
    kappa = models.condition_number(problem.precision, problem.lower < problem.upper)
    for method, draws in [(tx.CFTP("ball"), 8), (None, 32)]:
        ready = tx.prepare(target_of(problem), 10_000, method)
        assert ("on the dense matrix" in repr(ready)) == (method is None)
        x, info = tx.sample_with_info(KEY, ready, draws)
        assert np.median(info.sweeps) < 25 * kappa
        assert oracles.conditional_p_value(np.asarray(x), problem) > FALSE_ALARM
        assert oracles.drift_p_value(np.asarray(x), problem) > FALSE_ALARM
