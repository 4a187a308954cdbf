import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from tests.matrices import graphs
from truncax._matrices.sparse_tile import SparseCoupling
from truncax._runtime import hardware

GRAPHS = {
    "one site": scipy.sparse.csr_array((1, 1)),
    "no edges": scipy.sparse.csr_array((5, 5)),
    "grid": graphs.grid(30),
    "second order": graphs.matern(7, 1),
    "complete": scipy.sparse.csr_array(np.ones((70, 70))),
    "random": graphs.random_signed(200, 0.03, seed=0),
    "hubs": graphs.with_hubs(700, [0, 350, 699]),
}


def layout_of(matrix):
    return tx.SparsePrecision(matrix)._pattern.layout


@pytest.mark.parametrize("name", GRAPHS)
def test_a_sweep_visits_each_site_once_and_never_with_a_neighbour(name):
    layout, d = layout_of(GRAPHS[name]), GRAPHS[name].shape[0]
    block, slot = np.nonzero(layout.block_sites < d)
    sites = layout.block_sites[block, slot]
    np.testing.assert_array_equal(np.sort(sites), np.arange(d))
    block_of = block[np.argsort(sites)]
    rows, columns = scipy.sparse.triu(GRAPHS[name], 1).nonzero()
    assert (block_of[rows] != block_of[columns]).all()
    assert (layout.colours[rows] != layout.colours[columns]).all()


def test_a_grid_takes_two_colours():
    assert layout_of(GRAPHS["grid"]).colours.max() == 1


def test_a_hub_does_not_widen_every_row():
    layout = layout_of(graphs.with_hubs(5000, [17]))
    assert sum(np.size(indices) for indices in layout) < 20 * len(layout.rows)


@pytest.mark.parametrize("machine", [hardware.CPU, hardware.ACCELERATOR], ids=lambda m: m.name)
@pytest.mark.parametrize("name", ["no edges", "random", "hubs"])
def test_blocks_multiply_like_the_matrix(name, machine):
    with hardware.using(machine):
        layout, d = layout_of(GRAPHS[name]), GRAPHS[name].shape[0]
    generator = np.random.default_rng(0)
    values = generator.normal(size=len(layout.rows)) * (layout.rows != layout.columns)
    matrix = scipy.sparse.csr_array((values, (layout.rows, layout.columns)), shape=(d, d))
    z = generator.normal(size=(d, 3))

    @jax.jit
    def products(coupling, z):
        def fill(index, both):
            block = coupling.block(index)
            return block.write(both[0], block.dot(z)), block.write(both[1], block.absolute_dot(z))

        return *jax.lax.fori_loop(0, coupling.blocks, fill, (z, z)), coupling.dot(z)

    found = products(SparseCoupling.of(jnp.asarray(values)[:, None], layout), z)
    np.testing.assert_allclose(found, [matrix @ z, abs(matrix) @ z, matrix @ z], atol=1e-11)


def test_the_step_of_a_hub_is_right_in_float32():
    leaves = 30_000
    weight = np.float32(np.sqrt(0.9 / leaves))
    hub, rim = np.zeros(leaves, int), np.arange(1, leaves + 1)
    star = scipy.sparse.coo_array((np.ones(2 * leaves), (np.r_[hub, rim], np.r_[rim, hub])))
    layout = layout_of(star + scipy.sparse.eye_array(leaves + 1))

    @jax.jit
    def steps(values, layout):
        free = jnp.ones((leaves + 1, 1), bool)
        return SparseCoupling.of(values, layout).splitting(None, free).step

    values = np.where(layout.rows == layout.columns, 0, weight)[:, None]
    assert abs(1 / float(steps(values, layout)[0, 0]) - (1 + leaves * float(weight))) < 5e-4
