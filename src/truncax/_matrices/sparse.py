"""A sparse A: one value for each entry of a fixed pattern."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._matrices import free_sites, spectrum
from truncax._matrices.pattern import Layout, Pattern
from truncax._matrices.protocol import Work
from truncax._matrices.scaling import LARGEST_JOINT_ERROR, Scaled, entry_status
from truncax._matrices.sparse_tile import SparseCoupling
from truncax._runtime import hardware, lanes
from truncax._runtime.status import Status, first_status
from truncax._runtime.trees import pytree

# A box this many conditional deviations wide needs to be cut as much as an infinite one does.
_WIDE = 1e6
# The smallest eigenvalue that is searched for, if the box needs it and if not.
_NEEDED_FLOOR, _OPTIONAL_FLOOR = 5e-7, 1e-3


@pytree
@dataclass(frozen=True)
class Sparse:
    """Entries are (..., entries). The layout is data, which XLA does not try to fold."""

    layout: Layout
    pattern: Pattern = field(metadata={"static": True})
    for_host: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, pattern: Pattern) -> "Sparse":
        return cls(pattern.layout, pattern, hardware.current().is_host)

    @property
    def kind(self) -> str:
        return "sparse"

    @property
    def sites_at_once(self) -> int:
        return self.layout.block_sites.shape[1]

    def fitted(self) -> "Sparse":
        if self.for_host == hardware.current().is_host:
            return self
        return jax.tree.map(jnp.asarray, Sparse.of(self.pattern))

    def scale(self, precision: Array, widths: Array) -> Scaled:
        layout = self.layout
        scale = jnp.sqrt(precision[..., layout.diagonal])
        unit = precision / (scale[..., layout.rows] * scale[..., layout.columns])
        mirrored = unit[..., layout.transposed]
        status = entry_status(precision, scale, unit, mirrored, axes=(-1,))
        on_diagonal = jnp.broadcast_to(layout.rows == layout.columns, unit.shape)
        couplings = jnp.where(on_diagonal, 0, -(unit + mirrored) / 2)

        wide = (widths * scale > _WIDE).any(-1, keepdims=True)
        batch, d = wide.shape[:-1], scale.shape[-1]
        entries, weights = (
            lax.stop_gradient(rows).reshape(-1, rows.shape[-1]) for rows in (couplings, scale)
        )

        def bound(matrices: Array, free: Array, wanted: Array) -> tuple[Array, Array]:
            own, own_weights = lanes.take((entries, weights), matrices)
            return _smallest_eigenvalue(self.tile(own), own_weights, free, wanted, wide.any())

        numbers = jnp.arange(status.size, dtype=jnp.int32).reshape(status.shape)
        matrix_of, valid = (jnp.broadcast_to(a, batch).ravel() for a in (numbers, status == 0))
        free = jnp.broadcast_to(widths != 0, (*batch, d)).reshape(-1, d)
        smallest, indefinite = free_sites.for_each_problem(bound, entries, matrix_of, free, valid)
        status = first_status(
            (status > 0, status), (indefinite.reshape(batch), Status.NOT_POSITIVE_DEFINITE)
        )
        # Only a wide box uses the bound, whose quality would otherwise depend on its batch.
        variance = jnp.where(wide, 1 / smallest.reshape(wide.shape), jnp.inf)
        return Scaled(couplings, scale, variance, status)

    def times(self, entries: Array, z: Array) -> Array:
        rows, columns = self.layout.rows, self.layout.columns
        return jnp.zeros_like(z).at[..., rows].add(entries * z[..., columns])

    def dense(self, entries: Array) -> Array:
        d = self.pattern.dimension
        empty = jnp.zeros((*entries.shape[:-1], d, d), entries.dtype)
        return empty.at[..., self.layout.rows, self.layout.columns].set(entries)

    def tile(self, entries: Array) -> SparseCoupling:
        return SparseCoupling.of(entries, self.layout)

    def sweep_work(self, d: int) -> Work:
        return Work(45 * d + 2 * len(self.layout.rows), 8 * len(self.layout.block_sites))

    def step_work(self, d: int) -> Work:
        return Work(35 * d + 7 * len(self.layout.rows), 12)

    def contraction_sweeps(self) -> int:
        return 200


def _smallest_eigenvalue(
    tile: SparseCoupling, scale: Array, free: Array, valid: Array, needed: Array
) -> tuple[Array, Array]:
    """On the free sites. Gershgorin's discs of P and of Q settle most matrices with no search."""
    ones = free.astype(scale.dtype)
    discs = jnp.maximum(spectrum.gershgorin(tile, ones), spectrum.gershgorin(tile, ones * scale))
    eps = float(jnp.finfo(scale.dtype).eps)
    rounding, singular = 16 * eps, eps / LARGEST_JOINT_ERROR
    settled = discs > jnp.where(needed, singular, -rounding)
    floor = jnp.where(needed, max(_NEEDED_FLOOR, singular), _OPTIONAL_FLOOR)
    searched, indefinite = spectrum.lanczos(tile, ones, valid & ~settled, floor, ratio=0.6)
    return jnp.where(settled, jnp.maximum(discs - rounding, 0), searched), indefinite
