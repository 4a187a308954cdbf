"""How an estimate is run: in parts, with a progress bar, and on an accelerator."""

import dataclasses

import jax
import jax.extend
import numpy as np
import pytest

import truncax as tx
from truncax._runtime import hardware
from truncax._verbs import integrals

KEY = jax.random.key(0)


def test_parts_give_the_results_of_one_program_and_are_counted(monkeypatch, capsys):
    random = np.random.default_rng(0)
    cov = np.eye(3) + random.random((7, 1, 1, 1))
    target = tx.TruncatedNormal(random.normal(size=(7, 3, 3)), cov, lower=0.0)
    whole = tx.moments(KEY, target)
    monkeypatch.setattr(integrals, "_part_size", lambda *_: 5)
    with jax.transfer_guard("disallow"):
        in_parts = tx.moments(KEY, target, progress=True)
    for one, other in zip(whole, in_parts, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7)
    assert "21.0/21.0" in capsys.readouterr().err


def test_a_concrete_target_inside_jit_shows_no_bar(capsys):
    target = tx.TruncatedNormal(np.zeros(2), np.eye(2), lower=0.0)
    assert jax.jit(lambda: tx.log_mass(KEY, target, progress=True)).trace().out_info[0].shape == ()
    assert not capsys.readouterr().err


def waits_for_coordinates(jaxpr, d, inside=False):
    """The conditionals and while loops inside a scan of length d."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if inside and name in ("cond", "while"):
            yield name
        deeper = inside or (name == "scan" and equation.params["length"] == d)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from waits_for_coordinates(inner, d, deeper)


@pytest.mark.parametrize("estimate", [tx.log_mass, tx.moments])
def test_an_accelerator_never_waits_between_coordinates(estimate):
    target = tx.TruncatedNormal(np.zeros(5), np.eye(5), lower=0.0)

    def waits(machine, transform):
        @jax.jit
        def total(target):
            with hardware.using(machine):  # It ends before the derivative is traced.
                return estimate(KEY, target)[0].sum()

        return list(waits_for_coordinates(jax.make_jaxpr(transform(total))(target).jaxpr, 5))

    assert not waits(hardware.ACCELERATOR, jax.value_and_grad)
    assert waits(dataclasses.replace(hardware.ACCELERATOR, is_host=True), lambda total: total)
