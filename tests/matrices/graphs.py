"""Sparse symmetric matrices for the tests."""

import numpy as np
import scipy.sparse


def path(d):
    return (scipy.sparse.eye_array(d, k=1) + scipy.sparse.eye_array(d, k=-1)).tocsr()


def laplacian(adjacency):
    return (scipy.sparse.diags_array(adjacency.sum(1)) - adjacency).tocsr()


def grid(side):
    return scipy.sparse.kronsum(path(side), path(side)).tocsr()


def matern(side, shift):
    """A second-order field: far from diagonally dominant, with couplings of both signs."""
    root = laplacian(grid(side)) + shift * scipy.sparse.eye_array(side**2)
    return (root @ root).tocsr()


def with_hubs(d, hubs):
    """A path, some of whose sites are also joined to all others."""
    spokes = scipy.sparse.lil_array((d, d))
    spokes[hubs] = 1
    spokes.setdiag(0)
    return ((path(d) + spokes + spokes.T) > 0).astype(float).tocsr()


def random_signed(d, density, seed):
    generator = np.random.default_rng(seed)
    upper = np.triu(generator.normal(size=(d, d)) * (generator.random((d, d)) < density), 1)
    return scipy.sparse.csr_array(upper + upper.T)
