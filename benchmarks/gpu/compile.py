"""Compile with XLA's CUDA compiler, which needs no device, and hold the programs to budgets."""

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks import hlo
from benchmarks.gpu.cards import CARDS
from benchmarks.gpu.programs import PROGRAMS
from benchmarks.report import table

DTYPES = ("float32", "float64")
_SPARE_BYTES = 10**9  # of temporary memory, beyond twice the output
_COLUMNS = ("Kernels", "Loops that wait", "Conditionals", "Temporary MB", "Output MB", "Faults")


def figures(name: str, card: str, dtype: str) -> tuple:
    program = PROGRAMS[name]
    place = jax.sharding.NamedSharding(
        jax.sharding.Mesh([CARDS[card].device()], "card"), jax.sharding.PartitionSpec()
    )
    with jax.enable_x64(dtype == "float64"):
        arguments = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place),
            (jax.random.PRNGKey(0), program.target()),
        )
        compiled = jax.jit(program.function).lower(*arguments).compile()
    jax.clear_caches()
    instructions, memory = hlo.instructions(compiled.as_text()), compiled.memory_analysis()
    kernels = sum(i.kind in ("fusion", "custom-call") for i in instructions)
    waiting = [instruction for instruction in instructions if instruction.waits]
    temporary, output = memory.temp_size_in_bytes, memory.output_size_in_bytes
    faults = {
        f"over {program.most_kernels} kernels": kernels > program.most_kernels,
        "too much memory": temporary > _SPARE_BYTES + 2 * output,
        "waits between coordinates": any(
            program.may_be_over_coordinates(loop.trips) for i in waiting for loop in i.inside
        ),
    }
    loops = sum(instruction.kind == "while" for instruction in waiting)
    found = ", ".join(fault for fault, present in faults.items() if present)
    return kernels, loops, len(waiting) - loops, temporary // 10**6, output // 10**6, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="compile only the programs with these words")
    parser.add_argument("--all", action="store_true", help="every card in every dtype")
    parser.add_argument("--processes", type=int, default=min(4, os.cpu_count() or 1))
    given = parser.parse_args()
    # By default each program meets both cards and both dtypes, and the pairing alternates.
    jobs = [
        (name, card, dtype)
        for n, name in enumerate(PROGRAMS)
        for (c, card), (t, dtype) in itertools.product(enumerate(CARDS), enumerate(DTYPES))
        if (given.all or (n + c + t) % 2 == 0) and all(word in name for word in given.words)
    ]
    os.environ["JAX_PLATFORMS"] = "cpu"
    print(table(["Program", "Card", "dtype", *_COLUMNS], []))
    faulty = 0
    with ProcessPoolExecutor(given.processes, multiprocessing.get_context("spawn")) as pool:
        for job, row in zip(jobs, pool.map(figures, *zip(*jobs, strict=True)), strict=True):
            print(f"| {' | '.join(map(str, job + row))} |", flush=True)
            faulty += bool(row[-1])
    if faulty:
        raise SystemExit(f"{faulty} programs are over budget.")


if __name__ == "__main__":
    main()
