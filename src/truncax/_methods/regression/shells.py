"""Lower bounds on the energy, in shells around the mode.

Let c_i(ρ) be the least secant curvature 2(ℓ(s) − ℓ(0) − ℓ′(0)s)/s² of row i over |s| ≤ ρ. Within a
radius r of the centre, row i moves by at most r‖U_i‖. So there, with g the gradient in v,

    f(v) − f(0) ≥ ½‖v‖²·λ(r) − ‖g‖·r,    λ(r) = λ_min(RᵀR + Uᵀ diag c_i(r‖U_i‖) U).

A convex energy exceeds its minimum by less than a Gamma(p) variable does. So the shells end where
the bound passes p + √(140p) + 70, beyond which lies under 2⁻¹⁰⁰ of the mass.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.factor import transposed_times
from truncax._methods.regression.energy import Metric, Peak
from truncax._numerics import special
from truncax._numerics.control import while_loop

THICKNESS = 0.1  # of a shell, in the logarithm of the radius
_MOST_SHELLS = 128


class Shells(NamedTuple):
    curvatures: Array  # (problems, shells): λ at each outer edge
    slope: Array  # ‖g‖
    reach: Array  # the outer edge of the last shell; infinite if the bound never gets high enough


def outer_edges(p: int, dtype: np.dtype) -> Array:
    """The first shell is a ball that holds little of the mass."""
    return jnp.asarray(0.3 * math.sqrt(p) * np.exp(THICKNESS * np.arange(_MOST_SHELLS)), dtype)


def shells_around(peak: Peak, metric: Metric) -> Shells:
    count, p = peak.centre.shape
    edges, lengths = outer_edges(p, peak.centre.dtype), jnp.linalg.norm(metric.rows, axis=-1)
    slope = jnp.linalg.norm(transposed_times(metric.basis, peak.gradient), axis=-1)

    def add_shell(state: tuple[Array, Shells]) -> tuple[Array, Shells]:
        k, shells = state
        radius = edges[k]
        least = metric.least_curvature(secant_curvatures(peak.lower, peak.upper, radius * lengths))
        high_enough = radius * (least * radius / 2 - slope) >= p + math.sqrt(140 * p) + 70
        reach = jnp.minimum(shells.reach, jnp.where(high_enough, radius, jnp.inf))
        return k + 1, Shells(shells.curvatures.at[:, k].set(least), slope, reach)

    def unfinished(state: tuple[Array, Shells]) -> Array:
        return (state[0] < _MOST_SHELLS) & (jnp.isinf(state[1].reach) & jnp.isfinite(slope)).any()

    start = Shells(jnp.zeros((count, _MOST_SHELLS), slope.dtype), slope, slope * 0 + jnp.inf)
    return while_loop(unfinished, add_shell, (jnp.int32(0), start))[1]


def secant_curvatures(lower: Array, upper: Array, reach: Array) -> Array:
    """At most c(reach), for a mean of 0.

    ℓ″ is 1 less the variance of the truncated normal, which is at most that on a half-line which
    holds the interval, and at most that of a uniform. On a half-line, ℓ″ falls away from the wall.
    """
    eps = float(jnp.finfo(reach.dtype).eps)
    step = jnp.maximum(reach, eps**0.2)  # A longer step is safe, and a shorter one would cancel.
    inside = jnp.minimum(jnp.minimum(-lower, upper), 40)
    here, there = (-special.log_upper_tail(-t) for t in (inside, inside + step))
    drop = special.hazard(-inside) * step
    rounding = 8 * eps * (here + drop)
    half_line = 2 * (there - here + drop - rounding) / step**2
    return jnp.clip(jnp.maximum(half_line, 1 - (upper - lower) ** 2 / 12), 0, 1)
