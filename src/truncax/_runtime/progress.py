"""The progress bar of an eager call."""

from typing import Any


def progress_bar(total: int, unit: str, initial: int = 0) -> Any:
    """A tqdm bar with the time left. It is a context manager, and `update` is thread-safe."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm. Run pip install ".[progress]" in a clone of truncax, or'
            " pip install tqdm."
        ) from error
    return tqdm(initial=initial, total=total, unit=f" {unit}", unit_scale=True)
