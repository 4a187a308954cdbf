"""One problem at a time: hard inputs, edge cases and every error.

Problems are padded to one shape, so that each method is compiled once for each dtype. The file
makes under 50 checks at `FALSE_ALARM` each.
"""

import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import truncax as tx
from tests import oracles
from tests.matrices import graphs
from tests.oracles import FALSE_ALARM
from truncax._methods import engine
from truncax._verbs import blocks

KEY, D, DRAWS, INF = jax.random.key(0), 4, 8000, np.inf
COV = [[1, 0.5], [0.5, 1]]


def padded(mean, cov=None, *, precision=None, lower=-INF, upper=INF, dtype=np.float64):
    name, matrix = ("precision", precision) if cov is None else ("cov", cov)
    given, spare = len(matrix), D - len(matrix)
    mean, lower, upper = (
        np.concatenate([np.broadcast_to(vector, given), np.full(spare, fill)]).astype(dtype)
        for vector, fill in ((mean, 0), (lower, -1), (upper, 1))
    )
    matrix = scipy.linalg.block_diag(matrix, np.eye(spare)).astype(dtype)
    return tx.TruncatedNormal(mean, lower=lower, upper=upper, **{name: matrix})


def problem_of(target):
    return oracles.problem_of(
        target.mean, target.cov, precision=target.precision, lower=target.lower, upper=target.upper
    )


def draw(target, method=None, key=KEY):
    return np.asarray(tx.sample(key, target, DRAWS, method=method))


NEARLY_SINGULAR = {
    "mean": [-0.08, -0.51, -17.52, 16.37],
    "cov": [
        [0.05, -0.03, 0, 0],
        [-0.03, 0.06, -0.03, 0],
        [0, -0.03, 1336227.01, -1336226.98],
        [0, 0, -1336226.98, 1336227.07],
    ],
    "lower": 0,
}
HARD = {
    "nearly singular, tight box": NEARLY_SINGULAR,
    "correlation -0.9989": {
        "mean": [0.35466119, 0.37083981],
        "cov": [[0.29857533, -0.3351883], [-0.3351883, 0.37713104]],
        "lower": 0,
        "upper": 1,
    },
    "badly scaled": {
        "mean": [344.31293403, 62.6937066],
        "cov": [[36407.0005966, -1167.50805662], [-1167.50805662, 290.76915744]],
        "lower": 0,
        "upper": [740, 76.2],
    },
    "mixed bounds": {
        "mean": 0,
        "cov": [[1, 0.3, 0.1], [0.3, 2, 0.2], [0.1, 0.2, 3]],
        "lower": [-1, 0, 2],
        "upper": [INF, 1, 3],
    },
    "one bounded coordinate": {
        "mean": [0, 10],
        "cov": [[484, 1122], [1122, 10404]],
        "lower": [-INF, 0],
    },
    "equal bounds": {"mean": 0, "cov": COV, "lower": [1, 0], "upper": [1, INF]},
    "5.5 sigma, huge bound": {
        "mean": 0,
        "cov": [[1]],
        "lower": 5.5,
        "upper": 1e6,
        "dtype": np.float32,
    },
    "irrelevant bound": {"mean": 10, "cov": [[1e-8]], "lower": -5e6, "dtype": np.float32},
    "235 sigma": {"mean": 1.35, "cov": [[1e-4]], "lower": -20, "upper": -1},
    "38 sigma": {"mean": 0, "cov": [[1]], "lower": 38},
    "very narrow box": {"mean": 0, "cov": COV, "lower": [3, -1], "upper": [3.000000001, 1]},
    "10,000 sigma, coupled": {"mean": 0, "cov": COV, "lower": [1e4, -INF]},
    "1,000 sigma in float32": {"mean": [-1e3, 0], "cov": COV, "lower": 0, "dtype": np.float32},
    "no bounds": {"mean": [1, -1], "cov": COV},
    "tiny and huge units": {"mean": 0, "cov": [[1e-200, 0.5], [0.5, 1e200]], "lower": 0},
}


@pytest.mark.parametrize("name", HARD)
def test_hard_inputs(name):
    target = padded(**HARD[name])
    x = draw(target)
    assert x.dtype == target.dtype
    assert oracles.conditional_p_value(x, problem_of(target)) > FALSE_ALARM


@pytest.mark.parametrize("name", [name for name in HARD if name != "correlation -0.9989"])
@pytest.mark.slow
def test_hard_inputs_by_interval_bounds(name):
    target = padded(**HARD[name])
    x = draw(target, tx.CFTP("interval", first_window=2))
    assert oracles.conditional_p_value(x, problem_of(target)) > FALSE_ALARM


@pytest.mark.parametrize(
    "method",
    [None, tx.CFTP("interval", first_window=2), tx.CFTP("ball", first_window=8), tx.Tilting()],
    ids=["default", "interval", "ball", "tilting"],
)
@pytest.mark.slow
def test_a_lone_problem_against_rejection(method):
    cov = [[1, 0.5, -0.2], [0.5, 2, 0.3], [-0.2, 0.3, 1]]
    target = padded([0, 1, 0], cov, lower=[0, -INF, -1], upper=[INF, 1.5, 2])
    reference = oracles.rejection(problem_of(target), 4 * DRAWS)
    assert oracles.two_sample_p_value(draw(target, method), reference) > FALSE_ALARM


@pytest.mark.parametrize("method", [None, tx.CFTP(), tx.Tilting()])
@pytest.mark.slow
def test_every_coordinate_pinned(method):
    point = np.array([0.1, -7, 1e-9, 40])
    x = draw(padded(0, np.eye(D) + 1, lower=point, upper=point), method)
    np.testing.assert_array_equal(x, np.tile(point, (DRAWS, 1)))


@pytest.mark.parametrize("method", [None, tx.CFTP(first_window=2)])
def test_a_singular_precision_on_a_bounded_box(method):
    target = padded(0, precision=graphs.laplacian(graphs.path(D)).toarray(), lower=0, upper=2)
    assert oracles.quadrature_p_value(draw(target, method), problem_of(target)) > FALSE_ALARM


@pytest.mark.parametrize("method", [None, tx.CFTP("ball", first_window=2)])
@pytest.mark.slow
def test_one_dimension(method):
    x = draw(tx.TruncatedNormal([1], [[4]], lower=2), method)
    assert x.shape == (DRAWS, 1)
    assert stats.kstest(x[:, 0], stats.truncnorm(0.5, INF, 1, 2).cdf).pvalue > FALSE_ALARM


def test_equivalent_calls_give_the_same_draws():
    target = padded(0, COV, lower=0)
    clean = draw(target)
    for same in (
        draw(target, key=jax.random.PRNGKey(0)),
        draw(padded(0, [[1, 0.5 + 1e-13], [0.5, 1]], lower=0)),
        draw(padded(0, precision=np.linalg.inv(COV), lower=0)),
        draw(padded(0, COV, lower=0, upper=1e300)),
        tx.sample(KEY, target, [DRAWS]),
        tx.sample(KEY, target, np.int64(DRAWS)),
        tx.sample(KEY, target, (2, DRAWS // 2)).reshape(clean.shape),
    ):
        np.testing.assert_allclose(same, clean, atol=1e-9)
    assert not np.isin(draw(target, key=jax.random.key(1)), clean).any()


@pytest.mark.parametrize(("shape", "batch"), [((0,), ()), ((3,), (0,)), ((), (2, 0))])
def test_nothing_to_draw(shape, batch):
    x, info = tx.sample_with_info(KEY, tx.TruncatedNormal(np.zeros((*batch, 2)), COV), shape)
    assert x.shape == (*shape, *batch, 2)
    assert {field.shape for field in info} == {shape + batch}


def test_new_values_do_not_recompile(caplog):
    draw(padded(0, COV, lower=0), tx.CFTP("interval"))
    draw(padded(0, COV, lower=0), tx.Tilting())
    target, key = padded([1, 2], [[2, -1], [-1, 3]], upper=[0, 4]), jax.random.key(1)
    with jax.log_compiles():
        draw(target, tx.CFTP("interval"), key)
        draw(target, tx.Tilting(), key)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


def test_the_default_on_a_small_problem_compiles_once_for_any_values_and_counts(caplog):
    def draws(nugget, mean, count):
        target = tx.TruncatedNormal(np.full(D, mean), 1 - nugget + nugget * np.eye(D), lower=0)
        return len(tx.sample(KEY, target, count))

    draws(1, 0.0, 10)
    with jax.log_compiles():
        for nugget, mean, count in itertools.product((0.9, 0.1, 1e-4), (-2.0, 2.0), (1, 77, 10**5)):
            assert draws(nugget, mean, count) == count
    assert "Compiling" not in caplog.text


def test_an_eager_call_makes_its_own_transfers_explicit():
    target = padded(0, COV, lower=0)
    with jax.transfer_guard("disallow"):
        x = tx.sample(KEY, target, DRAWS)
    np.testing.assert_array_equal(x, draw(target))


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); import truncax;"
        " assert jax.config.values == before;"
        # This raises if the import has started a backend.
        " jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": [0, np.nan]}, "mean is NaN at coordinate 1"),
        ({"mean": [INF, 0]}, "mean is infinite at coordinate 0"),
        ({"upper": [1, np.nan]}, "upper is NaN at coordinate 1"),
        ({"cov": [[1, np.nan], [np.nan, 1]]}, "cov holds NaN"),
        ({"lower": [2, 0], "upper": [1, INF]}, "cross at coordinate 0, with lower=2.0 and upper=1"),
        ({"lower": [0, INF]}, "cross at coordinate 1"),
        ({"cov": [[1, 0.5], [0.4, 1]]}, "cov is not symmetric"),
        ({"mean": 1, "cov": [[1, 0], [0, -1]]}, "covariance is not positive definite"),
        ({"cov": 1.6 * np.eye(3) - 0.6}, "covariance is not positive definite"),
        ({"cov": None, "precision": [[1, 2], [2, 1]]}, "precision is not positive definite"),
        ({"cov": np.ones((2, 2))}, "cov is singular"),
        ({"cov": None, "precision": np.ones((2, 2))}, "precision is singular.*Bound every"),
        ({"mean": 1e20}, "out of scale for float64"),
        ({"mean": 1e8, "dtype": np.float32}, "out of scale for float32.*jax_enable_x64"),
        (NEARLY_SINGULAR | {"dtype": np.float32}, "float32.*jax_enable_x64"),
    ],
)
def test_invalid_problems(changes, message):
    target = padded(**{"mean": 0, "cov": COV, "lower": 0} | changes)
    for function in (tx.sample, tx.sample_with_info):
        with pytest.raises(ValueError, match=message):
            function(KEY, target, DRAWS)


def test_an_error_names_the_problem_of_a_batch():
    lower = np.zeros((2, 3, 2))
    lower[1, 2, 1] = 5
    target = tx.TruncatedNormal(0, COV, lower=lower, upper=[1, 1])
    with pytest.raises(ValueError, match=r"coordinate 1.* in problem \[1, 2\]"):
        tx.sample(KEY, target, 4, method=tx.Tilting())


def test_a_singular_sparse_precision_needs_a_bounded_box():
    target = tx.TruncatedNormal(0, precision=graphs.laplacian(graphs.path(D)), lower=0)
    with pytest.raises(ValueError, match=r"precision is singular.*Bound every.*sparse"):
        tx.sample(KEY, target, method=tx.Tilting())


STALLS = {"mean": 0, "precision": 0.7 + 0.3 * np.eye(D)}


@pytest.mark.parametrize(
    ("problem", "method", "status", "remedy"),
    [
        (STALLS, tx.CFTP("interval"), "STALLED", "method=None"),
        (STALLS, tx.CFTP("ball", max_sweeps=10), "STALLED", "max_sweeps=100_000"),
        (STALLS, tx.CFTP("interval", 2, max_sweeps=20), "NOT_COALESCED", "keep the key"),
        (STALLS | {"lower": 0}, tx.Tilting(1), "NOT_ACCEPTED", "raise max_proposals"),
    ],
)
@pytest.mark.slow
def test_a_method_that_cannot_finish(problem, method, status, remedy):
    target = padded(**problem)
    with pytest.raises(tx.SamplingError, match=f"(?s){status}.*{remedy}"):
        draw(target, method)
    x, info = jax.tree.map(np.asarray, tx.sample_with_info(KEY, target, DRAWS, method=method))
    assert set(info.status[~info.ok]) == {tx.Status[status]}
    assert (np.isnan(x) == ~info.ok[:, None]).all()


def test_one_weight_above_the_tilting_bound_fails_every_part_of_the_call(monkeypatch):
    finish, calls = blocks.finish, itertools.count()

    def broken_once(problems, forecast, way_back, draws, strategy):
        broken = draws._replace(proposals=draws.proposals.at[0].set(-1))
        return finish(problems, forecast, way_back, draws if next(calls) else broken, strategy)

    monkeypatch.setattr(engine.Opening, "of", lambda *_: None)  # So the draws can be reached.
    monkeypatch.setattr(blocks, "finish", broken_once)
    monkeypatch.setattr("truncax._runtime.hardware.Hardware.threads", lambda _: 2)
    x, info = tx.sample_with_info(KEY, padded(0, COV, lower=0), DRAWS, method=tx.Tilting())
    assert next(calls) == 2
    assert (np.asarray(info.status) == tx.Status.SADDLE_NOT_FOUND).all()
    assert np.isnan(x).all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"key": 0}, TypeError, r"jax\.random\.key\(seed\)"),
        ({"key": np.random.default_rng(0)}, TypeError, "not Generator"),
        ({"key": jax.random.split(KEY)}, ValueError, "single key"),
        ({"key": jax.random.split(jax.random.PRNGKey(0))}, ValueError, "single key"),
        ({"target": COV}, TypeError, "target must be a truncax.TruncatedNormal"),
        ({"shape": 1e3}, TypeError, "shape must be an integer"),
        ({"shape": (2, -1)}, ValueError, "must not be negative"),
        ({"shape": (2**20, 2**20)}, ValueError, "sample_chunks"),
        ({"method": "cftp"}, TypeError, "method must be"),
        ({"method": tx.CFTP}, TypeError, "method must be"),
    ],
)
def test_bad_calls(changes, error, message):
    with pytest.raises(error, match=message):
        tx.sample(**{"key": KEY, "target": tx.TruncatedNormal(0, COV)} | changes)
