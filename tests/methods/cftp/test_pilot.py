"""The pilot's forecast, against the same run carried on to its end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import truncax as tx
from tests.matrices import graphs
from truncax._methods.cftp import pilot, window
from truncax._targets.batch import flatten
from truncax._targets.standard import arguments_of, standardise

D, FAILURE_RATE = 2000, 1e-11


@pytest.mark.slow
def test_stopping_early_changes_no_forecast():
    pattern = tx.SparsePrecision(scipy.sparse.eye_array(D) + graphs.path(D))
    diagonal = pattern.rows == pattern.columns
    # A slow pair that starts narrow, so that the gaps of the other sites hide it for long.
    slow = np.where(np.maximum(pattern.rows, pattern.columns) < 2, 0.75, 0.3)
    slow[pattern.rows + pattern.columns == 3] = 0
    cases = [(0.5, 0.1), (0.5, 0.5), (-0.4, np.inf), (slow, np.r_[3, 3, np.full(D - 2, np.inf)])]
    values = np.stack([np.where(diagonal, 1, weight) for weight, _ in cases])
    reach = np.stack([np.broadcast_to(reach, D) for _, reach in cases])
    target = tx.TruncatedNormal(
        np.zeros(D), precision=pattern.with_values(values), lower=-reach, upper=reach
    )

    @jax.jit
    def forecast_and_failures(arguments):
        problems = flatten(standardise(arguments)[0], arguments.structure)
        field = problems.field(jnp.arange(len(cases)))
        start = window.whole_box(field, len(cases))
        _, failures = jax.lax.scan(
            lambda box, _: pilot._median_sweep(field, box), start, length=200
        )
        return pilot.sweeps_needed(field, len(cases), FAILURE_RATE, 200, 1e5), failures

    forecast, failures = forecast_and_failures(arguments_of(target))
    np.testing.assert_allclose(forecast, 1 + np.argmax(failures <= FAILURE_RATE, 0), atol=1)
