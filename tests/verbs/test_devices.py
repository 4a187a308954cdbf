"""Many devices and processes give the draws and gradients of one device. Nothing is statistical."""

import contextlib
import functools
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxlib import _jax

import truncax as tx
from truncax._verbs import traced

DRAWS, PROBLEMS, SEED = 7, 6, 0  # Neither size divides by four devices.
MEANS = np.linspace(-1, 1, PROBLEMS * 2).reshape(PROBLEMS, 2)
COV = np.array([[1, 0.6], [0.6, 2]])
COVS = COV * np.linspace(1, 2, PROBLEMS)[:, None, None]
UPPER = np.array([1.5, np.inf])
WEIGHTS = np.random.default_rng(0).normal(size=(DRAWS, PROBLEMS, 2))
METHOD = tx.CFTP("interval")

# These programs run for microseconds, so optimising them would only slow the tests.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def square_mesh(axis_type):
    return jax.make_mesh((2, 2), ("a", "b"), (axis_type,) * 2)


def draw(key, means, covs, upper, draws=DRAWS, method=METHOD, mesh=None):
    target = tx.TruncatedNormal(means, covs, lower=0, upper=upper)
    return tx.sample(key, target, draws, method=method, mesh=mesh)


def with_gradient(sample):
    def both(key, weights, *parameters):
        def total(*parameters):
            x = sample(key, *parameters)
            return (x * weights).sum(), x

        return jax.grad(total, (0, 1, 2), has_aux=True)(*parameters)[::-1]

    return quick_jit(both)


on_one_device = with_gradient(draw)


def expected(draws=DRAWS, key=None):
    """The first draws and their gradient, always from the same compiled program."""
    weights = WEIGHTS * (np.arange(DRAWS) < draws)[:, None, None]
    key = jax.random.key(SEED) if key is None else key
    x, gradients = jax.device_get(on_one_device(key, weights, MEANS, COVS, UPPER))
    return x[:draws], gradients


def assert_same(actual, desired):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11, equal_nan=False, strict=True)


def run_without_communication_in_loops(program, *arguments):
    compiled = program.lower(*arguments).compile()
    inner, entry = compiled.as_text().split("\nENTRY ")
    collective = re.compile(r" (all-\w+|all-to-all|collective-\w+|reduce-scatter)(-start)?\(")
    assert collective.search(entry), "a gradient has to be summed over the devices"
    assert not collective.search(inner)
    return compiled(*arguments)


@pytest.mark.slow
def test_problems_spread_over_automatic_axes():
    program = with_gradient(functools.partial(draw, draws=3, mesh=square_mesh(AxisType.Auto)))
    arguments = jax.random.key(SEED), WEIGHTS[:3], MEANS, COVS, UPPER
    assert_same(run_without_communication_in_loops(program, *arguments), expected(3))


@pytest.mark.slow
def test_draws_spread_over_the_explicit_axis_that_sharded_inputs_leave_free():
    mesh = square_mesh(AxisType.Explicit)
    program = with_gradient(functools.partial(draw, mesh=mesh))
    with jax.set_mesh(mesh):
        means, covs = jax.device_put((MEANS, COVS), P("a"))
        arguments = jax.random.key(SEED), WEIGHTS, means, covs, UPPER
        x, gradients = run_without_communication_in_loops(program, *arguments)
    assert x.sharding.is_equivalent_to(NamedSharding(mesh, P(None, "a")), 3)
    assert_same((x, gradients), expected())


def in_own_shard_map(sample, check_vma=True):
    """One key for each device along "a". Nothing varies along "b"."""
    return jax.shard_map(
        lambda key, *rest: sample(jax.random.fold_in(key, jax.lax.axis_index("a")), *rest)[None],
        mesh=square_mesh(AxisType.Auto),
        in_specs=P(),
        out_specs=P("a"),
        check_vma=check_vma,
    )


def test_inside_a_users_shard_map():
    key = jax.random.key(SEED)
    x, gradients = with_gradient(in_own_shard_map(draw))(key, WEIGHTS[None], MEANS, COVS, UPPER)
    each = [expected(key=jax.random.fold_in(key, index)) for index in range(2)]
    assert_same(x, np.stack([x for x, _ in each]))
    assert_same(gradients, jax.tree.map(np.add, *(gradients for _, gradients in each)))


@pytest.mark.parametrize(("sparse", "check_vma"), [(True, True), (False, False)])
def test_every_method_passes_the_type_checks_of_shard_map(sparse, check_vma):
    def sample(key, means):
        precision = scipy.sparse.csr_array(COV) if sparse else COV
        return tx.sample(key, tx.TruncatedNormal(means, precision=precision, lower=0), DRAWS)

    total = jax.grad(lambda m: in_own_shard_map(sample, check_vma)(jax.random.key(SEED), m).sum())
    assert jax.eval_shape(total, MEANS).shape == MEANS.shape


def test_each_device_plans_for_the_whole_count(monkeypatch):
    seen = []

    def spy(keys, arguments, ready, settings):
        seen.append((keys.high.shape, arguments.matrix.shape, settings.demand))
        return original(keys, arguments, ready, settings)

    original = traced._on_one_device
    monkeypatch.setattr(traced, "_on_one_device", spy)
    sample = functools.partial(draw, draws=(3, 40), method=None, mesh=square_mesh(AxisType.Auto))
    jax.eval_shape(sample, jax.random.key(SEED), MEANS, COV, UPPER)
    assert seen == [((3, 10, PROBLEMS), (1, 2, 2), (120, PROBLEMS))]


def test_vmap_over_an_explicitly_sharded_axis_says_what_to_do():
    sample = functools.partial(draw, means=MEANS, covs=COVS, upper=UPPER)
    with jax.set_mesh(square_mesh(AxisType.Explicit)):
        keys = jax.device_put(jax.random.split(jax.random.key(SEED), 4), P("a"))
        with pytest.raises(ValueError, match=r"put the vmap inside jax\.shard_map"):
            jax.eval_shape(jax.vmap(sample), keys)


def test_no_draws_on_a_mesh():
    sample = functools.partial(draw, draws=0, mesh=square_mesh(AxisType.Auto))
    x, gradients = with_gradient(sample)(jax.random.key(SEED), 1.0, MEANS, COVS, UPPER)
    assert x.shape == (0, PROBLEMS, 2)
    assert not any(gradient.any() for gradient in gradients)


def test_a_mesh_that_cannot_be_used_is_refused():
    mesh, arguments = square_mesh(AxisType.Auto), (jax.random.key(SEED), MEANS, COV, UPPER)
    with pytest.raises(TypeError, match=r"mesh must be .* jax\.make_mesh"):
        draw(*arguments, mesh=jax.devices())
    with pytest.raises(ValueError, match="mesh cannot be used inside shard_map"):
        jax.jit(in_own_shard_map(functools.partial(draw, mesh=mesh)))(*arguments)
    with jax.set_mesh(jax.make_mesh((4,), ("c",))), pytest.raises(ValueError, match="current mesh"):
        draw(*arguments, mesh=mesh)


@pytest.mark.slow
def test_two_processes_give_the_draws_of_one_and_raise_together(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = os.environ | {
        "no_grpc_proxy": "127.0.0.1",  # A proxy would take the connection off this machine.
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
    }
    with contextlib.ExitStack() as stack:
        processes = []
        for number in range(2):
            command = [sys.executable, __file__, address, str(number), tmp_path / f"{number}.npy"]
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment)))
            stack.callback(processes[-1].kill)
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    halves = [np.load(tmp_path / f"{number}.npy") for number in range(2)]
    assert_same(np.concatenate(halves, axis=1), expected(3)[0])


def one_of_two_processes(address, number, path):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1)
    # Gloo would listen on whichever address the host's name has, and JAX has no option for that.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(number),
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((2,), ("hosts",))
    sample = functools.partial(
        draw, jax.random.key(SEED), covs=COVS, upper=UPPER, draws=3, mesh=mesh
    )
    np.save(path, sample(MEANS).addressable_data(0))
    with pytest.raises(ValueError, match=r"mean is NaN at coordinate 1 in problem \[5\]"):
        sample(np.where(MEANS == 1, np.nan, MEANS))


if __name__ == "__main__":
    one_of_two_processes(*sys.argv[1:])
