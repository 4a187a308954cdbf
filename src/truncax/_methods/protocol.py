"""What a method is. The choice, the engine, `prepare` and `explain` know nothing else of one."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from truncax._numerics.random import Keys
from truncax._targets.batch import Problems


class Demand(NamedTuple):
    """The size of the whole call, of which the problems at hand may be a part."""

    draws: Any  # of each problem
    problems: Any

    @property
    def lanes(self) -> Any:
        return self.draws * self.problems


class Plan(NamedTuple):
    """A method's set-up. It has seen no draw's randomness, so it cannot bias one."""

    cost: Array  # (problems,) nanoseconds a draw; infinite if hopeless, and NaN if not set up
    figure: Array  # (problems,) what the cost rests on, such as a window's length
    rows: Any = None  # arrays with a row for each problem
    shared: Any = None  # arrays with a row for each matrix
    price: Array | None = None  # (problems,) the cost with as large a budget as it needs


class Draws(NamedTuple):
    """One row for each lane. Lane i draws from problem i modulo the number of problems."""

    z: Array
    found: Array  # whether z is an exact draw, at the time before the steps that are owed
    owed: Array  # how many steps the method at work has tried in vain, and must replay on z
    sweeps: Array
    proposals: Array  # negative if one of them broke the method's bound

    @classmethod
    def blank(cls, wanted: Array, problems: Problems) -> "Draws":
        # A count that no method changes would be a constant, which XLA reduces for seconds.
        zeros = lax.optimization_barrier(jnp.zeros(len(wanted), jnp.int32))
        z = jnp.zeros((len(wanted), problems.dimension), problems.linear.dtype)
        return cls(z, ~wanted, zeros, zeros, zeros)


class Method(Protocol):
    """A frozen dataclass and a pytree, so that other budgets need no other program."""

    @property
    def name(self) -> str:
        """As in "Method: …"."""

    def obstacle(self, problems: Problems) -> str | None:
        """Why it does not apply to these shapes, if it does not."""

    def suffices(self, problems: Problems, demand: Demand) -> bool:
        """Whether it is so sure and quick at these shapes that no other need be compiled."""

    def least_cost(self, problems: Problems, demand: Demand) -> float:
        """Nanoseconds a draw at best, with its share of the set-up, from shapes alone."""

    def set_up(self, problems: Problems, wanted: Array, demand: Demand, rival: Array) -> Plan:
        """For the wanted problems. Another method may do each of their draws for `rival`."""

    def draw(
        self,
        problems: Problems,
        plan: Plan,
        keys: Keys,
        wanted: Array,
        to_the_end: Array,
        draws: Draws,
    ) -> Draws:
        """Find the wanted problems' missing draws, and replay what is owed on those found.

        It may give up on a draw, and should do so early unless its problem goes `to_the_end`. Its
        random numbers must be at addresses that no other method uses.
        """

    def failure(self, plan: Plan, draws: Draws) -> Array:
        """The `Status` code of each draw that it did not find. Draws are (draws, problems)."""

    def describe(self, figure: float) -> str:
        """A figure of its plan, in words."""

    def paying(self, figure: float) -> str:
        """The `method=` whose budget is enough for this figure."""
