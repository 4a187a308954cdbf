"""The parts of an eager call, on every CPU core."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from truncax._runtime import hardware

Task = TypeVar("Task")


def in_threads(run: Callable[[Task], None], tasks: Sequence[Task]) -> None:
    """Call `run` on each task, under the hardware in force and with transfers allowed."""
    machine, x64, device = hardware.current(), jax.enable_x64.value, jax.default_device.value

    def run_as_here(task: Task) -> None:
        # JAX's context managers do not reach other threads.
        with (
            hardware.using(machine),
            jax.transfer_guard("allow"),
            jax.enable_x64(x64),
            jax.default_device(device),
        ):
            run(task)

    if len(tasks) == 1:
        run_as_here(tasks[0])
        return
    pool = ThreadPoolExecutor(machine.threads())
    try:
        list(pool.map(run_as_here, tasks))
    finally:
        pool.shutdown(cancel_futures=True)  # An interrupt need not wait for the whole call.
