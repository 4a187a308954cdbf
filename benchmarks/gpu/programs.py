"""The programs that are compiled for a GPU, each with the most kernels that it may have."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import truncax as tx
from benchmarks import workloads
from benchmarks.calls import target_of

MILLION = 10**6


class Program(NamedTuple):
    function: Callable[[jax.Array, Any], Any]  # of a key and a target
    target: Callable[[], Any]
    most_kernels: int


def _draws(count: int, method: Any = None) -> Callable:
    return functools.partial(tx.sample, shape=count, method=method)


def _gradient(count: int) -> Callable:
    """It returns the draws too, which a gradient has to hold."""

    def with_gradient(key: jax.Array, target: Any) -> Any:
        def loss(target: Any) -> tuple[jax.Array, jax.Array]:
            x = tx.sample(key, target, count)
            return jnp.mean(x**2), x

        return jax.grad(loss, has_aux=True)(target)

    return with_gradient


def _dense() -> Any:
    return target_of(workloads.ALL["exponential-100"]())


def _batched() -> Any:
    return target_of(workloads.probit(workloads.equicorrelated(4, 0.6), MILLION))


def _sparse(side: int = 320) -> Any:
    return target_of(workloads.lattice(side))


def _regression() -> Any:
    generator = np.random.default_rng(0)
    design, positive = generator.normal(size=(5000, 20)), generator.random(5000) < 0.5
    bounds = {"lower": np.where(positive, 0, -np.inf), "upper": np.where(positive, np.inf, 0)}
    return tx.ConstrainedNormal(0, np.eye(20), constraints=design, noise=1.0, **bounds)


def _polytope() -> Any:
    faces = np.random.default_rng(0).normal(size=(40, 10))
    return tx.ConstrainedNormal(0, np.eye(10), constraints=faces, upper=5.0)


def _student() -> Any:
    return tx.TruncatedStudentT(4, 0, workloads.equicorrelated(20, 0.5), lower=0)


_small_sparse = functools.partial(_sparse, 10)  # for the methods that make it dense

PROGRAMS = {
    "dense, default": Program(_draws(MILLION), _dense, 1000),
    "dense, interval": Program(_draws(MILLION, tx.CFTP("interval")), _dense, 1000),
    "dense, ball": Program(_draws(MILLION, tx.CFTP("ball")), _dense, 1000),
    "dense, tilting": Program(_draws(MILLION, tx.Tilting()), _dense, 1000),
    "dense, gradient": Program(_gradient(MILLION), _dense, 1000),
    "dense, log_mass": Program(tx.log_mass, _dense, 1000),
    "batched, default": Program(_draws(1), _batched, 1000),
    "batched, interval": Program(_draws(1, tx.CFTP("interval")), _batched, 1000),
    "batched, ball": Program(_draws(1, tx.CFTP("ball")), _batched, 1000),
    "batched, tilting": Program(_draws(1, tx.Tilting()), _batched, 1000),
    "batched, gradient": Program(_gradient(1), _batched, 1000),
    "batched, log_mass": Program(tx.log_mass, _batched, 1000),
    "sparse, default": Program(_draws(500), _sparse, 1000),
    "sparse, interval": Program(_draws(500, tx.CFTP("interval")), _sparse, 1000),
    "sparse, ball": Program(_draws(500, tx.CFTP("ball")), _sparse, 1000),
    "sparse, tilting": Program(_draws(MILLION, tx.Tilting()), _small_sparse, 1000),
    "sparse, gradient": Program(_gradient(500), _sparse, 1000),
    "sparse, log_mass": Program(tx.log_mass, _small_sparse, 1000),
    "regression, factor": Program(_draws(10_000, tx.CFTP("factor")), _regression, 1000),
    "regression, envelope": Program(_draws(10_000, tx.Envelope()), _regression, 1000),
    "regression, gradient": Program(_gradient(10_000), _regression, 1000),
    "regression, log_mass": Program(tx.log_mass, _regression, 1000),
    "polytope, default": Program(_draws(MILLION), _polytope, 1000),
    "Student-t, gradient": Program(_gradient(MILLION), _student, 1000),
}
