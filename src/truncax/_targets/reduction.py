"""How a target reaches the methods: as a problem that they know, and a way back from its draws."""

from typing import NamedTuple, Protocol

from jax import Array

from truncax._numerics.random import Keys
from truncax._targets.standard import Arguments


class Lift(Protocol):
    """A pytree with the target's batch axes first. JAX differentiates `draws` as it stands."""

    @property
    def status(self) -> Array:
        """Of the target's input, for each problem. It comes before that of the reduced problem."""

    @property
    def dimension(self) -> int:
        """Of the target's draws."""

    def draws(self, keys: Keys, y: Array) -> Array:
        """The target's draws for the reduced problem's. Each has a key that nothing else uses."""


class Reduction(NamedTuple):
    arguments: Arguments
    lift: Lift | None = None  # None if the draws are the target's already
