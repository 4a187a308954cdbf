"""The stationary Gibbs sampler of the paper's section 3."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._methods.options import Option, check_budget
from truncax._numerics.control import fori_loop
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._runtime.compile import program
from truncax._targets.field import Field
from truncax._targets.standard import Arguments, arguments_of, restore, standardise
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.checks import Shape, checked_key
from truncax._verbs.sample import sample
from truncax.paper import _targets


def stationary_chain(
    key: Array, target: TruncatedNormal, length: int, shape: Shape = (), *, method: Option = None
) -> Array:
    """Gibbs paths that start from exact draws, so that every state has the target's law.

    One sweep separates a state from the next, so they are cheap but correlated. A sweep visits the
    coordinates in order or, for a sparse precision, colour by colour. The box may be unbounded.

    Args:
        key: A JAX random key.
        target: The problem, or a batch of them.
        length: The number of states of a path, its start included.
        shape: How many independent paths of each problem.
        method: How `truncax.sample` draws the starts.

    Returns:
        An array of shape `(length,) + shape + target.batch_shape + (d,)`. Under a transformation,
        a path whose start failed is NaN.

    Raises:
        ValueError: If the target is invalid.
        SamplingError: If the method cannot draw the starts within its budget.
    """
    check_budget("length", length)
    arguments = _targets.without_derivatives(arguments_of(target))
    start_key, path_key = jax.random.split(checked_key(key))
    start = sample(start_key, target, shape, method=method)
    return paths_from(path_key, arguments, start, int(length))


def gibbs_sweep(field: Field, keys: Keys, index: Array, z: Array) -> Array:
    def update(block: Array, z: Array) -> Array:
        law = field.conditional(block)
        u = keys.uniform_at(index, law.sites.ids, z.dtype)
        return law.sites.write(z, law.quantile(u, law.parameter(z)))

    return fori_loop(field.blocks, update, z)


@program(static=("length",), copies="length")
def paths_from(key: Array, arguments: Arguments, start: Array, length: int) -> Array:
    if start.size == 0 or length == 1:
        return jnp.broadcast_to(start, (length, *start.shape))
    standard, frame = standardise(arguments)
    keys = _targets.keys_of_shape(key, start.shape[:-1])
    lanes, _ = _targets.lanes_of(keys, standard, arguments.structure)
    origin, scale = (jnp.broadcast_to(v, start.shape) for v in (frame.origin, frame.scale))
    first = ((start - origin) * scale).reshape(-1, start.shape[-1])

    def one_tile(index: Array, paths: Array) -> Array:
        field, keys = lanes.problems.field(lanes.problem_of[index]), _lanes.rows(lanes.keys, index)
        _, path = lax.scan(
            lambda z, sweep: (gibbs_sweep(field, keys, sweep, z),) * 2,
            first[index].T,
            jnp.arange(length - 1, dtype=jnp.int32),
        )
        return paths.at[:, index].set(path.mT)

    unknown = jnp.full((length - 1, *first.shape), jnp.nan, start.dtype)
    z = _lanes.for_selected(~jnp.isnan(first).any(1), lanes.problems.tile_size, one_tile, unknown)
    return jnp.concatenate(
        [start[None], restore(z.reshape(-1, *start.shape), frame, arguments.lower, arguments.upper)]
    )
