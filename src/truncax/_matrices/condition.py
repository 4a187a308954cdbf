"""The condition number of one concrete matrix, for messages. No method relies on it."""

import numpy as np
import scipy.linalg
import scipy.sparse

from truncax._matrices.dense import Dense
from truncax._matrices.protocol import Structure
from truncax._matrices.sparse import Sparse

_LARGEST_EXACT = 2048  # dimension
_LANCZOS_STEPS = 300


def condition_in_words(structure: Structure, couplings: np.ndarray, free: np.ndarray) -> str | None:
    """Of P = I − A on the free coordinates, if the structure has such a matrix."""
    if not isinstance(structure, Dense | Sparse) or not free.any():
        return None
    if isinstance(structure, Sparse):
        places = np.asarray(structure.layout.rows), np.asarray(structure.layout.columns)
        couplings = scipy.sparse.csr_array((couplings, places))
    precision = scipy.sparse.eye_array(free.sum()) - couplings[free][:, free].astype(float)
    exact = free.sum() <= _LARGEST_EXACT
    values = (
        np.linalg.eigvalsh(scipy.sparse.coo_array(precision).toarray())
        if exact
        else _ritz_values(precision)
    )
    if values[0] <= values[-1] * np.finfo(couplings.dtype).eps:
        return "a singular matrix"
    rounded = float(f"{values[-1] / values[0]:.2g}")
    return f"a condition number of {'about' if exact else 'at least'} {rounded:,g}"


def _ritz_values(matrix: np.ndarray) -> np.ndarray:
    """By Lanczos's method. They lie inside the spectrum, and reach its ends first."""
    vector = np.random.default_rng(0).normal(size=matrix.shape[0])
    previous, diagonal, lengths = 0 * vector, [], []
    for _ in range(_LANCZOS_STEPS):
        if (length := np.linalg.norm(vector)) < 1e-12:
            break
        current = vector / length
        vector = matrix @ current - length * previous
        diagonal.append(current @ vector)
        lengths.append(length)
        previous, vector = current, vector - diagonal[-1] * current
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, lengths[1:])
