"""Maximum likelihood under any normaliser, and whether a maximum exists."""

import math

import numpy as np

from anglejax._runtime import Array, epsilon, namespace, take
from anglejax.core import pattern_of, rank_scale, slopes_of
from anglejax.inference._information import Expansion
from anglejax.inference._loop import Solution, Status
from anglejax.inference._newton import newton
from anglejax.inference._population import approach
from anglejax.inference._target import Evidence

_MAX_STEPS = 60
# Items this far apart in slope change sides about once in 3,000 rankings.
_SEPARATING_GAP = 8.0


def least_ridge(expansion: Expansion) -> Array:
    """Just enough of a ridge to keep a step finite along a flat direction."""
    return expansion.curvature.largest() * epsilon(expansion.point) ** 0.7


def newton_step(expansion: Expansion, ridge: Array) -> tuple[Array, Array]:
    ridge = least_ridge(expansion)
    return expansion.curvature.covariance(ridge).times(expansion.gradient), ridge


def approach_maximum(evidence: Evidence, kind: str, start: Array | None = None) -> Solution:
    """A point near the maximum, found without the true curvature."""
    return approach(evidence, None, kind, epsilon(evidence.total) ** 0.25, start)


def solve_mle(evidence: Evidence, kind: str, start: Array | None = None, near: Solution | None = None) -> Solution:
    """The `Expansion` of the log-likelihood at its maximum. `near` is `approach_maximum`, if the caller has it."""
    xp, tolerance = namespace(evidence.total), epsilon(evidence.total) ** 0.25
    near = near or approach_maximum(evidence, kind, start)
    run = newton(evidence, kind, newton_step, near.value, 0 * evidence.count, tolerance, _MAX_STEPS)
    expansion, status = run.value.expansion, run.status
    point = expansion.point + xp.where((status == Status.CONVERGED)[..., None], run.value.step, 0)
    if not evidence.partial and evidence.normalizer.name != "sphere":
        status = xp.where(_has_fixed_leaders(evidence), int(Status.NO_MAXIMUM), status)
    return Solution(expansion._replace(point=point), status, run.steps + near.steps)


def _has_fixed_leaders(evidence: Evidence) -> Array:
    """Whether complete rankings all put the same set of items first, so that eta can grow for ever."""
    xp, n_items = namespace(evidence.total), evidence.n_items
    best = (xp.arange(n_items, dtype=evidence.total.dtype) - (n_items - 1) / 2) / rank_scale(n_items)
    slack = xp.cumsum(xp.sort(evidence.total[..., :n_items]) / evidence.count[..., None] - best, axis=-1)[..., :-1]
    return slack.min(-1) <= 4 * epsilon(evidence.total)


def lacks_maximum(ranks: Array, weights: Array, unranked: str | None, eta: Array) -> Array:
    """Whether some set of items never loses to the others in these rows, so the likelihood has no maximum.

    That is so unless every item can be reached from every other along a path of wins (Ford 1957). Under "gaps" a row
    also fixes places, so the test is of the leading sets that `eta`, the solver's last estimate, has run off with.
    """
    xp, n_items, is_used = namespace(ranks, weights), ranks.shape[-1], (weights > 0)[:, None]
    if unranked == "gaps":
        pattern, order = pattern_of(ranks, unranked), xp.argsort(eta)
        is_ranked = take(~pattern.blank, order) & is_used
        first, last = xp.where(is_ranked, take(pattern.first, order), 0), take(pattern.last, order)
        latest = xp.maximum.accumulate(first.max(0))[:-1]
        earliest = xp.minimum.accumulate(xp.where(is_ranked, last, n_items).min(0)[::-1])[::-1][1:]
        sizes, gaps = xp.arange(1, n_items), xp.diff(take(slopes_of(eta), order))
        return ((latest <= sizes) & (earliest > sizes) & (gaps > _SEPARATING_GAP)).any()
    keys = xp.where(xp.isnan(ranks) & (unranked == "last"), np.inf, ranks)
    reaches = ((keys[:, :, None] < keys[:, None, :]) & is_used[..., None]).any(0) | np.eye(n_items, dtype=bool)
    for _ in range(math.ceil(math.log2(n_items))):
        reaches = reaches.astype(ranks.dtype) @ reaches.astype(ranks.dtype) > 0
    return ~reaches.all()
