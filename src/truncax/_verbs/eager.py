"""A concrete request, in parts, on every CPU core.

A part is a block of problems and a range of their draws. Its programs have room for a fixed number
of draws, so that the number which a call asks for is no part of any of them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods import choice, engine
from truncax._methods.protocol import Demand
from truncax._runtime import hardware
from truncax._runtime.compile import eager_hardware
from truncax._runtime.progress import warn_if_long
from truncax._runtime.status import SamplingError, Status, is_bad_input
from truncax._runtime.threads import in_threads
from truncax._runtime.whole import Whole
from truncax._targets import diagnosis
from truncax._verbs import blocks, parts
from truncax._verbs.blocks import Block, Part
from truncax._verbs.outlook import Outlook
from truncax._verbs.prepare import started
from truncax._verbs.request import Info, Request, index_of

Advance = Callable[[int], Any]  # is told how many more draws are done

_SLOW_TO_SET_UP = 512  # dimensions


def sample(
    request: Request, first: int, shape: tuple[int, ...], with_counts: bool, advance: Advance | None
) -> tuple[Array, Info]:
    """Draws from the index `first` on. A long call warns, unless it has a bar to `advance`.

    Without counts, the `Info` has only its status, and a problem that no method starts raises.
    """
    with hardware.using(eager_hardware(request)), jax.transfer_guard("allow"):
        call = _Call(request, first, math.prod(shape), with_counts, advance)
        call.run()
        status = _spread_broken_bounds(call.whole)
        if not with_counts and status.any():
            call.raise_if_refused(np.asarray(status))
        return call.whole.reshaped(shape + request.batch_shape)


class _Call:
    def __init__(
        self, request: Request, first: int, draws: int, with_counts: bool, advance: Advance | None
    ) -> None:
        self.request, self.first, self.draws = request, first, draws
        self.with_counts, self.advance, self.stopped = with_counts, advance, False
        _, arguments, ready, settings, _, target = request
        self.demand = settings.demand or Demand(draws, math.prod(request.batch_shape))
        problems, frame, forecast, self.strategy = (
            (ready.problems, ready.frame, ready.forecast, ready.strategy)
            if ready
            else started(target, arguments, settings.strategy, self.demand)
        )
        self.everything = Block(problems, forecast, (frame, arguments.lower, arguments.upper))
        self.size, self.room = parts.sizes(problems, draws)
        self.ranges = parts.ranges(problems.size, self.size)
        self.whole = Whole((draws, problems.size), problems.linear)

    def run(self) -> None:
        """Threads share out the blocks or, if there is only one, its draws."""
        if len(self.ranges) > 1:
            try:
                in_threads(self._run_block, self.ranges)
            finally:
                self.stopped = True
            return
        (own,), problems = self.ranges, self.everything.problems
        (self.everything,) = in_threads(self._set_up, [own], problems.dimension >= _SLOW_TO_SET_UP)
        pace = self._pace(self.everything, own)

        def run_part(rows: range) -> None:
            self._run_part(self.everything, own, rows)

        shares = parts.shared_out(problems, self.draws, self.room, pace)
        in_threads(run_part, shares, long=pace * self.draws > 1)

    def raise_if_refused(self, status: np.ndarray) -> None:
        if is_bad_input(status).any():
            return
        problem = int(status.any(0).argmax())
        own = self.ranges[problem // self.size]
        refusal = self._outlook(self._set_up(own)).refusal(problem - (own.stop - self.size))
        if refusal is not None:
            place = np.unravel_index(problem, self.request.batch_shape)
            subject = f"Problem {list(map(int, place))} of the batch" if place else "This"
            summary = diagnosis.failures_in_words(status, status[:, problem].max())
            raise SamplingError(f"{summary} {subject} is {refusal}")

    def _set_up(self, own: range) -> Block:
        block = self.everything
        if len(self.ranges) > 1:  # The last block is moved back to fit.
            block = blocks.cut_from(block, own.stop - self.size, self.size)
        forecast = choice.foresee(self.strategy, block.problems, self.demand, block.forecast)
        opening = engine.Opening.of(block.problems, self.strategy, self.demand, forecast)
        return block._replace(forecast=forecast, opening=opening)

    def _outlook(self, block: Block) -> Outlook:
        return Outlook(self.strategy, block.problems, block.forecast or (), self.draws)

    def _pace(self, block: Block, own: range) -> float:
        """Seconds for a draw of each of its problems. The first block speaks for the call."""
        outlook, count = self._outlook(block), self.everything.problems.size
        nanoseconds = outlook.costs().sum()
        if own.start == 0 and self.advance is None:
            seconds = outlook.seconds(nanoseconds * count / self.size)
            warn_if_long(seconds, f"Making {self.draws * count:,} draws")
        return nanoseconds / 1e9

    def _run_block(self, own: range) -> None:
        block = self._set_up(own)
        for rows in parts.in_turn(block.problems, self.draws, self.room, self._pace(block, own)):
            if not self.stopped:
                self._run_part(block, own, rows)

    def _run_part(self, block: Block, own: range, rows: range) -> None:
        """Every part starts from the block's forecast, which no draw has had a hand in."""
        first, start = index_of(self.first + rows.start), np.uint32(own.stop - self.size)
        part = Part(self.request.key, first, start, np.int32(len(rows)))
        (problems, forecast, way_back, opening), strategy = block, self.strategy
        if opening is not None:
            (x, info), final = blocks.opened(part, problems, way_back, opening, self.room)
        if opening is None or not final:  # The engine's first round gives the same draws again.
            keys, blank = blocks.start(part, problems, self.room)
            draws, forecast = engine.run(keys, problems, strategy, self.demand, forecast, blank)
            x, info = blocks.finish(problems, forecast, way_back, draws, strategy)
        kept = info if self.with_counts else Info(None, info.status, None, None)  # type: ignore[arg-type]
        self.whole.put(rows, own, (x, kept))
        if self.advance is not None:
            jax.block_until_ready(x)
            self.advance(len(rows) * len(own))


def _spread_broken_bounds(whole: Whole) -> Any:
    """A bound that broke in one part discredits the problem's other parts. Returns the status."""
    x, info = whole.arrays()
    if info.status.any() and (broken := (info.status == Status.SADDLE_NOT_FOUND).any(0)).any():
        status = jnp.where(broken[None], np.int32(Status.SADDLE_NOT_FOUND), info.status)
        x = jnp.where(broken[None, :, None], jnp.nan, x)
        whole.replace((x, info._replace(ok=status == 0, status=status)))
    return whole.arrays()[1].status
