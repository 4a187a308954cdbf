"""`sample` and `sample_with_info`: plain wrappers that check, around a compiled core."""

import math

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from truncax._methods.options import Option
from truncax._runtime import devices
from truncax._runtime.batching import check_lane_count
from truncax._runtime.compile import at_top_level, is_traced
from truncax._runtime.progress import progress_bar
from truncax._targets import diagnosis
from truncax._targets.kinds import Target
from truncax._targets.standard import Arguments
from truncax._verbs import eager, traced
from truncax._verbs.checks import Shape, checked_shape
from truncax._verbs.lift import lifted
from truncax._verbs.prepare import Prepared
from truncax._verbs.request import Info, Request, index_of


def sample(
    key: Array,
    target: Target | Prepared,
    shape: Shape = (),
    *,
    method: Option = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Array:
    """Exact, independent draws, differentiable in the target by reverse mode.

    Args:
        key: A JAX random key, typed or legacy.
        target: The problem, a batch of them, or what `prepare` made of either.
        shape: How many draws of each problem.
        method: `CFTP()`, `Tilting()`, `Envelope()`, or None to choose for each problem by
            predicted cost.
        mesh: Devices over which to spread the longest axis of `shape + target.batch_shape`. The
            draws are those of one device, to rounding.
        progress: Whether to show a bar with the time left, which needs tqdm. Without it, a call
            that is predicted to take over a minute warns. Neither happens under a transformation
            or on a mesh.

    Returns:
        An array of shape `shape + target.batch_shape + (d,)`. Under a transformation such as `jit`,
        nothing can be raised: a failed draw is NaN, and `sample_with_info` says why.

    Raises:
        ValueError: If the target is invalid.
        SamplingError: If the method cannot finish within its budget.
    """
    request = Request.of(key, target, method, mesh)
    x, info = _watched(request, checked_shape(shape), progress, with_counts=False)
    raise_for_status(x, info.status, request.arguments, failures=True)
    return x


def sample_with_info(
    key: Array,
    target: Target | Prepared,
    shape: Shape = (),
    *,
    method: Option = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> tuple[Array, Info]:
    """As `sample`, with an `Info`. A sampling failure is reported there instead of raised.

    Returns:
        The draws, in which a failed one is NaN, and an `Info` whose fields have the shape
        `shape + target.batch_shape`. Dropping failed draws biases the rest: raise the method's
        budget instead, and keep the key.

    Raises:
        ValueError: If a concrete target is invalid.
    """
    request = Request.of(key, target, method, mesh)
    x, info = _watched(request, checked_shape(shape), progress, with_counts=True)
    raise_for_status(x, info.status, request.arguments, failures=False)
    return x, info


def _watched(
    request: Request, shape: tuple[int, ...], progress: bool, with_counts: bool
) -> tuple[Array, Info]:
    if not (progress and _is_eager(request, shape)):
        return draw(request, 0, shape, with_counts)
    with progress_bar(math.prod(shape + request.batch_shape), "draws") as bar:
        return draw(request, 0, shape, with_counts, bar.update)


def _is_eager(request: Request, shape: tuple[int, ...]) -> bool:
    some = 0 not in shape + request.batch_shape
    return some and request.settings.mesh is None and at_top_level(request)


def draw(
    request: Request,
    first: int,
    shape: tuple[int, ...],
    with_counts: bool,
    advance: eager.Advance | None = None,
) -> tuple[Array, Info]:
    """`shape` consecutive draws of each problem, of which the first has the index `first`."""
    check_lane_count(shape + request.batch_shape)
    if _is_eager(request, shape):
        drawn = eager.sample(request, first, shape, with_counts, advance)
    else:
        drawn = traced.sample(request, index_of(first), shape)
    if request.lift is None:
        return drawn
    return lifted(request.lift, request.key, index_of(first), *drawn)


def raise_for_status(x: Array, status: Array, arguments: Arguments, failures: bool) -> None:
    """Unless traced, raise for invalid input and, if asked, for failed draws: on every process."""
    if is_traced((x, status)):
        return
    with jax.transfer_guard("allow"):
        if (np.asarray(status) if status.is_fully_addressable else status).any():
            status, arguments = devices.gathered((status, arguments))
            diagnosis.raise_for_input(status, arguments)
            if failures:
                diagnosis.raise_for_failure(status)
