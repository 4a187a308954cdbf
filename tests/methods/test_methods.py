import jax
import numpy as np
import pytest

import truncax as tx
from truncax._methods.cftp.method import BallWindows, IntervalWindows


@pytest.mark.parametrize(
    ("method", "arguments", "error", "message"),
    [
        (tx.CFTP, {"bounds": "box"}, ValueError, '"interval", "ball" or None'),
        (tx.CFTP, {"first_window": 0}, ValueError, "first_window must be between"),
        (tx.CFTP, {"first_window": True}, TypeError, "first_window must be a Python integer"),
        (tx.CFTP, {"first_window": 9, "max_sweeps": 8}, ValueError, "does not fit"),
        (tx.CFTP, {"max_sweeps": 1e6}, TypeError, "max_sweeps must be a Python integer"),
        (tx.Tilting, {"max_proposals": 2**31}, ValueError, "max_proposals must be between"),
    ],
)
def test_bad_settings(method, arguments, error, message):
    with pytest.raises(error, match=message):
        method(**arguments)


def test_methods_can_be_static_arguments():
    assert len({tx.CFTP(max_sweeps=np.int64(8)), tx.CFTP(max_sweeps=8), tx.Tilting()}) == 2


def test_every_status_has_its_own_message():
    assert len({status.message for status in tx.Status}) == len(tx.Status)


def test_jit_can_tell_two_methods_with_the_same_settings_apart():
    assert jax.tree.structure(IntervalWindows(8)) != jax.tree.structure(BallWindows(8))
