"""A regression's estimate with its information, by a shorter way when the judges are very many."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anglejax.inference._engine._backend import Backend
from anglejax.inference._loop import Solution, Status
from anglejax.inference._regression._design import Penalty
from anglejax.inference._regression._information import Information
from anglejax.inference._regression._objective import Objective, penalised

# Slopes, in standard errors, at which a pilot fit stops, and at which Newton's method takes over from L-BFGS.
_PILOT_SLOPE, _NEWTON_SLOPE = 0.3, 0.03
# A pilot may lack a rare category, so its coefficients shrink as if this many more judges had no preferences.
_PILOT_JUDGES = 10
# Over a step that changes no log-odds by more than this, the information is as good as constant.
_SHORT_STEP = 0.05


class Estimate(NamedTuple):
    """The solver's last point, the log-likelihood there, and the information if it was wanted at a maximum."""

    solution: Solution
    log_likelihood: float
    information: Information | None


def _pilot_estimate(objective: Objective, penalty: Penalty, n_rows: int, seed: int, max_steps: int) -> np.ndarray:
    """A rough estimate from `n_rows` rows drawn at random. It saves the first half of the passes over all of them."""
    rows, weights = np.flatnonzero(objective.weights > 0), np.zeros_like(objective.weights)
    rows = rows[np.random.default_rng(seed).choice(len(rows), min(n_rows, len(rows)), replace=False)]
    weights[rows] = objective.weights[rows]
    pilot = replace(objective, weights=weights, backend=Backend())
    lasso, ridge = (part * pilot.count / objective.count for part in penalty)
    penalty = Penalty(lasso, ridge + _PILOT_JUDGES * pilot.count / n_rows)
    return pilot.maximize(penalty, np.zeros(objective.design.size), max_steps, _PILOT_SLOPE / n_rows**0.5).value.point


def estimate(
    objective: Objective, penalty: Penalty, max_steps: int, with_information: bool, pilot_rows: int | None, seed: int
) -> Estimate:
    """The maximum. Given `pilot_rows`, L-BFGS starts from a pilot fit, and one step of Newton's method may end it."""

    def log_likelihood(point: np.ndarray, value: float) -> float:
        """From the value of the objective."""
        log_prior = penalised(objective.target.model, penalty).log_prior(point)[0]
        return float(value - log_prior + penalty.lasso @ np.abs(point))

    start, steps = np.zeros(objective.design.size), 0
    if pilot_rows:
        start = _pilot_estimate(objective, penalty, pilot_rows, seed, max_steps)
    information: Information | None
    if pilot_rows and with_information:
        top, status, steps = objective.maximize(penalty, start, max_steps, _NEWTON_SLOPE / objective.count**0.5)
        start = top.point
        if status == Status.CONVERGED:
            information = Information(objective, penalty, top, by_formula=True)
            step = information.newton_step()
            if information.in_log_odds(step) < _SHORT_STEP:
                value = log_likelihood(start + step, top.value + top.gradient @ step / 2)
                return Estimate(Solution(start + step, status, steps), value, information)
    top, status, more = objective.maximize(penalty, start, max(1, max_steps - steps))
    information = Information(objective, penalty, top) if with_information and status == Status.CONVERGED else None
    return Estimate(Solution(top.point, status, steps + more), log_likelihood(top.point, top.value), information)
