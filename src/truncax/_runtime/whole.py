"""The result of an eager call, put together from parts without compiling anything on a CPU."""

import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._runtime import hardware

_ALIGNMENT = 64  # bytes, at which JAX takes a NumPy array over without a copy


class Whole:
    """A pytree of arrays whose first two axes are a grid, placed as the array `like` is."""

    def __init__(self, grid: tuple[int, int], like: Array) -> None:
        self._grid, self._lock = grid, threading.Lock()
        self._on_host = hardware.platform_of(like) == "cpu"
        self._placement = like.sharding if like.committed else None
        self._arrays: Any = None
        self._columns: dict[int, dict[int, Any]] = {}

    def put(self, rows: range, columns: range, part: Any) -> None:
        """Keep the first rows and the last columns of a part. Threads may call this at once."""
        own = slice(len(rows)), slice(-len(columns), None)
        if not self._on_host:
            kept = jax.tree.map(lambda leaf: leaf[own], part)
            self._columns.setdefault(columns.start, {})[rows.start] = kept
            return
        with self._lock:
            self._arrays = self._arrays or jax.tree.map(self._empty, part)
        for array, leaf in zip(*map(jax.tree.leaves, (self._arrays, part)), strict=True):
            array[rows.start : rows.stop, columns.start : columns.stop] = np.asarray(leaf)[own]

    def arrays(self) -> Any:
        """Once every part is in."""
        if self._arrays is None:
            columns = {start: _joined(rows, 0) for start, rows in self._columns.items()}
            self._arrays, self._columns = _joined(columns, 1), {}
        return self._arrays

    def replace(self, arrays: Any) -> None:
        self._arrays = arrays

    def reshaped(self, shape: tuple[int, ...]) -> Any:
        """As JAX arrays, with `shape` in place of the grid."""
        arrays = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[2:]), self.arrays())
        return jax.device_put(arrays, self._placement, may_alias=True)

    def _empty(self, like: Array) -> np.ndarray:
        shape = self._grid + like.shape[2:]
        size = math.prod(shape) * like.dtype.itemsize
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        return memory[start : start + size].view(like.dtype).reshape(shape)


def _joined(parts: dict[int, Any], axis: int) -> Any:
    ordered = [parts[start] for start in sorted(parts)]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *ordered)
