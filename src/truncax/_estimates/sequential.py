"""Integrals and moments of a tile of boxes in three or more dimensions, by importance sampling."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from truncax._estimates import sites, sums, tiles
from truncax._estimates.box import Box, endless
from truncax._estimates.integral import Integral, Moments, Quality
from truncax._estimates.lattice import Rule
from truncax._estimates.sums import Estimate
from truncax._estimates.weights import Proposal, proposal_from
from truncax._numerics.random import Keys
from truncax._numerics.special import LOG_SQRT_2PI

_TOLERANCE = 1e-2  # of the sites' misfit


def integrate(keys: Keys, box: Box, wanted: Array, rule: Rule) -> Integral:
    """Problems that are not wanted may be skipped."""
    fit, _, proposal = _set_up(box, rule)

    @tiles.differentiated_at_once
    def estimate(rows: tuple[Keys, Proposal]) -> tuple[Array, Estimate]:
        found = sums.estimate(*rows, rule)
        return found.log_value, found

    def one_tile(rows: tuple[Keys, Proposal, Array]) -> Estimate:
        blank = jnp.zeros(len(rows[2]), box.centre.dtype)
        skipped = blank, Estimate(blank, blank, blank)
        log_value, found = tiles.if_any(rows[2], lambda: estimate(rows[:2]), skipped)
        return found._replace(log_value=log_value)

    return _integral(
        box, fit, tiles.each(one_tile, (keys, proposal, wanted), _tile_size(box, rule))
    )


def moments(keys: Keys, box: Box, rule: Rule) -> tuple[Integral, Moments]:
    fit, order, proposal = _set_up(box, rule)
    one_tile = jax.checkpoint(
        lambda rows: sums.with_moments(rows[0], rows[1], rule), prevent_cse=False
    )
    estimate, in_y = tiles.each(one_tile, (keys, proposal), _tile_size(box, rule))
    place, rows = jnp.argsort(order, -1), jnp.arange(len(order))[:, None]
    unit = jnp.where(box.free, 1 / proposal.scale[rows, place], 0)
    mean, mean_error = (v[rows, place] * unit for v in (in_y.mean, in_y.mean_error))
    cov, cov_error = (
        m[rows[..., None], place[:, :, None], place[:, None]] * (unit[:, :, None] * unit[:, None])
        for m in (in_y.cov, in_y.cov_error)
    )
    integral = _integral(box, fit, estimate)
    return integral, Moments(integral.anchor + mean, cov, mean_error, cov_error)


def _integral(box: Box, fit: sites.Fit, estimate: Estimate) -> Integral:
    stand_ins = (~box.free).astype(box.centre.dtype).sum(-1) * LOG_SQRT_2PI
    return Integral(
        anchor=jnp.where(box.free, lax.stop_gradient(fit.mean), 0),
        log_value=estimate.log_value - stand_ins,
        quality=Quality(estimate.error, estimate.effective_points, fit.misfit),
    )


def fitted(box: Box, rule: Rule) -> sites.Fit:
    return sites.fit(_quadratic(box), _TOLERANCE, rule)


def _quadratic(box: Box) -> sites.Quadratic:
    """An independent standard normal stands in for each pinned coordinate."""
    free, identity = box.free, jnp.eye(box.dimension, dtype=box.centre.dtype)[None]
    return sites.Quadratic(
        precision=identity - jnp.where(free[:, :, None] & free[:, None], box.matrix.couplings, 0),
        linear=jnp.where(free, box.matrix.precision_times(box.centre), 0),
        lower=jnp.where(free, box.lower, -40),
        upper=jnp.where(free, box.upper, 40),
    )


def _set_up(box: Box, rule: Rule) -> tuple[sites.Fit, Array, Proposal]:
    """The fit, the order of the coordinates, and the proposal. One replicate is kept smooth."""
    free, smooth, problem = box.free, rule.replicates == 1, _quadratic(box)
    fit = sites.fit(problem, _TOLERANCE / 10 if smooth else _TOLERANCE, rule)
    # Coordinates that their own bounds narrow most go first. Rounding must not break ties.
    narrowing = jnp.round(1024 * fit.strength * fit.variance)
    bounds = sum((jnp.abs(b) < endless(b)).astype(b.dtype) for b in (box.lower, box.upper))
    order = jnp.argsort(-jnp.where(free, bounds + (0 if smooth else 2 * narrowing), -1), -1)
    return fit, order, proposal_from(problem, fit, order.astype(jnp.int32))


def _tile_size(box: Box, rule: Rule) -> int:
    return tiles.rows_that_fit(box.dimension * rule.num_points)
