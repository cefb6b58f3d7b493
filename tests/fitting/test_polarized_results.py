"""Mixtures, regressions and batches that hold polarisation answer as enumeration does."""

from dataclasses import replace

import numpy as np
import polarized
import pytest
import reference
import simulated
from assembled import PEOPLE, XI, polarized_batch, polarized_mixture, polarized_regression, row_numbers
from scipy.stats import chi2, chisquare

import anglejax as aj

EVERY = reference.all_rankings(5)


def coefficients(regression, people):
    etas = -regression.predict(people, kind="score").to_numpy()
    return np.hstack([etas, np.tile(XI, (len(etas), 1))])


def test_a_mixture_predicts_and_simulates_with_both_terms():
    mixture = polarized_mixture()
    assert (mixture.polarization.shape, mixture.n_parameters) == ((2, 5), 17)
    expected = mixture.weights @ np.exp(polarized.log_probs(np.hstack([mixture.eta, mixture.polarization])))
    found = np.exp(mixture.log_prob(simulated.EVERY_RANKING))
    # Predictions average over the posterior, whose 17 parameters rest on 600 judges.
    assert np.abs(found - expected).sum() / 2 < 17 / 600
    firsts = (mixture.sample(20_000).ranks == 1).sum(0)
    assert chisquare(firsts, 20_000 * found @ (EVERY == 1) / found.sum()).pvalue > 1e-3
    assert mixture.check(n=100).passed
    plain = [
        replace(own, polarization=None, _posterior=own._posterior.scores, _for_predictions=None)
        for own in mixture.clusters
    ]
    assert not replace(mixture, clusters=plain, _root=None).check(n=100).passed


def test_a_mixture_s_draws_and_criteria_count_both_terms():
    mixture = polarized_mixture()
    draws = mixture.draws(4000)
    errors = [np.linalg.norm(own._posterior.root[5:], axis=1) for own in mixture.clusters]
    np.testing.assert_allclose(draws["polarization"].std(0), errors, rtol=0.05)
    exported = mixture.to_arviz(n_draws=5)
    last = {name: own.values[-1, -1] for name, own in exported.posterior.items()}
    each = polarized.log_probs(np.hstack([last["kappa"][:, None] * last["theta"], last["polarization"]]))
    expected = np.log(last["weights"] @ np.exp(each))[row_numbers(mixture.data.ranks)]
    np.testing.assert_allclose(exported.log_likelihood["ranks"][-1, -1], expected)
    assert 0.5 < (mixture.dic + 2 * mixture.log_likelihood) / (2 * 17) < 1.2


def test_a_part_tests_its_polarisation_by_wald_s_statistic():
    test = polarized_regression().at().polarization_test()
    assert test.statistic == pytest.approx(XI @ XI / 0.1**2)
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, 4), rel=1e-9, abs=0)
    assert polarized_mixture().clusters[1].polarization_test().p_value < 1e-3


def test_a_regression_predicts_with_both_terms():
    regression, people = polarized_regression(), PEOPLE[:6]
    chances = np.exp(polarized.log_probs(coefficients(regression, people)))
    np.testing.assert_allclose(regression.predict(people, kind="expected_rank"), chances @ EVERY)
    np.testing.assert_allclose(regression.predict(people, kind="prob_best"), chances @ (EVERY == 1))
    np.testing.assert_array_equal(regression.predict(people), EVERY[chances.argmax(1)])
    ranks = regression.sample(5000, judge_covariates=people[:1]).ranks
    assert (
        chisquare(
            (ranks[:, :1] == np.arange(1, 6)).sum(0), 5000 * chances[0] @ (EVERY[:, :1] == np.arange(1, 6))
        ).pvalue
        > 1e-3
    )
    np.testing.assert_array_equal(
        regression.summary().loc[[f"polarization: {item}" for item in "ABCDE"], "estimate"], XI
    )
    assert regression.n_parameters == 16
    assert regression.check(n=100).passed
    assert not replace(regression, polarization=None, _root=None).check(n=100).passed


@pytest.mark.parametrize("unranked", [None, "last", "unknown"])
def test_a_regression_s_rows_of_any_kind_have_the_enumerated_probabilities(unranked):
    regression, people = polarized_regression(), PEOPLE[:12]
    rows = simulated.population(12, unranked=unranked, tie_chance=0.2)
    points = coefficients(regression, people)
    expected = [polarized.observed_terms(row, own, unranked)[0] for row, own in zip(rows.ranks, points, strict=True)]
    np.testing.assert_allclose(regression.log_prob(rows, people), expected)
    np.testing.assert_allclose(regression.at(people[:1]).log_prob(rows[:1]), expected[:1])


def test_a_batch_orders_the_items_as_its_fits_do():
    batch = polarized_batch()
    np.testing.assert_allclose(batch.polarization, [fit.polarization for fit in batch])
    # A strongly divisive item has a middling expected rank, whatever its score.
    point = np.append(4 * reference.direction([0, 1, 2, 3, 4]), 12 * reference.direction([1, 0, 0, 0, -1]))
    expected = np.exp(polarized.log_probs(point)) @ EVERY
    assert list(expected.argsort()) != [0, 1, 2, 3, 4]
    changed = replace(batch, eta=np.tile(point[:5], (2, 1)), polarization=np.tile(point[5:], (2, 1)))
    assert changed.summary()["consensus"][0] == " > ".join("ABCDE"[number] for number in expected.argsort())


def test_polarisation_says_nothing_about_other_items():
    prices = {"price": dict(zip("ABCDE", [1.0, 2.0, 4.0, 3.0, 5.0], strict=True))}
    regression = aj.fit_regression(simulated.population(), item_covariates=prices)
    with pytest.raises(aj.InputError, match="another set of items"):
        replace(regression, polarization=XI, _root=None).predict(item_covariates={"price": {"A": 1.0, "Z": 2.0}})
