"""A call spread over a mesh. A draw needs only its key and its problem, so no device waits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from truncax._numerics.random import Keys
from truncax._targets.standard import Arguments

Tree = TypeVar("Tree")
AnyMesh = Mesh | AbstractMesh
Split = tuple[tuple[str, ...], ...]  # for each axis of an array, the mesh axes that it lies along

_ARRAYS = ("mean", "matrix", "lower", "upper")


def check_mesh(mesh: Mesh | None) -> None:
    if mesh is None:
        return
    if not isinstance(mesh, AnyMesh) or mesh.empty:
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh with at least one axis, not {mesh!r}. For every"
            ' device, pass jax.make_mesh((jax.device_count(),), ("devices",)).'
        )
    active = jax.sharding.get_abstract_mesh()
    if active.manual_axes:
        raise ValueError(
            "mesh cannot be used inside shard_map, where each device already makes its own draws."
            " Leave it out, and give each device its own key."
        )
    if not active.empty and active != mesh.abstract_mesh:
        raise ValueError(
            f"mesh is {mesh}, but jax.set_mesh has made {active} current. Pass the current mesh."
        )


def sharded_over(arguments: Arguments) -> AbstractMesh | None:
    """The mesh over whose explicit axes a part of the target is sharded, if there is one."""
    shardings = (jax.typeof(getattr(arguments, name)).sharding for name in _ARRAYS)
    return next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)


def moved_to(mesh: Mesh, tree: Tree) -> Tree:
    """`jit` refuses arrays that are committed to other devices than those of the mesh."""

    def move(leaf: Any) -> Any:
        committed = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False)
        if not committed or getattr(leaf.sharding, "mesh", None) == mesh:
            return leaf
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(move, tree) if isinstance(mesh, Mesh) else tree


def spread(
    sample: Callable[[Keys, Arguments], Tree],
    keys: Keys,
    arguments: Arguments,
    given: Mesh | None,
) -> Tree:
    """`sample(keys, arguments)`, of which each device makes a block. To be called under `jit`.

    With no `given` mesh, the blocks are those into which the target is already sharded.
    """
    mesh = sharded_over(arguments) if given is None else given
    assert mesh is not None
    shape = keys.high.shape
    if 0 in shape:  # XLA cannot transpose an empty `shard_map`, and the gradient is zero anyway.
        arguments = lax.stop_gradient(arguments)
    draw_rank = len(shape) - (arguments.mean.ndim - 1)
    split = _choose_split(shape, arguments, () if given is None else given.axis_names)
    padding = [-size % _devices(mesh, names) for size, names in zip(shape, split, strict=True)]

    def divide(leaf: Array, first_axis: int) -> tuple[Array, PartitionSpec]:
        # An axis that broadcasts is shared, as the matrix of a batch of means is.
        own = [leaf.shape[i] == size for i, size in enumerate(shape[first_axis:])]
        for axis, extra in enumerate(padding[first_axis:]):
            if extra and own[axis]:
                leaf = _repeat_last(leaf, axis, extra)
        along = tuple(names if own[i] else () for i, names in enumerate(split[first_axis:]))
        return _typed(leaf, mesh, along), PartitionSpec(*along)

    def trim(leaf: Array) -> Array:
        # JAX has no unevenly sharded arrays, so every device gets the whole of a padded axis.
        even = tuple(() if extra else names for extra, names in zip(padding, split, strict=True))
        return _typed(leaf, mesh, even)[tuple(map(slice, shape))]

    def on_one_device(keys: Keys, layout: Any, *arrays: Array) -> Tree:
        own: dict[str, Any] = dict(zip(_ARRAYS, arrays, strict=True))
        return sample(keys, dataclasses.replace(arguments, layout=layout, **own))

    keys = Keys(*(divide(word, 0)[0] for word in keys))
    arrays, specs = zip(*(divide(getattr(arguments, n), draw_rank) for n in _ARRAYS), strict=True)
    blocks = PartitionSpec(*split)
    sample_blocks = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(blocks, PartitionSpec(), *specs), out_specs=blocks
    )
    return jax.tree.map(trim, sample_blocks(keys, arguments.layout, *arrays))


def head(leaf: Array, size: int) -> Array:
    """`leaf[:size]`, also if that axis is sharded."""
    sharding = jax.typeof(leaf).sharding
    if sharding.spec[0] is not None:
        leaf = jax.sharding.reshard(leaf, sharding.update(spec=(None, *sharding.spec[1:])))
    return leaf[:size]


def gathered(tree: Tree) -> Tree:
    """`tree` with the parts that other processes hold. Every process must make this call."""

    def gather(leaf: Any) -> Any:
        local = getattr(leaf, "is_fully_addressable", True)
        return leaf if local else multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(gather, tree)


def _choose_split(shape: tuple[int, ...], arguments: Arguments, to_use: tuple[str, ...]) -> Split:
    """Batch axes stay as their types shard them. The longest other axis takes what is left."""
    split: list[tuple[str, ...]] = [()] * len(shape)
    rank = arguments.mean.ndim - 1
    for name in _ARRAYS:
        spec = jax.typeof(getattr(arguments, name)).sharding.spec
        for axis, entry in enumerate(spec[:rank], -rank):
            names = (entry,) if isinstance(entry, str) else tuple(entry or ())
            if not split[axis] and set(names).isdisjoint(sum(split, ())):
                split[axis] = names
    free = [axis for axis, names in enumerate(split) if not names]
    if free:
        left = tuple(name for name in to_use if name not in sum(split, ()))
        split[max(free, key=lambda axis: shape[axis])] = left
    return tuple(split)


def _devices(mesh: AnyMesh, names: tuple[str, ...]) -> int:
    return math.prod(mesh.shape[name] for name in names)


def _repeat_last(leaf: Array, axis: int, extra: int) -> Array:
    """Copies of a real draw cannot fail unless it does, and so cannot spoil a gradient."""
    last = lax.slice_in_dim(leaf, -1, None, axis=axis)
    return jnp.concatenate([leaf, *[last] * extra], axis)


def _typed(leaf: Array, mesh: AnyMesh, split: Split) -> Array:
    """`leaf` sharded along the explicit mesh axes of `split`. XLA sees to the automatic ones."""
    if not mesh.explicit_axes:
        return leaf
    explicit = (tuple(name for name in names if name in mesh.explicit_axes) for names in split)
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec(*explicit)))
