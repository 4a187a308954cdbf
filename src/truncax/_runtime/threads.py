"""The parts of an eager call, on every CPU core."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from truncax._runtime import hardware

Task = TypeVar("Task")
Result = TypeVar("Result")


def in_threads(
    run: Callable[[Task], Result], tasks: Sequence[Task], long: bool = False
) -> list[Result]:
    """Call `run` on each task, under the hardware in force and with transfers allowed.

    An interrupt ends the wait at once, unless there is only one task and that is not `long`.
    """
    if len(tasks) == 1 and not long:
        return [as_here(run)(tasks[0])]
    pool = ThreadPoolExecutor(hardware.current().threads())
    try:
        return list(pool.map(as_here(run), tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def as_here(run: Callable[..., Result]) -> Callable[..., Result]:
    """`run`, for another thread, which JAX's context managers do not reach."""
    machine, x64, device = hardware.current(), jax.enable_x64.value, jax.default_device.value

    def run_as_here(*arguments: object) -> Result:
        with (
            hardware.using(machine),
            jax.transfer_guard("allow"),
            jax.enable_x64(x64),
            jax.default_device(device),
        ):
            return run(*arguments)

    return run_as_here
