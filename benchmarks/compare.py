"""Time this checkout against a git revision. The two take turns, each in a process of its own."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import calls, workloads
from benchmarks.report import number, table
from benchmarks.worker import ROOT, source_of, started

FIRST_CALLS = ("probit-4", "wishart-20", "probit-batch-4", "lattice-32")


def first_calls(sources: list[Path], ways: list[str], names: list[str]) -> Iterator[tuple]:
    for name in names or FIRST_CALLS:
        for way in ways or ("jit", "gradient", "eager"):
            seconds = []
            for source in sources:
                with started(source, cache=False) as ask:
                    seconds += [ask("first", way, name)]
                    seconds += [ask("other_counts")] if way == "eager" else []
            step = len(seconds) // 2
            yield f"{name}, {way}", *seconds[::step]
            if way == "eager":
                yield f"{name}, eager, another count", *seconds[1::step]


def scalar_bounds(sources: list[Path], *_: object) -> Iterator[tuple]:
    def seconds(source: Path, problems: int) -> float:
        with started(source, cache=False) as ask:
            return ask("scalar_bounds", problems)

    for problems in (4096, 10**6):
        yield f"Compiling for {problems:,} problems", *(seconds(s, problems) for s in sources)


def later_calls(sources: list[Path], ways: list[str], names: list[str]) -> Iterator[tuple]:
    with started(sources[0], cache=True) as theirs, started(sources[1], cache=True) as ours:
        for name in names or workloads.ALL:
            for way in ways or ("eager", "jit"):
                # A release may have no `prepare`.
                theirs("first", their_way := "jit" if way == "prepared" else way, name)
                ours("first", way, name)
                turns = []
                while len(turns) < 15 and np.sum(turns) < 3:
                    turns += [(theirs("again", their_way), ours("again", way))]
                yield f"{name}, {way}", *(best := np.min(turns, 0))
                if way == "gradient":
                    yield f"{name}, time × variance", *best * (theirs("variance"), ours("variance"))


PARTS = {part.__name__: part for part in (first_calls, scalar_bounds, later_calls)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--ways", nargs="+", choices=calls.WAYS)
    parser.add_argument("--names", nargs="+", choices=workloads.ALL)
    given = parser.parse_args()
    with source_of(given.revision) as source:
        print(table(["Seconds", given.revision, "This checkout", "Ratio"], []))
        sources = [source, ROOT / "src"]
        for label, theirs, ours in PARTS[given.part](sources, given.ways, given.names):
            print(
                f"| {label} | {number(theirs)} | {number(ours)} | {ours / theirs:.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
