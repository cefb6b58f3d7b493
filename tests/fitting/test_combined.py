"""Mixtures and regressions with polarisation, covariates of membership and a prior, against enumeration."""

import warnings

import crossed
import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, helmert
from scipy.special import log_expit

import anglejax as aj
from anglejax._fitting import _plan

BASIS = helmert(crossed.N_ITEMS).T


def covariances(unit_log_probs, size):
    """The model's covariance and the sandwich at a maximum at 0, by differences. The weights are counts."""
    steps, weights = 1e-3 * np.eye(size), unit_log_probs(np.zeros(size))[1]

    def gradients(point):
        return np.array([unit_log_probs(point + step)[0] - unit_log_probs(point - step)[0] for step in steps]) / 2e-3

    at_top = gradients(np.zeros(size))
    model = np.linalg.inv([(at_top - gradients(step)) @ weights / 1e-3 for step in steps])
    assert (at_top @ weights) @ model @ (at_top @ weights) < 1e-4
    return {"model": model, "robust": model @ (at_top * weights) @ at_top.T @ model.T}


def counted(kind, n_judges):
    """A large sample with each distinct row and covariate once."""
    data, people = crossed.survey(kind, n_judges=n_judges)
    rows, inverse = np.unique(np.column_stack([np.nan_to_num(data.ranks), people]), axis=0, return_inverse=True)
    ranks = np.where(rows[:, :-1] > 0, rows[:, :-1], np.nan)
    return aj.Rankings.from_ranks(ranks, weights=np.bincount(inverse), unranked=data.unranked), pd.DataFrame(
        {"x": rows[:, -1]}
    )


@pytest.mark.parametrize("uncertainty", ["model", "robust"])
def test_a_polarised_mixture_with_covariates_has_the_enumerated_errors(uncertainty):
    data, people = counted("complete", 6000)
    mixture = aj.fit_mixture(data, 2, "mle", polarization=True, judge_covariates=people, uncertainty=uncertainty)
    table, centre = mixture.membership_coefficients(), np.hstack([mixture.eta, mixture.polarization])

    def unit_log_probs(point):
        coefficients = centre + (point[:12].reshape(4, 3) @ BASIS.T).reshape(2, 8)
        intercept, slope = table["estimate"] + point[12:] / [1, 40]
        return crossed.unit_log_probs(
            data, coefficients[None], log_expit(np.outer(intercept + slope * people.x, [-1, 1]))
        )

    covariance = covariances(unit_log_probs, 14)[uncertainty]
    assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)[12:]) / [1, 40], rtol=0.02)
    assert abs(table.loc[(1, "x"), "estimate"] - 0.1) < 3 * table.loc[(1, "x"), "std_error"]
    for number, cluster in enumerate(mixture.clusters):
        own = slice(6 * number + 3, 6 * number + 6)
        draws = cluster._posterior.summary_draws()[:, crossed.N_ITEMS :]
        assert_allclose(draws.std(0), np.sqrt(np.diag(BASIS @ covariance[own, own] @ BASIS.T)), rtol=0.06)
    expected = np.exp(log_expit(np.outer(table["estimate"] @ np.array([[1, 1], [30, 50]]), [-1, 1])))
    assert_allclose(mixture.membership(judge_covariates={"x": [30, 50]}), expected)


@pytest.mark.parametrize("uncertainty", ["model", "robust"])
def test_a_polarised_regression_has_the_enumerated_errors(uncertainty):
    data, people = counted("top-k", 6000)
    people, tried = people - 40, np.random.default_rng(0).integers(0, 2, (len(data), 4))
    fit = aj.fit_regression(data, people, pair_covariates={"tried": tried}, polarization=True, uncertainty=uncertainty)
    report = block_diag(BASIS, BASIS / 10, 1, BASIS)
    table = fit.coefficients()
    centre = table["estimate"].to_numpy()
    assert_allclose(centre[-4:], fit.polarization)

    def unit_log_probs(point):
        intercepts, slopes, effect, xi = np.split(centre + report @ point, [4, 8, 9])
        eta = -(intercepts + np.outer(people.x, slopes) + effect * tried)
        return crossed.unit_log_probs(data, np.hstack([eta, np.tile(xi, (len(eta), 1))])[:, None], np.zeros(1))

    expected = np.sqrt(np.diag(report @ covariances(unit_log_probs, 10)[uncertainty] @ report.T))
    assert_allclose(table["std_error"], expected, rtol=0.01)


@pytest.mark.parametrize("prior", [aj.Prior(), aj.Prior(a0=20, b0=10, m0=[5, 4, 3, 2, 1], beta0=10)])
def test_a_regression_with_a_prior_and_no_covariates_is_the_default_fit(prior):
    data = simulated.population(100)
    table, fit = (
        aj.fit_regression(data, prior=prior, uncertainty="model").summary(),
        aj.fit(data, prior=prior, uncertainty="model"),
    )
    errors = fit._posterior.summary_draws().std(0)
    assert_allclose(table["estimate"] / errors, -fit.eta / errors, atol=0.15)
    assert_allclose(table["std_error"], errors, rtol=0.06)
    assert prior == aj.Prior() or np.abs((fit.eta - aj.fit(data).eta) / errors).max() > 1


def test_a_prior_keeps_a_separated_regression_finite_and_says_so():
    data = simulated.population(200)
    people = {"fan": (data.ranks[:, 0] == 1) & (np.arange(200) < 60)}
    with pytest.raises(aj.InputError, match="separation"):
        aj.fit_regression(data, people)
    with pytest.warns(aj.AngleWarning, match=r"intervals of 'fan.*: A'.* rest on the prior"):
        fit = aj.fit_regression(data, people, prior=aj.Prior())
    assert fit.converged
    assert np.isfinite(fit.summary()[["estimate", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_a_covariate_that_decides_the_cluster_is_reported(method):
    camps = [simulated.population(150, seed, sign * 3 * simulated.ETA) for seed, sign in enumerate((1, -1))]
    with warnings.catch_warnings(record=True, action="always") as caught:
        aj.fit_mixture(aj.Rankings.concat(camps), 2, method, judge_covariates={"camp": np.repeat([0, 1], 150)})
    assert any("separation" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("polarization", [False, True])
def test_clear_memberships_give_the_same_intervals_without_the_joint_covariance(polarization, monkeypatch):
    rng = np.random.default_rng(0)
    x, eta = rng.normal(size=900), np.linspace(-6, 6, 8)
    signs = np.where(rng.random(900) < 1 / (1 + np.exp(-0.5 - x)), 1, -1)
    data = aj.Rankings.from_scores(np.outer(signs, eta) + 3 * rng.normal(size=(900, 8)))
    joint = aj.fit_mixture(data, 2, restarts=2, polarization=polarization, judge_covariates={"x": x})
    monkeypatch.setattr(_plan, "JOINT_ITEMS", 0)
    apart = aj.fit_mixture(data, 2, restarts=2, polarization=polarization, judge_covariates={"x": x})
    assert apart._root is None
    assert_allclose(apart.membership_coefficients(), joint.membership_coefficients(), rtol=0.02)
    widths = [np.diff(own.summary()[["kappa_lower", "kappa_upper"]]) for own in (apart, joint)]
    assert_allclose(*widths, rtol=0.1)


def test_membership_does_not_depend_on_a_covariates_origin_or_unit():
    data, people = crossed.survey("complete", n_judges=1000)
    plain, moved = (aj.fit_mixture(data, 2, judge_covariates=own) for own in (people, 1.7e9 + 60 * people))
    assert_allclose(
        60 * moved.membership_coefficients().loc[(1, "x")], plain.membership_coefficients().loc[(1, "x")], rtol=1e-5
    )


def test_held_out_judges_keep_their_own_covariates():
    data, people = crossed.survey("complete", n_judges=1000)
    shuffled = people.set_axis(np.random.default_rng(0).permutation(len(people))).sort_index()
    tables = [
        aj.select_mixture(data, [1, 2], "heldout", folds=2, judge_covariates=own).table for own in (people, shuffled)
    ]
    assert tables[0].loc[1, "heldout"] == tables[1].loc[1, "heldout"]
    assert tables[0].loc[2, "heldout"] < tables[1].loc[2, "heldout"] - 50


def test_a_polarised_batch_holds_each_fits_polarisation():
    datasets = [crossed.survey("complete")[0], simulated.population()]
    batch = aj.fit_many(datasets, polarization=True)
    for number, data in enumerate(datasets):
        assert_allclose(batch.polarization[number], aj.fit(data, polarization=True).polarization)


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
@pytest.mark.parametrize(("name", "least"), [("starwars", -5.15), ("sports", -9.92)])
def test_four_polarised_clusters_predict_real_judges(data_dir, name, least):
    data = aj.read(data_dir / name / "ranks.csv")
    folds = np.arange(len(data)) % 4
    each = [aj.fit_mixture(data[folds != own], 4, polarization=True).log_prob(data[folds == own]) for own in range(4)]
    assert np.concatenate(each).mean() >= least
