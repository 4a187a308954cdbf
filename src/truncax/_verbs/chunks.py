"""`sample_chunks`: more draws than fit in memory, a chunk at a time."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from contextlib import nullcontext

import jax
from jax import Array
from jax.sharding import Mesh

from truncax._methods.options import Option
from truncax._methods.protocol import Demand
from truncax._runtime import devices
from truncax._runtime.batching import MAX_LANES
from truncax._runtime.compile import at_top_level
from truncax._runtime.integers import checked_integer
from truncax._runtime.progress import progress_bar, require_tqdm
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
    count = checked_integer("count", count, 0, _MAX_COUNT)
    start = checked_integer("start", start, 0, count)
    size = min(_checked_chunk_size(chunk_size, request), count)
    if progress:
        require_tqdm()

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
        # The bar counts whole chunks, and stands in for the warning before a long one.
        x, info = draw(request, index, shape, False, (lambda _: None) if progress else None)
        if isinstance(x, jax.core.Tracer):
            raise TypeError(
                "sample_chunks is a Python iterator, and cannot run under jit, vmap or grad. Call"
                " sample there, or transform only the function that takes each chunk."
            )
        x, status = (x, info.status) if len(x) == length else _cut((x, info.status), length)
        raise_for_status(x, status, request.arguments, failures=True)
        return x

    def chunks(chunk: Array) -> Iterator[Array]:
        with progress_bar(count, "draws", start) if progress else nullcontext() as shown:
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
        return checked_integer("chunk_size", chunk_size, 1, MAX_LANES // problems)
    d = request.arguments.mean.shape[-1] if request.lift is None else request.lift.dimension
    a_device = max(1, _NUMBERS_A_CHUNK // (problems * d))
    return min(a_device * (1 if mesh is None else mesh.size), max(1, MAX_LANES // problems))
