"""Ball bounds: a chain that contracts on every positive definite problem.

With G = I − ηP positive semidefinite, an auxiliary normal makes all sites independent:

    m = Gz + ηc + N(0, ηG),    z_k ← the u_k-quantile of N(m_k, η) on its interval.

This two-block Gibbs step preserves the target. Quantiles are 1-Lipschitz in m, so any two chains
approach each other by the factor ‖G‖ = 1 − ηλ_min(P) at every step, and one chain bounds them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices.protocol import Coupling
from truncax._numerics import normal, special
from truncax._numerics.random import BALL_NOISE, BALL_STEP, Keys, address
from truncax._runtime.lanes import repeat_steps, select
from truncax._targets.field import Box
from truncax._targets.gaussian import GaussianField


class Ball(NamedTuple):
    """What ball bounds need to know about a tile of matrices."""

    step: Array  # η
    rate: Array  # at most −log ‖G‖; zero if P may be singular
    factor: Array  # turns independent normals into N(0, G)
    total_coupling: Array  # Σ|A_kj|

    @classmethod
    def of(cls, coupling: Coupling) -> "Ball":
        step, smallest, factor = coupling.contraction()
        rate = -jnp.log1p(-step * jnp.maximum(smallest, 0))
        return cls(step, rate, factor, jnp.abs(coupling.values).reshape(-1, len(step)).sum(0))

    def steps_needed(self, lower: Array, upper: Array, failure_rate: float) -> Array:
        """Steps after which φ fails at most this often: a mean within ±r costs it under 0.8r."""
        radius = jnp.linalg.norm(upper - lower, axis=0) / 2
        shrinkage = 0.8 * radius * self.total_coupling / failure_rate
        steps = jnp.log(jnp.maximum(shrinkage, 1)) / self.rate
        return jnp.where(self.rate > 0, jnp.ceil(steps), jnp.inf)

    def shrink(self, field: GaussianField, keys: Keys, steps: Array, box: Box) -> Box:
        """Run the centre of the box for each lane's number of steps."""
        centre = repeat_steps(steps, lambda i, z: self._step(field, keys, i, z), box.centre)
        shrinkage = jnp.exp(-self.rate * steps.astype(centre.dtype))
        radius = (jnp.linalg.norm(box.radius, axis=0) * shrinkage)[None]
        low = jnp.maximum(centre - radius, field.lower)
        high = jnp.minimum(centre + radius, field.upper)
        return select(steps > 0, Box.between(low, high), box)

    def _step(self, field: GaussianField, keys: Keys, index: Array, z: Array) -> Array:
        coupling, linear, lower, upper, _ = field
        eta = self.step[None]
        deviation = jnp.sqrt(eta)
        sources = jnp.arange(coupling.noise_sources())
        levels = keys.uniform_at(address(BALL_NOISE, index), sources, z.dtype)
        noise = coupling.correlate(self.factor, special.standard_quantile(levels))
        mean = (z + eta * (linear + coupling.dot(z) - z)) / deviation + noise
        u = keys.uniform_at(address(BALL_STEP, index), jnp.arange(len(lower)), z.dtype)
        return deviation * normal.quantile(u, mean, lower / deviation, upper / deviation)
