"""What users pickled with a release still works, and new pickles name only public paths.

`f19186f.pickle` is a dictionary of the objects below, written by the release of that commit.
"""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import truncax as tx
from truncax import paper
from truncax.numpyro import TruncatedMultivariateNormal

STORED = Path(__file__).with_name("f19186f.pickle")
KEY, MEAN, MATRIX = jax.random.key(0), np.float32([0, 1]), np.float32([[2, -1], [-1, 2]])
SPARSE = scipy.sparse.csr_array(MATRIX)
PYTREES = {
    "dense": tx.TruncatedNormal(MEAN, MATRIX, lower=0),
    "sparse": tx.TruncatedNormal(MEAN, precision=SPARSE, lower=0),
    "matrix": tx.SparsePrecision(SPARSE),
    "numpyro": TruncatedMultivariateNormal(MEAN, MATRIX, low=0, num_points=1024),
}
VALUES = {
    "cftp": tx.CFTP("interval", 2, 500),
    "tilting": tx.Tilting(77),
    "status": tx.Status.STALLED,
    "field": paper.InfiniteField(2, 0.5, -1.0, 1.0),
    "functions": [
        *(tx.sample, tx.sample_with_info, tx.sample_chunks),
        *(tx.explain, tx.log_mass, tx.log_prob, paper.sample),
    ],
}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not (module.startswith("truncax") and "._" in f"{module}.{name}"), (module, name)
        return super().find_class(module, name)


def round_trip(value):
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


def assert_same_tree(actual, desired):
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), actual, desired)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(STORED.read_bytes())


@pytest.mark.parametrize("name", PYTREES)
def test_pytrees_load_whole(stored, name):
    assert_same_tree(stored[name], PYTREES[name])
    assert_same_tree(round_trip(stored[name]), PYTREES[name])


@pytest.mark.parametrize("name", VALUES)
def test_values_load_whole(stored, name):
    assert stored[name] == round_trip(stored[name]) == VALUES[name]


def test_results_and_errors_load_whole(stored):
    info, error = round_trip((stored["info"], stored["error"]))
    assert (type(info), info.ok.tolist(), info.sweeps.tolist()) == (tx.Info, [True] * 3, [0] * 3)
    assert (type(error), error.args) == (tx.SamplingError, ("spent",))


def test_a_stored_target_draws_by_a_stored_method(stored):
    then, now = (
        tx.sample(KEY, s["sparse"], 5, method=stored["tilting"]) for s in (stored, PYTREES)
    )
    np.testing.assert_array_equal(then, now)


def test_a_stored_pickle_loads_before_truncax_is_imported():
    script = "import pickle, sys; assert pickle.load(open(sys.argv[1], 'rb'))['dense'].mean[1] == 1"
    subprocess.run([sys.executable, "-c", script, STORED], check=True)


def test_labels_are_kept():
    mean = pd.Series(MEAN, ["a", "b"])
    for labelled in (tx.TruncatedNormal(mean, MATRIX), TruncatedMultivariateNormal(mean, MATRIX)):
        assert "'b'" in str(jax.tree.structure(labelled))
        assert_same_tree(round_trip(labelled), labelled)


def test_a_prepared_target_is_prepared_again():
    ready = tx.prepare(PYTREES["sparse"], 50, VALUES["tilting"])
    assert_same_tree(round_trip(ready), ready)
