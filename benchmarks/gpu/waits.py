"""Count how often a whole call makes the host wait, by running a GPU's program on the CPU."""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

import truncax as tx
from benchmarks import hlo, workloads
from benchmarks.calls import target_of
from benchmarks.report import table
from benchmarks.workloads import Problem
from truncax._runtime import hardware

MILLION = 10**6
# XLA would make one kernel of a small loop on a CPU, and so hide its turns.
_OPTIONS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


class Call(NamedTuple):
    """To be quick on a CPU, the work and the GPU are both divided by `scale`."""

    work: Callable[[int], tuple[Problem, int]]  # of the scale
    scale: int
    most_waits: int


CALLS = {
    "probit-4, a million draws": Call(lambda _: (workloads.ALL["probit-4"](), MILLION), 1, 40),
    "A million problems like it": Call(
        lambda _: (workloads.probit(workloads.equicorrelated(4, 0.6), MILLION), 1), 1, 40
    ),
    "exponential-100, a million draws": Call(
        lambda scale: (workloads.ALL["exponential-100"](), MILLION // scale), 64, 500
    ),
    "lattice-320, 500 draws": Call(
        lambda scale: (workloads.lattice(round(320 / scale**0.5)), 500), 64, 300
    ),
}


def count(call: Call, scale: int) -> tuple[int, int]:
    problem, draws = call.work(scale)
    problem = Problem(*(array.astype("float32") for array in problem))
    sizes = {
        name: getattr(hardware.ACCELERATOR, name) // scale
        for name in ("width", "tile_numbers", "most_numbers", "block", "speed")
    }
    with hardware.using(dataclasses.replace(hardware.ACCELERATOR, **sizes)):
        arguments = jax.random.key(0), target_of(problem)
        sample = jax.jit(functools.partial(tx.sample_with_info, shape=draws))
        program = sample.lower(*arguments).compile(_OPTIONS)

        def run() -> None:
            if not program(*arguments)[1].ok.all():
                raise SystemExit("A draw failed, so the counts would mean nothing.")

        return hlo.waits_and_kernels(program.as_text(), run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="scale nothing down; this is slow")
    full, over = parser.parse_args().full, []
    print(table(["Call", "Scaled down by", "Host waits", "Budget", "Kernels run"], []))
    for name, call in CALLS.items():
        waits, kernels = count(call, scale := 1 if full else call.scale)
        print(f"| {name} | {scale} | {waits} | {call.most_waits} | {kernels:,} |", flush=True)
        over += [name] * (not 0 < waits <= call.most_waits)
    if over:
        raise SystemExit(f"Over budget: {'; '.join(over)}.")


if __name__ == "__main__":
    main()
