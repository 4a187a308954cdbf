"""Which rows have no noise. That decides a target's reduction, so it is static."""

from typing import NamedTuple

import jax
import numpy as np

from truncax._matrices.factor import Noiseless
from truncax._targets.arrays import Numbers


class RowKinds(NamedTuple):
    noiseless: Noiseless = "none"
    independent: bool = True  # whether the rows without noise are linearly independent

    def updated(self, noise: Numbers, rows: Numbers, dtype: np.dtype) -> "RowKinds":
        """For these values. What is traced cannot be seen, and is taken to be as it was."""
        count, rank = rows.shape[-2:]
        if not _can_be_seen(noise):
            return self._replace(independent=False) if self == _ALL and count > rank else self
        silent = np.broadcast_to(np.asarray(noise) == 0, (*noise.shape[:-1], count))
        anywhere = silent.reshape(-1, count).any(0)
        if not anywhere.any():
            return RowKinds()
        independent = anywhere.sum() <= rank and (
            _are_independent(np.asarray(rows, float)[..., anywhere, :], dtype)
            if _can_be_seen(rows)
            else self.independent
        )
        return RowKinds("all" if silent.all() else "some", bool(independent))


_ALL = RowKinds("all")


def _can_be_seen(numbers: Numbers) -> bool:
    traced = isinstance(numbers, jax.core.Tracer)
    return not traced and getattr(numbers, "is_fully_addressable", True)


def _are_independent(rows: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(all="ignore"):
        unit = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
        try:
            pivots = np.linalg.cholesky(unit @ unit.mT).diagonal(0, -1, -2)
        except np.linalg.LinAlgError:
            return False
    return bool((pivots**2 > 1e3 * np.finfo(dtype).eps).all())
