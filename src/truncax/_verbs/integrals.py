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

from truncax._estimates import batch
from truncax._estimates.lattice import Rule
from truncax._numerics.random import Keys
from truncax._runtime import hardware
from truncax._runtime.compile import at_top_level, eager_hardware, program
from truncax._runtime.progress import progress_bar
from truncax._runtime.threads import in_threads
from truncax._runtime.whole import Whole
from truncax._targets.standard import Arguments

Result = TypeVar("Result")
Estimate = Callable[[Keys, Arguments, Rule], Result]

_TILES_A_PART = 64


def of_each(
    estimate: Estimate[Result], key: Array | None, arguments: Arguments, rule: Rule, progress: bool
) -> Result:
    """For an estimate whose every result begins with the batch axes."""
    if not at_top_level((key, arguments)):
        return _traced(_whole, estimate, key, arguments, rule)
    *batch_shape, d = arguments.mean.shape
    count, machine = math.prod(batch_shape), eager_hardware((key, arguments))
    shown = progress_bar(count, "problems") if progress else contextlib.nullcontext()

    with shown as bar, hardware.using(machine), jax.transfer_guard("allow"):
        size = _part_size(count, d, rule)
        if size >= count:
            result = _whole(estimate, key, arguments, rule)
            _count(bar, result, count)
            return result
        whole = Whole((1, count), arguments.mean)

        def run(first: int) -> None:
            own = range(first, min(first + size, count))
            # The last part is moved back to fit.
            part = _part(estimate, *_cut(key, arguments, np.int32(own.stop - size), size), rule)
            whole.put(range(1), own, part)
            _count(bar, part, len(own))

        in_threads(run, range(0, count, size))
        return whole.reshaped(tuple(batch_shape))


def at_points(
    estimate: Callable[[Keys, Arguments, Array, Rule], Result],
    key: Array | None,
    arguments: Arguments,
    x: Array,
    rule: Rule,
) -> Result:
    if at_top_level((key, arguments, x)):
        return _at_points(estimate, key, arguments, x, rule)
    return _traced(_at_points, estimate, key, arguments, x, rule)


def _part_size(count: int, d: int, rule: Rule) -> int:
    """Work for a fraction of a second, in as many equal parts as keep every thread busy."""
    machine = hardware.current()
    most = max(1, _TILES_A_PART * machine.tile_numbers // (d * (d + rule.num_points)))
    if count <= most or d * d > machine.most_numbers:  # One such matrix is enough for the memory.
        return count
    threads = machine.threads()
    return math.ceil(count / (threads * math.ceil(count / (threads * most))))


def _count(bar: Any, result: Any, problems: int) -> None:
    if bar is not None:
        jax.block_until_ready(result)
        bar.update(problems)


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
