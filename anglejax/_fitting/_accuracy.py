"""A fit that used the Sinkhorn normaliser measures that approximation's error, and removes it where it matters.

An error b in the gradient of the log-likelihood moves the estimate by S b, where S is the posterior's covariance. Here
"the error" is the largest such move of kappa or of one parameter, in posterior standard deviations. It grows as the
root of the number of judges, so no approximation is good enough for all data.

1. A bound, which costs one solve, clears most fits.
2. Where the exact normaliser is within reach it measures the error, and replaces Sinkhorn if that matters.
3. Otherwise rows drawn from the model measure it, and Newton steps on the simulated likelihood remove it.
4. Where neither is within reach the fit warns.

A mixture or a regression measures the error for each of its components, and has only the exact normaliser as a remedy.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from anglejax._errors import warn
from anglejax._fitting import _plan
from anglejax._fitting._outcome import NormalizerError, Outcome
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import dot
from anglejax.core import EXACT_LIMIT, Exact, Sinkhorn, Table, gradient_error_bound, is_beside_wide_gap
from anglejax.inference import (
    AUTOCORRELATION,
    Covariance,
    Evidence,
    Expansion,
    SimulatedGradients,
    Solution,
    approximate_curvature,
    log_likelihood,
    polar,
    simulate_gradients,
    simulated_expansion,
    typical_ridge,
)

# Noise alone is taken for an error in about this share of simulations.
_FALSE_ALARMS = 0.05
# A simulated Newton step is repeated until it is shorter than this many standard deviations of one judge's gradient.
# The information then changes along it by a few per cent at most.
_SHORT_STEP, _MOST_STEPS = 0.015, 8


class Method(NamedTuple):
    """How a method estimates.

    Attributes:
        approach: From data and the kind of curvature to a point near the answer.
        finish: From those and that point to the outcome.
        step: From a simulated expansion, its gradients and the count of steps to the outcome of one Newton step. None
            if nothing may be simulated.
    """

    approach: Callable[[Prepared, str], Solution]
    finish: Callable[[Prepared, str, Solution], Outcome]
    step: Callable[[Expansion, SimulatedGradients, int], Outcome] | None

    def solve(self, prepared: Prepared) -> Outcome:
        curvature = _plan.curvature_for(prepared.evidence)
        return self.finish(prepared, curvature, self.approach(prepared, curvature))


def solve_accurately(prepared: Prepared, method: Method, seed: int) -> Outcome:
    """The method's outcome, with the normaliser's error measured, and removed if it matters."""
    if not isinstance(prepared.normalizer, Sinkhorn):
        return method.solve(prepared)
    curvature = _plan.curvature_for(prepared.evidence)
    near = method.approach(prepared, curvature)
    uncorrected = cache(lambda: method.finish(prepared, curvature, near))

    # Beside a wide gap the approximation's curvature is wrong too, and need not even be concave. Newton's method may
    # then lose its way, so the error is sized without it, and a small error in the gradient clears nothing.
    is_unsafe = bool(is_beside_wide_gap(near.value[: prepared.n_items]).any()) or not uncorrected().converged
    point = near.value if is_unsafe else uncorrected().eta
    covariance = rough_covariance(prepared.evidence, point) if is_unsafe else uncorrected().covariance()
    check, error = "bound", float(error_bound(point, covariance, prepared.count, prepared.table))

    if error > _plan.CLEARED_BOUND and (exact := _with_exact_normalizer(prepared)) is not None:
        check, error = "exact", _exact_error(prepared, exact, point, covariance)
        if prepared.may_change_normalizer and (is_unsafe or error > _plan.ERROR_TOLERANCE):
            return replace(method.solve(exact), prepared=exact, error=NormalizerError(check, error, 0.0))

    is_cleared = NormalizerError(check, error, error).is_negligible
    if not is_cleared and method.step and (simulation := Simulation(prepared, prepared.count, seed)).n_rows:
        found = simulation.at(point)
        moves, by_chance = simulation.measure(point, covariance, found)
        check, error = "simulation", float(moves.max())
        matters = (moves > by_chance.clip(_plan.ERROR_TOLERANCE, _plan.ERROR_LIMIT)).any()
        if (matters or is_unsafe) and (corrected := simulation.solve(point, found, method.step, int(near.steps))):
            return replace(corrected, error=NormalizerError(check, error, simulation.noise))
    return replace(uncorrected(), error=NormalizerError(check, error, error))


def rough_covariance(evidence: Evidence, point: np.ndarray, share: float = 1.0) -> Covariance:
    """The posterior's covariance given a `share` of the evidence, from the formula for the information."""
    curvature = approximate_curvature(evidence, point, _plan.curvature_for(evidence))
    variances, factor = curvature.covariance(typical_ridge(evidence, point) / share)
    return Covariance(variances / share, factor / math.sqrt(share))


def measure_only(
    prepared: Prepared, point: np.ndarray, covariance: Covariance, count: float, seed: int
) -> NormalizerError:
    """The error of an estimate from `count` rows that are tied and incomplete as those of `prepared` are."""
    error = float(error_bound(point, covariance, count, prepared.table))
    if error <= _plan.CLEARED_BOUND or not (simulation := Simulation(prepared, count, seed)).n_rows:
        return NormalizerError("bound", error, error)
    moves, by_chance = simulation.measure(point, covariance, simulation.at(point))
    error = float(np.sqrt((moves**2 - by_chance**2).clip(0).max()))
    return NormalizerError("simulation", error, error)


def component_errors(prepared: Prepared, points: np.ndarray, shares: np.ndarray, seed: int) -> list[NormalizerError]:
    """`measure_only` for the components of a larger model, each taken as one population with its share of the rows."""
    errors, whole = [], prepared.evidence
    for point, share in zip(points, shares.clip(1 / (1 + prepared.count)), strict=True):
        covariance = rough_covariance(whole, point, share)
        errors.append(measure_only(prepared, point, covariance, share * prepared.count, seed))
    return errors


def exact_remedy(prepared: Prepared, errors: list[NormalizerError], n_components: int) -> Prepared | None:
    """The data under the exact normaliser, if one of the `errors` matters and that is allowed and within reach."""
    if prepared.may_change_normalizer and any(not error.is_negligible for error in errors):
        return _with_exact_normalizer(prepared, n_components)
    return None


def error_bound(points: np.ndarray, covariance: Covariance, count: np.ndarray | float, table: Table) -> np.ndarray:
    """About the largest error of `count` rows like those of `table`. The parameters' parts of it add in square."""
    variances, information = covariance.diagonal(), None
    if table.unranked == "unknown" and (table.n_ranked() < table.n_items).any():
        information = 1 / (np.asarray(count)[..., None] * variances)
    return count * np.sqrt(dot(gradient_error_bound(points, table.n_items, information) ** 2, variances))


def _direction(point: np.ndarray, n_items: int) -> np.ndarray:
    """The gradient of kappa in the parameters."""
    return np.append(polar(point[:n_items])[0], 0 * point[n_items:])


def _moves(step: np.ndarray, point: np.ndarray, covariance: Covariance, n_items: int) -> np.ndarray:
    """How many standard deviations a step moves each parameter, and last kappa."""
    along = _direction(point, n_items)
    variances = np.append(covariance.diagonal(), along @ covariance.times(along))
    return np.abs(np.append(step, along @ step)) / np.sqrt(np.maximum(variances, 1e-300))


def _with_exact_normalizer(prepared: Prepared, n_components: int = 1) -> Prepared | None:
    if (
        prepared.n_items > EXACT_LIMIT
        or n_components * _plan.exact_cells(prepared.table, prepared.n_terms) > _plan.EXACT_CELLS
    ):
        return None
    return replace(prepared, normalizer=Exact(prepared.n_items))


def _exact_error(prepared: Prepared, exact: Prepared, point: np.ndarray, covariance: Covariance) -> float:
    error = log_likelihood(exact.evidence, point)[1] - log_likelihood(prepared.evidence.at(point), point)[1]
    return float(_moves(covariance.times(error), point, covariance, prepared.n_items).max())


class Simulation:
    """Draws from the model that measure and remove the error of an estimate from `count` rows.

    Attributes:
        n_rows: How many rows each simulation draws. It is 0 if too few are within reach to be of use.
        noise: The simulation's own error, in posterior standard deviations.
    """

    def __init__(self, prepared: Prepared, count: float, seed: int) -> None:
        self.prepared, self.count, self.generator = prepared, count, np.random.default_rng([seed, 4])
        self.n_rows = _plan.simulated_rows(prepared.evidence, max(prepared.count, len(prepared.table)), count)
        self.noise = math.sqrt(AUTOCORRELATION * count / max(self.n_rows, 1))

    def at(self, point: np.ndarray) -> SimulatedGradients:
        data = self.prepared
        return simulate_gradients(
            data.normalizer, point, data.table, data.weights, data.complete_count, self.n_rows, self.generator
        )

    def measure(self, point: np.ndarray, covariance: Covariance, found: SimulatedGradients) -> tuple[np.ndarray, ...]:
        """The `_moves` that the error causes, and the largest that the simulation's noise alone is likely to show."""
        moves = _moves(covariance.times(self.count * found.mean), point, covariance, self.prepared.n_items)
        # Half of the false alarms are kappa's, and the parameters share the rest.
        chances = _FALSE_ALARMS / 2 / np.append(np.full(len(point), len(point)), 1)
        return moves, -self.noise * ndtri(chances / 2)

    def solve(
        self, point: np.ndarray, found: SimulatedGradients, step_from: Callable[..., Outcome], n_steps: int
    ) -> Outcome | None:
        """Newton's method from the `point` at which `found` was drawn, after `n_steps`. None if it does not settle."""
        one_judge = math.sqrt(self.count)
        for number in range(n_steps + 1, n_steps + 1 + _MOST_STEPS):
            outcome = step_from(simulated_expansion(self.prepared.evidence, point, self.count, found), found, number)
            step = outcome.eta - point
            length = _moves(step, point, outcome.covariance(), self.prepared.n_items).max()
            if length <= max(_SHORT_STEP * one_judge, _plan.ERROR_LIMIT, 5 * self.noise):
                return outcome
            if not np.isfinite(length):
                break
            # A step of over one judge's standard deviation would leave the reach of the expansion.
            point = point + step / max(1, length / one_judge)
            found = self.at(point)
        return None


def report_error(error: NormalizerError | None, n_items: int, subject: str = "the estimates") -> None:
    """Warn of an error that was not removed."""
    if error is None or error.left <= _plan.ERROR_LIMIT:
        return
    size = f"may move {subject} by up to" if error.check == "bound" else f"moves {subject} by about"
    remedy = " normalizer='exact' removes the error." if n_items <= EXACT_LIMIT else ""
    warn(
        f"The sinkhorn normaliser is an approximation, and here it {size} {error.left:.2g} standard deviations. "
        f"Treat kappa and the intervals as approximate.{remedy}"
    )
