"""`moments` against one-factor quadrature on SciPy's one-dimensional moments.

An entry may be 8 standard errors off. With 7 degrees of freedom and under 100 different entries
that are random, that is a false-alarm rate of 3e-3.
"""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from benchmarks import known_masses

KEY = jax.random.key(0)
INF = np.inf
# (mean, loadings, deviations, lower, upper): x = mean + loadings·t + noise.
PROBLEMS = np.array(
    [
        [mean, [0.9, -1.2, 0.5, 2.0], [0.7, 0.5, 1.1, 1.5], lower, upper]
        for mean, lower, upper in [
            ([0.3, -0.2, 1, 0], [0, -INF, -1, -INF], [INF, 0.5, 0.5, INF]),
            ([0.3, -0.2, 1, 0], [0, 0.4, -INF, -1.5], [INF, 0.4, 0, -1.5]),
            ([0.3, -0.2, 1, 0], [0.1, -1, -INF, -1.5], [0.1, 2, 0, INF]),
            ([-40, -30, 60, 0], [0, 0, -INF, -1], [INF, INF, 0, 1]),
            ([0, 0, 0, 0], [3, -1, 0, -INF], [3.0005, -0.999, INF, 2]),
            ([0, 0, 0, 0], [-INF] * 4, [INF] * 4),
        ]
    ]
)


def target_of(problems):
    mean, loadings, deviations, lower, upper = (problems[..., row, :] for row in range(5))
    noise = deviations[..., None] ** 2 * np.eye(mean.shape[-1], dtype=mean.dtype)
    cov = loadings[..., None] * loadings[..., None, :] + noise
    return tx.TruncatedNormal(mean, cov, lower=lower, upper=upper)


def scores(found, problems):
    expected = zip(*(known_masses.one_factor_moments(*rows) for rows in problems), strict=True)
    return [
        np.abs(value - np.array(truth)) / (np.array(error, float) + 1e-300)
        for value, truth, error in zip(found[:2], expected, found[2:], strict=True)
    ]


@pytest.mark.parametrize(
    ("d", "dtype", "precision"),
    [(1, float, 1e-6), (2, float, 1e-6), (2, np.float32, 1e-3), (4, float, 2e-2)],
)
def test_against_quadrature(d, dtype, precision):
    problems = PROBLEMS[..., :d].astype(dtype)
    found = tx.moments(KEY, target_of(problems))
    assert {leaf.dtype for leaf in found} == {np.dtype(dtype)}
    assert max(score.max() for score in scores(found, problems.astype(float))) < 8
    variance = np.diagonal(found.cov, 0, 1, 2)
    assert (np.diagonal(found.cov_error, 0, 1, 2) <= precision * variance).all()
    np.testing.assert_array_equal(found.cov, found.cov.mT)


def test_the_standard_errors_are_honest():
    """The entries of a problem share their errors, so this allows as if there were only 240."""
    problems = PROBLEMS[[0, 3, 4, 0, 3, 4]]
    runs = [tx.moments(key, target_of(problems)) for key in jax.random.split(KEY, 40)]
    for score in scores(jax.tree.map(lambda *leaves: np.stack(leaves), *runs), problems):
        assert (score < 2).mean() > 0.89
        assert np.median(score) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("d", "tolerance"), [(2, 1e-5), (4, 2e-3)])
def test_gradients(d, tolerance):
    problems, random = PROBLEMS[[0, 1, 3], :, :d], np.random.default_rng(0)
    weights, direction = random.normal(size=(d + 1, d)), random.normal(size=problems.shape)
    direction[:, 4] = np.where(problems[:, 3] == problems[:, 4], direction[:, 3], direction[:, 4])

    def summary(mean, cov):
        return mean @ weights[0] + (cov * weights[1:]).sum((-2, -1))

    def ours(problems):
        return summary(*tx.moments(KEY, target_of(problems), num_points=2**14)[:2]).sum()

    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(ours))(problems)
    above, below = (
        np.array([summary(*known_masses.one_factor_moments(*rows)) for rows in moved])
        for moved in (problems + 1e-5 * direction, problems - 1e-5 * direction)
    )
    expected = (above - below) / 2e-5
    np.testing.assert_allclose((gradient * direction).sum((1, 2)), expected, atol=tolerance)


def test_a_sparse_precision_in_many_blocks_of_coordinates():
    """Independent pairs, of which the first and the last coordinate make one."""
    d, pair = 40, PROBLEMS[0, :, :2]
    order = np.roll(np.arange(d), -1)
    blocks = scipy.sparse.csr_array(np.kron(np.eye(d // 2), np.linalg.inv(target_of(pair).cov)))
    mean, lower, upper = (np.tile(pair[row], d // 2)[order] for row in (0, 3, 4))
    target = tx.TruncatedNormal(mean, precision=blocks[order][:, order], lower=lower, upper=upper)
    found, (mean, cov) = tx.moments(KEY, target), known_masses.one_factor_moments(*pair)
    assert (np.abs(found.mean - np.tile(mean, d // 2)[order]) < 8 * found.mean_error).all()
    assert abs(found.cov[-1, 0] - cov[0, 1]) < 8 * found.cov_error[-1, 0] < abs(cov[0, 1]) / 2


def low_rank_of(problem):
    mean, loadings, deviations, lower, upper = problem
    cov = tx.LowRank(deviations**2, loadings[:, None])
    return tx.TruncatedNormal(mean, cov, lower=lower, upper=upper)


ROWS = np.tile(np.concatenate(PROBLEMS[[0, 1, 4]], 1), 6)  # Too many to be made dense.


def test_a_low_rank_covariance():
    """Its entries share the errors of one coefficient."""
    found = jax.tree.map(lambda leaf: leaf[None], tx.moments(KEY, low_rank_of(ROWS)))
    assert max(score.max() for score in scores(found, [ROWS])) < 8
    deviation = np.sqrt(np.diag(found.cov[0]))
    assert (found.mean_error[0] <= 5e-3 * deviation).all()
    assert (found.cov_error[0] <= 5e-3 * np.outer(deviation, deviation)).all()


@pytest.mark.slow
def test_gradients_of_a_low_rank_covariance():
    random = np.random.default_rng(0)
    weights, direction = random.random(ROWS.shape[1]), random.normal(size=ROWS.shape)
    direction[4] = np.where(ROWS[3] == ROWS[4], direction[3], direction[4])

    def summary(mean, cov):
        return weights @ mean + weights @ cov @ weights

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(
            jax.grad(
                lambda rows: summary(*tx.moments(KEY, low_rank_of(rows), num_points=2**15)[:2])
            )
        )(ROWS)
    above, below = (
        summary(*known_masses.one_factor_moments(*ROWS + h * direction)) for h in (1e-6, -1e-6)
    )
    assert (gradient * direction).sum() == pytest.approx((above - below) / 2e-6, rel=0.02)


@pytest.mark.slow
def test_many_matrices_need_little_more_memory_than_their_results():
    count, d = 100_000, 20
    target = jax.eval_shape(
        lambda: tx.TruncatedNormal(0.0, jax.numpy.zeros((count, d, d)), lower=0.0)
    )
    compiled = (
        jax.jit(lambda target: tx.moments(KEY, target, num_points=256)).lower(target).compile()
    )
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes / 2


def test_failures_are_raised_or_nan():
    problems = PROBLEMS[..., :2].copy()
    problems[2, 3:, 0] = 1, 0
    with pytest.raises(ValueError, match=r"cross at coordinate 0.*problem \[2\]"):
        tx.moments(KEY, target_of(problems))
    for leaf in jax.jit(tx.moments)(KEY, target_of(problems)):
        assert np.isnan(leaf).reshape(6, -1).mean(1).tolist() == [0, 0, 1, 0, 0, 0]


def test_the_result_pickles_under_its_public_name():
    assert b"_estimates" not in pickle.dumps(tx.Moments(0, 1, 2, 3))
