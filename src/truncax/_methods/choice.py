"""Which method each problem gets, by predicted cost.

Methods are set up in the order of their least cost, each for just the problems on which it could
still win. No prediction sees a draw's randomness, so a poor one costs time and never exactness.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._methods.protocol import Demand, Method, Plan
from truncax._numerics.control import zeros_as
from truncax._runtime.compile import fetched, is_traced, program, when_any
from truncax._runtime.status import Status
from truncax._runtime.trees import pytree
from truncax._targets.batch import Problems

Forecast = tuple[Plan | None, ...]  # for each method; None until it is set up for some problem

_NAMED = Demand(draws=2**20, problems=1)  # what named methods plan for, whatever the call
_IN_RESERVE = 1e30  # as a least cost: the method is set up only where the others are hopeless


@pytree
@dataclass(frozen=True)
class Strategy:
    """The methods that a call may use."""

    methods: tuple[Method, ...]
    # If not, the methods were named, and a draw must not depend on the size of its call.
    automatic: bool = field(default=False, metadata={"static": True})
    # Whether the set-up is done once for many calls, and so has time to make sure.
    thorough: bool = field(default=False, metadata={"static": True})
    # Whether the forecast that comes with the call is all the set-up that there will be.
    settled: bool = field(default=False, metadata={"static": True})
    # What an automatic choice reports if none of the methods finds a draw.
    failure: Status = field(default=Status.TOO_HARD, metadata={"static": True})


def least_costs(strategy: Strategy, problems: Problems, demand: Demand) -> list[float]:
    """For each method. It is infinite for one that shapes rule out, which is never compiled."""
    demand = demand if strategy.automatic else _NAMED
    costs = [
        math.inf if method.obstacle(problems) else method.least_cost(problems, demand)
        for method in strategy.methods
    ]
    if not strategy.automatic or strategy.settled:
        return costs
    sure = [method.suffices(problems, demand) for method in strategy.methods]
    # An eager call compiles a method only when it needs it, so there a reserve is free.
    other = math.inf if is_traced(problems) else _IN_RESERVE
    return [
        c if own or not any(sure) else max(c, other) for c, own in zip(costs, sure, strict=True)
    ]


def foresee(
    strategy: Strategy,
    problems: Problems,
    demand: Demand,
    forecast: Forecast | None = None,
    candidates: Any = None,
) -> Forecast:
    """`forecast`, with every method set up that could be the cheapest of a problem's candidates.

    `candidates` is (methods, problems). By default, every method is one for every valid problem.
    """
    plans = list(forecast or [None] * len(strategy.methods))
    if strategy.settled:
        return tuple(plans)
    least = least_costs(strategy, problems, demand)
    demand = demand if strategy.automatic else _NAMED
    if candidates is None:
        candidates = [fetched(problems.status)[1] == 0] * len(plans)
    for index in sorted(possible(least), key=least.__getitem__):
        xp, (costs, open_to) = fetched((_costs(plans), candidates))
        unknown = [xp.isnan(cost) for cost in costs]
        offers = [
            xp.where(o & ~u, c, np.inf) for o, u, c in zip(open_to, unknown, costs, strict=True)
        ]
        wanted = (
            open_to[index] & unknown[index] & (least[index] < functools.reduce(xp.minimum, offers))
        )

        others = [xp.where(u, a, c) for u, a, c in zip(unknown, least, costs, strict=True)]
        others[index] = xp.full_like(others[index], np.inf)
        hurried = strategy.automatic and not strategy.thorough
        rival = functools.reduce(xp.minimum, others) if hurried else others[index]
        rival = xp.broadcast_to(rival, wanted.shape)
        plans[index] = _extended(
            strategy.methods[index], plans[index], problems, wanted, ~unknown[index], demand, rival
        )
    return tuple(plans)


def possible(least: list[float]) -> list[int]:
    return [index for index, cost in enumerate(least) if cost < math.inf]


def cheapest(forecast: Forecast, problems: Problems, candidates: Any = True) -> tuple[Any, Any]:
    """For each problem, the index of its cheapest candidate, and whether that has any hope."""
    xp, (costs, candidates) = fetched((_costs(forecast), candidates))
    costs = xp.stack([xp.broadcast_to(cost, problems.size) for cost in costs])
    costs = xp.where(candidates & (costs < np.inf), costs, np.inf)
    return costs.argmin(0).astype(np.int32), costs.min(0) < np.inf


def blank_plan(method: Method, problems: Problems, demand: Demand) -> Plan:
    """Room for a plan, which a traced loop needs from its start."""
    unknown = jnp.full(problems.size, jnp.nan, jnp.float32)
    arguments = problems, problems.status == 0, _as_arrays(demand), unknown
    return zeros_as(set_up, method, *arguments)._replace(cost=unknown)


@program()
def set_up(method: Method, problems: Problems, wanted: Array, demand: Demand, rival: Array) -> Plan:
    plan = method.set_up(problems, wanted, demand, rival)
    cost = jnp.where(jnp.isnan(plan.cost), jnp.inf, plan.cost)
    return plan._replace(cost=jnp.where(wanted, cost, jnp.nan).astype(jnp.float32))


def _extended(
    method: Method,
    plan: Plan | None,
    problems: Problems,
    wanted: Any,
    known: Any,
    demand: Demand,
    rival: Any,
) -> Plan | None:
    def extend() -> Plan:
        new = set_up(method, problems, wanted | known, _as_arrays(demand), rival)
        return new if plan is None else _merged(known, plan, new)

    if plan is None and is_traced(wanted):
        return extend()
    return when_any(wanted, extend, plan)


@program(hot=False)
def _merged(known: Array, old: Plan, new: Plan) -> Plan:
    """A problem keeps the plan that it had, since its draws may be half done."""

    def merge(old: Array, new: Array) -> Array:
        return jnp.where(jnp.expand_dims(known, range(1, old.ndim)), old, new)

    return jax.tree.map(merge, old._replace(shared=None), new._replace(shared=None))._replace(
        shared=new.shared
    )


def _costs(plans: Any) -> list[Any]:
    unknown = np.full(1, np.nan, np.float32)  # XLA would take seconds to fold a long constant.
    return [unknown if plan is None else plan.cost for plan in plans]


def _as_arrays(demand: Demand) -> Demand:
    return Demand(*map(np.float32, demand))
