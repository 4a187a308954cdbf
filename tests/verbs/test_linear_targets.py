"""Every verb, on each form that a linear target can take."""

import pickle

import jax
import numpy as np
import pytest

import truncax as tx
from tests.models import DESIGN, REGRESSIONS, target_of

KEY = jax.random.key(0)
TARGETS = {
    "regression": target_of(REGRESSIONS["mixed"]),
    "many rows": tx.ConstrainedNormal(0.0, np.eye(2), constraints=DESIGN, lower=-1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_every_verb_gives_the_same_draws(name, capsys):
    target = TARGETS[name]
    ready = tx.prepare(target, 1000)
    x = tx.sample(KEY, ready, 6, progress=True)
    assert "100%" in capsys.readouterr().err
    assert "acceptance rate" in tx.explain(ready)
    pickled = pickle.dumps(ready)
    assert b"truncax._" not in pickled
    for same in (
        np.concatenate(list(tx.sample_chunks(KEY, ready, 6, chunk_size=3))),
        tx.sample(KEY, pickle.loads(pickled), 6),
        jax.jit(tx.sample, static_argnums=2)(KEY, ready, 6),
    ):
        np.testing.assert_allclose(same, x, atol=1e-9)
