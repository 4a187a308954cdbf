"""A covariance that is a diagonal plus a few factors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.factor import plus_diagonal
from truncax._targets import arrays
from truncax._targets.labels import COORDINATES
from truncax._targets.reader import Reader, holds_pandas
from truncax._targets.row_kinds import RowKinds


@jax.tree_util.register_pytree_node_class
class LowRank:
    """The covariance diag(diagonal) + factor @ factor.T, which is never built if it is large.

    Pass it as the `cov` of a `TruncatedNormal` or a `ConstrainedNormal`.

    Args:
        diagonal: Variances: (..., d), or a scalar. Zeros make the law singular, if there are more
            of them than factors. They must be concrete when this object is built, since they
            change the method; a traced diagonal must be positive.
        factor: (..., d, p). The rows of a DataFrame are coordinates.
    """

    __slots__ = ("_diagonal", "_factor", "_kinds")

    def __init__(self, diagonal: Any, factor: Any) -> None:
        self._diagonal, self._factor, self._kinds = diagonal, factor, RowKinds()
        reader = Reader()
        read = self._read_by(reader)
        if not holds_pandas([diagonal, factor]):  # Labels wait for the target to align them.
            arrays.check_fits("diagonal", read.diagonal, reader.dtype, keep_small=True)
            arrays.check_fits("factor", read.factor, reader.dtype)
            self._diagonal, self._factor = (
                arrays.cast(part, reader.dtype) for part in (read.diagonal, read.factor)
            )
            self._kinds = read._kinds

    @property
    def diagonal(self) -> Array:
        """The variance that each coordinate has on its own."""
        return self._diagonal

    @property
    def factor(self) -> Array:
        """The loading of each coordinate on each factor."""
        return self._factor

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the covariance, after any batch axes."""
        *batch, d, _ = np.shape(self._factor)
        return (*np.broadcast_shapes(batch, np.shape(self._diagonal)[:-1]), d, d)

    def _read_by(self, reader: Reader) -> "LowRank":
        """With plain arrays, in the reader's order of coordinates."""
        factor = reader.array("factor", self._factor, (COORDINATES, "factors"))
        if factor.ndim < 2 or 0 in factor.shape[-2:]:
            raise ValueError(
                f"factor must have shape (..., d, p) with d, p >= 1, not {factor.shape}. For one"
                " factor pass a column, factor[:, None]."
            )
        d = factor.shape[-2]
        reader.expect(COORDINATES, d)
        diagonal = reader.array("diagonal", self._diagonal)
        batches = zip(diagonal.shape[-2::-1], factor.shape[-3::-1], strict=False)
        if diagonal.shape[-1:] not in ((), (d,)) or any(1 != a != b != 1 for a, b in batches):
            raise ValueError(
                f"diagonal has shape {diagonal.shape}, but factor has shape {factor.shape}. Give"
                f" diagonal a last axis of length {d} and batch axes that broadcast, or pass a"
                " scalar."
            )
        kinds = self._kinds.updated(diagonal, factor, reader.dtype)
        return self.tree_unflatten(kinds, (diagonal, factor))

    def _placed(self, rank: int, dtype: np.dtype) -> "LowRank":
        """On the device, with `rank` batch axes."""
        arrays.check_fits("diagonal", self._diagonal, dtype, keep_small=True)
        arrays.check_fits("factor", self._factor, dtype)
        diagonal = arrays.with_rank(self._diagonal, rank + 1, dtype, self.shape[-1])
        factor = arrays.with_rank(self._factor, rank + 2, dtype)
        return self.tree_unflatten(self._kinds, arrays.on_device(diagonal, factor))

    def _dense(self) -> Array:
        product = jnp.matmul(self._factor, self._factor.mT, precision="highest")
        return plus_diagonal(product, self._diagonal)

    def __repr__(self) -> str:
        if np.ndim(self._factor) < 2:  # `tree.map` can leave anything here.
            return f"LowRank({self._diagonal!r}, {self._factor!r})"
        return f"LowRank(shape={self.shape}, factors={np.shape(self._factor)[-1]})"

    def __getstate__(self) -> tuple[Any, ...]:
        return self._diagonal, self._factor, *self._kinds

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._diagonal, self._factor, self._kinds = *state[:2], RowKinds(*state[2:])

    def tree_flatten(self) -> tuple[tuple[Array, Array], RowKinds]:
        return (self._diagonal, self._factor), self._kinds

    @classmethod
    def tree_unflatten(cls, kinds: RowKinds, leaves: Any) -> "LowRank":
        self = object.__new__(cls)
        (self._diagonal, self._factor), self._kinds = leaves, kinds
        return self
