"""`explain`: the engine's choice, in words."""

import math

import numpy as np

from truncax._methods import choice
from truncax._methods.protocol import Method, Plan
from truncax._runtime.compile import at_top_level
from truncax._runtime.progress import duration
from truncax._targets.kinds import Target
from truncax._verbs.checks import Shape
from truncax._verbs.prepare import Prepared, planned_draws, prepared


def explain(target: Target | Prepared, shape: Shape | None = None) -> str:
    """Which method `sample` would use, its expected sweeps or acceptance rate, and why.

    Args:
        target: A concrete problem, a batch of them, or what `prepare` made of either.
        shape: As in `sample`; set-up counts for more in a small call. By default, about 1,000
            draws in all, or the number for which the target was prepared.

    Raises:
        ValueError: If the target is invalid.
    """
    plain = target.target if isinstance(target, Prepared) else target
    as_prepared = isinstance(target, Prepared) and shape is None
    draws = target.demand.draws if as_prepared else planned_draws(plain, shape)  # type: ignore[union-attr]
    count = math.prod(plain.batch_shape)
    if count * draws == 0:
        return "There is nothing to draw."
    ready = target if isinstance(target, Prepared) else prepared(target, draws, None)
    if not at_top_level(ready):
        raise TypeError("explain needs a concrete target. Call it outside jit, vmap and grad.")

    problems, methods = ready.problems, ready.strategy.methods
    kind = problems.structure.kind
    subject = f"a {kind} problem" if count == 1 else f"each of {count:,} {kind} problems"
    plural = "" if draws == 1 else "s"
    lines = [f"For {draws:,} draw{plural} of {subject} of dimension {problems.dimension:,}:"]
    best, hopeful = choice.cheapest(ready.forecast, problems)
    best = np.where(hopeful, best, len(methods))
    for index in np.unique(best):
        chosen = best == index
        name = methods[index].name if index < len(methods) else "no method"
        share = "" if count == 1 else f" for {chosen.sum():,} of them (medians follow)"
        lines += [f"Method: {name}{share}."]
        if index == len(methods) and ready.method is None:
            lines += [f"  {ready.strategy.failure.message}"]
        for method, plan in zip(methods, ready.forecast, strict=True):
            verdict = _verdict(method, plan, ready, chosen, draws)
            lines += [f"  {method.name.capitalize()}: {verdict}."]
    return "\n".join(lines)


def _verdict(
    method: Method, plan: Plan | None, ready: Prepared, chosen: np.ndarray, draws: int
) -> str:
    """For the problems that it was set up for, unless it was not for most."""
    if obstacle := method.obstacle(ready.problems):
        return f"not set up, because {obstacle}"
    seen = chosen & (plan is not None and ~np.isnan(plan.cost))
    if plan is None or 2 * seen.sum() < chosen.sum():
        return "not set up, because that is unlikely to pay"
    cost, figure = (float(np.quantile(np.asarray(a)[seen], 0.5, method="lower")) for a in plan[:2])
    if math.isinf(cost):
        return method.describe(figure)
    return f"{method.describe(figure)}; {duration(cost * draws * chosen.sum() / 1e9)} for the draws"
