"""Random matrices, scales and boxes end in right draws or a clear failure.

The file makes under 400 checks at `FALSE_ALARM` each.
"""

import jax
import numpy as np
import pytest

import truncax as tx
from tests import oracles
from tests.oracles import FALSE_ALARM
from truncax import Status
from truncax._targets.standard import arguments_of, standardise

D, PROBLEMS, DRAWS = 6, 24, 1000


def random_cov(generator, d, decades):
    near_one = 1 - 10 ** generator.uniform(-decades, 0)
    equicorrelated = near_one + (1 - near_one) * np.eye(d)
    rotation = np.linalg.qr(generator.normal(size=(d, d)))[0]
    kinds = [
        np.corrcoef(generator.normal(size=(d, d + generator.integers(1, 6)))),
        (rotation * 10 ** generator.uniform(-decades, 0, d)) @ rotation.T,
        equicorrelated,
        np.linalg.inv(equicorrelated),
    ]
    units = 10 ** generator.uniform(-4, 4, d)
    return generator.choice(kinds) * np.outer(units, units)


def random_problem(generator, decades):
    """The condition number, and the squared distance to the box, span this many decades."""
    d = generator.integers(2, D + 1)
    cov = random_cov(generator, d, decades)
    deviation = np.sqrt(cov.diagonal())
    mean = deviation * generator.normal(size=d) * 10 ** generator.uniform(-1, decades / 2)
    edge = deviation * generator.normal(size=d) * generator.integers(2)
    width = deviation * 10 ** generator.uniform(-3, 2, d)
    kind = generator.choice(["interval", "above", "below", "free", "pinned"], d)
    lower = np.where(np.isin(kind, ["below", "free"]), -np.inf, edge)
    upper = np.where(np.isin(kind, ["above", "free"]), np.inf, edge + width * (kind == "interval"))
    return oracles.padded(oracles.problem_of(mean, cov, lower=lower, upper=upper), D)


def target_of(problems, dtype):
    mean, precision, lower, upper = (field.astype(dtype) for field in oracles.stacked(problems))
    return tx.TruncatedNormal(
        mean, precision=(precision + precision.mT) / 2, lower=lower, upper=upper
    )


def valid_target(seed, dtype, decades):
    """An eager call raises if any problem is invalid, so a plain one stands in for those."""
    generator = np.random.default_rng(seed)
    problems = [random_problem(generator, decades) for _ in range(PROBLEMS)]
    status = np.asarray(jax.jit(standardise)(arguments_of(target_of(problems, dtype)))[0].status)
    assert set(status) <= {Status.OK, Status.ILL_CONDITIONED, Status.UNREPRESENTABLE}
    assert (status == Status.OK).mean() > 0.6
    plain = oracles.problem_of(0, np.eye(D))
    return target_of([plain if s else p for p, s in zip(problems, status, strict=True)], dtype)


def right_share(target, seed, method):
    """Checks every problem that was finished, and returns their share."""
    x, info = tx.sample_with_info(jax.random.key(seed), target, DRAWS, method=method)
    x, ok = np.asarray(x), np.asarray(info.ok)
    assert (np.isnan(x) == ~ok[..., None]).all()
    fields = [np.asarray(getattr(target, name), float) for name in oracles.Problem._fields]
    for index in np.flatnonzero(ok.all(0)):
        problem = oracles.Problem(*(field[index] for field in fields))
        assert oracles.conditional_p_value(x[:, index], problem) > FALSE_ALARM, problem
    return ok.all(0).mean()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 7), (np.float32, 4)])
def test_the_default_method_finishes_every_small_problem(dtype, decades, seed):
    assert right_share(valid_target(seed, dtype, decades), seed, None) == 1


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 11), (np.float32, 6)])
def test_problems_at_the_edge_of_the_dtype(dtype, decades):
    assert right_share(valid_target(4, dtype, decades), 4, None) > 0.8
