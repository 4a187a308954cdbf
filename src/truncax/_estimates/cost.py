"""Roughly how long one integral takes, from its shape alone."""

from truncax._estimates.lattice import Rule
from truncax._runtime import hardware

USUAL_FITTING_STEPS = 12


def seconds(d: int, rule: Rule) -> float:
    return _in_seconds(_fitting(d) + _points(d, rule))


def seconds_of_regression(rows: int, coefficients: int, rule: Rule, of_rows: bool) -> float:
    """The moments `of_rows` fill a matrix of their size."""
    peak = USUAL_FITTING_STEPS * rows * (100 + 0.2 * coefficients**2)
    point = rows * (25 + 0.15 * coefficients) + coefficients * (20 + 0.15 * coefficients)
    point += of_rows * rows * (70 + 0.06 * rows)
    return _in_seconds(peak + rule.num_points * point)


def fitting_share(d: int, rule: Rule) -> float:
    """Of that time. The rest goes to the points."""
    return _fitting(d) / (_fitting(d) + _points(d, rule))


def _in_seconds(nanoseconds: float) -> float:
    return nanoseconds / hardware.current().speed / 1e9


def _fitting(d: int) -> float:
    """Nanoseconds on a CPU, with the factorisations before and after it."""
    return (USUAL_FITTING_STEPS + 4) * (100 * d + 40 * d**2 + 0.025 * d**3)


def _points(d: int, rule: Rule) -> float:
    return 0 if d <= 2 else rule.num_points * (50 * d + 0.06 * d**2)
