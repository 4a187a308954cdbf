"""No silent waits: the progress bar of an eager call, and the warning before a long one."""

import warnings
from typing import Any

LONG_WAIT = 60.0  # seconds
_UNITS = {
    "years": 31_557_600,
    "days": 86_400,
    "hours": 3600,
    "minutes": 60,
    "s": 1,
    "ms": 1e-3,
    "µs": 1e-6,
}


def progress_bar(total: int, unit: str, initial: int = 0) -> Any:
    """A tqdm bar with the time left. It is a context manager, and `update` is thread-safe."""
    return require_tqdm()(initial=initial, total=total, unit=f" {unit}", unit_scale=True)


def require_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm. Run pip install ".[progress]" in a clone of truncax, or'
            " pip install tqdm."
        ) from error
    return tqdm


def warn_if_long(seconds: float, work: str) -> None:
    """Call it before the `work` starts, unless a bar will show its progress."""
    if seconds > LONG_WAIT:
        warnings.warn(
            f"{work} will take {duration(seconds)}. Pass progress=True for a bar with the time left"
            " in place of this warning.",
            RuntimeWarning,
            stacklevel=2,
        )


def duration(seconds: float) -> str:
    unit = next((unit for unit, size in _UNITS.items() if seconds >= size), "µs")
    count = float(f"{seconds / _UNITS[unit]:.2g}")
    return f"roughly {count:,g} {unit[:-1] if count == 1 and len(unit) > 2 else unit}"
