"""Ball bounds: a chain that contracts on every positive definite problem.

With G = I − ηP positive semidefinite, an auxiliary normal makes all sites independent:

    m = Gz + ηc + N(0, ηG),    z_k ← the u_k-quantile of N(m_k, η) on its interval.

This two-block Gibbs step preserves the target. Quantiles are 1-Lipschitz in m, so any two chains
approach each other by the factor ‖G‖ = 1 − ηλ_min(P) at every step, and one chain bounds them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices import spectrum
from truncax._matrices.dense import DenseCoupling
from truncax._matrices.sparse import SparseCoupling
from truncax._numerics import linalg, normal, special
from truncax._numerics.control import fori_loop
from truncax._numerics.random import BALL_NOISE, BALL_STEP, Keys, address
from truncax._runtime.lanes import advance, select
from truncax._targets.field import Box
from truncax._targets.gaussian import Coupling, GaussianField

# A sparse matrix with a smaller eigenvalue would need tens of millions of steps.
_SMALLEST_EIGENVALUE = 1e-6


class Contraction(NamedTuple):
    """What ball bounds need to know about a matrix."""

    step: Array  # η
    rate: Array  # at most −log ‖G‖; zero if P may be singular
    factor: Array  # turns independent normals into N(0, G)
    total_coupling: Array  # Σ|A_kj|


class Ball(NamedTuple):
    field: GaussianField
    contraction: Contraction

    def shrink(
        self, keys: Keys, steps: Array, box: Box, followed: Array | None
    ) -> tuple[Box, Array | None]:
        """Run the centre of the box, and any followed chain, for each lane's number of steps."""
        chains = jnp.stack([box.centre] if followed is None else [box.centre, followed])

        def step(index: Array, chains: Array) -> Array:
            return advance(index < steps, self._step(keys, index, chains), chains)

        chains = fori_loop(steps.max(), step, chains)
        shrinkage = jnp.exp(-self.contraction.rate * steps.astype(chains.dtype))
        radius = (jnp.linalg.norm(box.radius, axis=0) * shrinkage)[None]
        low = jnp.maximum(chains[0] - radius, self.field.lower)
        high = jnp.minimum(chains[0] + radius, self.field.upper)
        box = select(steps > 0, Box.between(low, high), box)
        return box, None if followed is None else chains[1]

    def _step(self, keys: Keys, index: Array, chains: Array) -> Array:
        coupling, linear, lower, upper, _ = self.field
        eta = self.contraction.step[None]
        deviation = jnp.sqrt(eta)
        sources = jnp.arange(coupling.noise_sources())
        levels = keys.uniform_at(address(BALL_NOISE, index), sources, chains.dtype)
        noise = coupling.correlate(self.contraction.factor, special.standard_quantile(levels))
        means = [(z + eta * (linear + coupling.dot(z) - z)) / deviation + noise for z in chains]
        u = keys.uniform_at(address(BALL_STEP, index), jnp.arange(len(lower)), chains.dtype)
        interval = (lower / deviation)[None], (upper / deviation)[None]
        return deviation[None] * normal.quantile(u[None], jnp.stack(means), *interval)


def contraction_of(coupling: Coupling) -> Contraction:
    """For a tile of matrices."""
    if isinstance(coupling, DenseCoupling):
        step, smallest, factor = _dense(coupling)
    else:
        step, smallest, factor = _sparse(coupling)
    rate = -jnp.log1p(-step * jnp.maximum(smallest, 0))
    total = jnp.abs(coupling.values).reshape(-1, len(step)).sum(0)
    return Contraction(step, rate, factor, total)


def steps_needed(contraction: Contraction, field: GaussianField, failure_rate: float) -> Array:
    """Steps after which φ fails at most this often: a mean within ±r costs it under 0.8r."""
    radius = jnp.linalg.norm(field.upper - field.lower, axis=0) / 2
    shrinkage = 0.8 * radius * contraction.total_coupling / failure_rate
    steps = jnp.log(jnp.maximum(shrinkage, 1)) / contraction.rate
    return jnp.where(contraction.rate > 0, jnp.ceil(steps), jnp.inf)


def _dense(coupling: DenseCoupling) -> tuple[Array, Array, Array]:
    d, dtype = coupling.blocks, coupling.values.dtype
    identity = jnp.eye(d, dtype=dtype)[None]
    precision = identity - jnp.moveaxis(coupling.values, -1, 0)
    root = linalg.cholesky(precision).inverse
    largest, inverse_smallest = linalg.largest_eigenvalue_bound(
        jnp.stack([precision, root.mT @ root])
    )
    rounding = d * jnp.finfo(dtype).eps * largest
    smallest = jnp.nan_to_num(1 / inverse_smallest - rounding)  # NaN if P is singular
    step = 0.98 / (largest + rounding)
    factor = linalg.cholesky(identity - step[:, None, None] * precision).factor
    return step, smallest, jnp.moveaxis(factor, 0, -1)


def _sparse(coupling: SparseCoupling) -> tuple[Array, Array, Array]:
    """This η makes G diagonally dominant, so N(0, G) is one normal an edge and one a site."""
    layout, row_sums = coupling.layout, coupling.absolute_row_sums()
    step = 0.98 / (1 + row_sums.max(0))
    variances = (
        (step[None] * jnp.abs(coupling.values))
        .at[layout.diagonal]
        .set(1 - step[None] * (1 + row_sums))
    )
    searched, _ = spectrum.chebyshev(coupling, jnp.isfinite(step), _SMALLEST_EIGENVALUE)
    discs = 1 - row_sums.max(0) - 16 * jnp.finfo(step.dtype).eps
    return step, jnp.maximum(searched, discs), jnp.sqrt(variances[layout.upper])
