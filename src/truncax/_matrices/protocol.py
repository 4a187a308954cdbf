"""What the methods need to know about a matrix A = I − P, however it is stored.

A `Structure` is what a batch of matrices has in common, so their entries are one plain array with
the batch axes first. A `Coupling` is some of them on a tile, with the lanes last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from truncax._matrices.scaling import Scaled


class Work(NamedTuple):
    """Rough nanoseconds on one CPU core, and kernel launches. Only their ratios matter."""

    nanoseconds: float
    launches: float


class Structure(Protocol):
    """A pytree."""

    @property
    def kind(self) -> str: ...

    @property
    def sites_at_once(self) -> int:
        """The size of a block: sites that are independent given the rest."""

    def fitted(self) -> "Structure":
        """Laid out for the hardware in force."""

    def scale(self, precision: Array, widths: Array) -> Scaled:
        """Check a precision on a box of these widths, and scale it to a unit diagonal."""

    def times(self, entries: Array, z: Array) -> Array: ...

    def dense(self, entries: Array) -> Array: ...

    def tile(self, entries: Array) -> "Coupling":
        """From entries with the lanes last, or with one lane if all share them."""

    def sweep_work(self, d: int) -> Work:
        """Of a Gibbs sweep on two chains."""

    def step_work(self, d: int) -> Work:
        """Of a step that updates every site at once."""

    def contraction_sweeps(self) -> int:
        """About the fewest sweeps that cost as much as a `Splitting` and its steps."""


class Splitting(Protocol):
    """Steps η_k for which G = diag(1/η) − P is positive semidefinite, on the free sites."""

    @property
    def step(self) -> Array:
        """(d, lanes), or (1, lanes) if all sites share it."""

    def pull(self, z: Array, normals: Callable[[Array], Array]) -> Array:
        """Gz + N(0, G), from the independent normals that have the given numbers."""


class Rows(Protocol):
    """A block of sites and their rows of A."""

    @property
    def ids(self) -> Array: ...

    def read(self, z: Array) -> Array: ...

    def write(self, z: Array, values: Array) -> Array: ...

    def dot(self, z: Array) -> Array: ...

    def absolute_dot(self, z: Array) -> Array: ...


class Coupling(Protocol):
    """A pytree. Vectors are (d, lanes)."""

    @property
    def values(self) -> Array: ...

    @property
    def blocks(self) -> int: ...

    def block(self, index: Array) -> Rows: ...

    def by_block(self, z: Array) -> Array:
        """(blocks, sites at once, lanes)."""

    def dot(self, z: Array) -> Array: ...

    def absolute(self) -> "Coupling": ...

    def stored(self) -> Any:
        """The part of a `Splitting` that is too costly to work out again for each window."""

    def splitting(self, stored: Any, free: Array) -> Splitting: ...

    def gap(self, stored: Any, free: Array, wanted: Array) -> Array:
        """At most the smallest eigenvalue of √η·P·√η on the free sites."""

    def dot_ahead(self, z: Array) -> Array:
        """`dot`, with only the sites that a sweep visits after each."""

    def sweep_outer(self, weights: Array, before: Array, after: Array) -> Array:
        """For each entry (k, j), weights[k] times z[j] as a sweep found it on reaching site k."""
