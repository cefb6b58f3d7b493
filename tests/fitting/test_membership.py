"""A mixture whose covariates explain membership answers as Bayes' rule and enumeration do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
import simulated
from assembled import LOGITS, PEOPLE, design, explained_mixture, row_numbers
from scipy.special import expit
from scipy.stats import chisquare

import anglejax as aj

NEW = pd.DataFrame({"age": [25.0, 70.0, 50.0], "region": ["east", "west", "west"]})


def prior(people, logits=LOGITS):
    second = expit(design(people) @ logits)
    return np.column_stack([1 - second, second])


def by_cluster(mixture, rankings):
    return np.exp([cluster.log_prob(rankings) for cluster in mixture.clusters]).T


def test_the_table_gives_log_odds_at_zero_against_the_reference():
    mixture, x = explained_mixture(), design(PEOPLE)
    errors = np.sqrt(np.diag(np.linalg.inv((x.T * prior(PEOPLE).prod(1)) @ x)))
    table = mixture.membership_coefficients(0.95)
    assert list(table.index) == [(1, "intercept"), (1, "age"), (1, "region[west]")]
    expected = np.column_stack([LOGITS, LOGITS - 1.959964 * errors, LOGITS + 1.959964 * errors, errors])
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    np.testing.assert_allclose(mixture.membership_coefficients(reference=1).loc[0, "estimate"], -LOGITS)
    assert mixture.n_parameters == 2 * 4 + 3


def test_covariates_alone_predict_a_new_judge_s_cluster():
    mixture = explained_mixture()
    np.testing.assert_allclose(mixture.membership(judge_covariates=NEW), prior(NEW))
    np.testing.assert_allclose(mixture.log_odds(judge_covariates=NEW)[:, 1], design(NEW) @ LOGITS)
    assert mixture.predict(judge_covariates=NEW).tolist() == [0, 1, 1]


def test_rows_update_the_covariates_by_bayes_rule():
    mixture, rows = explained_mixture(), simulated.population(3, unranked="last", kept=2)
    joint = prior(NEW) * by_cluster(mixture, rows)
    np.testing.assert_allclose(mixture.membership(rows, judge_covariates=NEW), joint / joint.sum(1, keepdims=True))
    np.testing.assert_allclose(mixture.log_prob(rows, judge_covariates=NEW), np.log(joint.sum(1)))
    np.testing.assert_allclose(mixture.log_prob(rows), np.log(by_cluster(mixture, rows) @ prior(PEOPLE).mean(0)))
    np.testing.assert_allclose(mixture.membership(), mixture.membership(mixture.data, judge_covariates=PEOPLE))


def test_a_judge_s_covariates_count_once_for_all_their_rows():
    mixture = explained_mixture()
    rows = aj.Rankings.from_ranks(mixture.data.ranks[:3], mixture.items, judges=["ann", "bob", "ann"])
    people = NEW.iloc[[0, 1, 0]].reset_index(drop=True)
    joint = prior(NEW)[0] * by_cluster(mixture, rows)[[0, 2]].prod(0)
    np.testing.assert_allclose(mixture.membership(rows, judge_covariates=people)[[0, 2]], [joint / joint.sum()] * 2)
    with pytest.raises(aj.InputError, match="rows of judge ann"):
        mixture.membership(rows, judge_covariates=NEW)


def test_simulated_judges_follow_their_covariates():
    mixture = explained_mixture()
    firsts = (mixture.sample(5000, judge_covariates=NEW).ranks == 1).reshape(3, 5000, 5).sum(1)
    expected = prior(NEW) @ by_cluster(mixture, simulated.EVERY_RANKING).T @ (reference.all_rankings(5) == 1)
    assert chisquare(firsts, 5000 * expected / expected.sum(1, keepdims=True), axis=1).pvalue.min() > 1e-3


def test_a_check_simulates_each_judge_from_their_covariates():
    """Only the young rank in full, so a simulation that ignored age would give the later places to the wrong judges."""
    mixture = explained_mixture()
    ranks = np.where((PEOPLE["age"].to_numpy()[:, None] > 20) & (mixture.data.ranks > 1), np.nan, mixture.data.ranks)
    weights = np.where(PEOPLE["age"] == 20, 5.0, 0.2)
    data = aj.Rankings.from_ranks(ranks, mixture.items, weights, "last", weight_kind="survey")
    assert replace(mixture, _data=data).check().passed
    assert not replace(mixture, _data=data, _membership=None).check().passed


def test_draws_have_the_table_s_spread_and_give_each_judge_s_likelihood():
    mixture = explained_mixture()
    draws, table = mixture.draws(4000), mixture.membership_coefficients()
    np.testing.assert_allclose(draws["membership"][:, 1].std(0), table["std_error"], rtol=0.05)
    shares = expit(draws["membership"][:, 1] @ design(PEOPLE).T).mean(1)
    assert np.std(draws["weights"][:, 1] - shares) < 0.1 * shares.std()
    exported = mixture.to_arviz(n_draws=5)
    last = {name: own.values[-1, -1] for name, own in exported.posterior.items()}
    each = np.exp([reference.log_probs(eta) for eta in last["kappa"][:, None] * last["theta"]]).T
    joint = prior(PEOPLE, last["membership"][1]) * each[row_numbers(mixture.data.ranks)]
    np.testing.assert_allclose(exported.log_likelihood["ranks"][-1, -1], np.log(joint.sum(1)))
    assert 0.5 < (mixture.dic + 2 * mixture.log_likelihood) / (2 * mixture.n_parameters) < 1.2


def test_the_logit_s_errors_go_together_with_the_clusters_in_a_joint_root():
    """The last source of noise alone moves the slope of the west, and here it also moves an item of cluster 0."""
    mixture, root = explained_mixture(), np.zeros((2, 6, 3))
    root[0, :5, 2] = 0.1 * reference.direction([0, 0, 1, 0, 0])
    root[1, :5, 0] = 0.1 * reference.direction([1, 0, 0, 0, 0])
    alone = np.zeros((2, 3, 3))
    alone[1, 2, 2] = 1
    draws = replace(mixture, _root=root, _membership=replace(mixture._membership, root=alone)).draws(50, seed=3)
    assert np.corrcoef(draws["membership"][:, 1, 2], draws["theta"][:, 0, 2])[0, 1] > 0.99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda own: own.predict(judge_covariates={"age": [30]}), "lacks the columns"),
        (lambda own: own.predict(judge_covariates={"age": 30, "region": "north"}), "never saw"),
        (lambda own: own.log_prob(own.data, judge_covariates=NEW), "3 rows for 600 rankings"),
        (lambda own: own.membership_coefficients(reference=2), "no cluster 2"),
        (lambda own: replace(own, _membership=None).sample(1, judge_covariates=NEW), "fitted with judge_covariates"),
        (lambda own: replace(own, _membership=replace(own._membership, root=None)).draws(1), "no valid intervals"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(aj.InputError, match=message):
        call(explained_mixture())
