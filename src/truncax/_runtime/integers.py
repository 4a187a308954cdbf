"""The check of a count that a user passes."""

import operator
from typing import Any

import numpy as np


def checked_integer(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, such as 10**6, not {value!r}.")
    number = operator.index(value)
    if not least <= number <= most:
        raise ValueError(f"{name} must be between {least} and {most}, not {number}.")
    return number
