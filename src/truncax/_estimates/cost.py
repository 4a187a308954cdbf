"""Roughly how long one integral takes, from its shape alone."""

from truncax._estimates.lattice import Rule
from truncax._runtime import hardware

USUAL_FITTING_STEPS = 12


def seconds(d: int, rule: Rule) -> float:
    return (_fitting(d) + _points(d, rule)) / hardware.current().speed / 1e9


def fitting_share(d: int, rule: Rule) -> float:
    """Of that time. The rest goes to the points."""
    return _fitting(d) / (_fitting(d) + _points(d, rule))


def _fitting(d: int) -> float:
    """Nanoseconds on a CPU, with the factorisations before and after it."""
    return (USUAL_FITTING_STEPS + 4) * (100 * d + 40 * d**2 + 0.025 * d**3)


def _points(d: int, rule: Rule) -> float:
    return 0 if d <= 2 else rule.num_points * (50 * d + 0.06 * d**2)
