"""The perfect simulation algorithm of the paper's section 4.

A step's age is the number of steps from it to time 0. A pass starts from the whole box and applies
φ at the ages T − 1, …, 0. Each coordinate is a point, or NaN for its whole interval. If the pass
does not end at a point, T grows. The lanes of a tile are each at their own pass and age.
"""

import functools
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from truncax._matrices.dense import Row
from truncax._methods.cftp import coupler
from truncax._methods.cftp.coupler import Overlap
from truncax._methods.options import check_budget
from truncax._numerics.control import when, while_loop
from truncax._numerics.random import Keys
from truncax._runtime import lanes as _lanes
from truncax._runtime.compile import program
from truncax._targets.field import Box
from truncax._targets.gaussian import GaussianConditional
from truncax._targets.standard import Arguments, restore
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.checks import Shape, checked_key, checked_shape
from truncax.paper import _targets
from truncax.paper._layers import layer_point
from truncax.paper._targets import Counted, Lanes

_DEFAULT_STEPS = 2**14
# One step at a time, the count T(T + 1)/2 must fit in 32 bits. Doubling is limited by memory.
_MOST_STEPS = {"step": 2**16 - 1, "double": 2**22}
_REMEMBERED_STEPS = 2**21  # over all lanes of a tile


def sample(
    key: Array,
    target: TruncatedNormal,
    shape: Shape = (),
    *,
    schedule: Literal["periodic", "random"] = "periodic",
    back: Literal["step", "double"] = "step",
    max_steps: int = _DEFAULT_STEPS,
) -> tuple[Array, Array]:
    """Exact, independent draws by the algorithm as printed, and what each cost.

    Args:
        key: A JAX random key.
        target: The problem, or a batch of them, on a bounded box.
        shape: How many draws of each problem.
        schedule: Whether steps update the coordinates in turn or pick one at random.
        back: Whether the start moves back by one step or to twice as many.
        max_steps: The furthest that the start may move back.

    Returns:
        The draws, of shape `shape + target.batch_shape + (d,)`, and the number of uniforms that
        each used, whose mean is the paper's N. A uniform counts once for every pass over its step;
        those of the random schedule do not count. Under a transformation a failed draw is NaN.

    Raises:
        ValueError: If the target is invalid or its box is unbounded.
        SamplingError: If a draw needs more than `max_steps`.
    """
    arguments = _targets.bounded_arguments(target, dense=True)
    settings = checked_settings(schedule, back, max_steps)
    capacity = max(int(max_steps), _DEFAULT_STEPS)  # Smaller budgets share one compilation.
    (x, uniforms), status = points_at_time_zero(
        checked_key(key), arguments, settings, checked_shape(shape), capacity
    )
    _targets.raise_for_input(status, arguments)
    failure = (
        f"The box did not become a point within max_steps={max_steps}, as happens when"
        " coupling_probability(target) is small. Use truncax.sample, or raise max_steps and keep"
        " the key; a new key, or dropping the draw, would bias the rest."
    )
    return _targets.whole_draws(x, failure), uniforms


class Settings(NamedTuple):
    """These are traced, so that all variants share one compilation."""

    random_schedule: Array | bool
    doubling: Array | bool
    max_steps: Array | int


def checked_settings(schedule: str, back: str, max_steps: int) -> Settings:
    if schedule not in ("periodic", "random"):
        raise ValueError(f'schedule must be "periodic" or "random", not {schedule!r}.')
    if back not in ("step", "double"):
        raise ValueError(f'back must be "step" or "double", not {back!r}.')
    check_budget("max_steps", max_steps)
    if max_steps > _MOST_STEPS[back]:
        raise ValueError(
            f"max_steps can be at most {_MOST_STEPS[back]} with back={back!r}, not {max_steps}."
            " For a problem that needs more, use truncax.sample."
        )
    return Settings(schedule == "random", back == "double", int(max_steps))


def step_at(
    keys: Keys, age: Array, d: int, settings: Settings, dtype: DTypeLike
) -> tuple[Array, Array]:
    """The paper's U and κ. The periodic schedule ends at the last coordinate."""
    chosen = (keys.fold_in(age, 1).high % d).astype(jnp.int32)
    site = jnp.where(settings.random_schedule, chosen, d - 1 - age % d)
    return keys.fold_in(age, 0).uniform(dtype), site


class _Pass(NamedTuple):
    steps: Array  # T
    visited: Array  # T of the pass before
    age: Array
    points: Array  # (d, lanes): the box η
    fresh: Array  # (d, lanes): the points that the pass before did not have at this age
    result: Array  # (d, lanes): η at time 0
    uniforms: Array
    running: Array


class _Tile:
    """The past is (ages, lanes, 5): each step's last `Overlap`, and its point if it has one."""

    def __init__(self, lanes: Lanes, index: Array, couplings: Array, settings: Settings) -> None:
        problem = lanes.problem_of[index]
        self.field = lanes.problems.field(problem)
        self.couplings, self.matrix = couplings, lanes.problems.matrices(problem)
        self.keys = Keys(lanes.keys.high[index], lanes.keys.low[index])
        self.settings, self.d = settings, lanes.problems.dimension
        self.lane = jnp.arange(len(index), dtype=jnp.int32)

    def run(self, past: Array) -> tuple[Counted, Array]:
        """The paper's two nested loops, as one."""
        whole = jnp.full((self.d, len(self.lane)), jnp.nan, past.dtype)
        zero = jnp.zeros_like(self.lane)
        first = _Pass(
            zero + 1, zero, zero, whole, jnp.zeros_like(whole, bool), whole, zero + 1, zero == 0
        )

        def step(carry: tuple[_Pass, Array]) -> tuple[_Pass, Array]:
            state, past = carry
            updated, moved, past = self.phi(state, past)
            return _lanes.select(moved, self.move_on(updated), state), past

        last, past = while_loop(lambda carry: carry[0].running.any(), step, (first, past))
        return Counted(last.result.T, last.uniforms), past

    def phi(self, state: _Pass, past: Array) -> tuple[_Pass, Array, Array]:
        """One step of φ, the lanes that took it, and the past with that step's new layer."""
        u, site = step_at(self.keys, state.age, self.d, self.settings, past.dtype)
        u, law = u[None], self.conditional(site)
        now = coupler.overlap(law, *law.parameter_range(self.box(state)), law.lower == law.upper)
        point, coupled = coupler.common_point(law, now, u)

        *remembered, kept_point = past[state.age, self.lane].T[:, None]
        before, visited = Overlap(*remembered), (state.age < state.visited)[None]
        kept = visited & (before.gap < 1 - u)
        fresh = coupled & ~kept

        # D⁻¹ costs as much as fifty steps, so the lanes that need it wait until half of them do.
        layered = (fresh & visited)[0] & state.running
        search = 2 * layered.sum() >= state.running.sum()
        moved = state.running & (search | ~layered)
        in_layer = when(search, lambda: layer_point(law, before, now, u), point)
        point = jnp.where(fresh, jnp.where(visited, in_layer, point), jnp.nan)
        point = jnp.where(kept, kept_point, point)

        age = jnp.where(moved & ~kept[0], state.age, len(past))
        past = past.at[age, self.lane].set(jnp.concatenate([*now, point]).T, mode="drop")
        here = jnp.arange(self.d, dtype=jnp.int32)[:, None] == site[None]
        points, fresh = jnp.where(here, point, state.points), jnp.where(here, fresh, state.fresh)
        return state._replace(points=points, fresh=fresh), moved, past

    def move_on(self, state: _Pass) -> _Pass:
        """To the next step or, at the end of a pass, further back."""
        result = _lanes.select(state.age == 0, state.points, state.result)
        # With no fresh point the pass would repeat the one before: count the rest, but skip it.
        ended = (state.age == 0) | ((state.age <= state.visited) & ~state.fresh.any(0))
        steps = jnp.where(self.settings.doubling, 2 * state.steps, state.steps + 1)
        running = jnp.isnan(result).any(0) & (steps <= self.settings.max_steps)
        further_back = _Pass(
            steps=steps,
            visited=state.steps,
            age=jnp.where(running, steps - 1, 0),
            points=jnp.full_like(result, jnp.nan),
            fresh=jnp.zeros_like(state.fresh),
            result=result,
            uniforms=state.uniforms + jnp.where(running, steps, 0),
            running=running,
        )
        return _lanes.select(ended, further_back, state._replace(age=state.age - 1))

    def conditional(self, site: Array) -> GaussianConditional:
        """Each lane's own site."""
        row = Row(site, self.couplings[self.matrix, site].T[None])
        vectors = self.field.linear, self.field.lower, self.field.upper
        return GaussianConditional(row, *(jnp.take_along_axis(v, site[None], 0) for v in vectors))

    def box(self, state: _Pass) -> Box:
        bounds, is_open = (self.field.lower, self.field.upper), jnp.isnan(state.points)
        return Box.between(*(jnp.where(is_open, bound, state.points) for bound in bounds))


def _run(lanes: Lanes, settings: Settings, capacity: int) -> Counted:
    draws = Counted.unknown(lanes)
    tile = min(max(1, _REMEMBERED_STEPS // capacity), len(draws.values))
    if tile == 0:
        return draws
    couplings = lanes.dense_couplings()

    def one_tile(index: Array, carry: tuple[Counted, Array]) -> tuple[Counted, Array]:
        new, past = _Tile(lanes, index, couplings, settings).run(carry[1])
        return _lanes.put(carry[0], index, new), past

    # Tiles share one past. It needs no clearing, as a pass ignores the ages it has not visited.
    past = jnp.zeros((capacity, tile, len(Overlap._fields) + 1), couplings.dtype)
    return _lanes.for_selected(lanes.valid, tile, one_tile, (draws, past))[0]


@program(static=("shape", "capacity"), copies="shape")
def points_at_time_zero(
    key: Array, arguments: Arguments, settings: Settings, shape: tuple[int, ...], capacity: int
) -> tuple[Counted, Array]:
    """The box at time 0 when it became a point or the budget ended, and each problem's status."""
    standard, frame = _targets.standardise_whole_box(arguments)
    run = functools.partial(_run, capacity=capacity)
    z, uniforms = _targets.for_each_draw(run, key, shape, standard, arguments.structure, settings)
    return Counted(restore(z, frame, arguments.lower, arguments.upper), uniforms), standard.status
