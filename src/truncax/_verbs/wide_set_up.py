"""A set-up in float64 on the host, for float64 input that float32 alone would refuse."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from truncax._methods.choice import Forecast, Strategy
from truncax._methods.tilting import narrowing, sizes
from truncax._methods.tilting.method import TiltedRejection, resolves
from truncax._runtime import hardware
from truncax._runtime.status import Status
from truncax._targets.batch import Problems
from truncax._targets.kinds import Target
from truncax._targets.standard import LARGEST_BLUR, Frame
from truncax._targets.truncated_normal import TruncatedNormal

_OF_ROUNDING = Status.NOT_POSITIVE_DEFINITE, Status.ILL_CONDITIONED, Status.UNREPRESENTABLE


class SetUp(NamedTuple):
    problems: Problems
    frame: Frame
    forecast: Forecast | None
    strategy: Strategy


def instead_of(given: SetUp, target: Target, set_up: Callable[[Any, Strategy], SetUp]) -> SetUp:
    """`given`, unless it holds a refusal that float64 lifts with no harm to the law."""
    problems, unrounded = given.problems, getattr(target, "_unrounded", None)
    tilting = tuple(m for m in given.strategy.methods if isinstance(m, TiltedRejection))
    possible = unrounded and tilting and sizes.keeps_matrices(problems.dimension, problems.size)
    if not possible or not np.isin(problems.status, _OF_ROUNDING).any():
        return given
    strategy = dataclasses.replace(given.strategy, methods=tilting)
    with jax.enable_x64(True), jax.default_device("cpu"), hardware.using(hardware.TUNED_CPU):
        wide = set_up(TruncatedNormal(**unrounded), strategy)  # type: ignore[arg-type]
        arrays = jax.device_get(wide[:3])
    narrow = _narrowed(*arrays)
    if narrow is None:
        return given
    placed = jax.device_put(narrow, _placement(problems.linear))
    return SetUp(*placed, dataclasses.replace(strategy, settled=True))  # type: ignore[call-arg]


def _narrowed(problems: Problems, frame: Frame, forecast: Any) -> Any:
    (plan,) = forecast
    if plan is None or problems.status.any() or not np.isfinite(plan.cost).all():
        return None
    if not resolves(plan.figure, np.float32).all():
        return None
    proposal, centre = narrowing.centred(plan.rows)
    frame = frame._replace(origin=frame.origin + centre.reshape(frame.origin.shape) / frame.scale)
    reach, terms = narrowing.magnitudes(proposal)
    # In deviations given the rest, as in `standardise`.
    place = np.abs(frame.origin * frame.scale).reshape(reach.shape) * (reach > 0)
    eps, limit = np.finfo(np.float32).eps, np.sqrt(np.finfo(np.float32).max)
    blur = np.maximum((place + reach) * np.minimum(reach, 1), terms) * eps
    largest = max(np.abs(a).max() for a in (proposal.sites, frame.scale, 1 / frame.scale))
    if not (blur.max() < LARGEST_BLUR and place.max() * eps < 1 and largest < limit):
        return None
    with np.errstate(over="ignore"):  # in what tilting does not read
        return jax.tree.map(_in_float32, (problems, frame, (plan._replace(rows=proposal),)))


def _in_float32(leaf: np.ndarray) -> np.ndarray:
    return leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf


def _placement(like: Array) -> Any:
    return like.sharding if like.committed else None
