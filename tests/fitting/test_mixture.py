import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import reference
import simulated
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score

import anglejax as aj
from anglejax._fitting import _plan
from anglejax._fitting._mixture import _assembly
from anglejax.core import Table
from anglejax.inference import Status

DATA, LABELS = simulated.clusters()
BEST_APA_DEVIANCES = [54790.0, 53561.0, 53485.6, 53425.5]
sphere_may_be_poor = pytest.mark.filterwarnings("ignore:The sphere normaliser is a poor:anglejax.AngleWarning")


@cache
def three_clusters(method="auto"):
    return aj.fit_mixture(DATA, 3, method)


def log_likelihood(data, weights, etas):
    rows = [np.flatnonzero(reference.compatible(row, data.unranked)) for row in data.ranks]
    chances = weights @ np.exp([reference.log_probs(eta) for eta in etas])
    return data.weights @ np.log([chances[row].sum() for row in rows])


@sphere_may_be_poor
@pytest.mark.parametrize("method", ["auto", "mle", "vi", "vi-published"])
def test_three_clusters_are_found_largest_first(method):
    mixture = three_clusters(method)
    assert mixture.converged
    np.testing.assert_allclose(mixture.weights, simulated.CLUSTER_WEIGHTS, atol=0.04)
    np.testing.assert_allclose(mixture.theta, simulated.CLUSTER_ETAS / 7, atol=0.12)
    assert (mixture.predict(DATA) == LABELS).mean() > 0.9
    if method != "vi-published":
        assert np.diff(mixture.trace).min() > -1e-9


@pytest.mark.parametrize("hidden", [{}, {"unranked": "last", "kept": 3}], ids=["complete", "top-3"])
def test_three_clusters_are_selected(hidden):
    data = simulated.clusters(**hidden)[0]
    selection = aj.select_mixture(data, range(1, 5))
    best = selection.best
    assert best.n_clusters == 3
    np.testing.assert_allclose(best.theta, simulated.CLUSTER_ETAS / 7, atol=0.15)
    assert best.log_likelihood == pytest.approx(log_likelihood(simulated.as_counts(data), best.weights, best.eta))
    # DIC's penalty counts the parameters.
    assert (best.dic + 2 * best.log_likelihood) / 2 == pytest.approx(best.n_parameters, rel=0.3)


def test_held_out_likelihood_prefers_the_true_size_to_smaller_ones():
    table = aj.select_mixture(DATA, [2, 3], "heldout", folds=3).table
    assert table["heldout"].idxmin() == 3
    assert (table["heldout"] > -2 * table["log_likelihood"]).all()


def test_probabilities_sum_to_one_and_agree():
    mixture = three_clusters()
    chances = np.exp(mixture.log_prob(simulated.EVERY_RANKING))
    assert chances.sum() == pytest.approx(1)
    shares = mixture.membership(simulated.EVERY_RANKING)
    np.testing.assert_allclose(chances @ shares, mixture.weights)
    np.testing.assert_allclose(1 / (1 + np.exp(-mixture.log_odds(simulated.EVERY_RANKING))), shares)
    np.testing.assert_allclose(mixture.sample(20_000).mean_ranks(), chances @ reference.all_rankings(5), atol=0.04)
    assert mixture.distinctive_items(1).loc[0].index[0] == "A"


def test_intervals_match_the_curvature_of_the_brute_force_likelihood():
    mixture, counts = aj.fit_mixture(DATA, 3, "mle", uncertainty="model"), simulated.as_counts(DATA)
    y = reference.standardized(counts.ranks)

    def value(point):
        etas, logits = point[:15].reshape(3, 5), point[15:]
        log_z = logsumexp(etas @ reference.standardized(reference.all_rankings(5)).T, axis=1)
        return counts.weights @ logsumexp(y @ etas.T - log_z + logits - logsumexp(logits), axis=1)

    point, steps = np.append(mixture.eta, np.log(mixture.weights)), 1e-3 * np.eye(18)
    hessian = [
        [value(point + a + b) - value(point + a - b) - value(point - a + b) + value(point - a - b) for a in steps]
        for b in steps
    ]
    covariance = np.linalg.pinv(-np.array(hessian) / 4e-6, rcond=1e-5)
    table = mixture.summary(0.6827)
    for number, theta in enumerate(mixture.theta):
        own = slice(5 * number, 5 * number + 5)
        width = table.loc[number, "kappa_upper"] - table.loc[number, "kappa_lower"]
        assert width / 2 == pytest.approx(np.sqrt(theta @ covariance[own, own] @ theta), rel=0.01)
    slopes = np.diag(mixture.weights) - np.outer(mixture.weights, mixture.weights)
    expected = np.sqrt(np.diag(slopes @ covariance[15:, 15:] @ slopes))
    np.testing.assert_allclose((table["weight_upper"] - table["weight_lower"]) / 2, expected, rtol=0.08)


def test_a_cluster_of_random_judges_is_not_given_a_consensus():
    claims = []
    for seed in range(6):
        noise = aj.Rankings.from_scores(np.random.default_rng(seed).random((60, 5)), simulated.ITEMS)
        data = aj.Rankings.concat([simulated.population(seed=seed, eta=2 * simulated.ETA), noise])
        with warnings.catch_warnings(record=True, action="always") as caught:
            cluster = aj.fit_mixture(data, 2).clusters[1]
        if np.linalg.norm(cluster.eta) < cluster.kappa / 2:
            assert any("Cluster 1 has no clear consensus" in str(warning.message) for warning in caught)
            table = cluster.summary()
            claims.append(((table["lower"] > 0) | (table["upper"] < 0)).sum())
    assert claims and not any(claims)


def test_joint_draws_cost_one_nat_for_every_two_parameters():
    """Draws that ignored how the clusters' errors go together would fit the data far worse."""
    mixture, counts = three_clusters(), simulated.as_counts(DATA)
    y, every = reference.standardized(counts.ranks), reference.standardized(reference.all_rankings(5))
    draws = mixture.draws(400)
    etas = draws["kappa"][..., None] * draws["theta"]
    offsets = np.log(draws["weights"]) - logsumexp(etas @ every.T, axis=-1)
    values = logsumexp(etas @ y.T + offsets[..., None], axis=1) @ counts.weights
    assert 2 * (mixture.log_likelihood - values.mean()) == pytest.approx(mixture.n_parameters, rel=0.1)


def test_counts_equal_repeated_rows_and_labels_do_not_matter():
    other = aj.fit_mixture(simulated.as_counts(DATA).reorder(list("EDCBA")), 3)
    np.testing.assert_allclose(other.eta[:, ::-1], three_clusters().eta, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_one_cluster_agrees_with_fit(method):
    """A start makes one cluster take EM's steps, here from the estimate for other judges."""
    start = aj.fit_mixture(simulated.population(eta=-simulated.ETA), 1, method)
    mixture, fit = aj.fit_mixture(DATA, 1, method, init=start), aj.fit(DATA, method)
    error = np.ptp(fit.kappa_interval(0.68)) / 2
    assert mixture.converged and len(mixture.trace) > 3
    np.testing.assert_allclose(mixture.eta[0], fit.eta, atol=0.05 * error)
    np.testing.assert_allclose(mixture.clusters[0].kappa_interval(), fit.kappa_interval(), atol=0.05 * error)
    np.testing.assert_allclose(mixture.log_prob(DATA), fit.log_prob(DATA), atol=0.05 * error)


def test_a_cluster_whose_posterior_did_not_converge_makes_the_mixture_unconverged(monkeypatch):
    solve = _assembly.solve_laplace
    monkeypatch.setattr(_assembly, "solve_laplace", lambda *given: solve(*given)._replace(status=Status.STEP_LIMIT))
    with pytest.warns(aj.AngleWarning, match="The posterior of cluster . did not converge"):
        assert not aj.fit_mixture(DATA, 3).converged
    with pytest.warns(aj.AngleWarning, match="did not converge"):
        assert aj.fit_many([DATA], 3).status.tolist() == ["not converged"]


def test_a_cluster_in_which_one_item_is_always_first_is_called_rough():
    rng = np.random.default_rng(0)
    led = np.column_stack([np.ones(40), 2 + rng.random((40, 4)).argsort(1)])
    others = simulated.population(eta=-3 * simulated.ETA)
    with pytest.warns(aj.AngleWarning, match="The posterior of cluster 1 is far from Gaussian"):
        aj.fit_mixture(aj.Rankings.concat([others, aj.Rankings.from_ranks(led, simulated.ITEMS)]), 2)


def test_a_short_run_warns_and_a_warm_start_finishes_it():
    with pytest.warns(aj.AngleWarning, match="did not converge"):
        short = aj.fit_mixture(DATA, 3, max_steps=3)
    np.testing.assert_allclose(aj.fit_mixture(DATA, 3, init=short).eta, three_clusters().eta, atol=1e-3)


def test_a_collapsed_cluster_warns():
    spike = aj.Rankings.from_ranks([[5, 4, 3, 2, 1]], simulated.ITEMS, [200])
    data = aj.Rankings.concat([simulated.population(eta=4 * simulated.ETA), spike])
    with pytest.warns(aj.AngleWarning, match="collapsed"):
        mixture = aj.fit_mixture(data, 2, "mle")
    assert np.isfinite(mixture.summary().drop(columns="consensus").to_numpy()).all()


@sphere_may_be_poor
def test_an_emptied_cluster_warns_and_stays_finite():
    """A Dirichlet parameter far below 1 drives out the clusters that the data do not need."""
    with pytest.warns(aj.AngleWarning, match="Cluster 2 has emptied"):
        mixture = aj.fit_mixture(simulated.population(), 3, "vi", prior=aj.Prior(d0=1e-3))
    assert np.isfinite(mixture.summary().drop(columns="consensus").to_numpy()).all()
    assert np.isfinite(mixture.membership()).all()


@sphere_may_be_poor
def test_long_rows_are_clustered_and_repeats_are_counted():
    """Two rows agree in their first 1,099 items, and one is repeated."""
    rng, labels = np.random.default_rng(0), np.arange(30) % 3 > 0
    ranks = aj.Rankings.from_scores(rng.normal(size=(2, 1101))[1 * labels] + rng.normal(size=(30, 1101))).ranks.copy()
    ranks[4], ranks[5] = ranks[1], ranks[1, [*range(1099), 1100, 1099]]
    mixture = aj.fit_mixture(aj.Rankings.from_ranks(ranks), 2, "vi", restarts=4)
    sums = np.array([reference.standardized(ranks[members]).sum(0) for members in (labels, ~labels)])
    np.testing.assert_allclose(mixture.variational.beta[:, None] * mixture.variational.m, sums, atol=1e-10)


@pytest.mark.filterwarnings("ignore:(Cluster .* has collapsed|The clusters overlap):anglejax.AngleWarning")
@pytest.mark.parametrize("n_clusters", [1, 2, 3, 4])
def test_apa_reaches_the_best_known_deviance(data_dir, n_clusters):
    data = aj.read(data_dir / "apa/apa_complete.csv")
    for seed in range(2):
        mixture = aj.fit_mixture(data, n_clusters, "mle", seed=seed)
        assert -2 * mixture.log_likelihood < BEST_APA_DEVIANCES[n_clusters - 1] + 0.5


def test_apa_under_the_sphere_normaliser_warns(data_dir):
    with pytest.warns(aj.AngleWarning, match=r"probabilities sum to 1\.[01]"):
        aj.fit_mixture(aj.read(data_dir / "apa/apa_complete.csv"), 3, "vi-published")


@pytest.mark.filterwarnings("ignore:(The clusters overlap|Cluster . has no clear):anglejax.AngleWarning")
def test_all_apa_ballots_can_be_clustered(data_dir):
    mixture = aj.fit_mixture(aj.read(data_dir / "apa/apa_all.csv", unranked="last"), 3)
    assert mixture.converged
    assert mixture.log_likelihood > -51571.586 + 500
    # One cluster is all but uniform, and its kappa must say so.
    np.testing.assert_allclose(mixture.kappa, np.linalg.norm(mixture.eta, axis=1), atol=0.1)
    assert (mixture.summary()["kappa_lower"] <= mixture.kappa).all()
    assert 0 < mixture.dic + 2 * mixture.log_likelihood < 2 * mixture.n_parameters


def test_genes_separate_by_receptor_status(data_dir):
    folder = data_dir / "breast_tcga"
    ranks, counts = aj.read(folder / "ranks.csv"), aj.read(folder / "expression.csv", layout="scores")
    assert counts == ranks
    status = pd.read_csv(folder / "judges.csv")["ER"]
    mixture = aj.fit_mixture(counts, 2)
    area = roc_auc_score(status, mixture.log_odds(counts)[:, 0])
    assert max(area, 1 - area) >= 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.fit_mixture(DATA[[0, 0, 0]], 2), "more than the 1 distinct"),
        (lambda: aj.fit_mixture(DATA, "auto"), "select_mixture"),
        (lambda: aj.fit(DATA, n_clusters=2), "fit_mixture"),
        (lambda: aj.fit_mixture(DATA, 0), "n_clusters must be"),
        (lambda: aj.fit_mixture(DATA, 2, restarts=0), "restarts must be"),
        (lambda: aj.fit_mixture(DATA, 2, "nuts"), "method='nuts' is not known"),
        (lambda: aj.fit_mixture(DATA, 2, init=three_clusters()), "init must be a Mixture with 2"),
        (lambda: aj.fit_mixture(simulated.population(unranked="last"), 2, "vi"), "'auto' or 'mle'"),
        (lambda: aj.select_mixture(DATA, 3), "range"),
        (lambda: aj.select_mixture(DATA, [1], "aic"), "criterion='aic'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(aj.InputError, match=message):
        call()


@pytest.mark.parametrize(("n_items", "rare", "count"), [(201, 0.04, 4), (200, 0.04, None), (201, 0.08, None)])
def test_lists_of_many_items_compete_on_their_leaders_if_those_hold_nearly_all_the_places(n_items, rare, count):
    weights = np.append(np.full(4, (1 - rare) / 4), np.full(n_items - 4, rare / (n_items - 4)))
    found = _plan.leading_items(Table(np.where(np.eye(n_items), 1, np.nan), n_items, "last"), weights)
    assert found is None if count is None else found.tolist() == list(range(count))


def test_two_camps_are_found_beside_many_write_ins():
    orders = [[0, 1], [1, 0], [0, 2], [2, 3], [3, 2], [3, 1], [0, 3], [2, 0], [0, 4], [2, 5]]
    weights = [900, 500, 60, 500, 300, 30, 40, 50, 3, 2]
    data = aj.Rankings.from_orderings(orders, range(201), weights, "last")
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        mixture, without = (
            aj.fit_mixture(data, 2),
            aj.fit_mixture(aj.Rankings.from_orderings(orders, None, weights, "last"), 2),
        )
    assert mixture.converged and [order[:2] for order in mixture.consensus] == [[0, 1], [2, 3]]
    np.testing.assert_allclose(mixture.weights, without.weights, atol=0.02)
