"""The methods a user can name, and what they ask of the engine."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

_MAX_SWEEPS = 100_000
_MAX_PROPOSALS = 1_000_000
_LARGEST_BUDGET = 2**30  # Counters are 32-bit.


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


@dataclass(frozen=True)
class Strategy:
    """The methods that the engine may use. The defaults are the automatic choice."""

    interval: bool = True
    ball: bool = True
    tilting: bool = True
    first_window: int | None = None
    max_sweeps: int = _MAX_SWEEPS
    max_proposals: int = _MAX_PROPOSALS
    # Draws a problem over which set-up is spread, if this call makes only a part of them.
    planned_draws: int | None = None
    # Lanes in a tile, if not those of `_tuning`.
    tile: int | None = None

    @property
    def cftp(self) -> bool:
        return self.interval or self.ball

    @property
    def automatic(self) -> bool:
        return self.cftp and self.tilting


Method = CFTP | Tilting | None


def strategy_for(method: Method | Strategy) -> Strategy:
    match method:
        case None:
            return Strategy()
        case Strategy():
            return method
        case Tilting(max_proposals):
            return Strategy(interval=False, ball=False, max_proposals=int(max_proposals))
        case CFTP(bounds, first_window, max_sweeps):
            return Strategy(
                interval=bounds != "ball",
                ball=bounds != "interval",
                tilting=False,
                first_window=None if first_window is None else int(first_window),
                max_sweeps=int(max_sweeps),
            )
    raise TypeError(f"method must be truncax.CFTP(), truncax.Tilting() or None, not {method!r}.")


def check_budget(name: str, value: object) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a Python integer, not {value!r}.")
    if not 1 <= int(value) <= _LARGEST_BUDGET:
        raise ValueError(f"{name} must be between 1 and 2**30, not {value}.")
