"""The methods that a user can name, and the list of those that the default chooses from."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal

from truncax._methods.budgets import LARGEST, PATIENCE
from truncax._methods.cftp.densified import DensifiedBallWindows
from truncax._methods.cftp.method import BallWindows, IntervalWindows
from truncax._methods.choice import Strategy
from truncax._methods.envelope.method import EnvelopeRejection
from truncax._methods.factor.method import FactorWindows
from truncax._methods.student.method import TiltedMixture
from truncax._methods.subset.method import TiltedSubset
from truncax._methods.tilting.method import TiltedRejection
from truncax._runtime.integers import checked_integer
from truncax._runtime.status import Status
from truncax._targets.linear import Form
from truncax._targets.truncated_normal import MAX_DENSE_DIMENSION

_MAX_SWEEPS = 100_000
_MAX_PROPOSALS = 1_000_000

AUTOMATIC = Strategy(
    methods=(
        IntervalWindows(_MAX_SWEEPS, patience=PATIENCE),
        BallWindows(_MAX_SWEEPS, patience=PATIENCE),
        TiltedRejection(_MAX_PROPOSALS, 20 / _MAX_PROPOSALS, largest_sparse=256, patience=PATIENCE),
    ),
    automatic=True,
)
_DENSIFIED = DensifiedBallWindows(_MAX_SWEEPS, patience=PATIENCE)
# By the kind of a tall factor: every row has noise, or not.
_AUTOMATIC_FOR_FACTORS = {
    "regression": Strategy(
        methods=(
            EnvelopeRejection(_MAX_PROPOSALS, least_acceptance=20 / _MAX_PROPOSALS),
            FactorWindows(_MAX_SWEEPS),
            TiltedSubset(_MAX_PROPOSALS),
        ),
        automatic=True,
        failure=Status.WEAKLY_DETERMINED,
    ),
    "constrained": Strategy(
        (TiltedSubset(_MAX_PROPOSALS),), automatic=True, failure=Status.NO_ROOM
    ),
}


@dataclass(frozen=True)
class CFTP:
    """Coupling from the past on the Gibbs sampler.

    Attributes:
        bounds: How the set of all chains is tracked. "interval" is fast but can stall; "ball"
            works on every positive definite problem; "factor" is for a `ConstrainedNormal` with
            noise in every row, or a positive `LowRank`. None takes the one predicted to be fastest.
        first_window: Sweeps in the first window; each older one is twice as long. None predicts
            a length at which nearly every draw needs one window. Any length gives exact draws.
        max_sweeps: The most sweeps that the windows of one draw may add up to.
    """

    bounds: Literal["interval", "ball", "factor"] | None = None
    first_window: int | None = None
    max_sweeps: int = _MAX_SWEEPS

    def __post_init__(self) -> None:
        if self.bounds not in (None, "interval", "ball", "factor"):
            raise ValueError(
                f'bounds must be "factor", "interval", "ball" or None, not {self.bounds!r}.'
            )
        check_budget("max_sweeps", self.max_sweeps)
        if self.first_window is not None:
            check_budget("first_window", self.first_window)
            if self.first_window > self.max_sweeps:
                raise ValueError(
                    f"first_window={self.first_window} does not fit in max_sweeps="
                    f"{self.max_sweeps}. Shorten first_window or raise max_sweeps."
                )


@dataclass(frozen=True)
class Tilting:
    """Rejection from Botev's minimax-tilted proposal: best on small or ill-conditioned problems.

    Attributes:
        max_proposals: The most proposals that one draw may use.
    """

    max_proposals: int = _MAX_PROPOSALS

    def __post_init__(self) -> None:
        check_budget("max_proposals", self.max_proposals)


@dataclass(frozen=True)
class Envelope:
    """Rejection from an envelope around the mode: best on regressions with few coefficients.

    It is for a `ConstrainedNormal` with noise in every row, or a positive `LowRank`.

    Attributes:
        max_proposals: The most proposals that one draw may use.
    """

    max_proposals: int = _MAX_PROPOSALS

    def __post_init__(self) -> None:
        check_budget("max_proposals", self.max_proposals)


Option = CFTP | Tilting | Envelope | None


def form_for(method: Option | Strategy) -> Form | None:
    """The form of a target that a named method needs."""
    match method:
        case Envelope() | CFTP("factor"):
            return "factor"
        case Tilting() | CFTP("interval" | "ball"):
            return "box"
    return None


def strategy_for(method: Option | Strategy, kind: str | None = None) -> Strategy:
    """For a problem with this kind of structure or, by default, with one that suits the method."""
    if kind == "Student-t":
        return _for_student(method)
    wants_factor = form_for(method) == "factor"
    if kind in _AUTOMATIC_FOR_FACTORS or (kind is None and wants_factor):
        return _for_factors(method, kind or "regression")
    if wants_factor:
        raise ValueError(
            f"method={method!r} needs a ConstrainedNormal or a LowRank. Pass method=None."
        )
    match method:
        case None if kind == "sparse":
            return replace(AUTOMATIC, methods=(*AUTOMATIC.methods, _DENSIFIED))
        case None:
            return AUTOMATIC
        case Strategy():
            return method
        case Tilting(max_proposals):
            least = min(1 / int(max_proposals), 1e-3)
            return Strategy((TiltedRejection(int(max_proposals), least, MAX_DENSE_DIMENSION),))
        case CFTP(bounds, first_window, max_sweeps):
            settings = int(max_sweeps), None if first_window is None else int(first_window)
            kinds = {"interval": IntervalWindows(*settings), "ball": BallWindows(*settings)}
            return Strategy(tuple(kinds.values()) if bounds is None else (kinds[bounds],))
    raise TypeError(
        f"method must be truncax.CFTP(), truncax.Tilting(), truncax.Envelope() or None, not"
        f" {method!r}."
    )


def _for_factors(method: Option | Strategy, kind: str) -> Strategy:
    match method, kind:
        case None, _:
            return _AUTOMATIC_FOR_FACTORS[kind]
        case Tilting(max_proposals), "constrained":
            return Strategy((TiltedSubset(int(max_proposals)),))
        case Envelope(max_proposals), "regression":
            least = min(1 / int(max_proposals), 1e-3)
            return Strategy((EnvelopeRejection(int(max_proposals), least),))
        case CFTP("factor" | None, first_window, max_sweeps), "regression":
            window = None if first_window is None else int(first_window)
            return Strategy((FactorWindows(int(max_sweeps), window),))
        case CFTP() | Tilting() | Envelope(), _:
            box = f"at most {MAX_DENSE_DIMENSION} rows, and those without noise to be independent"
            need = box if form_for(method) == "box" else "noise in every row"
            raise ValueError(f"method={method!r} needs {need}. Pass method=None.")
    return strategy_for(method)


def _for_student(method: Option | Strategy) -> Strategy:
    if method is not None and not isinstance(method, Tilting):
        raise ValueError(f"method={method!r} cannot draw a Student-t. Pass None or Tilting().")
    if method is None:
        patient = TiltedMixture(_MAX_PROPOSALS, 20 / _MAX_PROPOSALS, 0, patience=PATIENCE)
        return Strategy((patient,), automatic=True, failure=Status.LOW_ACCEPTANCE)
    budget = int(method.max_proposals)
    return Strategy((TiltedMixture(budget, min(1 / budget, 1e-3), 0),))


def gradient_sweeps(method: Option | Strategy) -> int:
    """The most sweeps along which a draw's cotangent may travel."""
    return max(int(method.max_sweeps), _MAX_SWEEPS) if isinstance(method, CFTP) else _MAX_SWEEPS


def check_budget(name: str, value: object) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool):  # It must be hashable.
        raise TypeError(f"{name} must be a Python integer, not {value!r}.")
    checked_integer(name, value, 1, LARGEST)
