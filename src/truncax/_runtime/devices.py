"""A call spread over a mesh. A draw needs only its key and its problem, so no device waits."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from truncax._numerics.random import Keys

Tree = TypeVar("Tree")
AnyMesh = Mesh | AbstractMesh
Split = tuple[tuple[str, ...], ...]  # for each axis of an array, the mesh axes that it lies along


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


def sharded_over(problems: Any) -> AbstractMesh | None:
    """The mesh over whose explicit axes a part of the target is sharded, if there is one."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(problems))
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
    sample: Callable[[Keys, Any, Any], Tree],
    keys: Keys,
    problems: Any,
    shared: Any,
    rank: int,
    given: Mesh | None,
) -> Tree:
    """`sample(keys, problems, shared)`, of which each device makes a block. To be called in `jit`.

    The leaves of `problems` begin with `rank` batch axes, which are the last axes of the keys. With
    no `given` mesh, the blocks are those into which the problems are already sharded.
    """
    mesh = sharded_over(problems) if given is None else given
    assert mesh is not None
    shape = keys.high.shape
    if 0 in shape:  # XLA cannot transpose an empty `shard_map`, and the gradient is zero anyway.
        problems = lax.stop_gradient(problems)
    leaves, tree = jax.tree.flatten(problems)
    split = _choose_split(shape, leaves, rank, () if given is None else given.axis_names)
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

    keys = Keys(*(divide(word, 0)[0] for word in keys))
    divided = [divide(leaf, len(shape) - rank) for leaf in leaves]
    problems, specs = (jax.tree.unflatten(tree, [pair[i] for pair in divided]) for i in range(2))
    blocks = PartitionSpec(*split)
    sample_blocks = jax.shard_map(
        sample, mesh=mesh, in_specs=(blocks, specs, PartitionSpec()), out_specs=blocks
    )
    return jax.tree.map(trim, sample_blocks(keys, problems, shared))


def check_not_sharded(tree: Any) -> None:
    """`spread` has dealt with any sharding that it could see. A `vmap` hides its own axis."""
    if sharded_over(tree) is not None:
        raise ValueError(
            "sample cannot be vmapped over an axis that is sharded along an explicit mesh axis."
            " Make that axis a batch axis of the target, or put the vmap inside jax.shard_map."
        )


def head(leaf: Array, size: int) -> Array:
    """`leaf[:size]`, also if that axis is sharded."""
    sharding = jax.typeof(leaf).sharding
    if sharding.spec[0] is not None:
        leaf = jax.sharding.reshard(leaf, sharding.update(spec=(None, *sharding.spec[1:])))
    return leaf[:size]


def gathered(tree: Tree) -> Tree:
    """`tree` with the parts that other processes hold. Every process must make this call."""

    def gather(leaf: Any) -> Any:
        if getattr(leaf, "is_fully_addressable", True):
            return leaf
        from jax.experimental import multihost_utils  # Nothing stable gathers across processes.

        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(gather, tree)


def _choose_split(
    shape: tuple[int, ...], leaves: list[Array], rank: int, to_use: tuple[str, ...]
) -> Split:
    """Batch axes stay as their types shard them. The longest other axis takes what is left."""
    split: list[tuple[str, ...]] = [()] * len(shape)
    for leaf in leaves:
        spec = jax.typeof(leaf).sharding.spec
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
