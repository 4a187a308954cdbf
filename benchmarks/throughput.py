"""What a user meets on one workload: each way of calling, and each peer, all taking turns."""

import contextlib
import functools
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks import calls, workloads
from benchmarks.peers import Peer
from benchmarks.worker import ROOT, started

WAYS = ("eager", "float32", "jit", "prepared", "gradient")
REVISION = "revision"  # the label of another revision's eager call
_TURNS, _SECONDS = 7, 1.5  # No one takes another turn once theirs have taken so long.


def run(name: str, ways: list[str], peers: list[Peer], revision: Path | None) -> dict:
    """The eager call always runs, and first, so that it starts cold."""
    problem, ways = workloads.ALL[name](), list(dict.fromkeys(["eager", *ways]))

    def rate(ask: Callable, way: str) -> float:
        return calls.lanes_of(problem, calls.draws_of(name, problem, way)) / ask("again", way)

    with contextlib.ExitStack() as stack:
        ours = stack.enter_context(started(ROOT / "src", cache=False))
        first = {way: ours("first", way, name) for way in ways}
        players = {way: functools.partial(rate, ours, way) for way in ways}
        if revision:
            theirs = stack.enter_context(started(revision, cache=True))
            first[REVISION] = theirs("first", "eager", name)
            players[REVISION] = functools.partial(rate, theirs, "eager")
        draws = calls.draws_of(name, problem)
        players |= {peer.name: functools.partial(peer.rate, problem, draws) for peer in peers}
        return {
            "dimension": problem.mean.shape[-1],
            "draws": calls.lanes_of(problem, draws),
            "rates": _best_in_turns(players),
            "first": first,
            "megabytes": ours("megabytes", "eager"),
        }


def _best_in_turns(players: dict[str, Callable[[], float | None]]) -> dict[str, float | None]:
    best, spent = dict.fromkeys(players), dict.fromkeys(players, 0.0)
    for _ in range(_TURNS):
        for label in [label for label in players if spent[label] < _SECONDS]:
            start = time.perf_counter()
            try:
                best[label] = max(best[label] or 0, players[label]() or 0) or None
            except subprocess.SubprocessError as error:
                print(f"{label} failed: {type(error).__name__}", file=sys.stderr)
            spent[label] += time.perf_counter() - start
    return best
