"""A request as one program: under a transformation, or on a mesh."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._gradients import rule
from truncax._methods import traced
from truncax._methods.protocol import Demand
from truncax._numerics.random import Keys
from truncax._runtime import devices
from truncax._runtime.reverse_only import refusing_derivatives
from truncax._targets.standard import Arguments, standardise
from truncax._verbs.prepare import Prepared
from truncax._verbs.request import Index, Info, Request, Settings, draw_keys, result

_as_constant = refusing_derivatives(
    "A prepared target is not differentiable, since its set-up is done. Pass the target itself to"
    " sample or, to hold the draws fixed, pass jax.lax.stop_gradient(prepared)."
)


def sample(request: Request, first: Index, shape: tuple[int, ...]) -> tuple[Array, Info]:
    arrays, settings = request[:3], request.settings
    if settings.mesh is not None:
        arrays = devices.moved_to(settings.mesh, arrays)
    return _sample(*arrays, first, shape, settings)


@functools.partial(jax.jit, static_argnames=("shape", "settings"))
def _sample(
    key: Array,
    arguments: Arguments,
    ready: Prepared | None,
    first: Index,
    shape: tuple[int, ...],
    settings: Settings,
) -> tuple[Array, Info]:
    batch = arguments.mean.shape[:-1]
    problem = jnp.arange(math.prod(batch), dtype=jnp.uint32)
    words = draw_keys(key, first, math.prod(shape), problem)
    keys = Keys(*(word.reshape(shape + batch) for word in words))
    if ready is not None:
        arguments, ready = _as_constant((arguments, ready))
    arrays = arguments.mean, arguments.matrix, arguments.lower, arguments.upper
    if settings.mesh is None and devices.sharded_over(arrays) is None:
        return _on_one_device(keys, arguments, ready, settings)

    # Each device must choose as one device would for the whole.
    settings = settings._replace(demand=settings.demand or Demand(math.prod(shape), len(problem)))
    if max(batch, default=0) > max(shape, default=0):  # A set-up cannot be split by problem.
        ready = None

    def on_block(keys: Keys, own: tuple[Array, ...], shared: Any) -> tuple[Array, Info]:
        structure, ready = shared
        block = Arguments(*own, structure, arguments.is_covariance)  # type: ignore[call-arg, arg-type]
        return _on_one_device(keys, block, ready, settings)

    shared = arguments.structure, ready
    return devices.spread(on_block, keys, arrays, shared, len(batch), settings.mesh)


def _on_one_device(
    keys: Keys, arguments: Arguments, ready: Prepared | None, settings: Settings
) -> tuple[Array, Info]:
    if ready is not None:
        strategy, forecast = (
            ready.only_chosen() if ready.chosen else (ready.strategy, ready.forecast)
        )
        outcome = traced.draw_prepared(keys, ready.problems, forecast, strategy, ready.demand)
        return result(outcome, ready.frame, arguments.lower, arguments.upper)
    # XLA would evaluate whatever is constant itself, element by element.
    arguments = lax.optimization_barrier(arguments)
    with jax.default_matmul_precision("highest"):
        standard, frame = standardise(arguments)
    draw_axes = range(keys.high.ndim - standard.status.ndim)
    standard, centre = jax.tree.map(lambda a: jnp.expand_dims(a, draw_axes), (standard, frame.mean))
    how = rule.Options(settings.strategy, settings.demand, settings.gradient_sweeps)
    outcome = rule.draw(keys, standard, centre, arguments.structure, how)
    return result(outcome, frame, arguments.lower, arguments.upper)
