"""A window: a random map that preserves the target, is fixed by its key, and is often constant.

Its sweeps shrink a box that holds every chain, and a last sweep of φ makes the box a point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from truncax._methods.cftp import coupler
from truncax._methods.cftp.ball import Ball
from truncax._numerics.control import fori_loop
from truncax._numerics.random import LAST_SWEEP, SWEEP, Keys, address
from truncax._runtime.lanes import advance
from truncax._targets.field import Box, Field, Sites


class Length(NamedTuple):
    """What comes before φ in each lane's window."""

    interval_sweeps: Array
    ball_steps: Array

    @property
    def total(self) -> Array:
        return self.interval_sweeps + self.ball_steps + 1


class Chains(NamedTuple):
    """A box that holds all chains and, in a replay, the one chain that is being followed."""

    box: Box
    followed: Array | None


def run_window(
    field: Field, ball: Ball | None, keys: Keys, length: Length, start: Array | None = None
) -> tuple[Array, Array]:
    """The image of `start`, and whether the window coalesced, so that all starts share it.

    Without a `start`, the image means something only in the lanes that coalesced.
    """
    chains = Chains(whole_box(field, len(keys.high)), start)

    def sweep(index: Array, chains: Chains) -> Chains:
        moved = interval_sweep(field, keys, index, chains)
        return advance(index < length.interval_sweeps, moved, chains)

    chains = fori_loop(length.interval_sweeps.max(), sweep, chains)
    if ball is not None:
        chains = Chains(*ball.shrink(keys, length.ball_steps, *chains))
    (box, followed), coalesced = coupling_sweep(field, keys, chains)
    return box.centre if followed is None else followed, coalesced


def whole_box(field: Field, lanes: int) -> Box:
    shape = (len(field.lower), lanes)
    return Box.between(jnp.broadcast_to(field.lower, shape), jnp.broadcast_to(field.upper, shape))


def interval_sweep(field: Field, keys: Keys, index: Array, chains: Chains) -> Chains:
    """A Gibbs sweep by quantiles. They rise with the parameter, so its range bounds all chains."""

    def update(block: Array, chains: Chains) -> Chains:
        box, followed = chains
        law = field.conditional(block)
        u = keys.uniform_at(address(SWEEP, index), law.sites.ids, box.centre.dtype)
        own = [] if followed is None else [law.parameter(followed)]
        moved = law.quantile(u[None], jnp.stack([*law.parameter_range(box), *own]))
        return Chains(
            write_box(law.sites, box, moved[0], moved[1]),
            None if followed is None else law.sites.write(followed, moved[2]),
        )

    return fori_loop(field.blocks, update, chains)


def coupling_sweep(field: Field, keys: Keys, chains: Chains) -> tuple[Chains, Array]:
    """A Gibbs sweep by φ. A site that couples becomes a point, and one that does not reopens."""

    def update(block: Array, state: tuple[Chains, Array]) -> tuple[Chains, Array]:
        (box, followed), coalesced = state
        law = field.conditional(block)
        lower, upper = law.sites.read(field.lower), law.sites.read(field.upper)
        u = keys.uniform_at(LAST_SWEEP, law.sites.ids, box.centre.dtype)
        shared = coupler.overlap(law, *law.parameter_range(box), pinned=lower == upper)
        point, coupled = coupler.common_point(law, shared, u)
        if followed is not None:
            moved = coupler.phi(law, shared, u, law.parameter(followed), point, coupled)
            followed = law.sites.write(followed, moved)
        low, high = jnp.where(coupled, point, lower), jnp.where(coupled, point, upper)
        return Chains(write_box(law.sites, box, low, high), followed), coalesced & coupled.all(0)

    return fori_loop(field.blocks, update, (chains, jnp.ones(len(keys.high), bool)))


def write_box(sites: Sites, box: Box, low: Array, high: Array) -> Box:
    return Box(*map(sites.write, box, Box.between(low, high)))
