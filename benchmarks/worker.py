"""A fresh process that times calls on request, with this checkout's truncax or a revision's."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import truncax as tx
from benchmarks import calls, measure, workloads

ROOT = Path(__file__).parent.parent
_GRADIENT_KEYS = 20


class Worker:
    def __init__(self) -> None:
        jax.config.update("jax_enable_x64", True)
        jax.random.key(0).block_until_ready()
        self.calls: dict[str, calls.Call] = {}

    def first(self, way: str, name: str) -> float:
        self.problem = workloads.ALL[name]()
        self.calls[way] = calls.WAYS[way](self.problem, calls.draws_of(name, self.problem, way))
        return self.again(way)

    def again(self, way: str) -> float:
        return measure.seconds(self.calls[way])

    def megabytes(self, way: str) -> float | None:
        return measure.seconds_and_memory(self.calls[way])[1]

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
        slopes = zip(*map(self.calls["gradient"], range(_GRADIENT_KEYS)), strict=True)
        return sum(float(np.var(part, 0).sum()) for part in slopes)


@contextlib.contextmanager
def started(source: Path, cache: bool) -> Iterator[Callable]:
    """A function that sends requests to a fresh `Worker`."""
    env = os.environ | {"PYTHONPATH": str(source), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    env |= {} if cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", "from benchmarks.worker import serve; serve()"]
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


@contextlib.contextmanager
def source_of(revision: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder, "src")
