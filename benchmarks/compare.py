"""Time this checkout against a git revision. The two take turns, each in a process of its own."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import truncax as tx
from benchmarks import calls, measure, workloads
from benchmarks.report import number, table

ROOT = Path(__file__).parent.parent
FIRST_CALLS = ("probit-4", "wishart-20", "probit-batch-4", "lattice-32")
_GRADIENT_SHARE, _GRADIENT_KEYS = 20, 20  # A variance needs many small calls.


class Worker:
    """Answers requests, with whichever truncax is first on its path."""

    def __init__(self) -> None:
        jax.config.update("jax_enable_x64", True)
        jax.random.key(0).block_until_ready()

    def first(self, way: str, name: str) -> float:
        problem = workloads.ALL[name]()
        share = _GRADIENT_SHARE if way == "gradient" else 1
        draws = max(1, calls.draws_of(name, problem) // share)
        self.problem, self.call = problem, calls.WAYS[way](problem, draws)
        return self.again()

    def again(self) -> float:
        return measure.seconds(self.call)

    def other_counts(self) -> float:
        """The longest wait for a compilation, with 1, 10, 100, … draws."""
        most = 4 * 10**7 if self.problem.mean.size == 4 else calls.COORDINATES
        counts = [10**k for k in range(8) if 10**k * self.problem.mean.size <= most]
        both = ([measure.seconds(calls.eager(self.problem, n)) for _ in "12"] for n in counts)
        return max(first - second for first, second in both)

    def scalar_bounds(self, problems: int) -> float:
        cov = workloads.equicorrelated(4, 0.6)
        sample = jax.jit(lambda key, mean: tx.sample(key, tx.TruncatedNormal(mean, cov, lower=0.0)))
        arguments = jax.random.key(0), np.zeros((problems, 4))
        return measure.seconds(lambda: sample.lower(*arguments).compile() and None)

    def variance(self) -> float:
        """Of the gradient, summed over the entries of the mean and of the matrix."""
        slopes = zip(*map(self.call, range(_GRADIENT_KEYS)), strict=True)
        return sum(float(np.var(part, 0).sum()) for part in slopes)


@contextlib.contextmanager
def started(source: Path, cache: bool) -> Iterator:
    """A function that sends requests to a fresh `Worker`."""
    env = os.environ | {"PYTHONPATH": str(source), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    env |= {} if cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", "from benchmarks.compare import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=env, **pipes) as process:

        def ask(*request: object) -> float:
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        process.stdout.readline()  # It has finished starting, so it disturbs no other.
        yield ask


def serve() -> None:
    worker = Worker()
    print(flush=True)
    for line in sys.stdin:
        request, *arguments = json.loads(line)
        print(json.dumps(getattr(worker, request)(*arguments)), flush=True)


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
                theirs("first", "jit" if way == "prepared" else way, name)
                ours("first", way, name)
                turns = [(theirs("again"), ours("again"))]
                while len(turns) < 15 and np.sum(turns) < 3:
                    turns += [(theirs("again"), ours("again"))]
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
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.revision, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print(table(["Seconds", given.revision, "This checkout", "Ratio"], []))
        sources = [Path(folder, "src"), ROOT / "src"]
        for label, theirs, ours in PARTS[given.part](sources, given.ways, given.names):
            print(
                f"| {label} | {number(theirs)} | {number(ours)} | {ours / theirs:.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
