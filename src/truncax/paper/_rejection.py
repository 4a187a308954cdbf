"""The paper's baseline: propose uniformly on the box, and accept under the density's maximum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._methods.options import check_budget
from truncax._numerics.control import fori_loop, while_loop
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._runtime.compile import program
from truncax._targets.standard import Arguments, restore
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.checks import Shape, checked_key, checked_shape
from truncax.paper import _targets
from truncax.paper._targets import Counted, Lanes

_TILE, _ATTEMPTS_AT_ONCE = 8, 64
# The search for the maximum ends at this slack in the log density, or after this many sweeps.
_SLACK, _MOST_SWEEPS = 1e-4, 10_000


def rejection(
    key: Array, target: TruncatedNormal, shape: Shape = (), *, max_uniforms: int = 2**27
) -> tuple[Array, Array]:
    """Exact, independent draws by rejection from the uniform law on the box, and what each cost.

    Args:
        key: A JAX random key.
        target: The problem, or a batch of them, on a bounded box.
        shape: How many draws of each problem.
        max_uniforms: The most uniforms that one draw may use.

    Returns:
        The draws, of shape `shape + target.batch_shape + (d,)`, and the number of uniforms that
        each used, d + 1 an attempt, whose mean is the paper's M. Under a transformation a failed
        draw is NaN, and so are the draws of its problem that had not yet begun.

    Raises:
        ValueError: If the target is invalid or its box is unbounded.
        SamplingError: If a draw needs more than `max_uniforms`.
    """
    arguments = _targets.bounded_arguments(target, dense=True)
    check_budget("max_uniforms", max_uniforms)
    attempts = int(max_uniforms) // (target.event_shape[0] + 1)
    (x, uniforms), status = _rejection(checked_key(key), arguments, attempts, checked_shape(shape))
    _targets.raise_for_input(status, arguments)
    failure = (
        f"No proposal was accepted within max_uniforms={max_uniforms}: the density is far from"
        " flat on the box. Use truncax.sample, or raise max_uniforms."
    )
    return _targets.whole_draws(x, failure), uniforms


class _Quadratic(NamedTuple):
    """The log densities of some problems, which are on the first axis."""

    couplings: Array  # (problems or 1, d, d)
    linear: Array
    lower: Array
    upper: Array

    def slope(self, z: Array) -> Array:
        """At z of shape (problems, d, points)."""
        return self.linear[..., None] - z + self.couplings @ z

    def at(self, z: Array) -> Array:
        return (z * (self.linear[..., None] + self.slope(z))).sum(1) / 2

    def ceiling(self) -> Array:
        """The maximum on the box, from above.

        A concave function lies under its tangent plane, so this is a bound wherever the ascent
        stops. Stopping early could cost attempts, but not exactness.
        """

        def slack(z: Array) -> Array:
            slope = self.slope(z[..., None])[..., 0]
            return (slope * (jnp.where(slope > 0, self.upper, self.lower) - z)).sum(1)

        def climb(k: Array, z: Array) -> Array:
            best = self.linear[:, k] + (self.couplings[:, k] * z).sum(1)
            return z.at[:, k].set(jnp.clip(best, self.lower[:, k], self.upper[:, k]))

        _, z = while_loop(
            lambda state: (state[0] < _MOST_SWEEPS) & (slack(state[1]) > _SLACK).any(),
            lambda state: (state[0] + 1, fori_loop(self.linear.shape[1], climb, state[1])),
            (jnp.int32(0), jnp.zeros_like(self.linear)),
        )
        return self.at(z[..., None])[:, 0] + slack(z)


def _first_accepted(keys: Keys, density: _Quadratic, ceiling: Array, attempts: Array) -> Counted:
    """A tile of draws, each with this many `attempts`."""
    d, dtype = density.linear.shape[1], density.linear.dtype
    keys = Keys(keys.high[:, None, None], keys.low[:, None, None])
    lower, width = density.lower[..., None], (density.upper - density.lower)[..., None]

    def is_open(state: tuple[Array, Counted]) -> Array:
        return jnp.isnan(state[1].values[:, 0]) & (state[0] < attempts)

    def attempt(state: tuple[Array, Counted]) -> tuple[Array, Counted]:
        made, draws = state
        number = made + jnp.arange(_ATTEMPTS_AT_ONCE, dtype=jnp.int32)[None]
        u = keys.fold_in(number[None], jnp.arange(d + 1)[None, :, None]).uniform(dtype)
        z = lower + width * u[:, :d]
        accepted = jnp.log(u[:, d]) < density.at(z) - ceiling[:, None]
        accepted &= number < attempts[:, None]
        found, first = accepted.any(1), accepted.argmax(1).astype(jnp.int32)
        chosen = jnp.take_along_axis(z, first[:, None, None], 2)[..., 0]
        used = (d + 1) * jnp.where(found, made + first + 1, attempts)
        return made + _ATTEMPTS_AT_ONCE, Counted(
            jnp.where((is_open(state) & found)[:, None], chosen, draws.values),
            jnp.where(is_open(state), used, draws.uniforms),
        )

    start = Counted(jnp.full((len(attempts), d), jnp.nan, dtype), jnp.zeros_like(attempts))
    return while_loop(lambda state: is_open(state).any(), attempt, (jnp.int32(0), start))[1]


def _run(lanes: Lanes, attempts: Array) -> Counted:
    draws, problems = Counted.unknown(lanes), lanes.problems
    if not len(draws.values):
        return draws
    couplings = lanes.dense_couplings()

    def density(index: Array) -> _Quadratic:
        vectors = (v[index] for v in (problems.linear, problems.lower, problems.upper))
        return _Quadratic(_lanes.rows(couplings, problems.matrices(index)), *vectors)

    ceilings = _lanes.for_selected(
        problems.status == 0,
        _TILE,
        lambda index, ceilings: _lanes.put(ceilings, index, density(index).ceiling()),
        jnp.zeros_like(problems.linear[:, 0]),
    )

    def one_tile(index: Array, carry: tuple[Counted, Array]) -> tuple[Counted, Array]:
        # A hopeless problem would otherwise spend the whole budget on every one of its draws.
        draws, given_up = carry
        problem = lanes.problem_of[index]
        allowed = jnp.where(given_up[problem], 0, attempts).astype(jnp.int32)
        keys = _lanes.rows(lanes.keys, index)
        new = _first_accepted(keys, density(problem), ceilings[problem], allowed)
        return _lanes.put(draws, index, new), given_up.at[problem].max(jnp.isnan(new.values[:, 0]))

    start = draws, jnp.zeros(len(ceilings), bool)
    return _lanes.for_selected(lanes.valid, _TILE, one_tile, start)[0]


@program(static=("shape",), copies="shape")
def _rejection(
    key: Array, arguments: Arguments, attempts: int, shape: tuple[int, ...]
) -> tuple[Counted, Array]:
    standard, frame = _targets.standardise_whole_box(arguments)
    z, uniforms = _targets.for_each_draw(_run, key, shape, standard, arguments.structure, attempts)
    return Counted(restore(z, frame, arguments.lower, arguments.upper), uniforms), standard.status
