import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from tests.matrices import graphs
from truncax._matrices import spectrum
from truncax._matrices.sparse import SparseCoupling

SMALLEST = np.array([0.9, 0.69, 0.5, 0.1, 1e-2, 1e-3, 1e-4, 0, -1e-2, -3])


@jax.jit
def search(tile, weights):
    return spectrum.lanczos(tile, weights, jnp.ones(len(SMALLEST), bool), 1e-6, 0.95)


def ones(graph, dtype):
    return np.ones((graph.shape[0], 1), dtype)


def tile_with_smallest_eigenvalues(graph, dtype):
    pattern = tx.SparsePrecision(graph)
    values = pattern.values[:, None] * (1 - SMALLEST) / np.linalg.eigvalsh(graph.toarray())[-1]
    return SparseCoupling.of(jnp.asarray(values, dtype), pattern._pattern.layout)


def lone_pair():
    """Only one eigenvalue is small, and its vector lives on two sites."""
    return scipy.sparse.block_diag([graphs.path(2), graphs.path(300) / 100]).tocsr()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "graph", [graphs.random_signed(150, 0.05, seed=1), lone_pair()], ids=["random", "lone pair"]
)
def test_the_search_is_safe_and_not_far_off(graph, dtype):
    tile = tile_with_smallest_eigenvalues(graph, dtype)
    bound, indefinite = map(np.asarray, search(tile, ones(graph, dtype)))
    assert (bound <= np.maximum(SMALLEST, 0)).all()
    assert (bound >= 0.8 * SMALLEST).all()
    np.testing.assert_array_equal(indefinite, SMALLEST < 0)


def test_the_search_weighs_the_sites_and_leaves_out_those_of_weight_zero():
    graph = graphs.random_signed(150, 0.05, seed=1)
    weights = np.random.default_rng(0).uniform(0, 1, (150, 1))
    free = weights[:, 0] > 0.3
    weights[~free] = 0
    bound, indefinite = search(tile_with_smallest_eigenvalues(graph, np.float64), weights)
    unit = graph.toarray() / np.linalg.eigvalsh(graph.toarray())[-1]
    matrices = (np.eye(150) - (1 - SMALLEST)[:, None, None] * unit) * weights * weights.T
    exact = np.linalg.eigvalsh(matrices[:, free][..., free])[:, 0]
    assert ((0.89 * exact <= bound) & (bound <= np.maximum(exact, 0))).all()
    np.testing.assert_array_equal(indefinite, exact < 0)


def test_the_search_ends_on_entries_that_overflow():
    tile = tile_with_smallest_eigenvalues(lone_pair(), np.float32)
    tile = tile._replace(values=jnp.where(tile.values == 0, tile.values, np.float32(np.inf)))
    bound, _ = search(tile, ones(lone_pair(), np.float32))
    np.testing.assert_array_equal(bound, 0)


def test_discs_are_safe_for_any_weights_and_tight_for_the_best():
    graph = graphs.grid(6)
    tile = tile_with_smallest_eigenvalues(graph, np.float64)
    best = np.abs(np.linalg.eigh(graph.toarray())[1][:, -1:])
    arbitrary = np.random.default_rng(0).uniform(0.5, 2, best.shape)
    discs = jax.jit(spectrum.gershgorin)
    assert (discs(tile, arbitrary) < SMALLEST).all()
    np.testing.assert_allclose(discs(tile, best), SMALLEST, atol=1e-12)
