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
from truncax._runtime import hardware

MILLION = 10**6


class Program(NamedTuple):
    function: Callable[[jax.Array, Any], Any]  # of a key and a target
    target: Callable[[], Any]
    most_kernels: int
    # If it has loops over tiles, which may wait: what tells those over coordinates from them.
    dimension: int | None = None

    def may_be_over_coordinates(self, turns: int | None) -> bool:
        """Or over colours. Such a loop has a known number of turns."""
        if turns is None or self.dimension is None:
            return turns is not None
        return turns in (self.dimension - 1, self.dimension)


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


def _log_mass(key: jax.Array, target: Any) -> Any:
    """A traced integral is shaped for the default device, which here is no GPU."""
    with hardware.using(hardware.ACCELERATOR):
        return tx.log_mass(key, target)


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
    "dense, default": Program(_draws(MILLION), _dense, 670),
    "dense, interval": Program(_draws(MILLION, tx.CFTP("interval")), _dense, 230),
    "dense, ball": Program(_draws(MILLION, tx.CFTP("ball")), _dense, 260),
    "dense, tilting": Program(_draws(MILLION, tx.Tilting()), _dense, 220),
    "dense, gradient": Program(_gradient(MILLION), _dense, 750),
    "dense, log_mass": Program(_log_mass, _dense, 170),
    "batched, default": Program(_draws(1), _batched, 240),
    "batched, interval": Program(_draws(1, tx.CFTP("interval")), _batched, 240),
    "batched, ball": Program(_draws(1, tx.CFTP("ball")), _batched, 270),
    "batched, tilting": Program(_draws(1, tx.Tilting()), _batched, 250),
    "batched, gradient": Program(_gradient(1), _batched, 310),
    "batched, log_mass": Program(_log_mass, _batched, 280, dimension=4),
    "sparse, default": Program(_draws(500), _sparse, 520),
    "sparse, interval": Program(_draws(500, tx.CFTP("interval")), _sparse, 270),
    "sparse, ball": Program(_draws(500, tx.CFTP("ball")), _sparse, 300),
    "sparse, tilting": Program(_draws(MILLION, tx.Tilting()), _small_sparse, 240),
    "sparse, gradient": Program(_gradient(500), _sparse, 590),
    "sparse, log_mass": Program(_log_mass, _small_sparse, 160),
    "regression, factor": Program(_draws(10_000, tx.CFTP("factor")), _regression, 330),
    "regression, envelope": Program(_draws(10_000, tx.Envelope()), _regression, 220),
    "regression, gradient": Program(_gradient(10_000), _regression, 640, dimension=20),
    "regression, log_mass": Program(_log_mass, _regression, 160, dimension=20),
    "polytope, default": Program(_draws(MILLION), _polytope, 350),
    "Student-t, gradient": Program(_gradient(MILLION), _student, 370, dimension=20),
}
