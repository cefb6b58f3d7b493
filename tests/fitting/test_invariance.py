"""What must change no result: rows that say nothing, and the origin and the unit of a covariate."""

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose

import anglejax as aj

pytestmark = pytest.mark.filterwarnings("ignore:.*put no two items in order:anglejax.AngleWarning")

N_ROWS, N_SILENT = 240, 40
SILENT_ROWS = {
    "blank": ("last", np.full(5, np.nan)),
    "tied": ("last", np.full(5, 3.0)),
    "one item": ("unknown", np.array([np.nan, 1, np.nan, np.nan, np.nan])),
}


def figures(data, x):
    """The estimates, intervals and criteria of every kind of fit."""
    fit, mixture, labels = aj.fit(data), aj.fit_mixture(data, 2, restarts=2), x > 0
    groups, batch = aj.fit_groups(data, labels), aj.fit_many([data])
    selection = aj.select_mixture(data, [1], "heldout", folds=2)
    return {
        "fit": [*fit.eta, *fit.kappa_interval(), fit.log_likelihood],
        "mixture": [*mixture.summary().drop(columns="consensus").to_numpy().ravel(), mixture.bic],
        "memberships": mixture.membership()[:N_ROWS],
        "regression": aj.fit_regression(data, {"x": x}).summary()[["estimate", "std_error"]].to_numpy(),
        "groups": groups.summary()[["kappa", "kappa_lower", "kappa_upper"]].to_numpy(),
        "batch": batch.summary()[["kappa", "kappa_lower", "kappa_upper"]].to_numpy(),
        "selection": selection.table[["bic", "heldout"]].to_numpy(),
    }


@pytest.mark.filterwarnings("ignore:.*[Cc]luster:anglejax.AngleWarning")
@pytest.mark.parametrize(
    "kind, weight_kind, has_judges",
    [("blank", "survey", False), ("tied", "count", False), ("tied", "survey", True), ("one item", "survey", True)],
)
def test_rows_that_say_nothing_change_nothing(kind, weight_kind, has_judges):
    (unranked, silent), rng = SILENT_ROWS[kind], np.random.default_rng(0)
    ranks = np.vstack([simulated.clusters(N_ROWS, unranked=unranked)[0].ranks, np.tile(silent, (N_SILENT, 1))])
    weights, x = np.append(rng.integers(1, 4, N_ROWS), np.full(N_SILENT, 10)), rng.normal(size=len(ranks))
    # Half of the silent rows belong to judges who also gave an answer.
    judges = np.append(np.arange(N_ROWS) // 2, 100 + np.arange(N_SILENT)) if has_judges else None
    data = aj.Rankings.from_ranks(ranks, weights=weights, unranked=unranked, judges=judges, weight_kind=weight_kind)
    expected = figures(data[:N_ROWS], x[:N_ROWS])
    for name, found in figures(data, x).items():
        assert_allclose(found, expected[name], rtol=1e-4, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("uncertainty", ["robust", "model"])
@pytest.mark.parametrize("origin, unit", [(1.7e9, 1.0), (40.0, 1.0), (0.0, 1e-9), (-1.7e15, 1e9)])
def test_results_do_not_depend_on_a_covariates_origin_or_unit(uncertainty, origin, unit):
    data, rng = simulated.clusters(60)[0], np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.integers(-50, 50, len(data)), "rare": np.arange(len(data)) < 12}, dtype=float)
    moved = people.assign(x=origin + unit * people["x"])
    plain, other = (aj.fit_regression(data, table, uncertainty=uncertainty) for table in (people, moved))
    slopes = [fit.coefficients().query("kind == 'judge'") for fit in (plain, other)]
    scales = np.where(slopes[0]["term"] == "x", unit, 1)
    for column in ("estimate", "std_error"):
        assert_allclose(slopes[1][column] * scales, slopes[0][column], rtol=1e-5)
    assert other.diagnostics.get("few_judges") == plain.diagnostics.get("few_judges")
    assert_allclose(other.log_prob(data, moved), plain.log_prob(data, people), rtol=1e-5)
