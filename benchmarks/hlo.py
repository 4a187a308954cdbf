"""What a compiled program holds, read from its text."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = .*? ([a-z][\w-]*)\((.*)$", re.MULTILINE)
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|_computations?)=(\{[^}]*\}|%[\w.-]+)")
_CONTROL = {"while", "conditional", "call", "async-start"}
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "async-done",
    "after-all",
}


class Instruction(NamedTuple):
    name: str
    kind: str
    text: str
    inside: tuple["Instruction", ...]  # the loops and conditionals around it, outermost first

    @property
    def is_kernel(self) -> bool:
        return self.kind not in _CONTROL | _FREE

    @property
    def trips(self) -> int | None:
        known = re.search(r'known_trip_count":\{"n":"(\d+)"', self.text)
        return known and int(known[1])

    @property
    def waits(self) -> bool:
        """Whether the host must read a result of the device's to go on."""
        return self.kind == "conditional" or (self.kind == "while" and self.trips is None)


def instructions(program: str) -> list[Instruction]:
    """All but those inside kernels."""
    found = _COMPUTATION.findall(program)
    bodies = {name: body for _, name, body in found}

    def walk(computation: str, inside: tuple[Instruction, ...]) -> Iterator[Instruction]:
        for name, kind, text in _INSTRUCTION.findall(bodies[computation]):
            yield (instruction := Instruction(name, kind, text, inside))
            if kind in _CONTROL:
                for called in re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(text))):
                    yield from walk(called, (*inside, instruction))

    return list(walk(next(name for entry, name, _ in found if entry), ()))


def kernels(program: str) -> int:
    return sum(instruction.kind == "fusion" for instruction in instructions(program))


def executed(call: Callable[[], object]) -> Iterator[tuple[str, float]]:
    """The name and the nanoseconds of every instruction that a call runs on a CPU."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(call())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for plane in profile.planes:
        for line in plane.lines:
            yield from ((event.name, event.duration_ns) for event in line.events)


def waits_and_kernels(program: str, call: Callable[[], object]) -> tuple[int, int]:
    """How many loop tests and conditionals, and how many kernels, a call of this program runs."""
    runs = Counter(name for name, _ in executed(call))
    everything = instructions(program)

    def turns(loop: Instruction) -> int:
        own = (
            i for i in everything if i.inside[-1:] == (loop,) and i.kind in ("fusion", *_CONTROL)
        )
        return min(runs[instruction.name] for instruction in own)

    waiting = [instruction for instruction in everything if instruction.waits]
    waits = sum(runs[i.name] + (turns(i) if i.kind == "while" else 0) for i in waiting)
    return waits, sum(runs[i.name] for i in everything if i.kind == "fusion")
