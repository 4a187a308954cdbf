"""The way back for a Student-t's draws: along the Gibbs sampler on z and the divisor s.

With Q = (z − centre)ᵀP(z − centre), a step draws s² = G/(ν + Q) for G ~ χ²(ν + d). Then each site
in turn is q(s·mean, s·lower, s·upper)/s, for the quantile q of a truncated normal.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._gradients.sums import Sums
from truncax._matrices.protocol import Coupling
from truncax._numerics import normal, special
from truncax._numerics.control import fori_loop, while_loop
from truncax._numerics.divisor import exp_excess
from truncax._numerics.random import GRADIENT, Keys
from truncax._numerics.regimes import evaluate
from truncax._runtime import hardware, lanes
from truncax._targets.batch import Problems

_NEGLIGIBLE = 1e-6  # as a share of the smallest entry of the cotangent that came in
_WIDEST_RANGE = 1e-12  # No entry counts as further below the largest.
_GAMMA_TRIES = 32  # Each fails less than once in 20 times.
_NEARLY_NORMAL = 1e3  # the shape from which a gamma's slope has a closed form, to 1e-6


class _Path(NamedTuple):
    """Lanes are on the last axis."""

    z: Array
    incoming: Array  # the cotangent of z that has yet to enter
    by_mean: Array  # that of each site's conditional mean at its last visit
    by_lower: Array
    by_upper: Array
    by_log_s: Array  # through each site


@functools.partial(jax.jit, static_argnames="budget")
def pull_back(problems: Problems, keys: Keys, z: Array, incoming: Array, budget: int) -> Sums:
    """The linear term holds the centres and ν."""
    # A path has twice the arrays of the normal's, and memory is what limits an accelerator's tile.
    widest = problems.tile_size if hardware.current().is_host else -(-problems.tile_size // 2)
    count, tile = len(z), min(len(z), widest)

    def add(total: Array, index: Array, part: Array) -> Array:
        rows = lanes.as_rows(part)
        return total + rows.sum(0)[None] if len(total) == 1 else total.at[index].add(rows)

    def one_tile(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        slots = number * tile + jnp.arange(tile, dtype=jnp.int32)
        own = jnp.minimum(slots, count - 1)
        index, seed = own % problems.size, jnp.where((slots < count)[None], incoming[own].T, 0)
        coupling = problems.coupling(problems.matrices(index))
        vectors = lanes.take((problems.linear, problems.lower, problems.upper), index)
        own_keys = Keys(keys.high[own], keys.low[own]).fold_in(GRADIENT)
        parts = _of_tile(coupling, vectors, own_keys, z[own].T, seed[:-1], budget)
        return tuple(map(add, sums, (problems.matrices(index), index, index, index), parts))

    like = problems.couplings, problems.linear, problems.lower, problems.upper
    sums = fori_loop(-(-count // tile), one_tile, tuple(map(jnp.zeros_like, like)))
    return Sums(*sums, jnp.zeros_like(problems.linear))  # type: ignore[call-arg]


def _of_tile(
    coupling: Coupling,
    vectors: tuple[Array, Array, Array],
    keys: Keys,
    draws: Array,
    incoming: Array,
    budget: int,
) -> tuple[Array, ...]:
    """A lane whose cotangent has not faded within the budget gets NaN."""
    centre, lower, upper = (jnp.broadcast_to(vector[:-1], incoming.shape) for vector in vectors)
    d, df = len(centre), jnp.broadcast_to(vectors[0][-1], draws[-1].shape)
    offset, shape, size = centre - coupling.dot(centre), (df + d) / 2, jnp.abs(incoming)
    smallest = jnp.maximum(jnp.where(size > 0, size, jnp.inf).min(0), _WIDEST_RANGE * size.max(0))
    negligible = _NEGLIGIBLE * smallest / draws[-1]  # in the units of s·z, which has light tails
    State = tuple[Array, Array, _Path, tuple[Array, ...]]

    def remaining(path: _Path) -> Array:
        return (jnp.abs(path.incoming) + jnp.abs(path.by_mean)).max(0)

    def undo_site(index: Array, s: Array, block: Array, path: _Path) -> _Path:
        site = coupling.block(block)
        mean = site.read(offset) + site.dot(path.z)
        y, *law = (s[None] * a for a in (site.read(path.z), mean, *map(site.read, (lower, upper))))
        u = keys.uniform_at(index, site.ids, s.dtype)
        tails, earlier = evaluate(lambda f: (f.tails(y), f.quantile(u)), *law)
        cotangent = site.read(path.incoming) + site.dot(path.by_mean)
        slopes = normal.quantile_slopes(y, *tails, *law)
        parts = [jnp.where(law[1] < law[2], cotangent * slope, 0) for slope in slopes]
        by_log_s = sum(part * (value - y) for part, value in zip(parts, law, strict=True))
        new = earlier / s[None], jnp.zeros_like(y), *parts, by_log_s / s[None]
        return _Path(*map(site.write, path, new))

    def step_back(state: State) -> State:
        index, s, before, sums = state
        after = fori_loop(d, functools.partial(undo_site, index, s), before)
        gap = after.z - centre
        pull = gap - coupling.dot(gap)
        energy, by_log_s = df + (gap * pull).sum(0), after.by_log_s.sum(0)
        by_energy = -by_log_s / (2 * energy)
        by_z = 2 * by_energy[None] * pull
        by_df = by_energy + by_log_s / 4 * _log_gamma_slope(shape, s * s * energy / 2)
        by_couplings = coupling.sweep_outer(after.by_mean, before.z - centre, gap)
        by_couplings -= coupling.sweep_outer(by_energy[None] * gap, gap, gap)
        by_centre = after.by_mean - coupling.dot(after.by_mean) - by_z
        by_bounds = (jnp.pad(part, ((0, 1), (0, 0))) for part in (after.by_lower, after.by_upper))
        parts = by_couplings, jnp.concatenate([by_centre, by_df[None]]), *by_bounds

        s = jnp.sqrt(2 * _gamma(keys.fold_in(index, d), shape) / energy)
        after = after._replace(incoming=by_z)
        faded = (remaining(after) <= negligible * s)[None]
        rest = (jnp.where(faded, 0, part) for part in (after.incoming, after.by_mean))
        after = after._replace(incoming=next(rest), by_mean=next(rest))
        return index + 1, s, after, tuple(map(jnp.add, sums, parts))

    zeros = jnp.zeros_like(incoming)
    nothing = jnp.zeros_like(coupling.values), *(jnp.zeros_like(draws),) * 3
    start: State = jnp.int32(0), draws[-1], _Path(draws[:-1], incoming, *(zeros,) * 4), nothing
    *_, path, sums = while_loop(
        lambda state: (remaining(state[2]) > 0).any() & (state[0] < budget), step_back, start
    )
    faded = jnp.isfinite(incoming).all(0) & (remaining(path) == 0)
    trusted = (faded.all(keepdims=True) if part.shape[-1] == 1 else faded for part in sums)
    return tuple(lanes.select(ok, a, a + jnp.nan) for ok, a in zip(trusted, sums, strict=True))


def _gamma(keys: Keys, shape: Array) -> Array:
    """For shapes of at least 1, by rejection from a cubed normal (Marsaglia and Tsang 2000)."""
    mode = shape - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, value = state
        first, second = keys.uniform_at(number, jnp.arange(2), shape.dtype)
        x = special.standard_quantile(first)
        log_ratio = 3 * jnp.log1p(x / (3 * jnp.sqrt(mode)))
        accepted = jnp.log(second) < x * x / 2 - mode * exp_excess(log_ratio)
        return number + 1, jnp.where(accepted & (value == 0), mode * jnp.exp(log_ratio), value)

    return while_loop(
        lambda state: (state[1] == 0).any() & (state[0] < _GAMMA_TRIES),
        attempt,
        (jnp.int32(0), 0 * shape),
    )[1]


def _log_gamma_slope(shape: Array, value: Array) -> Array:
    """How the log of a gamma variate moves with its shape, at a fixed quantile."""
    small = (shape < _NEARLY_NORMAL) & jnp.isfinite(value)
    exact = lax.random_gamma_grad(jnp.where(small, shape, 1), jnp.where(small, value, 1)) / value
    log_ratio = jnp.log(value / shape)
    near_normal = jnp.where(log_ratio == 0, 1, log_ratio / jnp.expm1(log_ratio))
    return jnp.where(small, exact, near_normal * (1 + 1 / (6 * shape)) / shape)
