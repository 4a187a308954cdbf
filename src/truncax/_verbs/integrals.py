"""An estimate for a whole batch: one program under a transformation, else parts on every core."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from truncax._estimates import batch, cost, divisors, watch
from truncax._estimates.lattice import Rule
from truncax._estimates.student import StudentArguments
from truncax._numerics.random import Keys
from truncax._runtime import hardware
from truncax._runtime.compile import at_top_level, eager_hardware, program
from truncax._runtime.progress import progress_bar, warn_if_long
from truncax._runtime.threads import in_threads
from truncax._runtime.whole import Whole
from truncax._targets.standard import Arguments

Result = TypeVar("Result")
Estimate = Callable[[Keys, Arguments, Rule], Result]

_TILES_A_PART = 64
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
        seconds = _seconds(arguments, rule)
        is_watched = seconds > (_WATCHED_ALONE if count == 1 else _WATCHED_IN_A_BATCH)
        size = 1 if is_watched else _part_size(count, arguments, rule)
        if not progress:
            at_once = 1 if is_watched or size >= count else machine.threads()
            warn_if_long(seconds * count / at_once, "This estimate")

        def one_part(run: Callable[[Rule], Result], problems: int) -> Result:
            if is_watched:
                return _watched(run, rule, bar, _integrals(arguments))
            return _counted(run(rule), bar, problems)

        if size >= count:
            return one_part(functools.partial(_whole, estimate, key, arguments), count)
        whole = Whole((1, count), arguments.mean)

        def fill(first: int) -> None:
            own = range(first, min(first + size, count))
            # The last part is moved back to fit.
            cut = _cut(key, arguments, np.int32(own.stop - size), size)
            whole.put(range(1), own, one_part(functools.partial(_part, estimate, *cut), len(own)))

        if is_watched:
            for first in range(count):
                fill(first)
        else:
            in_threads(fill, range(0, count, size))
        return whole.reshaped(arguments.mean.shape[:-1])


def at_points(
    estimate: Callable[[Keys, Arguments, Array, Rule], Result],
    key: Array | None,
    arguments: Arguments,
    x: Array,
    rule: Rule,
) -> Result:
    if not at_top_level((key, arguments, x)):
        return _traced(_at_points, estimate, key, arguments, x, rule)
    run = functools.partial(_at_points, estimate, key, arguments, x)
    with hardware.using(eager_hardware((key, arguments, x))):
        is_long = _seconds(arguments, rule) > _WATCHED_ALONE
        return _watched(run, rule, None, 1) if is_long else run(rule)


def _integrals(arguments: Arguments) -> int:
    """About how many of the normal's a problem takes."""
    return divisors.USUAL_NODES if isinstance(arguments, StudentArguments) else 1


def _seconds(arguments: Arguments, rule: Rule) -> float:
    return _integrals(arguments) * cost.seconds(arguments.mean.shape[-1], rule)


def _part_size(count: int, arguments: Arguments, rule: Rule) -> int:
    """Work for a fraction of a second, in as many equal parts as keep every thread busy."""
    machine, d = hardware.current(), arguments.mean.shape[-1]
    numbers = _integrals(arguments) * d * (d + rule.num_points)
    most = max(1, _TILES_A_PART * machine.tile_numbers // numbers)
    if count <= most:
        return count
    threads = machine.threads()
    return math.ceil(count / (threads * math.ceil(count / (threads * most))))


def _watched(run: Callable[[Rule], Result], rule: Rule, bar: Any, integrals: int) -> Result:
    """For one problem, whose share of the bar fills as its integrals advance."""
    finished, start = 0, 0 if bar is None else round(bar.n)

    def listen(share: float) -> None:
        nonlocal finished
        if bar is not None:
            bar.update(max(0, start + min((finished + share) / integrals, 0.99) - bar.n))
        finished += share == 1

    result = watch.watched(lambda: run(rule._replace(watched=True)), listen)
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
def _at_points(estimate: Any, key: Array | None, arguments: Arguments, x: Array, rule: Rule) -> Any:
    keys = batch.keys_for(key, batch.numbers(arguments.mean.shape[:-1]))
    return estimate(keys, arguments, x, rule)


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
