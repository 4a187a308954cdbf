"""The envelope: a uniform direction, and a radius whose density is a power in each shell.

In a shell the energy is at least ½λr² − ‖g‖r, and ½λr² is convex in log r, so it lies above its
tangent. With y = log(r / outer edge), the bound is the line `height` + `slant`·y.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from truncax._methods.regression.shells import THICKNESS, Shells, outer_edges
from truncax._numerics import special
from truncax._numerics.random import Keys


class Radial(NamedTuple):
    """(problems, shells)."""

    height: Array
    slant: Array
    up_to: Array  # the chance of this shell or one inside it

    @classmethod
    def of(cls, shells: Shells, p: int) -> tuple["Radial", Array]:
        """And the log of the envelope's mass, over that of exp(−½‖v‖²)."""
        edges = outer_edges(p, shells.slope.dtype)[None]
        is_ball = edges == edges[:, :1]
        slant = jnp.where(is_ball, 0, shells.curvatures * edges**2 * math.exp(-THICKNESS))
        height = slant * (1 + THICKNESS) / 2 - shells.slope[:, None] * edges

        power = _power(slant, p)
        log_masses = p * jnp.log(edges) - height + jnp.log(-_decay(power, is_ball) / power)
        log_masses = jnp.where(edges <= shells.reach[:, None], log_masses, -jnp.inf)
        total = logsumexp(log_masses, -1)
        # Summed from both ends, so that the rounding of the total goes to no unlikely shell.
        chances = jnp.exp(log_masses - total[:, None])
        inside = jnp.cumsum(chances, -1)
        beyond = lax.cumsum(jnp.pad(chances[:, 1:], ((0, 0), (0, 1))), 1, reverse=True)
        up_to = jnp.where(inside < 0.5, inside, 1 - beyond)
        return cls(height, slant, up_to), total - (p / 2 - 1) * math.log(2) - math.lgamma(p / 2)

    def propose(self, keys: Keys, p: int) -> tuple[Array, Array, Array]:
        """A point v for each lane, the bound on its energy, and a uniform to judge it by."""
        u = keys.uniforms(0, p + 3, self.height.dtype)
        shell = (u[:, :1] > self.up_to).sum(-1)
        height, slant = (jnp.take_along_axis(a, shell[:, None], -1)[:, 0] for a in self[:2])
        power = _power(slant, p)
        y = jnp.log1p(u[:, 1] * _decay(power, shell == 0)) / power
        direction = special.standard_quantile(u[:, 3:])
        radius = outer_edges(p, u.dtype)[shell] * jnp.exp(y)
        v = direction * (radius / jnp.linalg.norm(direction, axis=-1))[:, None]
        return v, height + slant * y, u[:, 2]


def _power(slant: Array, p: int) -> Array:
    """The density of y is exp(power·y). The formulas are accurate for any power but zero."""
    return jnp.where(slant == p, 1e-20, p - slant)


def _decay(power: Array, is_ball: Array) -> Array:
    """The density at the inner edge over that at the outer one, less 1."""
    return jnp.where(is_ball, -1, jnp.expm1(-power * THICKNESS))
