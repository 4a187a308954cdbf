"""Clocks and memory gauges."""

import ctypes
import gc
import re
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(call: Callable[[], object], budget: float = 1.0, repeats: int = 7) -> float:
    return best_in_turns({"only": call}, budget, repeats)["only"]


def best_in_turns(
    calls: dict[str, Callable[[], object]], budget: float = 1.0, repeats: int = 7
) -> dict[str, float]:
    """The fastest time of each call: of three, and of more while they fit in its budget.

    The calls take turns, so that a slow spell of the machine does not fall on just one of them.
    """
    times: dict[str, list[float]] = {label: [] for label in calls}
    for turn in range(repeats):
        for label, call in calls.items():
            if turn < 3 or sum(times[label]) < budget:
                times[label].append(seconds(call))
    return {label: min(own) for label, own in times.items()}


def seconds_and_memory(call: Callable[[], object]) -> tuple[float, float | None]:
    """One call's time, and the megabytes by which it raised resident memory at its peak.

    An accelerator reports only its peak since the process began. A CPU needs Linux, or gives None.
    """
    if jax.default_backend() != "cpu":
        elapsed = seconds(call)
        return elapsed, (jax.local_devices()[0].memory_stats() or {}).get(
            "peak_bytes_in_use", 0
        ) / 1e6
    try:
        gc.collect()
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    except OSError:
        return seconds(call), None
    before = _status_megabytes("VmRSS")
    return seconds(call), _status_megabytes("VmHWM") - before


def process_peak_megabytes() -> float:
    if sys.platform == "linux":  # There, getrusage would count the parent's peak too.
        return _status_megabytes("VmHWM")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _status_megabytes(field: str) -> float:
    kilobytes = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kilobytes) * 1024 / 1e6
