"""A batch of problems in standard form, flattened so that any of them can be put in a tile."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.dense import DenseCoupling
from truncax._matrices.pattern import Layout
from truncax._matrices.sparse import SparseCoupling
from truncax._runtime import lanes as _lanes
from truncax._runtime import tuning
from truncax._targets.gaussian import Coupling, GaussianField
from truncax._targets.standard import Standard


class Problems(NamedTuple):
    couplings: Array  # (matrices, ...)
    layout: Layout | None
    matrix_of: Array  # (problems,)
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
    def costs(self) -> tuning.Costs:
        entries = math.prod(self.couplings.shape[1:])
        return tuning.costs(self.dimension, entries, self.layout is not None)

    @property
    def failure_rate(self) -> float:
        return tuning.failure_rate(self.layout is not None)

    @property
    def sites_at_once(self) -> int:
        return 1 if self.layout is None else self.layout.block_sites.shape[1]

    @property
    def tile_size(self) -> int:
        own_matrix = math.prod(self.couplings.shape[1:]) if len(self.couplings) > 1 else 0
        return tuning.tile_size(self.sites_at_once, self.dimension + own_matrix)

    def coupling(self, matrices: Array) -> Coupling:
        values = _lanes.take(self.couplings, matrices)
        if self.layout is None:
            return DenseCoupling(values)
        return SparseCoupling.of(values, self.layout)

    def field(self, index: Array) -> GaussianField:
        """The tile of problems `index`."""
        vectors = _lanes.take((self.linear, self.lower, self.upper), index)
        return GaussianField.of(self.coupling(self.matrix_of[index]), *vectors)


def flatten(standard: Standard, layout: Layout | None) -> Problems:
    rank = standard.status.ndim
    matrix_shape, entry_shape = standard.couplings.shape[:rank], standard.couplings.shape[rank:]
    vectors = (standard.linear, standard.lower, standard.upper)
    batch = np.broadcast_shapes(
        matrix_shape, standard.status.shape, *(v.shape[:-1] for v in vectors)
    )
    d = standard.linear.shape[-1]
    matrix_of = jnp.arange(math.prod(matrix_shape), dtype=jnp.int32).reshape(matrix_shape)
    linear, lower, upper = (jnp.broadcast_to(v, (*batch, d)).reshape(-1, d) for v in vectors)
    return Problems(
        couplings=standard.couplings.reshape(-1, *entry_shape),
        layout=layout,
        matrix_of=jnp.broadcast_to(matrix_of, batch).ravel(),
        linear=linear,
        lower=lower,
        upper=upper,
        status=jnp.broadcast_to(standard.status, batch).ravel(),
    )
