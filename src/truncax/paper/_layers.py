"""The paper's layers D, which let a step keep its value while the start moves back.

A smaller box has more in common: R(x) grows. The uniforms that had coupled keep their points, and
those that couple only now are spread over the growth, D(x) = R_before + R(x) − R_before(x).
"""

import jax.numpy as jnp
from jax import Array

from truncax._methods.cftp import coupler
from truncax._methods.cftp.coupler import Overlap
from truncax._targets.field import Conditional


def layer_point(law: Conditional, before: Overlap, now: Overlap, u: Array) -> Array:
    """D⁻¹(u), for R_before < u ≤ R.

    R(x) is the CDF for `now.high` up to the crossing, and that for `now.low` less the gap after it.
    So on either side D is the residual of one chain.
    """
    crossing = law.quantile(now.before_crossing, now.high)
    growth_to_crossing = now.before_crossing - coupler.common_cdf(law, before, crossing)
    first_piece = before.gap - (1 - u) <= growth_to_crossing
    level = jnp.where(first_piece, u, u + now.gap)
    return coupler.residual_point(law, before, level, jnp.where(first_piece, now.high, now.low))
