"""`polarization=True`, against enumeration, SciPy's optimiser, importance sampling and known parameters."""

import json
import math
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import chi2, multivariate_t, rankdata

import anglejax as aj
from anglejax.cli import main
from anglejax.core import Sinkhorn, simulate
from anglejax.inference import helmert
from tests import polarized, reference

T = 5
TRUTH = polarized.random_parameters(0, T, 2, 1.5)
BASIS = np.kron(np.eye(2), helmert(T))


def observed(unranked, n=300, truth=TRUTH, seed=0):
    rng = np.random.default_rng(seed)
    ranks = polarized.draw(rng, truth, n)
    if unranked == "ties":
        ranks = reference.hide(rng, ranks, None, tie_chance=0.15)
        return aj.Rankings.from_ranks(ranks[np.ptp(ranks, axis=1) > 0])
    return aj.Rankings.from_ranks(reference.hide(rng, ranks, unranked, kept=3), unranked=unranked)


def likelihood_of(data):
    """The log-likelihood by enumeration, for parameters on the last axis."""
    rows, counts = np.unique(np.nan_to_num(data.ranks), axis=0, return_counts=True)
    agree = np.array([reference.compatible(np.where(row > 0, row, np.nan), data.unranked) for row in rows], float)
    return lambda parameters: np.log(np.exp(polarized.log_probs(parameters)) @ agree.T) @ counts


def parameters_of(fit):
    return np.append(fit.eta, fit.polarization)


def draws_of(fit, n=20_000):
    draws = fit.draws(n)
    return np.hstack([draws["kappa"][:, None] * draws["theta"], draws["polarization"]])


def exact_posterior(data, fit):
    """Weighted draws by importance sampling. The fit only shapes the heavy-tailed proposal."""
    guesses = draws_of(fit) @ BASIS
    proposal = multivariate_t(guesses.mean(0), 1.5 * np.cov(guesses.T), df=5, seed=0)
    points = proposal.rvs(40_000)
    lengths = np.linalg.norm(points.reshape(-1, 2, T - 1), axis=-1)
    log_prior = (-(T - 2) * np.log(lengths) - lengths / (10 * T)).sum(1)
    return points @ BASIS.T, softmax(likelihood_of(data)(points @ BASIS.T) + log_prior - proposal.logpdf(points))


def assert_is_the_posterior(fit, data, in_mean, in_deviation):
    points, weights = exact_posterior(data, fit)
    mean = weights @ points
    deviations = np.sqrt(weights @ (points - mean) ** 2)
    assert np.abs((parameters_of(fit) - mean) / deviations).max() < in_mean
    np.testing.assert_allclose(draws_of(fit).std(0), deviations, rtol=in_deviation)


@pytest.fixture(scope="module")
def fit():
    return aj.fit(observed(None), polarization=True)


@pytest.mark.parametrize("unranked", [None, "ties", "last", "unknown", "gaps"])
def test_maximum_likelihood_matches_scipy(unranked):
    data = observed(unranked)
    log_likelihood, found = likelihood_of(data), aj.fit(data, "mle", polarization=True)
    best = minimize(lambda free: -log_likelihood(BASIS @ free), np.zeros(2 * T - 2), tol=1e-7)
    np.testing.assert_allclose(parameters_of(found), BASIS @ best.x, atol=2e-3)
    assert found.log_likelihood == pytest.approx(-best.fun)
    assert found.log_prob(data).sum() == pytest.approx(-best.fun)


NARROW = pytest.mark.xfail(strict=True, reason="With 3 items of 5, one item's standard deviations are 13% too small.")


@pytest.mark.parametrize("unranked", [None, "ties", "last", pytest.param("unknown", marks=NARROW)])
def test_the_default_is_close_to_the_exact_posterior(unranked):
    data = observed(unranked)
    assert_is_the_posterior(aj.fit(data, polarization=True, uncertainty="model"), data, 0.15, 0.1)


def test_a_few_judges_are_sampled(tmp_path):
    data = observed(None, n=4, truth=0 * TRUTH)
    with pytest.warns(aj.AngleWarning, match="only 4 independent judges"):
        found = aj.fit(data, polarization=True, progress=False)
    assert found.diagnostics["posterior"] == "hmc"
    assert found.converged
    assert found.to_arviz().posterior["polarization"].shape[-1] == T
    found.save(tmp_path / "fit.anglejax")
    np.testing.assert_array_equal(draws_of(aj.load(tmp_path / "fit.anglejax"), 10), draws_of(found, 10))


def test_the_refining_sampler_gives_the_exact_posterior(monkeypatch):
    monkeypatch.setattr("anglejax._fitting._plan.SKEWNESS_LIMIT", 0)
    data = observed(None, n=100)
    found = aj.fit(data, polarization=True, uncertainty="model", progress=False)
    assert found.diagnostics["posterior"] == "hmc"
    assert_is_the_posterior(found, data, 0.15, 0.1)


def test_nuts_gives_the_exact_posterior():
    data = observed(None, n=200)
    found = aj.fit(data, "nuts", polarization=True, n_chains=2, progress=False)
    assert_is_the_posterior(found, data, 0.15, 0.1)
    assert found.polarization_test().p_value < 1e-6


def test_polarization_shrinks_only_where_the_data_show_none():
    def kept(data):
        return np.divide(
            *(np.linalg.norm(aj.fit(data, own, polarization=True).polarization) for own in ("auto", "mle"))
        )

    assert np.mean([kept(observed(None, truth=TRUTH * np.repeat([1, 0], T), seed=seed)) for seed in range(10)]) < 0.6
    assert kept(observed(None)) > 0.9


def test_the_test_matches_the_likelihood_ratio_and_allows_for_repeated_judges():
    data = observed(None, n=2000, truth=TRUTH * np.repeat([1, 0.1], T))
    ratio = 2 * (aj.fit(data, "mle", polarization=True).log_likelihood - aj.fit(data, "mle").log_likelihood)
    tripled = aj.Rankings.from_ranks(data.ranks.repeat(3, axis=0), judges=np.arange(2000).repeat(3))
    for found in (aj.fit(data, polarization=True, uncertainty="model"), aj.fit(tripled, polarization=True)):
        assert chi2.isf(found.polarization_test().p_value, T - 1) == pytest.approx(ratio, rel=0.15)


def test_robust_intervals_count_judges_and_not_rows(fit):
    tripled = aj.Rankings.from_ranks(fit.data.ranks.repeat(3, axis=0), judges=np.arange(300).repeat(3))
    np.testing.assert_allclose(draws_of(aj.fit(tripled, polarization=True)).std(0), draws_of(fit).std(0), rtol=0.08)


def test_the_consensus_is_the_order_of_the_expected_ranks():
    # The first item has the best score, but it keeps to the middle, so the second has the better mean rank.
    truth = np.array([-1.0, -0.8, 0.3, 0.6, 0.9, -4.0, 4.0, 0.0, 0.0, 0.0])
    mean_ranks = np.exp(polarized.log_probs(truth)) @ reference.all_rankings(T)
    data = aj.Rankings.from_ranks(reference.all_rankings(T), weights=20_000 * np.exp(polarized.log_probs(truth)))
    found = aj.fit(data, polarization=True)
    best_first = [data.items[number] for number in mean_ranks.argsort()]
    assert found.consensus == best_first == list(found.summary().index) == list(found.rank_intervals().index)
    assert found.theta.argmin() != mean_ranks.argmin()
    np.testing.assert_allclose(found.summary()["expected_rank"], np.sort(mean_ranks), atol=0.01)
    assert found.summary()["prob_best"].iloc[0] > 0.99
    assert found.prob_beats(*best_first[:2], of="consensus") > 0.99


def test_predictions_sum_to_one_and_samples_follow_them(fit):
    full = reference.all_rankings(T)
    chances = np.exp(fit.log_prob(aj.Rankings.from_ranks(full)))
    np.testing.assert_allclose(chances, np.exp(polarized.log_probs(draws_of(fit))).mean(0), rtol=0.05)
    assert chances.sum() == pytest.approx(1)
    means = polarized.features(fit.sample(20_000).ranks).mean(0)
    np.testing.assert_allclose(means, chances @ polarized.features(full), atol=0.015)


def test_the_check_simulates_with_polarization(fit):
    assert fit.check().passed
    assert not aj.fit(fit.data).check().passed


def test_updating_streaming_and_reordering_give_the_same_fit(fit):
    data = fit.data
    updated = aj.fit(data[:100], polarization=True).update(data[100:])
    streamed = aj.fit(aj.RankStream(data.ranks, data.items), polarization=True)
    reordered = aj.fit(data.reorder(data.items[::-1]), polarization=True)
    for other in (updated, streamed, reordered):
        np.testing.assert_allclose(other.summary(), fit.summary(), atol=1e-6)
        assert other.log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_saving_keeps_everything(method, tmp_path):
    found = aj.fit(observed("last"), method, polarization=True)
    found.save(tmp_path / "fit.anglejax")
    loaded = aj.load(tmp_path / "fit.anglejax")
    assert loaded.summary(0.8).equals(found.summary(0.8))
    assert loaded.polarization_test() == found.polarization_test()
    assert loaded.update(found.data).polarization is not None


def test_arviz_has_the_polarization_and_its_likelihood(fit):
    exported = fit.to_arviz(n_draws=5)
    last = {name: exported.posterior[name].values[-1, -1] for name in ("theta", "kappa", "polarization")}
    parameters = np.append(last["kappa"] * last["theta"], last["polarization"])
    assert exported.log_likelihood["ranks"].values[-1, -1].sum() == pytest.approx(likelihood_of(fit.data)(parameters))


def test_a_classifier_separates_groups_that_differ_only_in_polarization():
    truth = np.append(np.zeros(T), 3 * TRUTH[T:])
    data, new = (
        aj.Rankings.concat([observed(None, truth=sign * truth, seed=seed) for sign in (1, -1)]) for seed in (0, 1)
    )
    labels = np.repeat(["a", "b"], 300)
    assert (aj.fit_classifier(data, labels, polarization=True).predict(new) == labels).mean() > 0.9
    assert "polarization_upper" in aj.fit_groups(data, labels, polarization=True).scores()


@pytest.mark.parametrize(
    ("t", "n", "unranked"), [(70, 300, None), (30, 300, "last"), (20, 800, "unknown"), (520, 150, None)]
)
def test_many_items_recover_their_parameters(t, n, unranked):
    rng, truth = np.random.default_rng(t), polarized.random_parameters(t, t, t / 2, t / 3)
    ranks = reference.hide(rng, simulate(truth[None], t, n, 0)[0], unranked, kept=t // 2)
    found = aj.fit(
        aj.Rankings.from_ranks(ranks, unranked=unranked), polarization=True, uncertainty="model", progress=False
    )
    root = found._posterior.root
    errors = np.linalg.solve(root.T @ root, root.T @ (parameters_of(found) - truth))
    assert found.converged
    assert 0.0005 < chi2.cdf(errors @ errors, len(errors)) < 0.9995
    assert found.polarization_test().p_value < 1e-6


def test_a_fit_warns_where_sinkhorn_cannot_be_trusted():
    truth = polarized.random_parameters(0, 20, 60, 400)
    with pytest.warns(aj.AngleWarning) as caught:
        aj.fit(
            aj.Rankings.from_ranks(simulate(truth[None], 20, 300, 0)[0]),
            polarization=True,
            refine=False,
            progress=False,
        )
    assert any("sinkhorn normaliser may be off" in str(own.message) for own in caught)


def test_a_fit_warns_if_the_order_of_short_lists_rests_on_unseen_places():
    truth = polarized.random_parameters(0, 8, 0.5, 6)
    ranks = simulate(truth[None], 8, 3000, 0)[0]
    data = aj.Rankings.from_ranks(np.where(ranks <= 3, ranks, np.nan), unranked="last")
    with pytest.warns(aj.AngleWarning) as caught:
        aj.fit(data, polarization=True, refine=False)
    assert any("too short to show who comes last" in str(own.message) for own in caught)


def test_many_rarely_listed_items_do_not_make_the_fit_run_away(data_dir):
    ballots = aj.read(data_dir / "preflib" / "00021-00000011.toi", unranked="last")
    rows = np.random.default_rng(0).choice(len(ballots), 100, p=ballots.weights / ballots.weights.sum())
    skaters = aj.read(data_dir / "preflib" / "00006-00000001.toc")
    for data in (aj.Rankings.from_ranks(ballots.ranks[rows], unranked="last"), skaters[:6]):
        with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
            plain, found = (aj.fit(data, polarization=own, refine=False, progress=False) for own in (False, True))
        assert found.converged
        assert found.log_likelihood > plain.log_likelihood - data.n_items


def test_a_judge_unlike_the_few_others_gets_an_honest_probability_and_a_warning():
    t, rng = 80, np.random.default_rng(0)
    data = aj.Rankings.from_ranks(rankdata(np.arange(t) + 4 * rng.normal(size=(3, t)), axis=1))
    stranger = aj.Rankings.from_ranks(rng.permutation(t)[None] + 1)
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        found = aj.fit(data, uncertainty="model", refine=False)
    with pytest.warns(aj.AngleWarning, match="worse than by a uniform guess"):
        (value,) = found.log_prob(stranger)
    # A ranking drawn uniformly beats its uniform probability by k nats with a chance of at most exp(-k).
    assert value < -math.lgamma(t + 1)
    draws = found.draws(200)
    etas = draws["kappa"][:, None] * draws["theta"]
    assert value > logsumexp(etas @ reference.standardized(stranger.ranks[0]) - Sinkhorn(t).log_partition(etas)) - 50


def test_the_plots_draw_the_summary_and_the_shares(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    ax, table = fit.plot("polarization"), fit.summary()
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["score", "polarization"]])
    assert {text.get_text() for text in ax.texts} == set(map(str, fit.items))
    top = aj.fit(observed("last", n=3000), polarization=True)
    ax, shares = top.plot("places"), top.data.position_table().loc[top.consensus].to_numpy().ravel()
    heights = np.array([bar.get_height() for bar in ax.patches])
    np.testing.assert_allclose(heights / heights.sum(), shares / T)
    tops = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(tops, [bar.get_y() for bar in ax.patches] + heights, atol=0.07)
    plt.close("all")


def test_the_command_has_the_flag(capsys):
    expected = aj.fit(aj.datasets.load_example(), polarization=True)
    assert not main(["example", "--polarization", "--json"])
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["polarization"], expected.polarization)
    assert not main(["example", "--polarization"])
    assert "the test that all are zero" in capsys.readouterr().out


def test_without_the_option_there_is_no_polarization(fit):
    plain = aj.fit(fit.data)
    assert plain.polarization is None
    assert "polarization" not in {*plain.summary(), *plain.draws(1)}
    for call in (plain.polarization_test, lambda: plain.plot("polarization")):
        with pytest.raises(aj.InputError, match="polarization=True"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, **on: aj.fit(aj.Rankings.from_ranks([[1, 2], [2, 1]]), **on), "at least 3 items"),
        (lambda data, **on: aj.fit(aj.Rankings.from_pairs(list("abc"), list("bca")), **on), "only pairs"),
        (lambda data, **on: aj.fit(aj.Rankings.from_orderings([["a"], ["b"], ["c"]], unranked="last"), **on), "first"),
        (lambda data, **on: aj.fit(data, normalizer="sphere", **on), "sphere normaliser"),
        (lambda data, **on: aj.fit(data, "mle", "sphere", **on), "sphere normaliser"),
        (lambda data, **on: aj.fit(data, "vi", **on), "paper's methods"),
        (lambda data, **on: aj.fit(data, "gibbs", **on), "method='gibbs'"),
        (lambda data, **on: aj.fit_mixture(data, 2, "vi", **on), "paper's methods"),
        (lambda data, **on: aj.select_mixture(data, [1, 2], normalizer="sphere", **on), "sphere normaliser"),
        (lambda data, **on: aj.fit_regression(data, normalizer="sphere", **on), "sphere normaliser"),
        (lambda data, **on: aj.fit_many([data], method="quadrature", **on), "paper's methods"),
        (lambda data, **on: aj.fit(data, **on).complete(), "one score for each item"),
        (lambda data, **on: aj.fit(data, **on).expected_ranks(), "one score for each item"),
        (lambda data, **on: aj.fit(data, **on).prob_in_top(2), "one score for each item"),
        (lambda data, **on: aj.fit(data, polarization="yes"), "True or False"),
        (lambda data, **on: aj.fit(data[np.isin(data.ranks[:, 0], [1, T])], "mle", **on), "too few different places"),
    ],
)
def test_what_is_left_out_is_refused(call, message, fit):
    with pytest.raises(aj.InputError, match=message):
        call(fit.data, polarization=True)
