"""Ball bounds: a chain that contracts on every positive definite problem.

Take steps η_k for which G = diag(1/η) − P is positive semidefinite. Then an auxiliary normal m,
with mean μ = η(Gz + c), makes all sites independent:

    m ← μ + α(m − μ) + √(1 − α²)·η·N(0, G),
    z_k ← the u_k-quantile of N(m_k, η_k) on its interval.

This preserves the target for any |α| < 1, and α = 0 draws m afresh. Quantiles are 1-Lipschitz in m.
So with g the smallest eigenvalue of √η·P·√η on the free sites, any two chains approach each other
by the factor max(|α|, 1 − (1 − α)g) at every step, and one chain bounds them all. Over-relaxing
with α = (g − 1)/(g + 1) takes half as many steps as α = 0.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices import free_sites
from truncax._numerics import normal, special
from truncax._numerics.random import BALL_NOISE, BALL_STEP, Keys, address
from truncax._runtime import lanes
from truncax._targets.batch import Problems
from truncax._targets.field import Box
from truncax._targets.gaussian import GaussianField
from truncax._targets.standard import CUT


class Ball(NamedTuple):
    """What ball bounds need to know about a tile of problems. Distances are norms of z/√η."""

    gap: Array  # at most g; zero if P may be singular
    stored: Any  # what `Coupling.splitting` needs of the matrix

    @classmethod
    def of(cls, problems: Problems, wanted: Array) -> "Ball":
        """With a row of `gap` for each problem, and one of `stored` for each matrix."""

        def store(matrices: Array) -> Any:
            return lanes.as_rows(problems.coupling(matrices).stored())

        def gap(matrices: Array, free: Array, wanted: Array) -> Array:
            return problems.coupling(matrices).gap(lanes.take(stored, matrices), free, wanted)

        matrices = problems.matrices(jnp.arange(problems.size, dtype=jnp.int32))
        needed = jnp.zeros(len(problems.couplings), bool).at[matrices].max(wanted, mode="clip")
        stored = lanes.map_selected(needed, problems.tile_size, store)
        free = problems.lower < problems.upper
        gaps = free_sites.for_each_problem(gap, problems.couplings, matrices, free, wanted)
        return cls(jnp.clip(gaps, 0, 0.98), stored)

    def steps_needed(self, field: GaussianField, failure_rate: float) -> Array:
        """Steps after which φ fails at most this often.

        A mean within ±r costs it under 0.8r, and each coupling counts at just one of its ends.
        """
        free = field.lower < field.upper
        deviation = jnp.sqrt(field.coupling.splitting(self.stored, free).step)
        spread = (free * field.coupling.absolute().dot(free * deviation)).sum(0)
        _, radius = self._start(field, deviation, Box.between(field.lower, field.upper))
        steps = jnp.log(jnp.maximum(0.4 * radius * spread / failure_rate, 1)) / self._rate
        return jnp.where(self._rate > 0, jnp.ceil(steps + 0.5), jnp.inf)

    def shrink(self, field: GaussianField, keys: Keys, steps: Array, box: Box) -> Box:
        """Run the centre of a ball for each lane's number of steps."""
        coupling, linear, lower, upper, _ = field
        splitting = coupling.splitting(self.stored, lower < upper)
        deviation, dtype = jnp.sqrt(splitting.step), linear.dtype

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, mean = state  # The mean is m/√η.
            memory = jnp.where(index > 0, self._memory, 0)[None]

            def noise(sources: Array) -> Array:
                u = keys.uniform_at(address(BALL_NOISE, index), sources, dtype)
                return jnp.sqrt((1 - memory) * (1 + memory)) * special.standard_quantile(u)

            pull = splitting.pull((1 - memory) * z, noise) + (1 - memory) * linear
            mean = memory * mean + deviation * pull
            u = keys.uniform_at(address(BALL_STEP, index), jnp.arange(len(lower)), dtype)
            return deviation * normal.quantile(u, mean, lower / deviation, upper / deviation), mean

        centre, radius = self._start(field, deviation, box)
        centre, _ = lanes.repeat_steps(steps, step, (centre, jnp.zeros_like(centre)))
        shrinkage = (1 - self.gap) * jnp.exp(-self._rate * (steps - 1).astype(dtype))
        radii = deviation * (radius * shrinkage)[None]
        low, high = jnp.maximum(centre - radii, lower), jnp.minimum(centre + radii, upper)
        return lanes.select(steps > 0, Box.between(low, high), box)

    def _start(self, field: GaussianField, deviation: Array, box: Box) -> tuple[Array, Array]:
        """The ball around the box or, if smaller, one that holds all but 2⁻¹⁰⁰ of the law.

        The box holds 0, so in the norm of P the mode is within √(cᵀP⁻¹c) of it.
        """
        linear = jnp.where(field.lower < field.upper, field.linear, 0)
        to_mode = jnp.linalg.norm(deviation * linear, axis=0) / jnp.sqrt(self.gap)
        of_law = (to_mode + math.sqrt(len(linear)) + CUT) / jnp.sqrt(self.gap)
        of_box = jnp.linalg.norm(box.radius / deviation, axis=0)
        smaller = of_law < of_box
        return jnp.where(smaller[None], 0, box.centre), jnp.where(smaller, of_law, of_box)

    @property
    def _memory(self) -> Array:
        """α."""
        return (self.gap - 1) / (self.gap + 1)

    @property
    def _rate(self) -> Array:
        """−log of the factor, for α as it was rounded."""
        return -jnp.log1p(-jnp.minimum(1 + self._memory, (1 - self._memory) * self.gap))
