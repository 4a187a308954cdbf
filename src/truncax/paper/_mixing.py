"""The paper's theorem: after n sweeps, any start is within P(τ > n) of the target.

Here τ is the time at which Gibbs chains from all starts have met. Any coupling of them will do, so
this uses the sweeps of the main sampler, which meet far sooner than the paper's own.
"""

import math
from numbers import Real
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from truncax._methods.cftp.window import coupling_sweep, interval_sweep, whole_box
from truncax._methods.options import check_budget
from truncax._numerics.control import fori_loop, when, while_loop
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._runtime.compile import program
from truncax._runtime.status import SamplingError
from truncax._targets import diagnosis
from truncax._targets.field import Box
from truncax._targets.gaussian import GaussianField
from truncax._targets.standard import Arguments
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.checks import checked_key
from truncax.paper import _targets
from truncax.paper._targets import Lanes

_MOST_RUNS = 2**24


def mixing_sweeps(
    key: Array,
    target: TruncatedNormal,
    distance: float = 0.01,
    *,
    confidence: float = 0.95,
    max_sweeps: int = 10_000,
) -> Array:
    """A number of Gibbs sweeps that brings every start within `distance` in total variation.

    It is an upper confidence limit for a quantile of the coupling time, from about
    4·log(1 / (1 − confidence)) / distance runs. The sweeps are those of `stationary_chain`.

    Args:
        key: A JAX random key.
        target: The problem, or a batch of them, on a bounded box. On an unbounded one no number of
            sweeps serves every start.
        distance: The total variation, between 0 and 1. It must be static under `jit`.
        confidence: The least chance, over the key, that the number is large enough. Also static.
        max_sweeps: The most sweeps of one run.

    Returns:
        Whole numbers of shape `target.batch_shape`. They have the target's floating dtype, so that
        a failure under a transformation can be NaN.

    Raises:
        ValueError: If the target is invalid or its box is unbounded.
        SamplingError: If too many runs need more than `max_sweeps`.
    """
    arguments = _targets.bounded_arguments(target)
    check_budget("max_sweeps", max_sweeps)
    runs, spared = tolerance_limit(distance, confidence)
    settings = _Settings(float(distance) / 4, int(max_sweeps), spared)
    sweeps, status = _mixing_sweeps(checked_key(key), arguments, settings, runs)
    _targets.raise_for_input(status, arguments)
    if diagnosis.is_concrete(sweeps) and np.isnan(sweeps).any():
        raise SamplingError(
            f"The chains did not meet within max_sweeps={max_sweeps}, so there is no bound. Raise"
            " max_sweeps. On a wide box with strong couplings of both signs they may never meet;"
            " stationary_chain needs no bound, as it starts from an exact draw."
        )
    return sweeps


def tolerance_limit(distance: float, confidence: float) -> tuple[int, int]:
    """How many runs to make, and how many of the longest to pass over.

    If more than `distance` of all runs outlast n sweeps, the chance that so few of these runs do is
    at most 1 − confidence.
    """
    for name, value in (("distance", distance), ("confidence", confidence)):
        if not isinstance(value, Real):
            raise TypeError(f"{name} must be a Python number, not {value!r}.")
        if not 0 < value < 1:
            raise ValueError(f"{name} must be strictly between 0 and 1, not {value}.")
    fewest = math.log1p(-confidence) / math.log1p(-distance)
    if 4 * fewest > _MOST_RUNS:
        raise ValueError(
            f"distance={distance} needs {4 * fewest:.1e} runs, and the limit is 2**24. Ask for a"
            " larger distance ε: k times its sweeps are within (2ε)ᵏ."
        )
    runs = 4 * math.ceil(fewest)
    at_most = scipy.special.bdtr(np.arange(min(runs, 1000)), runs, distance)
    return runs, int(np.count_nonzero(at_most <= 1 - confidence)) - 1


class _Settings(NamedTuple):
    risk: Array | float  # of failing, at which φ is worth a try
    max_sweeps: Array | int
    spared: Array | int


def _coupling_times(field: GaussianField, keys: Keys, settings: _Settings) -> Array:
    """Sweeps until all chains are one, or infinity.

    The choice between the two kinds of sweep depends on the past alone, so that each chain remains
    an ordinary Gibbs sampler.
    """

    def sweep(state: tuple[Array, Box, Array]) -> tuple[Array, Box, Array]:
        index, box, times = state
        ready = jnp.isinf(times) & (_risk(field, box) <= settings.risk)
        coupled, met = when(
            ready.any(),
            lambda: coupling_sweep(field, keys.fold_in(1, index), box)[::2],
            (box, ready),
        )
        box = _lanes.select(ready, coupled, interval_sweep(field, keys.fold_in(0), index, box))
        return index + 1, box, jnp.where(ready & met, (index + 1).astype(times.dtype), times)

    box = whole_box(field, len(keys.high))
    start = jnp.int32(0), box, jnp.full_like(box.centre[0], jnp.inf)
    return while_loop(
        lambda state: (state[0] < settings.max_sweeps) & jnp.isinf(state[2]).any(), sweep, start
    )[2]


def _risk(field: GaussianField, box: Box) -> Array:
    """Roughly, the chance that φ fails: means δ apart, with deviation σ, leave a gap of 0.4δσ."""

    def add_block(block: Array, total: Array) -> Array:
        law = field.conditional(block)
        low, high = law.parameter_range(box)
        deviation = jnp.minimum((law.upper - law.lower) / math.sqrt(12), 1)
        return total + 0.4 * ((high - low) * deviation).sum(0)

    return fori_loop(field.blocks, add_block, jnp.zeros_like(box.centre[0]))


def _run(lanes: Lanes, settings: _Settings) -> Array:
    times = jnp.full(len(lanes.problem_of), jnp.inf, lanes.problems.linear.dtype)
    if not len(times):
        return times

    def one_tile(index: Array, times: Array) -> Array:
        field, keys = lanes.problems.field(lanes.problem_of[index]), _lanes.rows(lanes.keys, index)
        return _lanes.put(times, index, _coupling_times(field, keys, settings))

    return _lanes.for_selected(lanes.valid, lanes.problems.tile_size, one_tile, times)


@program(static=("runs",), copies="runs")
def _mixing_sweeps(
    key: Array, arguments: Arguments, settings: _Settings, runs: int
) -> tuple[Array, Array]:
    standard, _ = _targets.standardise_whole_box(arguments)
    times = _targets.for_each_draw(_run, key, (runs,), standard, arguments.structure, settings)
    limit = jnp.sort(times, 0)[runs - 1 - settings.spared]
    return jnp.where(jnp.isinf(limit), jnp.nan, limit), standard.status
