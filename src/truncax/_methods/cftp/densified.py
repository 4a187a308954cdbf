"""Ball bounds on a sparse matrix that is made dense, which takes one normal a site, not an edge."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from truncax._matrices.dense import Dense
from truncax._methods.cftp.method import BallWindows
from truncax._methods.protocol import Demand, Draws, Plan
from truncax._runtime import hardware
from truncax._runtime.trees import pytree
from truncax._targets.batch import Problems
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION

_SMALLEST = 257  # dimension. Below it tilting is the dense method, and no more should be compiled.


@pytree
@dataclass(frozen=True)
class DensifiedBallWindows(BallWindows):
    stream = 3

    @property
    def name(self) -> str:
        return f"{super().name} on the dense matrix"

    def obstacle(self, problems: Problems) -> str | None:
        d, sparse = problems.dimension, problems.structure
        if len(problems.couplings) * d**2 > MAX_DENSE_DIMENSION**2:
            return "that would be too large"
        if d < _SMALLEST or Dense().step_work(d).nanoseconds > sparse.step_work(d).nanoseconds:
            return "that would not pay"
        return None

    def least_cost(self, problems: Problems, demand: Demand) -> float:
        """It comes after the sparse form, whose set-up is cheap and shows what there is to gain."""
        set_up = hardware.current().nanoseconds(problems.dimension**3, 100, demand.problems)
        return super().least_cost(problems, demand) + set_up / demand.draws

    def set_up(self, problems: Problems, wanted: Array, demand: Demand, rival: Array) -> Plan:
        plan = super().set_up(_dense(problems), wanted, demand, rival)
        return plan._replace(price=plan.cost)  # It cannot be named, so it offers no way to pay.

    def draw(self, problems: Problems, *arguments: Any) -> Draws:
        return super().draw(_dense(problems), *arguments)


def _dense(problems: Problems) -> Problems:
    couplings = problems.structure.dense(problems.couplings)
    return problems._replace(couplings=couplings, structure=Dense())
