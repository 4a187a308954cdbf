"""`explain`: the engine's choice, in words."""

import math

import numpy as np

from truncax._methods import choice
from truncax._runtime.compile import at_top_level
from truncax._runtime.progress import duration
from truncax._targets.kinds import Target
from truncax._verbs.checks import Shape
from truncax._verbs.outlook import Outlook
from truncax._verbs.prepare import Prepared, planned_draws, prepared


def explain(target: Target | Prepared, shape: Shape | None = None) -> str:
    """Which method `sample` would use, why, and about how long the call would take.

    Args:
        target: A concrete problem, a batch of them, or what `prepare` made of either.
        shape: As in `sample`; set-up counts for more in a small call. By default, about 1,000
            draws in all, or the number for which the target was prepared.

    Returns:
        A few lines to print. Their wording may change between releases.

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
    outlook = Outlook(ready.strategy, problems, ready.forecast, draws)
    best, hopeful = choice.cheapest(ready.forecast, problems)
    best = np.where(hopeful, best, len(methods))
    each = "" if count == 1 else f"each of {count:,} problems. The first is "
    lines = [f"For {draws:,} draw{'s' * (draws > 1)} of {each}{outlook.subject(0)}:"]
    for index in np.unique(best):
        chosen = best == index
        name = methods[index].name if index < len(methods) else "no method"
        share = "" if count == 1 else f" for {chosen.sum():,} of them (medians follow)"
        lines += [f"Method: {name}{share}.", *outlook.verdicts(chosen)]
        if index == len(methods):
            lines += [outlook.remedy(chosen)]
    if hopeful.all():
        time = duration(outlook.seconds(outlook.costs().sum()))
        lines += [f"The call takes {time}, besides its set-up and compilation."]
    return "\n".join(lines)
