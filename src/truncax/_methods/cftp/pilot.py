"""How long a window with interval bounds should be, from a run with every uniform at ½.

The run uses none of a draw's randomness, so the length that it picks cannot bias the draw.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._matrices.protocol import Coupling
from truncax._methods.cftp.window import whole_box, write_box
from truncax._numerics.control import fori_loop, while_loop
from truncax._runtime import hardware
from truncax._runtime.lanes import advance
from truncax._targets.field import Box
from truncax._targets.gaussian import GaussianConditional, GaussianField

_SWEEPS_BEFORE_GIVING_UP = 4
_LINEAR_RADIUS = 0.01  # On a box this small, a sweep acts on the radii as a fixed matrix.


class _Pilot(NamedTuple):
    box: Box
    sweeps: Array
    failures: Array  # the expected number of sites at which φ would have failed in the last sweep
    rate: Array  # how fast its logarithm fell
    needed: Array
    settled: Array


def sweeps_needed(
    field: GaussianField, lanes: int, failure_rate: float, patience: Array, max_sweeps: float
) -> Array:
    """The window at which φ fails about this often.

    It is extrapolated after `patience` sweeps, or as soon as no site can hold a surprise.
    """

    def running(pilot: _Pilot) -> Array:
        stalled = (pilot.sweeps >= _SWEEPS_BEFORE_GIVING_UP) & ~(pilot.needed <= max_sweeps)
        return (pilot.sweeps < patience) & ~pilot.settled & ~stalled

    def sweep(pilot: _Pilot) -> _Pilot:
        box, failures = _median_sweep(field, pilot.box)
        sweeps, rate = pilot.sweeps + 1, jnp.log(pilot.failures / failures)
        # Bounds that are settling on a box wider than a point lose speed at every sweep.
        future_rate = rate * jnp.minimum(rate / pilot.rate, 1) ** sweeps
        remaining = jnp.log(failures / failure_rate)
        more = jnp.where(rate > 0, remaining / future_rate, jnp.inf)
        done = ~(failures > failure_rate)
        needed = sweeps + jnp.where(failures <= failure_rate, 0, jnp.ceil(more))
        # The sum can hide a few slow sites, so the slowest one has to give the same forecast.
        agreed = jnp.abs(remaining / _slowest_rate(pilot.box, box) - more) < 0.5
        settled = done | (agreed & (box.radius.max(0) < _LINEAR_RADIUS))
        return advance(running(pilot), _Pilot(box, sweeps, failures, rate, needed, settled), pilot)

    unknown = jnp.full(lanes, jnp.inf, field.lower.dtype)
    zeros, never = jnp.zeros_like(unknown), jnp.zeros(lanes, bool)
    start = _Pilot(whole_box(field, lanes), zeros, unknown, unknown, unknown, never)
    needed = while_loop(lambda pilot: running(pilot).any(), sweep, start).needed
    return jnp.where(needed >= 1, needed, jnp.inf)


def _slowest_rate(before: Box, after: Box) -> Array:
    """How fast the logarithm of a radius fell, at the site where it fell least."""
    return -jnp.log(jnp.where(after.radius > 0, after.radius / before.radius, 0).max(0))


class _AllSites(NamedTuple):
    ids: Array
    coupling: Coupling

    def read(self, z: Array) -> Array:
        return z

    def write(self, z: Array, values: Array) -> Array:
        return values

    def dot(self, z: Array) -> Array:
        return self.coupling.dot(z)

    def absolute_dot(self, z: Array) -> Array:
        return self.coupling.absolute().dot(z)


def _median_sweep(field: GaussianField, box: Box) -> tuple[Box, Array]:
    def update(block: Array, state: tuple[Box, Array]) -> tuple[Box, Array]:
        box, failures = _to_medians(field.conditional(block), state[0])
        return box, state[1] + failures

    start = box, jnp.zeros_like(box.radius[0])
    if hardware.current().is_host:
        return fori_loop(field.blocks, update, start)
    # A kernel for each site would leave an accelerator idle. Two updates of all sites at once
    # shrink the box as much as a sweep of two colours does, and a little less than one of many.
    sites = _AllSites(jnp.arange(len(field.lower)), field.coupling)
    law = GaussianConditional(sites, field.linear, field.lower, field.upper)
    return fori_loop(2, lambda _, state: _to_medians(law, state[0]), start)


def _to_medians(law: GaussianConditional, box: Box) -> tuple[Box, Array]:
    means = jnp.stack(law.parameter_range(box))
    low, high = law.quantile(jnp.full_like(means[:1], 0.5), means)
    # Means δ apart, with deviation σ, move the median by δσ² and leave φ a gap of 0.4δσ.
    gap = 0.4 * jnp.sqrt((means[1] - means[0]) * jnp.abs(high - low))
    rounding = 16 * jnp.finfo(gap.dtype).eps * (1 + jnp.abs(means[0]))
    gap = jnp.where(means[1] - means[0] <= rounding, 0, gap)
    return write_box(law.sites, box, low, high), gap.sum(0)
