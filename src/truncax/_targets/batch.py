"""A batch of problems in standard form, flattened so that any of them can be put in a tile."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.protocol import Coupling, Structure
from truncax._runtime import lanes
from truncax._targets.gaussian import GaussianField
from truncax._targets.standard import Standard


class Problems(NamedTuple):
    couplings: Array  # (matrices, ...)
    structure: Structure
    matrix_of: Array | None  # (problems,); None if there is one matrix, or one for each problem
    linear: Array  # (problems, d)
    lower: Array
    upper: Array
    status: Array  # (problems,)

    @property
    def size(self) -> int:
        return len(self.status)

    @property
    def dimension(self) -> int:
        return self.linear.shape[-1]

    @property
    def intervals(self) -> int:
        """How many a draw must respect: the dimension, or the rows of a factor."""
        return self.lower.shape[-1]

    @property
    def tile_size(self) -> int:
        own_matrix = math.prod(self.couplings.shape[1:]) if len(self.couplings) > 1 else 0
        return lanes.tile_size(self.structure.sites_at_once, self.dimension + own_matrix)

    def matrices(self, index: Array) -> Array:
        """The matrix of each of the problems `index`, to be used with `lanes.rows`."""
        return index if self.matrix_of is None else lanes.rows(self.matrix_of, index)

    def coupling(self, matrices: Array) -> Coupling:
        return self.structure.tile(lanes.take(self.couplings, matrices))

    def field(self, index: Array) -> GaussianField:
        """The tile of problems `index`."""
        vectors = lanes.take((self.linear, self.lower, self.upper), index)
        return GaussianField.of(self.coupling(self.matrices(index)), *vectors)

    def dense(self, index: Array) -> tuple[Array, Array, Array, Array]:
        """P, c and the bounds of the tile of problems `index`. One P may serve them all."""
        couplings = self.structure.dense(lanes.rows(self.couplings, self.matrices(index)))
        precision = jnp.eye(self.dimension, dtype=couplings.dtype)[None] - couplings
        return jnp.moveaxis(precision, 0, -1), *lanes.take(
            (self.linear, self.lower, self.upper), index
        )


def flatten(standard: Standard, structure: Structure) -> Problems:
    rank = standard.status.ndim
    matrix_shape, entry_shape = standard.couplings.shape[:rank], standard.couplings.shape[rank:]
    vectors = (standard.linear, standard.lower, standard.upper)
    batch = np.broadcast_shapes(
        matrix_shape, standard.status.shape, *(v.shape[:-1] for v in vectors)
    )
    matrix_of = None
    if math.prod(matrix_shape) not in (1, math.prod(batch)):
        numbers = jnp.arange(math.prod(matrix_shape), dtype=jnp.int32).reshape(matrix_shape)
        matrix_of = jnp.broadcast_to(numbers, batch).ravel()
    linear, lower, upper = (
        jnp.broadcast_to(v, (*batch, v.shape[-1])).reshape(-1, v.shape[-1]) for v in vectors
    )
    return Problems(
        couplings=standard.couplings.reshape(-1, *entry_shape),
        structure=structure,
        matrix_of=matrix_of,
        linear=linear,
        lower=lower,
        upper=upper,
        status=jnp.broadcast_to(standard.status, batch).ravel(),
    )
