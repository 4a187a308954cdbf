"""A forecast in words: for `explain`, and for the error of a call that no method would start."""

import math
from typing import NamedTuple

import numpy as np

from truncax._matrices.condition import condition_in_words
from truncax._matrices.mixture import Mixture
from truncax._methods import choice
from truncax._methods.choice import Forecast, Strategy
from truncax._methods.protocol import Method, Plan
from truncax._runtime import hardware
from truncax._runtime.progress import duration
from truncax._runtime.status import USE_FLOAT64, Status
from truncax._targets.batch import Problems


class Outlook(NamedTuple):
    """A `chosen` is a mask of problems, of which medians are given."""

    strategy: Strategy
    problems: Problems
    forecast: Forecast
    draws: int  # of each problem

    def costs(self) -> np.ndarray:
        """Nanoseconds a draw, for each problem by its cheapest method; zero if it has none."""
        known = [np.asarray(plan.cost) for plan in self.forecast if plan is not None]
        least = np.fmin.reduce([np.full(self.problems.size, np.inf), *known])
        return np.where(least < np.inf, least, 0)

    def seconds(self, nanoseconds: float) -> float:
        """For an eager call, if one draw of each problem takes so long in all."""
        threads = min(hardware.current().threads(), self.draws * self.problems.size)
        return nanoseconds * self.draws / 1e9 / threads

    def refusal(self, problem: int) -> str | None:
        """Why no method starts this problem, and what to do; or None if one does."""
        if choice.cheapest(self.forecast, self.problems)[1][problem]:
            return None
        chosen = np.arange(self.problems.size) == problem
        return "\n".join([f"{self.subject(problem)}:", *self.verdicts(chosen), self.remedy(chosen)])

    def subject(self, problem: int) -> str:
        problems, structure = self.problems, self.problems.structure
        matrix = problem if problems.matrix_of is None else int(problems.matrix_of[problem])
        couplings = np.asarray(problems.couplings)[matrix % len(problems.couplings)]
        free = np.asarray(problems.lower)[problem] < np.asarray(problems.upper)[problem]
        is_mixture = isinstance(structure, Mixture)  # Its last entry is the divisor.
        condition = condition_in_words(structure, couplings, free[:-1] if is_mixture else free)
        dimension = problems.dimension - is_mixture
        size = f"a {structure.kind} {couplings.dtype} problem of dimension {dimension:,}"
        return size if condition is None else f"{size}, with {condition}"

    def verdicts(self, chosen: np.ndarray) -> list[str]:
        return [
            f"  {method.name.capitalize()}: {self._verdict(method, plan, chosen)}."
            for method, plan in zip(self.strategy.methods, self.forecast, strict=True)
        ]

    def remedy(self, chosen: np.ndarray) -> str:
        """For problems that no method would start."""
        offers = [
            (float(np.asarray(plan.price)[chosen].sum()), index)
            for index, plan in enumerate(self.forecast)
            if plan is not None and plan.price is not None
            if not np.isnan(np.asarray(plan.cost)[chosen]).any()
        ]
        price, index = min(offers, default=(math.inf, 0))
        others = "method=None to let truncax try the other methods"
        no_others = self.strategy.automatic or isinstance(self.problems.structure, Mixture)
        if price < math.inf and (plan := self.forecast[index]) is not None:
            hardest = np.where(chosen, np.asarray(plan.price), 0).argmax()
            option = self.strategy.methods[index].paying(float(np.asarray(plan.figure)[hardest]))
            pay = f"To pay {duration(self.seconds(price))}, pass method={option}."
            return pay if no_others else f"{pay} Or pass {others}."
        in_float32 = self.problems.linear.dtype == np.float32
        wider = f" In case rounding is the cause, {USE_FLOAT64}." * in_float32
        if not no_others:
            return f"No budget would be enough. Pass {others}.{wider}"
        if self.strategy.failure not in (Status.TOO_HARD, Status.LOW_ACCEPTANCE):
            return self.strategy.failure.message
        return (
            "No budget would be enough: the matrix is too nearly singular for its size and its box."
            f"{wider} Only another model is easier: one with a larger nugget, a narrower box or"
            " independent blocks."
        )

    def _verdict(self, method: Method, plan: Plan | None, chosen: np.ndarray) -> str:
        """For the problems that it was set up for, unless it was not for most."""
        if obstacle := method.obstacle(self.problems):
            return f"not set up, because {obstacle}"
        seen = chosen & (plan is not None and ~np.isnan(plan.cost))
        if plan is None or 2 * seen.sum() < chosen.sum():
            return "not set up, because that is unlikely to pay"
        price = plan.cost if plan.price is None else plan.price
        cost, figure = (
            float(np.quantile(np.asarray(values)[seen], 0.5, method="lower"))
            for values in (price, plan.figure)
        )
        time = f"; {duration(self.seconds(cost * chosen.sum()))}" if cost < math.inf else ""
        return method.describe(figure) + time
