"""What can be wrong with the values of a latent problem: as a status, and in words."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._runtime.status import USE_FLOAT64, Status, first_status
from truncax._targets.diagnosis import is_concrete

Faults = dict[str, Array]  # For some of the names below, where it occurs: (..., places).

_IN_FLOAT32 = f"in float32, {USE_FLOAT64}"
# In the order in which they are reported.
_FAULTS = {
    "mean": (Status.NOT_FINITE, "mean is NaN or infinite at coordinate {place}"),
    "matrix": (Status.NOT_FINITE, "{matrix} holds NaN or an infinite value"),
    "constraints": (Status.NOT_FINITE, "constraints holds NaN or an infinite value in row {place}"),
    "noise": (Status.NOT_FINITE, "{noise} is NaN or infinite at {row} {place}"),
    "bounds": (Status.NOT_FINITE, "lower or upper is NaN at {row} {place}"),
    "crossed": (Status.CROSSED_BOUNDS, "The bounds cross at {row} {place}"),
    "asymmetric": (Status.ASYMMETRIC, "{matrix} is not symmetric"),
    "indefinite": (Status.NOT_POSITIVE_DEFINITE, "{matrix} is not positive definite"),
    "negative": (Status.NOT_POSITIVE_DEFINITE, "{noise} is negative at {row} {place}"),
    "singular": (Status.ILL_CONDITIONED, "{matrix} is singular, or nearly so, in {dtype}"),
    "silent": (Status.ILL_CONDITIONED, "{noise} is zero at {row} {place}, but was not at first"),
    "dependent": (
        Status.ILL_CONDITIONED,
        "The constraints are linearly dependent under {matrix}, or nearly so in {dtype}",
    ),
    "collinear": (
        Status.ILL_CONDITIONED,
        "The columns of {factor} are too nearly collinear for so small a {noise}, in {dtype}",
    ),
    "blurred": (Status.UNREPRESENTABLE, "The {row} {place} is out of scale for {dtype}"),
}
_REMEDIES = {
    "negative": "Make it zero or positive.",
    "singular": (
        "State a singular covariance as LowRank(0.0, factor), and a flat prior as a wide one; or"
        f" add a nugget; or, {_IN_FLOAT32}."
    ),
    "silent": "Build the target again from concrete values, since zeros change the method.",
    "dependent": f"Drop the redundant ones, give them noise, add a nugget or, {_IN_FLOAT32}.",
    "collinear": f"Centre the columns, drop the redundant ones or, {_IN_FLOAT32}.",
}


def status_of(faults: Faults, batch: tuple[int, ...]) -> Array:
    checks = ((faults[n].any(-1), status) for n, (status, _) in _FAULTS.items() if n in faults)
    return jnp.broadcast_to(first_status(*checks), batch)


def raise_if_seen(faults: Faults, status: Array, **names: object) -> None:
    """Raise ValueError for the first invalid problem, unless the values are traced."""
    with jax.transfer_guard("allow"):
        if not is_concrete(status) or not np.asarray(status).any():
            return
        problem = tuple(np.argwhere(np.asarray(status))[0].tolist())
        spread = functools.partial(_of_problem, batch=status.shape, problem=problem)
        name = next(name for name in _FAULTS if name in faults and spread(faults[name]).any())
        cause, words = _FAULTS[name]
        what = words.format(place=spread(faults[name]).argmax(), **names)
    where = f" in problem {list(problem)} of the batch" if problem else ""
    raise ValueError(f"{what}{where}. {_REMEDIES.get(name, cause.message)}")


def _of_problem(places: Array, batch: tuple[int, ...], problem: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(places), (*batch, places.shape[-1]))[problem]
