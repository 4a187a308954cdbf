"""The calls that a user makes, by the public interface alone, so that any release can be timed."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.sparse

import truncax as tx
from benchmarks import workloads
from benchmarks.workloads import Problem

COORDINATES = 1_000_000
Call = Callable[..., jax.Array]  # of a seed, which is 0 by default


def target_of(problem: Problem) -> tx.TruncatedNormal:
    mean, precision, lower, upper = problem
    return tx.TruncatedNormal(mean, precision=precision, lower=lower, upper=upper)


def draw(problem: Problem, shape: int | tuple[int, ...] = (), method: object = None) -> jax.Array:
    """An eager call, which includes building the target."""
    return tx.sample(jax.random.key(0), target_of(problem), shape, method=method)


def draws_of(name: str, problem: Problem, way: str = "eager") -> int:
    """A million coordinates in all; fewer for a gradient, or if a draw is a billion operations."""
    if name in workloads.BATCHED:
        return 1
    divisor = (4 if name == "wishart-1000" else 1) * (20 if way == "gradient" else 1)
    return max(1, round(COORDINATES / problem.mean.size / divisor))


def lanes_of(problem: Problem, draws: int) -> int:
    return draws * math.prod(problem.mean.shape[:-1])


def eager(problem: Problem, draws: int) -> Call:
    return functools.partial(draw, problem, draws)


def float32(problem: Problem, draws: int) -> Call:
    return eager(Problem(*(array.astype("float32") for array in problem)), draws)


def interval(problem: Problem, draws: int) -> Call:
    return functools.partial(draw, problem, draws, tx.CFTP("interval"))


def jit(problem: Problem, draws: int) -> Call:
    """With every array of the target traced."""
    return _jitted(functools.partial(tx.sample, shape=draws), target_of(problem))


def prepared(problem: Problem, draws: int) -> Call:
    return _jitted(functools.partial(tx.sample, shape=draws), tx.prepare(target_of(problem), draws))


def gradient(problem: Problem, draws: int) -> Call:
    """Of a mean of squares in the whole target, as one vector for each of its mean and matrix."""

    def by_target(key: jax.Array, target: tx.TruncatedNormal) -> tuple[jax.Array, jax.Array]:
        slopes = jax.grad(lambda target: jnp.mean(tx.sample(key, target, draws) ** 2))(target)
        sparse = scipy.sparse.issparse(problem.precision)
        return slopes.mean, slopes.precision.values if sparse else slopes.precision

    return _jitted(by_target, target_of(problem))


def _jitted(function: Callable, target: object) -> Call:
    compiled = jax.jit(function)
    return lambda seed=0: compiled(jax.random.key(seed), target)


WAYS = {way.__name__: way for way in (eager, float32, interval, jit, prepared, gradient)}
