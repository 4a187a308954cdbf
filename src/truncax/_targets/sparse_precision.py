"""A sparse precision matrix whose values can be traced."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from truncax._matrices.pattern import Pattern
from truncax._targets.arrays import Numbers, as_numbers


@jax.tree_util.register_pytree_node_class
class SparsePrecision:
    """A fixed sparsity pattern with values that may be traced, batched and differentiated.

    `TruncatedNormal` takes a SciPy matrix as it is. Use this class to change its values under
    `jit` or `grad`: build it once, outside, and call `with_values` inside.

    Args:
        matrix: A square `scipy.sparse` matrix or array in any format. The pattern is its stored
            entries (stored zeros too), their mirror images and the diagonal, in row-major order.
    """

    __slots__ = ("_pattern", "_values")

    def __init__(self, matrix: Any) -> None:
        if not bool(scipy.sparse.issparse(matrix)):
            raise TypeError(
                f"matrix must be a scipy.sparse matrix, not {type(matrix).__name__}."
                " Convert it with scipy.sparse.csr_array."
            )
        d = matrix.shape[0]
        if matrix.shape != (d, d) or d == 0:
            raise ValueError(
                f"precision must be square and not empty; its shape is {matrix.shape}."
            )
        given, sites = matrix.tocoo(), np.arange(d, dtype=np.int32)
        values = as_numbers("precision", given.data)
        padded = np.concatenate([values, np.zeros(len(values) + d, values.dtype)])
        rows = np.concatenate([given.row, given.col, sites])
        columns = np.concatenate([given.col, given.row, sites])
        full = scipy.sparse.csr_array((padded, (rows, columns)), shape=(d, d))
        full.sum_duplicates()
        self._pattern = Pattern(full.indptr, full.indices)
        self._values: Numbers = full.data
        full.data.flags.writeable = False

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return self._pattern.rows

    @property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return self._pattern.columns

    @property
    def values(self) -> Numbers:
        """The value of each entry, on the last axis."""
        return self._values

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix, after any batch axes."""
        return (*self._values.shape[:-1], self._pattern.dimension, self._pattern.dimension)

    def with_values(self, values: Any) -> "SparsePrecision":
        """The same pattern with `values[..., i]` at `(rows[i], columns[i])`."""
        values = as_numbers("values", values)
        if values.shape[-1:] != self.rows.shape:
            raise ValueError(
                f"values has shape {values.shape}, but the pattern has {len(self.rows)} entries."
                " Give one value for each of .rows and .columns, on the last axis."
            )
        owned = values.copy() if isinstance(values, np.ndarray) else values
        return self.tree_unflatten(self._pattern, (owned,))

    def __repr__(self) -> str:
        if not getattr(self._values, "shape", ()):  # `tree.map` can leave anything here.
            return f"SparsePrecision({self._pattern}, values={self._values!r})"
        entries, dtype = len(self.rows), self._values.dtype
        return f"SparsePrecision(shape={self.shape}, entries={entries}, dtype={dtype})"

    def __getstate__(self) -> dict[str, Any]:
        row_starts = np.searchsorted(self.rows, np.arange(self._pattern.dimension + 1))
        return {"row_starts": row_starts, "columns": self.columns, "values": self._values}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):  # The first release stored the slots.
            self._pattern, self._values = state[1]["_pattern"], state[1]["_values"]
        else:
            self._pattern = Pattern(state["row_starts"], state["columns"])
            self._values = state["values"]

    def tree_flatten(self) -> tuple[tuple[Numbers], Pattern]:
        return (self._values,), self._pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, leaves: tuple[Numbers]) -> "SparsePrecision":
        self = object.__new__(cls)
        self._pattern, (self._values,) = pattern, leaves
        return self
