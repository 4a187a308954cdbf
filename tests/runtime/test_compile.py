"""How hard a program is optimised follows the work that a call asks for."""

import jax
import numpy as np
import pytest

import truncax as tx
from tests.paper.test_density import Exponentials
from truncax import paper
from truncax._runtime import compile
from truncax._targets.standard import arguments_of
from truncax.paper import _chain

KEY, MANY = jax.random.key(0), 50_000
TARGET = tx.TruncatedNormal(0, np.eye(2), lower=0, upper=1)
DENSITY = Exponentials(np.ones(2), np.zeros((2, 2)), np.zeros(2), np.ones(2))


class SizedError(Exception):
    """Stops a call before anything is compiled."""


CALLS = {
    "sample": lambda: paper.sample(KEY, TARGET, (MANY, 1)),
    "rejection": lambda: paper.rejection(KEY, TARGET, MANY),
    "sample_density": lambda: paper.sample_density(KEY, DENSITY, MANY),
    "mixing_sweeps": lambda: paper.mixing_sweeps(KEY, TARGET, distance=1 / MANY),
    "a chain": lambda: _chain.paths_from(KEY, arguments_of(TARGET), np.zeros(2), MANY),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_long_run_on_a_tiny_problem_is_not_tiny_work(name, monkeypatch):
    def stop(size):
        raise SizedError(size)

    monkeypatch.setattr(compile, "effort", stop)
    with pytest.raises(SizedError) as stopped:
        CALLS[name]()
    assert stopped.value.args[0] >= MANY
