"""`sample_chunks`: more draws than fit in memory, a chunk at a time."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from truncax._methods.options import Option
from truncax._methods.protocol import Demand
from truncax._runtime import devices
from truncax._runtime.batching import MAX_LANES
from truncax._runtime.compile import at_top_level
from truncax._targets.kinds import Target
from truncax._verbs.prepare import Prepared, prepared
from truncax._verbs.request import Request
from truncax._verbs.sample import draw, raise_for_status

_NUMBERS_A_CHUNK = 2**22  # on each device, by default
_MAX_COUNT = 2**64 - 1  # A draw's index is two 32-bit words.


def sample_chunks(
    key: Array,
    target: Target | Prepared,
    count: int,
    *,
    chunk_size: int | None = None,
    start: int = 0,
    method: Option = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Iterator[Array]:
    """The draws `sample(key, target, count)[start:]`, in chunks and at constant memory.

    The call itself draws the first chunk, so that whatever is wrong is raised at once.

    Args:
        key: A JAX random key, typed or legacy.
        target: As in `sample`. It is set up once for all chunks.
        count: How many draws of each problem the whole run has. It may be far beyond 2**32.
        chunk_size: Draws of each problem in a chunk. None is about four million numbers a device.
        start: The index of the first draw. To resume a run, change only this.
        method: As in `sample`.
        mesh: As in `sample`: each chunk is spread over it.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        An iterator of arrays of shape `(chunk_size,) + target.batch_shape + (d,)`. The last may be
        shorter.

    Raises:
        ValueError: If the target is invalid.
        SamplingError: From the chunk with a draw that the method cannot finish within its budget.
    """
    request = Request.of(key, target, method, mesh)
    count = _checked_integer("count", count, 0, _MAX_COUNT)
    start = _checked_integer("start", start, 0, count)
    size = min(_checked_chunk_size(chunk_size, request), count)
    bar = _progress_bar(start, count) if progress else contextlib.nullcontext

    if not isinstance(target, Prepared):
        demand = Demand(count, math.prod(request.batch_shape))
        request = request._replace(settings=request.settings._replace(demand=demand))
        if start < count and at_top_level(request):
            # With no method marked as chosen, the others stay at hand, as they do in `sample`.
            ready = dataclasses.replace(prepared(target, count, method), chosen=())
            request = request._replace(ready=ready)

    def chunk_at(index: int) -> Array:
        length = min(size, count - index)
        # On a mesh, a short chunk is cut from a whole one, which is already compiled.
        shape = (length if at_top_level(request) and mesh is None else size,)
        x, info = draw(request, index, shape, with_counts=False)
        if isinstance(x, jax.core.Tracer):
            raise TypeError(
                "sample_chunks is a Python iterator, and cannot run under jit, vmap or grad. Call"
                " sample there, or transform only the function that takes each chunk."
            )
        x, status = (x, info.status) if len(x) == length else _cut((x, info.status), length)
        raise_for_status(x, status, request.arguments, failures=True)
        return x

    def chunks(chunk: Array) -> Iterator[Array]:
        with bar() as shown:
            for index in range(start, count, size):
                chunk = chunk if index == start else chunk_at(index)
                if shown is not None:
                    shown.update(len(chunk))
                yield chunk

    return chunks(chunk_at(start)) if start < count else iter(())


@functools.partial(jax.jit, static_argnames="size")
def _cut(arrays: tuple[Array, ...], size: int) -> tuple[Array, ...]:
    return tuple(devices.head(array, size) for array in arrays)


def _checked_chunk_size(chunk_size: int | None, request: Request) -> int:
    problems, mesh = max(1, math.prod(request.batch_shape)), request.settings.mesh
    if chunk_size is not None:
        return _checked_integer("chunk_size", chunk_size, 1, MAX_LANES // problems)
    d = request.arguments.mean.shape[-1] if request.lift is None else request.lift.dimension
    a_device = max(1, _NUMBERS_A_CHUNK // (problems * d))
    return min(a_device * (1 if mesh is None else mesh.size), max(1, MAX_LANES // problems))


def _checked_integer(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, such as 10**8, not {value!r}.")
    number = operator.index(value)
    if not least <= number <= most:
        raise ValueError(f"{name} must be between {least} and {most}, not {number}.")
    return number


def _progress_bar(start: int, count: int) -> Callable[[], Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm. Run pip install ".[progress]" in a clone of truncax, or'
            " pip install tqdm."
        ) from error
    return functools.partial(tqdm, initial=start, total=count, unit=" draws", unit_scale=True)
