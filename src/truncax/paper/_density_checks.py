"""Spot checks of a user's density, because a broken promise would bias its draws in silence."""

import jax
import jax.numpy as jnp
from jax import Array

from truncax._numerics.random import Keys
from truncax._targets.field import Box
from truncax.paper._density_field import DensityConditional, DensityField

_PROBES = 64

FAULTS = (
    "its bounds must be finite, with lower < upper. Cut an infinite range where no mass is left,"
    " and fold a fixed coordinate into the parameters of the others.",
    "parameter, parameter_range, cdf or quantile gave NaN or an infinite value. Guard them for"
    " every state of the box.",
    "parameter(k, x) depends on x[k]. Leave that coordinate out, as with a zero diagonal.",
    "parameter_range does not contain the parameter of a state between low and high. Check the"
    " signs: a falling term has its minimum at high.",
    "cdf must run from 0 at lower to 1 at upper, with quantile as its inverse. Check that both are"
    " for the truncated law and do not cancel in this dtype.",
    "the likelihood ratio does not rise with the parameter. If it falls, negate the parameter.",
    "a rounding of the parameter changes its law. Rescale the parameter to order one.",
)


def first_fault(field: DensityField) -> Array:
    """(The index in `FAULTS`) × d + the coordinate, or −1 if all checks pass."""
    dtype, sites = field.lower.dtype, jnp.arange(field.blocks, dtype=jnp.int32)
    keys = Keys(jnp.zeros(_PROBES, jnp.uint32), jnp.arange(_PROBES, dtype=jnp.uint32))
    a, b, c = (keys.uniform_at(step, sites, dtype) for step in range(3))

    # States at the corners of boxes, where bounds are tight. Every other box is the whole one.
    whole = (keys.low % 2 == 0)[None]
    shares = jnp.where(whole, 0, jnp.minimum(a, b)), jnp.where(whole, 1, jnp.maximum(a, b))
    low, high = (field.lower * (1 - share) + field.upper * share for share in shares)
    x = jnp.where(c < keys.uniform(dtype)[None], low, high)
    box = Box.between(low, high)

    passed = jax.lax.map(lambda k: _checks(field.conditional(k), box, x), sites)
    failed = ~passed.T.ravel()
    return jnp.where(failed.any(), failed.argmax(), -1)


def _checks(law: DensityConditional, box: Box, x: Array) -> Array:
    """Whether this coordinate is free of each of the `FAULTS`."""
    eps = float(jnp.finfo(x.dtype).eps)
    tolerance = 8 * eps**0.5
    lower, upper = law.sites.read(law.field.lower), law.sites.read(law.field.upper)
    own, (least, most) = law.parameter(x), law.parameter_range(box)
    moved = law.parameter(law.sites.write(x, lower + upper - law.sites.read(x)))
    slack = tolerance * jnp.maximum(jnp.abs(least), jnp.abs(most)).max()

    u = jnp.linspace(0, 1, 17, dtype=x.dtype)[1:-1, None]
    y = law.unclipped_quantile(u, least)
    # `coupler.overlap` takes parameters this close for one.
    rounded = jnp.minimum(least + 16 * eps * (1 + jnp.abs(least)), most)
    same, higher, nearby = law.cdf(y[None], jnp.stack([least, most, rounded]))
    at_ends = law.cdf(jnp.concatenate([lower, upper]), least)
    # The likelihood ratio rises if and only if one CDF is a convex function of the other.
    curve = jnp.concatenate([jnp.zeros_like(own), higher, jnp.ones_like(own)])

    def all_of(*conditions: Array) -> Array:
        return jnp.stack([condition.all() for condition in conditions]).all()

    return jnp.stack(
        [
            all_of(jnp.isfinite(upper - lower), lower < upper),
            all_of(*map(jnp.isfinite, (own, least, most, y, same, higher))),
            all_of(jnp.abs(moved - own) <= slack),
            all_of(least - slack <= own, own <= most + slack),
            all_of(*(jnp.abs(e) <= tolerance for e in (same - u, at_ends[0], at_ends[1] - 1))),
            all_of(jnp.diff(curve, 2, axis=0) >= -tolerance),
            all_of(jnp.abs(nearby - same) <= tolerance),
        ]
    )
