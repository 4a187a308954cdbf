"""The methods that a user can name, and the list of those that the default chooses from."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from truncax._methods.budgets import LARGEST, PATIENCE
from truncax._methods.cftp.method import BallWindows, IntervalWindows
from truncax._methods.choice import Strategy
from truncax._methods.tilting.method import TiltedRejection
from truncax._runtime.integers import checked_integer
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


@dataclass(frozen=True)
class CFTP:
    """Coupling from the past on the Gibbs sampler.

    Attributes:
        bounds: How the set of all chains is tracked. "interval" is fast but can stall; "ball"
            works on every positive definite problem. None takes the one predicted to be cheaper.
        first_window: Sweeps in the first window; each older one is twice as long. None predicts
            a length at which nearly every draw needs one window. Any length gives exact draws.
        max_sweeps: The most sweeps that the windows of one draw may add up to.
    """

    bounds: Literal["interval", "ball"] | None = None
    first_window: int | None = None
    max_sweeps: int = _MAX_SWEEPS

    def __post_init__(self) -> None:
        if self.bounds not in (None, "interval", "ball"):
            raise ValueError(f'bounds must be "interval", "ball" or None, not {self.bounds!r}.')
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


Option = CFTP | Tilting | None


def strategy_for(method: Option | Strategy) -> Strategy:
    match method:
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
    raise TypeError(f"method must be truncax.CFTP(), truncax.Tilting() or None, not {method!r}.")


def gradient_sweeps(method: Option | Strategy) -> int:
    """The most sweeps along which a draw's cotangent may travel."""
    return max(int(method.max_sweeps), _MAX_SWEEPS) if isinstance(method, CFTP) else _MAX_SWEEPS


def check_budget(name: str, value: object) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool):  # It must be hashable.
        raise TypeError(f"{name} must be a Python integer, not {value!r}.")
    checked_integer(name, value, 1, LARGEST)
