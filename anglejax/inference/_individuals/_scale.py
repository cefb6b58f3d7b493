"""Find the scale of Sigma, and integrate over it on a grid, as Rue, Martino and Chopin (2009) do. NumPy only.

With few rows a judge, the data barely tell a judge's tastes from chance. All the scores can then grow together at
little cost, and a joint iteration would crawl along that ridge. At a fixed scale it is quick. So the scale is found
apart, as the root of the log posterior's slope. Its uncertainty can be large, so the posteriors are averaged over it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anglejax._runtime import tree_map
from anglejax.inference._individuals._solver import Settled, Solver, between
from anglejax.inference._individuals._update import State

# In standard deviations, the error that the iteration may leave at the centre of the grid.
TOLERANCE = 0.05
# The search's first and longest moves in the level. The acceleration's memory holds over a move of the third length.
_FIRST_MOVE, _LONGEST_MOVE, _SHORT_MOVE = 0.5, 1.0, 0.2
# The least curvature that the search believes, which is about the prior's.
_LEAST_CURVATURE = 0.5
# The centre of the grid is within this many standard deviations of the mode.
_CENTRED = 0.4
# The nodes are sqrt(3) standard deviations apart, as in Gauss and Hermite's rule of three, but no more than this.
_WIDEST_SPACING = 0.6
# The grid stops before a node whose log density would be this far below the highest.
_DEPTH = 3.5
# The distribution of the scale is kept as this many quantiles.
_N_QUANTILES = 256
# Arrays shorter than this are rounding error.
_TINY = 1e-6


class Grid(NamedTuple):
    """What `integrate` found.

    Attributes:
        centre: The node near the mode.
        log_factors: Quantiles of the level's posterior.
        is_bounded: Whether the mode is at or next to the highest level allowed.
    """

    centre: Settled
    log_factors: np.ndarray
    converged: bool
    is_bounded: bool


def _start(before: Settled | None, here: Settled, move: float) -> State:
    """A guess at the state after `move`: on the line through the last two, or else with only Sigma changed."""
    if before is None:
        held = here.state.stretched(-move)
        return held._replace(population=held.population._replace(log_covariance=here.state.population.log_covariance))
    share = float(np.clip(move / (before.level - here.level), -1, 1))
    on_line = between(here.state, before.state, share)
    if share > 0 or abs(move) <= _SHORT_MOVE:
        return on_line

    # Far along a line a precision could turn negative. So arrays keep their shape, and grow by the same factor again.
    def grown(own: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return own * ((np.linalg.norm(earlier) + _TINY) / (np.linalg.norm(own) + _TINY)) ** share

    (coefficients, _, _), sites = tree_map(grown, here.state, before.state)
    return State(on_line.population._replace(coefficients=coefficients), sites)


def _penalty_slope(before: Settled | None, here: Settled) -> float:
    """The slope of the penalty between two nodes, with each sigma held fixed."""
    if before is None:
        return 0.0
    move = here.level - before.level
    log_growth = here.state.population.log_scales - before.state.population.log_scales + move
    of_sigma = (here.profile.n_undetermined + before.profile.n_undetermined) @ log_growth / 2
    return float(here.profile.penalty - before.profile.penalty + of_sigma) / move


def _move(
    solver: Solver, before: Settled | None, here: Settled, move: float, curvature: float, tolerance: float
) -> Settled:
    if abs(move) > _SHORT_MOVE:
        solver.history.forget()
    start, slope_error = _start(before, here, move), tolerance * curvature**0.5
    return solver.settle(here.level + move, start, tolerance, slope_error, _penalty_slope(before, here))


class _Mode(NamedTuple):
    """The search's last two nodes, the log posterior's slope and curvature at the last, and the highest level left."""

    before: Settled | None
    here: Settled
    slope: float
    curvature: float
    highest: float


def _search(solver: Solver, highest: float, tolerance: float) -> _Mode:
    """The secant method, from level 0."""
    before, curvature, longest = None, _LEAST_CURVATURE, _LONGEST_MOVE
    here = solver.settle(0.0, State.first(solver.model, solver.blocks), tolerance, tolerance * curvature**0.5)
    slope = here.slope
    while np.isfinite(slope) and (before is None or abs(slope) > _CENTRED * curvature**0.5):
        wanted = np.copysign(_FIRST_MOVE, slope) if before is None else np.clip(slope / curvature, -longest, longest)
        move = min(float(wanted), highest - here.level)
        if abs(move) < _CENTRED / 2 * min(_WIDEST_SPACING, curvature**-0.5):
            break
        found = _move(solver, before, here, move, curvature, tolerance)
        if np.isnan(found.slope):
            if move < 0 or not solver.has_steps_left:
                return _Mode(before, found, np.nan, curvature, highest)
            highest = here.level + move / 2
            continue
        before, here, earlier = here, found, slope
        slope = here.slope - _penalty_slope(before, here)
        curvature = max(_LEAST_CURVATURE, (before.slope - here.slope) / move)
        # Once the mode has been passed the moves must shrink, so that the search cannot cycle.
        if slope * earlier < 0 and before.level:
            longest = abs(move) / 2
    return _Mode(before, here, slope, curvature, highest)


def integrate(
    solver: Solver, highest: float, visit: Callable[[Settled, float], None], tolerance: float = TOLERANCE
) -> Grid:
    """Call ``visit(node, weight)`` for each node of an even grid of levels up to `highest`, the centre first.

    The weights are the posterior's density over that at the centre, from the trapezoid rule on the slopes.
    """
    last, centre, slope, curvature, highest = _search(solver, highest, tolerance)
    visit(centre, 1.0)
    if not np.isfinite(slope):
        return Grid(centre, np.full(_N_QUANTILES, centre.level), False, False)
    spacing = min(_WIDEST_SPACING, (3 / max(curvature, slope**2)) ** 0.5)
    heights, converged = {centre.level: 0.0}, True
    for move in (-spacing, spacing):
        before, here, rise = last, centre, move * slope
        while here.level + move <= highest and heights[here.level] + rise > max(heights.values()) - _DEPTH:
            # An outer node carries less weight, so it may be rougher.
            before, here = here, _move(solver, before, here, move, curvature, 3 * tolerance)
            if not np.isfinite(here.slope):
                converged &= solver.has_steps_left and move > 0
                highest = before.level if move > 0 else highest
                break
            rise = move * (here.slope - _penalty_slope(before, here))
            heights[here.level] = heights[before.level] + rise + move * (before.slope - here.slope) / 2
            visit(here, np.exp(heights[here.level]))
    is_bounded = max(heights, key=heights.__getitem__) + max(spacing, _SHORT_MOVE) > highest
    return Grid(centre, _quantiles(heights, spacing, highest), converged, is_bounded)


def _quantiles(heights: dict[float, float], spacing: float, highest: float) -> np.ndarray:
    """Those of the density whose log has these heights. Parabolas join them, so a normal density is exact."""
    levels, logs = np.transpose(sorted(heights.items()))
    fine = np.linspace(levels[0] - spacing, min(levels[-1] + spacing, highest), 4 * _N_QUANTILES)
    middles = np.clip(np.round((fine - levels[0]) / spacing).astype(int), 1, len(levels) - 2)
    if len(levels) < 3:
        logs = np.interp(fine, levels, logs)
    else:
        steps, (left, middle, right) = (fine - levels[middles]) / spacing, (logs[middles + at] for at in (-1, 0, 1))
        logs = middle + steps * (right - left) / 2 + steps**2 * (left - 2 * middle + right) / 2
    masses = np.cumsum(np.exp(logs - logs.max()))
    return np.interp((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES, masses / masses[-1], fine)
