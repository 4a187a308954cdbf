import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from truncax._methods import budgets
from truncax._numerics import random as _random
from truncax._numerics.random import Keys, address, root_key


def test_fold_in_is_threefry():
    words = np.random.default_rng(0).integers(0, 2**32, (4, 50), dtype=np.uint32)
    ours = Keys(*jnp.asarray(words[:2])).fold_in(*words[2:])
    theirs = jax.vmap(threefry_2x32, in_axes=1, out_axes=1)(words[:2], words[2:])
    np.testing.assert_array_equal(np.stack(ours), theirs)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_uniforms_are_symmetric_and_inside(dtype):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    smallest, largest = Keys(words, words).uniform(dtype)
    assert smallest == 1 - largest == np.finfo(dtype).eps / 2


@pytest.mark.parametrize(
    "uses", ["WINDOW PROPOSAL GRADIENT", "SWEEP BALL_NOISE BALL_STEP LAST_SWEEP"]
)
def test_no_two_uses_of_a_key_share_an_address(uses):
    steps = jnp.array([0, budgets.LARGEST - 1], jnp.int32)
    ends = np.concatenate([address(getattr(_random, use), steps) for use in uses.split()])
    assert (ends[:-1] < ends[1:]).all()


def test_typed_and_legacy_keys_agree():
    assert root_key(jax.random.key(3)) == root_key(jax.random.PRNGKey(3))


def test_a_stream_is_splitmix64():
    """Its first outputs from the seed 1234567, by Python's own integers."""
    state, expected = 1234567, []
    for _ in range(5):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected += [(((z ^ z >> 31) >> 12) + 0.5) / 2**52]
    seed = Keys(jnp.zeros(1, jnp.uint32), jnp.full(1, 1234567, jnp.uint32))
    np.testing.assert_array_equal(seed.stream(jnp.arange(5), np.float64)[:, 0], expected)
