"""Sizes and cost estimates. Nothing here can change the law of a draw, only its speed."""

import math
import os
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

# Sweeps after which a pilot run extrapolates, if tilting is not at hand.
LONG_PILOT = 1024
# The automatic choice considers tilting for a sparse problem up to this dimension.
LARGEST_DENSIFIED = 256

_VECTOR = 16  # lanes
_MOST_NUMBERS = 2**26  # in one working array
_TILES_AT_ONCE = 8  # of proposals

# Whether the program that is being traced will be compiled with `compiler_options`.
has_compiler_options = ContextVar("has_compiler_options", default=False)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_tiny(numbers: int) -> bool:
    """Whether a program on so few numbers takes far longer to compile than ever to run."""
    return numbers <= 2**8


def effort(largest_array: int) -> int:
    """How hard to optimise, from 0 to 2."""
    return 0 if is_tiny(largest_array) else 1 + (largest_array > 2**13)


def compiler_options(effort: int) -> dict[str, Any]:
    """Tiles are too small to be worth splitting between threads, and suit the widest vectors."""
    if not _on_cpu():
        return {}
    # The two loop passes are slow to run, and find nothing to gain in our loops.
    skipped = "cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops"
    options = {"xla_disable_hlo_passes": skipped, "xla_cpu_prefer_vector_width": 512}
    # The older code generator compiles sooner, and its loops run half as fast.
    options["xla_cpu_use_fusion_emitters"] = effort == 2
    options["xla_backend_optimization_level"] = 3 if effort else 0
    return options


def threads(lanes: int, dimension: int) -> int:
    """How many parts of a call to run at once. XLA runs a loop on a single core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, lanes, lanes * dimension // 2**14)) if _on_cpu() else 1


def failure_rate(sparse: bool) -> float:
    """The chance that a first window should leave of going further back.

    A sparse call often fills only a tile or two, so that one straggler would triple its time.
    """
    return 0.002 if sparse else 0.02


def block_size() -> int:
    """The most sites of one colour to update at once."""
    return 512 if _on_cpu() else 2**20


def tile_size(sites_at_once: int, numbers_a_lane: int) -> int:
    """Lanes enough to fill the vector units, and few enough to stay in the cache."""
    if not _on_cpu():
        return max(1, min(2**18 // sites_at_once, _MOST_NUMBERS // numbers_a_lane))
    # Without our options, XLA would hand half of any larger tile to another thread, at a loss.
    elements = 512 if has_compiler_options.get() else 128
    if numbers_a_lane * _VECTOR > 2**22:
        return 1
    lanes = min(elements // sites_at_once, 2**16 // numbers_a_lane)
    return max(_VECTOR, lanes // _VECTOR * _VECTOR)


def balanced(tile: int, lanes: int) -> int:
    """A tile of at most this size that leaves little padding, and no part of a vector unused."""
    size = math.ceil(lanes / math.ceil(lanes / tile))
    if size <= 3:  # One at a time is then faster than a vector that is mostly padding.
        return 1
    unit = _VECTOR if size > _VECTOR // 2 else _VECTOR // 2
    return min(tile, math.ceil(size / unit) * unit)


def window_tile_size(tile: int, sites_at_once: int, lanes: int) -> int:
    """One lane at a time costs somewhat more than a full tile of large blocks, but pads nothing."""
    size = balanced(tile, lanes)
    padded = size * math.ceil(lanes / size)
    return 1 if _fills_vectors(sites_at_once) and 3 * padded > 4 * lanes else tile


def straggler_tile_size(tile: int, sites_at_once: int) -> int:
    """Replays are rare, so their tiles would be mostly padding at the usual size."""
    if _fills_vectors(sites_at_once):
        return 1
    return min(tile, max(_VECTOR, tile // (8 * _VECTOR) * _VECTOR))


def _fills_vectors(sites_at_once: int) -> bool:
    return _on_cpu() and sites_at_once >= 128


def segments(dimension: int) -> int:
    """The pieces in which to make a proposal. A rejected one ends with the piece that shows it."""
    return 1 if dimension <= 64 else math.ceil(dimension / 32)


def proposal_tile_size(dimension: int, problems: int, draws: int) -> int:
    """Spare lanes try further proposals for the same draws, so a small call still gets a few."""
    length = math.ceil(dimension / segments(dimension))
    own_rows = length * dimension if problems > 1 else 0
    whole_proposals = _MOST_NUMBERS // (dimension * min(segments(dimension), _TILES_AT_ONCE))
    return min(tile_size(1, length + own_rows), whole_proposals, 8 * problems * draws)


def proposals_at_once(tile: int, dimension: int, draws: int) -> int:
    """Several tiles start together, so that those which get far still fill one."""
    return tile * min(segments(dimension), _TILES_AT_ONCE, math.ceil(8 * draws / tile))


def attempts_a_draw(acceptance: jax.Array) -> jax.Array:
    """More proposals at once for one draw would mostly come after one that is accepted."""
    return 1 + 0.3 // acceptance


def group_size(dimension: int, draws: int) -> int:
    """Problems to set up for tilting at once. A lone problem shares its matrix between lanes."""
    return 1 if draws >= 1024 else tile_size(1, 16 * dimension**2)


class Costs(NamedTuple):
    """Rough nanoseconds on one CPU core. Only their ratios matter."""

    sweep: float
    ball_step: float
    proposal: float
    tilting_set_up: float
    unrivalled_sweeps: int  # Ball bounds would not beat an interval window this short.
    set_up_in_draws: float  # The set-up of any method costs at most about this many draws.


def costs(dimension: int, entries: int, sparse: bool) -> Costs:
    d = dimension
    return Costs(
        sweep=45 * d + (2 if sparse else 0.35) * entries,
        ball_step=35 * d + (10 if sparse else 0.12) * entries,
        proposal=30 * d + 0.18 * d**2,
        tilting_set_up=500 * d + 60 * d**2 + 0.6 * d**3,
        unrivalled_sweeps=200 if sparse else 30,
        set_up_in_draws=4 if sparse and d > LARGEST_DENSIFIED else 16 + 4 * d,
    )


def part_size(costs: Costs, numbers_a_row: int) -> int:
    """The most rows, of draws or of problems, in one part of an eager call.

    A part's arrays are small enough for the allocator to reuse, unless its set-up would then show.
    """
    if not _on_cpu():
        return 2**30
    return max(2**19 // numbers_a_row, math.ceil(32 * costs.set_up_in_draws))


def short_pilot(costs: Costs, draws: int) -> float:
    """With tilting at hand, a pilot should cost a small part of what tilting would."""
    return min(32, max(6, (costs.tilting_set_up + draws * costs.proposal) / (4 * costs.sweep)))
