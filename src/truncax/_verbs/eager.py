"""A concrete request, in parts, on every CPU core.

A part is a block of problems and a range of their draws. Its programs have room for a fixed number
of draws, so that the number which a call asks for is no part of any of them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from truncax._methods import choice, engine
from truncax._methods.choice import Forecast, Strategy
from truncax._methods.protocol import Demand, Draws
from truncax._numerics.random import Keys
from truncax._runtime import hardware
from truncax._runtime.compile import eager_hardware, program
from truncax._runtime.status import Status
from truncax._runtime.threads import in_threads
from truncax._runtime.whole import Whole
from truncax._targets.batch import Problems
from truncax._targets.standard import Frame
from truncax._verbs.prepare import standard_problems
from truncax._verbs.request import Index, Info, Request, draw_keys, index_of, result

_SMALLEST_SHARE = 2**13  # numbers that are worth a thread


class _Block(NamedTuple):
    problems: Problems
    forecast: Forecast | None
    way_back: tuple[Frame, Array, Array]  # with the bounds


def sample(
    request: Request, first: int, shape: tuple[int, ...], with_counts: bool
) -> tuple[Array, Info]:
    """Draws from the index `first` on. Without counts, the `Info` has only its status."""
    key, arguments, ready, settings, _ = request
    draws, strategy = math.prod(shape), settings.strategy

    with hardware.using(eager_hardware(request)), jax.transfer_guard("allow"):
        problems, frame = (ready.problems, ready.frame) if ready else standard_problems(arguments)
        demand = settings.demand or Demand(draws, problems.size)
        size, room = _sizes(problems, draws)
        forecast = ready.forecast if ready else None
        if size == problems.size:
            forecast = choice.foresee(strategy, problems, demand, forecast)
        everything = _Block(problems, forecast, (frame, arguments.lower, arguments.upper))
        whole = Whole((draws, problems.size), problems.linear)

        def run(task: tuple[range, list[range]]) -> None:
            own, ranges = task
            start = own.stop - size  # The last block is moved back to fit.
            block = everything if size == problems.size else _block(everything, start, size)
            for rows in ranges:
                where = index_of(first + rows.start), np.uint32(start), np.int32(len(rows))
                keys, blank = _start(key, block.problems, *where, room)
                part, plans = engine.run(
                    keys, block.problems, strategy, demand, block.forecast, blank
                )
                block = block._replace(forecast=plans)
                whole.put(rows, own, _finish(block, part, strategy, with_counts))

        in_threads(run, list(_tasks(draws, problems, size, room)))
        _spread_broken_bounds(whole)
        return whole.reshaped(shape + request.batch_shape)


def _sizes(problems: Problems, draws: int) -> tuple[int, int]:
    """The problems in a block, and the draws of each for which a part has room."""
    machine, d = hardware.current(), problems.dimension
    lanes = max(1, machine.part_numbers // max(d, 16))
    # A block repeats the set-up of a matrix that it shares with others.
    largest = max(lanes, 128 * d if problems.structure.kind == "dense" else 128)
    threads = max(1, min(machine.threads(), problems.size * d // _SMALLEST_SHARE, problems.size))
    size = math.ceil(problems.size / (threads * math.ceil(problems.size / (threads * largest))))
    room = max(1, lanes // size)
    if not machine.is_host:  # Its tiles are as wide as the part, so a small call gets a small one.
        room = min(room, 16 ** math.ceil(math.log(draws, 16)))
    return size, room


def _tasks(
    draws: int, problems: Problems, size: int, room: int
) -> Iterator[tuple[range, list[range]]]:
    """Problems, and ranges of their draws. A task sets its problems up if they are not yet."""
    if size < problems.size:
        for own in _ranges(problems.size, size):
            yield own, _ranges(draws, room)
        return
    shares = draws * size * problems.dimension // _SMALLEST_SHARE
    threads = max(1, min(hardware.current().threads(), shares))
    parts = threads * math.ceil(draws / (threads * room))
    for rows in _ranges(draws, math.ceil(draws / parts)):
        yield range(size), [rows]


def _ranges(total: int, size: int) -> list[range]:
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def _spread_broken_bounds(whole: Whole) -> None:
    """A bound that broke in one part of the call discredits the problem's other parts too."""
    x, info = whole.arrays()
    if info.status.any() and (broken := (info.status == Status.SADDLE_NOT_FOUND).any(0)).any():
        status = jnp.where(broken[None], np.int32(Status.SADDLE_NOT_FOUND), info.status)
        x = jnp.where(broken[None, :, None], jnp.nan, x)
        whole.replace((x, info._replace(ok=status == 0, status=status)))


def _block(everything: _Block, start: int, size: int) -> _Block:
    """What all blocks share is left out of the program, which would copy it."""
    problems, forecast, way_back = everything
    own_matrices = len(problems.couplings) == problems.size

    def of_matrices(tree: Any) -> Any:
        return tree if own_matrices else None

    plans = [plan and plan._replace(shared=of_matrices(plan.shared)) for plan in forecast or ()]
    matrices, (*rows, plans), way_back = _cut(
        of_matrices(problems.couplings), (*problems[2:], plans), way_back, np.int32(start), size
    )
    if not own_matrices:
        matrices = problems.couplings
        pairs = zip(plans, forecast or (), strict=True)
        plans = [own and given and own._replace(shared=given.shared) for own, given in pairs]
    return _Block(Problems(matrices, problems.structure, *rows), tuple(plans) or None, way_back)


@program(static=("size",), hot=False)
def _cut(
    matrices: Any, rows: Any, way_back: Any, start: ArrayLike, size: int
) -> tuple[Any, Any, Any]:
    trees = matrices, rows, _flat(way_back)
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), trees)


@program(static=("room",), copies="room", hot=False)
def _start(
    key: Array, problems: Problems, first: Index, start: ArrayLike, count: ArrayLike, room: int
) -> tuple[Keys, Draws]:
    keys = draw_keys(key, first, room, jnp.arange(problems.size, dtype=jnp.uint32) + start)
    wanted = jnp.arange(room * problems.size, dtype=jnp.int32) < count * problems.size
    return Keys(*(word.ravel() for word in keys)), Draws.blank(wanted, problems)


@program(static=("with_counts",), hot=False)
def _finish(
    block: _Block, draws: Draws, strategy: Strategy, with_counts: bool
) -> tuple[Array, Any]:
    problems, forecast, way_back = block
    assert forecast is not None
    outcome = engine.outcome(problems, strategy, forecast, draws)
    grid = jax.tree.map(lambda leaf: leaf.reshape(-1, problems.size, *leaf.shape[1:]), outcome)
    x, info = result(grid, *_flat(way_back))
    return x, info if with_counts else Info(None, info.status, None, None)  # type: ignore[arg-type]


def _flat(vectors: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), vectors)
