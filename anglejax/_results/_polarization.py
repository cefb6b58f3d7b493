"""What a fit with polarisation adds: a consensus of expected ranks, the shares of places, and a headline."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from anglejax._data import Rankings
from anglejax._results._check import censor_like
from anglejax._runtime import check_count, on_host
from anglejax.core import rank_scale
from anglejax.inference import ANALYTIC, FINITE_DIFFERENCES, Evidence, expand

# Fitted shares of places come from about this many simulated ranks, and at least this many judges.
_SIMULATED_RANKS, _FEWEST_SIMULATED = 200_000, 2000


def expected_rank_draws(fit: Any, draws: np.ndarray) -> np.ndarray:
    """Each item's expected rank under each draw of (eta, xi), to first order about the estimate.

    The derivative of the expected ranking is the information of one complete ranking.
    """
    normalizer, n_items, point = fit._normalizer, len(fit.items), fit._parameters
    with on_host():
        one_judge = Evidence.of_complete(normalizer, normalizer.at(point).moments(point)[1], np.ones(()))
        basis, values = expand(one_judge, point, ANALYTIC if normalizer.has_hessian else FINITE_DIFFERENCES).curvature
        slopes = (basis * values) @ basis[:n_items].T
        return fit._expected_ranks + rank_scale(n_items) * (draws - point) @ slopes


def wald_test(fit: Any) -> dict[str, float]:
    """The statistic xi' V^-1 xi, with V the covariance of xi, against a chi-square with t - 1 degrees of freedom."""
    n_items, spread = len(fit.items), fit._interval_posterior.covariance()
    covariance = np.cov(fit._summary_draws().T) if spread is None else spread.factor @ spread.factor.T
    xi = fit.polarization[:-1]  # xi sums to zero, so its last entry adds nothing.
    statistic = float(xi @ np.linalg.solve(covariance[n_items:-1, n_items:-1], xi))
    p_value = float(chdtrc(n_items - 1, statistic))
    return {"statistic": statistic, "degrees_of_freedom": n_items - 1.0, "p_value": p_value, "n_units": fit.n_judges}


def place_shares(fit: Any, items: list, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data's `position_table`, and that of simulated judges who have the data's ties and blanks."""
    observed, count = fit.data.position_table(items=items), max(_FEWEST_SIMULATED, _SIMULATED_RANKS // len(fit.items))
    chances = fit.data.weights / fit.data.weights.sum()
    rows = np.random.default_rng(check_count("seed", seed, 0)).choice(len(chances), count, p=chances)
    patterns = Rankings._trusted(fit.data.ranks[rows], fit.items, None, fit.data.unranked)
    return observed, censor_like(patterns)(fit.sample(count, seed).ranks, np.arange(count)).position_table(items=items)


def headline(fit: Any) -> str:
    test, order = fit.polarization_test(), pd.Series(fit.polarization, fit.items).sort_values(kind="stable").index
    p_value = "p < 0.0001" if test.p_value < 1e-4 else f"p = {test.p_value:.2g}"
    extremes = f"; highest {order[-1]}, lowest {order[0]}" if test.p_value <= 0.05 else ""
    return f"Polarization: the test that all are zero gives {p_value}{extremes}"
