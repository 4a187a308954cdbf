"""An estimate for a whole batch: one program under a transformation, else parts on every core."""

import contextlib
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from truncax._estimates import batch, complement, cost, density, divisors, regression, watch
from truncax._estimates.box import box_of
from truncax._estimates.lattice import Rule
from truncax._estimates.student import StudentArguments
from truncax._matrices.factor import Factor
from truncax._numerics.random import Keys
from truncax._runtime import hardware
from truncax._runtime.compile import at_top_level, eager_hardware, program
from truncax._runtime.progress import LONG_WAIT, progress_bar, warn_if_long
from truncax._runtime.threads import in_threads
from truncax._runtime.whole import Whole
from truncax._targets.standard import Arguments

Result = TypeVar("Result")
Estimate = Callable[[Keys, Arguments, Rule], Result]

_TILES_A_PART = 64
_SURVEYED = 32  # problems of a batch
# The seconds a problem from which each is watched: alone, and in a batch that could use threads.
_WATCHED_ALONE, _WATCHED_IN_A_BATCH = 1.0, 4.0


def of_each(
    estimate: Estimate[Result], key: Array | None, arguments: Arguments, rule: Rule, progress: bool
) -> Result:
    """For an estimate whose every result begins with the batch axes."""
    if not at_top_level((key, arguments)):
        return _traced(_whole, estimate, key, arguments, rule)
    count, machine = math.prod(arguments.mean.shape[:-1]), eager_hardware((key, arguments))
    shown = progress_bar(count, "problems") if progress else contextlib.nullcontext()

    with shown as bar, hardware.using(machine), jax.transfer_guard("allow"):
        integrals = _integrals(estimate, arguments, rule)
        seconds = integrals * _seconds(estimate, arguments, rule)
        is_watched = seconds > (_WATCHED_ALONE if count == 1 else _WATCHED_IN_A_BATCH) and count > 0
        size = 1 if is_watched else _part_size(count, integrals, arguments, rule)
        if not progress:
            at_once = 1 if is_watched or size >= count else machine.threads()
            warn_if_long(seconds * count / at_once, "This estimate")

        def one_part(run: Callable[[], Result], problems: int) -> Result:
            return _watched(run, bar, integrals) if is_watched else _counted(run(), bar, problems)

        if size >= count:
            return one_part(functools.partial(_whole, estimate, key, arguments, rule), count)
        whole = Whole((1, count), arguments.mean)

        def fill(first: int) -> None:
            own = range(first, min(first + size, count))
            # The last part is moved back to fit.
            cut = _cut(key, arguments, np.int32(own.stop - size), size)
            whole.put(range(1), own, one_part(lambda: _part(estimate, *cut, rule), len(own)))

        if is_watched:
            for first in range(count):
                fill(first)
        else:
            in_threads(fill, range(0, count, size))
        return whole.reshaped(arguments.mean.shape[:-1])


def log_prob(
    estimates: ModuleType,
    key: Array | None,
    arguments: Arguments,
    x: Array,
    rule: Rule,
    progress: bool,
) -> tuple[Array, density.Checks]:
    """In one program, unless the normalisers take long enough to be run as any other estimate."""
    if not at_top_level((key, arguments, x)):
        return _traced(_at_points, estimates.log_prob, key, arguments, x, rule, None)
    with hardware.using(eager_hardware((key, arguments, x))):
        work = estimates.normaliser, arguments, rule
        seconds = math.prod(arguments.mean.shape[:-1]) * _integrals(*work) * _seconds(*work)
    apart = progress or seconds > _WATCHED_ALONE
    known = of_each(estimates.normaliser, key, arguments, rule, progress) if apart else None
    return _at_points(estimates.log_prob, key, arguments, x, rule, known)


def _integrals(estimate: Estimate, arguments: Arguments, rule: Rule) -> float:
    """About how many a problem takes. Masses near 1 are looked for if they could mean a wait."""
    if isinstance(arguments, StudentArguments):
        return divisors.USUAL_NODES
    count, d = math.prod(arguments.mean.shape[:-1]), arguments.mean.shape[-1]
    in_pieces = estimate is density.log_mass and 2 < d <= complement.LARGEST_DIMENSION
    if not in_pieces or 2 * d * count * _seconds(estimate, arguments, rule) < LONG_WAIT:
        return 1
    index = np.linspace(0, count - 1, _SURVEYED, dtype=np.int32)
    return max(1, float(np.asarray(_pieces(arguments, index)).mean()))


def _seconds(estimate: Estimate, arguments: Arguments, rule: Rule) -> float:
    rows, d = arguments.lower.shape[-1], arguments.mean.shape[-1]
    if isinstance(arguments.structure, Factor):
        return cost.seconds_of_regression(rows, d, rule, estimate is regression.moments_of_rows)
    return cost.seconds(d, rule)


def _part_size(count: int, integrals: float, arguments: Arguments, rule: Rule) -> int:
    """Work for a fraction of a second, in as many equal parts as keep every thread busy."""
    machine, rows, d = hardware.current(), arguments.lower.shape[-1], arguments.mean.shape[-1]
    numbers = round(integrals) * rows * (d + rule.num_points)
    most = max(1, _TILES_A_PART * machine.tile_numbers // numbers)
    if count <= most:
        return count
    threads = machine.threads()
    return math.ceil(count / (threads * math.ceil(count / (threads * most))))


def _watched(run: Callable[[], Result], bar: Any, integrals: float) -> Result:
    """For one problem, whose share of the bar fills as its integrals advance."""
    finished, start = 0, 0 if bar is None else round(bar.n)

    def listen(share: float) -> None:
        nonlocal finished
        if bar is not None:
            bar.update(max(0, start + min((finished + share) / integrals, 0.99) - bar.n))
        finished += share == 1

    result = watch.watched(run, listen)
    if bar is not None:
        bar.update(start + 1 - bar.n)
    return result


def _counted(result: Result, bar: Any, problems: int) -> Result:
    if bar is not None:
        jax.block_until_ready(result)
        bar.update(problems)
    return result


def _traced(function: Any, *arguments: Any) -> Any:
    """A program may have no compiler options here, even if all its arguments are concrete."""
    with hardware.using(hardware.current()), jax.default_matmul_precision("highest"):
        return _nested(function.__wrapped__)(*arguments)


@functools.cache
def _nested(function: Any) -> Any:
    return jax.jit(function, static_argnames=("estimate", "rule"))


@program(static=("estimate", "rule"), copies="rule")
def _whole(estimate: Any, key: Array | None, arguments: Arguments, rule: Rule) -> Any:
    keys = batch.keys_for(key, batch.numbers(arguments.mean.shape[:-1]))
    return batch.in_chunks(functools.partial(estimate, rule=rule), keys, arguments)


@program(static=("estimate", "rule"), copies="rule")
def _at_points(
    estimate: Any, key: Array | None, arguments: Arguments, x: Array, rule: Rule, known: Any
) -> Any:
    keys = batch.keys_for(key, batch.numbers(arguments.mean.shape[:-1]))
    return estimate(keys, arguments, x, rule, known)


@program(hot=False)
def _pieces(arguments: Arguments, index: ArrayLike) -> Array:
    box, _, _ = box_of(batch.problems_at(jnp.asarray(index), arguments))
    return complement.wanted_pieces(complement.chances_outside(box)).sum(0)


@program(static=("size",), hot=False)
def _cut(
    key: Array | None, arguments: Arguments, start: ArrayLike, size: int
) -> tuple[Keys, Arguments]:
    index = jnp.arange(size, dtype=jnp.int32) + start
    return batch.keys_for(key, index), batch.problems_at(index, arguments)


@program(static=("estimate", "rule"), copies="rule")
def _part(estimate: Any, keys: Keys, arguments: Arguments, rule: Rule) -> Any:
    """As one row of the grid that `Whole` fills."""
    return jax.tree.map(lambda leaf: leaf[None], estimate(keys, arguments, rule))
