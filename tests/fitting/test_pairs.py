"""Fits of pairwise comparisons and best-worst choices, and what their results say."""

import json
import warnings
from functools import cached_property

import jax
import numpy as np
import numpyro
import pytest
import reference
from numpyro.infer.util import log_density
from scipy.optimize import minimize
from scipy.special import expit

import anglejax as aj
from anglejax import Rankings
from anglejax.cli import main
from anglejax.inference import Block, _sandwich


def comparisons(t, n=600, seed=0, tied=0.0, camps=False, **options):
    """Pairs under Gaussian scores, ten for each judge. With `camps`, every other judge has the opposite taste."""
    rng = np.random.default_rng(seed)
    scores, judges = np.linspace(1.2, -1.2, t), np.arange(n) // 10
    shown = np.argsort(rng.random((n, t)), axis=1)[:, :2]
    lead = (scores[shown] @ [1, -1]) * np.where(camps & (judges % 2 == 1), -1, 1) + rng.normal(size=n)
    winners, losers = np.where(lead[:, None] > 0, shown, shown[:, ::-1]).T
    return Rankings.from_pairs(
        winners, losers, tied=np.abs(lead) < tied, **{"judges": judges, "items": range(t)} | options
    )


def choices(t, n=600, size=4, camps=False):
    rng = np.random.default_rng(0)
    offered, judges = np.argsort(rng.random((n, t)), axis=1)[:, :size], np.arange(n) // 10
    signs = np.where(camps & (judges % 2 == 1), -1, 1)[:, None]
    order = np.argsort(signs * np.linspace(-1.2, 1.2, t)[offered] + rng.normal(size=offered.shape), axis=1)
    ordered = np.take_along_axis(offered, order, axis=1)
    return Rankings.from_best_worst(ordered[:, 0], ordered[:, -1], offered=offered, judges=judges)


def sides(data):
    return data._listed().items.T


def assert_alike(first, second, tolerance=1e-8):
    np.testing.assert_allclose(first.eta, second.eta, atol=tolerance)
    np.testing.assert_allclose(first.kappa_interval(), second.kappa_interval(), atol=tolerance)
    np.testing.assert_allclose(first.summary().sort_index(), second.summary().sort_index(), atol=tolerance)


@pytest.fixture
def no_table(monkeypatch):
    """Building a table of rows by items from lists fails the test."""
    refusal = cached_property(lambda data: pytest.fail("A table of rows by items was built."))
    refusal.__set_name__(Rankings, "ranks")
    monkeypatch.setattr(Rankings, "ranks", refusal)


def enumerated(data, eta):
    """Each row's log-probability as a sum over all rankings. A tied pair is the mean of its two results."""
    values = []
    distinct, inverse = np.unique(np.nan_to_num(data.ranks), axis=0, return_inverse=True)
    for row in np.where(distinct, distinct, np.nan):
        is_draw = data._is_pairs and np.nanmax(row) == 1.5
        orders = [row + sign * np.arange(len(row)) / 100 for sign in (1, -1)] if is_draw else [row]
        values.append(np.mean([reference.observed_log_prob(own, eta, "unknown") for own in orders]))
    return np.array(values)[inverse]


@pytest.mark.parametrize("t", [2, 3, 5, 7])
def test_the_likelihood_of_pairs_is_the_sum_over_rankings(t):
    data = comparisons(t, 200, tied=0.3)
    fit = aj.fit(data, "mle")
    np.testing.assert_allclose(fit.log_prob(data[:40]), enumerated(data[:40], fit.eta), atol=1e-10)


@pytest.mark.parametrize(("t", "size"), [(3, 3), (5, 4), (7, 3), (7, 6)])
def test_the_likelihood_of_best_and_worst_is_the_sum_over_rankings(t, size):
    data = choices(t, 200, size)
    fit = aj.fit(data, "mle")
    np.testing.assert_allclose(fit.log_prob(data[:40]), enumerated(data[:40], fit.eta), atol=1e-10)


def test_the_estimate_maximises_the_enumerated_likelihood():
    data = comparisons(4, 120, tied=0.3)
    found = minimize(lambda eta: -enumerated(data, eta).sum(), np.zeros(4)).x
    np.testing.assert_allclose(aj.fit(data, "mle").eta, found - found.mean(), atol=1e-4)


@pytest.mark.parametrize("t", [4, 7, 30])
@pytest.mark.parametrize("make", [comparisons, choices])
def test_fits_equal_those_of_the_same_subset_rankings(make, t):
    data = make(t, 1500, **({"size": 3} if make is choices else {}))
    subsets = Rankings.from_ranks(data.ranks, data.items, unranked="unknown", judges=data.judges)
    assert_alike(aj.fit(data), aj.fit(subsets))


@pytest.mark.parametrize("t", [6, 30])
def test_swapping_the_sides_of_every_pair_changes_nothing(t, tmp_path):
    data = comparisons(t, 1500, tied=0.3)
    results = []
    for winner_is_left in (np.arange(1500) % 3 == 0, np.arange(1500) % 3 != 0):
        left, right = np.where(winner_is_left, sides(data), sides(data)[::-1])
        outcomes = np.where(data._listed().ranks[:, 0] == 1.5, "tie", np.where(winner_is_left, "left", "right"))
        lines = (
            f"m{a:02},m{b:02},{outcome},{judge}"
            for a, b, outcome, judge in zip(left, right, outcomes, data.judges, strict=True)
        )
        (tmp_path / "games.csv").write_text("\n".join(["left,right,winner,judge", *lines]))
        results.append(aj.fit(aj.read(tmp_path / "games.csv")))
    assert_alike(*results, tolerance=0)
    np.testing.assert_allclose(results[0].eta, aj.fit(data).eta, atol=1e-10)


@pytest.mark.parametrize("t", [6, 30])
def test_a_tie_is_half_a_win_for_each_and_reversing_all_results_negates_the_scores(t):
    data = comparisons(t, 1500, tied=0.3)
    (winners, losers), is_tied = sides(data), data._listed().ranks[:, 0] == 1.5
    halves = Rankings.from_pairs(
        np.append(winners, losers[is_tied]),
        np.append(losers, winners[is_tied]),
        weights=np.append(1 - is_tied / 2, np.full(is_tied.sum(), 0.5)),
        judges=np.append(data.judges, data.judges[is_tied]),
    )
    assert_alike(aj.fit(data), aj.fit(halves))
    reverse = Rankings.from_pairs(losers, winners, tied=is_tied)
    np.testing.assert_allclose(aj.fit(reverse, "mle").eta, -aj.fit(data, "mle").eta, atol=1e-5)


def test_one_judge_may_give_a_cycle():
    data = Rankings.from_pairs(list("ABC") * 20, list("BCA") * 20, judges=np.arange(60) // 3)
    with pytest.warns(aj.AngleWarning, match="cancel exactly"):
        fit = aj.fit(data, "mle")
    np.testing.assert_allclose(fit.log_prob(data), np.log(0.5), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"judges": None}, {"judges": None, "tied": 0.3}, {"weight_kind": "survey"}])
@pytest.mark.parametrize("dense_share", [0, 1])
def test_the_sandwich_from_factors_is_that_from_each_units_gradient(options, dense_share, monkeypatch):
    data = comparisons(70, 4000, weights=1 + np.arange(4000) % 3, **options)
    monkeypatch.setattr(_sandwich, "_DENSE_SHARE", dense_share)
    monkeypatch.setattr(_sandwich, "_PIECE_PAIRS", 500)
    found = aj.fit(data)
    monkeypatch.setattr(Block, "pairs", None)
    # The sparse sums leave out small fourth powers, which only set how far J is shrunk.
    assert_alike(found, aj.fit(data), 1e-4 if dense_share else 1e-9)


def test_repeating_each_judges_answers_adds_no_certainty():
    data = comparisons(14, 1500)
    repeated = data[np.arange(1500).repeat(4)]
    once, by_judge, by_row = (
        np.ptp(aj.fit(own, "mle").kappa_interval()) for own in (data, repeated, Rankings.from_pairs(*sides(repeated)))
    )
    assert by_judge == pytest.approx(once, rel=0.05)
    assert by_row == pytest.approx(once / 2, rel=0.15)


@pytest.mark.usefixtures("no_table")
@pytest.mark.parametrize("t", [6, 14])
@pytest.mark.parametrize("make", [lambda *a, **k: comparisons(*a, tied=0.2, **k), choices], ids=["pairs", "choices"])
class TestWithoutATableOfRowsByItems:
    def test_update_predictions_and_saving(self, make, t, tmp_path):
        data = make(t, 1200)
        fit = aj.fit(data)
        assert_alike(aj.fit(data[:600]).update(data[600:]), fit)
        assert fit.log_prob(data).sum() == pytest.approx(fit.log_likelihood, abs=1)
        assert fit.prob_beats(1, 4) == pytest.approx(fit.win_probabilities().loc[1, 4], abs=0.04)
        fit.save(tmp_path / "fit.anglejax")
        loaded = aj.load(tmp_path / "fit.anglejax")
        assert loaded.data == data
        assert loaded.leaderboard().equals(fit.leaderboard())

    def test_groups_classifiers_and_mixtures_find_the_camps(self, make, t):
        data = make(t, 1200, camps=True)
        camps = data.judges % 2
        groups = aj.fit_groups(data, camps)
        assert groups[0].theta @ groups[1].theta < -0.9
        assert (aj.fit_classifier(data, camps).predict(data) == camps).mean() > 0.75
        mixture = aj.fit_mixture(data, 2, restarts=2)
        assert (mixture.theta @ np.array([groups[0].theta, groups[1].theta]).T).max(0).min() > 0.98
        np.testing.assert_allclose(mixture.weights, 0.5, atol=0.03)
        assert "comparisons" not in mixture.clusters[0].leaderboard()

    def test_the_check_finds_camps(self, make, t):
        assert "camps" in aj.fit(make(t, 1200, camps=True), refine=False).check(n=50).failures

    def test_batches_equal_single_fits(self, make, t):
        data = make(t, 1200)
        batch = aj.fit_many([data, data[:900]])
        np.testing.assert_allclose(batch.eta, [aj.fit(data).eta, aj.fit(data[:900]).eta], atol=1e-6)

    def test_arviz_gets_the_whole_likelihood(self, make, t):
        pytest.importorskip("arviz")
        fit = aj.fit(make(t, 1200), uncertainty="model")
        values = fit.to_arviz(n_draws=25).log_likelihood["ranks"].to_numpy()
        # Twice the fall from the maximum is a chi-square with t - 1 degrees of freedom.
        assert fit.log_likelihood - values.sum(-1).mean() == pytest.approx((t - 1) / 2, rel=0.3)


@pytest.mark.usefixtures("no_table")
@pytest.mark.parametrize(
    ("method", "make", "normalizer"),
    [
        ("nuts", comparisons, "sinkhorn"),
        ("nuts", choices, "auto"),
        ("gibbs", comparisons, "auto"),
        ("gibbs", choices, "auto"),
    ],
)
def test_samplers_agree_with_the_default(method, make, normalizer):
    data = make(5, 300 if method == "nuts" else 120)._replace(judges=None)
    expected = aj.fit(data, normalizer=normalizer, uncertainty="model")
    length = {"n_warmup": 150, "n_draws": 400, "n_chains": 2} if method == "nuts" else {}
    found = aj.fit(data, method, normalizer, progress=False, **length)
    assert found.kappa == pytest.approx(expected.kappa, abs=0.15 * np.ptp(expected.kappa_interval()))
    np.testing.assert_allclose(found.theta, expected.theta, atol=0.02)


@pytest.mark.parametrize("t", [8, 14])
def test_replicates_of_tied_pairs_vary_as_the_data_do(t):
    data = comparisons(t, 200 * t, tied=0.6)
    check, meetings = aj.fit(data).check(n=200), data.comparisons().counts
    table, is_tied = check.pairwise, data._listed().ranks[:, 0] == 1.5
    counts = np.array([meetings.loc[pair] for pair in table.index])
    variances = ((table["upper"] - table["lower"]) / (2 * 1.96)) ** 2 * counts
    # A result of 0, 1/2 or 1 with mean p has variance p (1 - p) - P(tie) / 4. Doubt about eta adds a little.
    untied = (table["expected"] * (1 - table["expected"])).mean()
    assert variances.mean() == pytest.approx((untied - is_tied.mean() / 4) * (1 + 2 / t), rel=0.2)
    assert variances.mean() < 0.8 * untied * (1 + 2 / t)


def test_the_check_finds_a_cycle_of_wins():
    data = Rankings.from_pairs(
        list("ABCBCA") * 2, list("BCAABC") * 2, tied=[0] * 6 + [1] * 6, weights=[70] * 3 + [30] * 9
    )
    with pytest.warns(aj.AngleWarning, match="cancel exactly"):
        fit = aj.fit(data, refine=False)
    assert "pairwise preferences" in fit.check(n=100).failures


def test_methods_that_cannot_take_pairs_say_so():
    data = comparisons(5, 300, tied=0.3)
    with pytest.raises(aj.InputError, match=r"tied pair is half a win.*method='auto'"):
        aj.fit(data, "gibbs")
    with pytest.raises(aj.InputError, match="cannot take incomplete rankings"):
        aj.fit(data, "vi")
    with pytest.raises(aj.InputError, match=r"tied pair is half a win.*pair_logits"):
        aj.distributions.mixture_model(data)


def test_the_leaderboard_counts_comparisons_and_agrees_with_the_other_tables():
    data = comparisons(14, 900, tied=0.2, weights=np.arange(900) % 3)
    fit = aj.fit(data)
    table = fit.leaderboard(0.8, simultaneous=True)
    assert list(table.index) == fit.consensus
    assert table["comparisons"].sort_index().tolist() == (data.weights @ ~np.isnan(data.ranks)).tolist()
    np.testing.assert_array_equal(table.iloc[:, :3], fit.rank_intervals(0.8, simultaneous=True))
    np.testing.assert_array_equal(table.iloc[:, 3:6], fit.summary(0.8).iloc[:, :3])
    assert "900 comparisons by 90 judges" in repr(fit)
    assert "rank_lower" in repr(fit)
    assert (aj.fit(aj.datasets.load_example()).leaderboard()["comparisons"] == 200).all()


def test_win_probabilities_are_sums_over_rankings():
    fit, everything = aj.fit(comparisons(5), "mle"), reference.all_rankings(5)
    expected = np.tensordot(np.exp(reference.log_probs(fit.eta)), everything[:, :, None] < everything[:, None, :], 1)
    found = fit.win_probabilities(items=range(5))
    np.testing.assert_allclose(found, np.where(np.eye(5), np.nan, expected), atol=1e-12)


def test_win_probabilities_of_many_items_agree_with_predictions_and_draws():
    data = comparisons(30, 3000)
    fit = aj.fit(data)
    table = fit.win_probabilities(items=range(30)).to_numpy()
    np.testing.assert_allclose(table[*sides(data)], np.exp(fit.log_prob(data)), atol=1e-9)
    np.testing.assert_allclose((table + table.T)[~np.eye(30, dtype=bool)], 1)
    sure = fit.win_probabilities(of="consensus")
    assert list(sure.index) == list(sure.columns) == fit.consensus
    assert sure.loc[10, 12] == pytest.approx(fit.prob_beats(10, 12, of="consensus"), abs=0.04)
    with pytest.raises(aj.InputError, match="no item 'x'"):
        fit.win_probabilities(items=[1, "x"])


def test_the_summary_names_groups_that_never_met_and_items_that_never_lost():
    data = Rankings.from_pairs(
        list("AABDFZ"), list("BCCEEA"), tied=[0, 0, 0, 1, 0, 0], weights=[2, 1, 1, 1, 1, 0], items=list("DEFABCGZ")
    )
    found = data.comparisons()
    assert found.groups == [["D", "E", "F"], ["A", "B", "C"]]
    assert (found.never_lost, found.never_won, found.never_compared) == (["F", "A"], ["C"], ["G", "Z"])
    assert found.by_item.loc["E"].tolist() == [2, 0.5, 1.5, 2, 0]
    assert (found.wins.loc["A", "B"], found.wins.loc["B", "A"], found.counts.loc["B", "A"]) == (2, 0, 2)
    assert "2 groups that never met" in repr(found)
    assert "Never lost: 'F', 'A'." in repr(found)
    with warnings.catch_warnings(record=True, action="always") as caught:
        aj.fit(data, refine=False)
    assert any("never compared with each other" in str(warning.message) for warning in caught)


def test_the_summary_of_best_and_worst_counts_only_the_orders_given():
    found = Rankings.from_best_worst(
        ["A"], ["D"], offered=[list("ABCD")], weights=[7.5], weight_kind="survey"
    ).comparisons()
    assert found.by_item["comparisons"].tolist() == [1, 1, 1, 1]
    assert found.by_item["wins"].tolist() == [3, 1, 1, 0]
    assert found.counts.loc["B", "C"] == 0


@pytest.mark.parametrize("t", [5, 130])
def test_plots_show_the_tables(t):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = aj.fit(comparisons(t, 100 * t))
    table, ax = fit.leaderboard(), fit.plot("leaderboard")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["score"])
    assert f"{table['comparisons'].iloc[-1]}" == ax.texts[-1].get_text()
    drawn = fit.plot("win_probabilities", top=40).collections[0].get_array()
    np.testing.assert_allclose(drawn.filled(np.nan), fit.win_probabilities().iloc[:40, :40])
    pyplot.close("all")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("t", [5, 14])
def test_numpyro_observes_pairs_with_the_fits_likelihood(t):
    data = comparisons(t, tied=0.3)
    fit, wins = aj.fit(data, "mle"), data.comparisons().wins.to_numpy()
    logits = np.asarray(aj.core.pair_logits(np.array([fit.eta, -fit.eta])))
    np.testing.assert_allclose(expit(logits[0]), fit.win_probabilities(items=range(t)).fillna(0.5), atol=1e-9)
    np.testing.assert_allclose(logits[1], -logits[0], atol=1e-9)
    gradient = jax.grad(lambda eta: (wins * jax.nn.log_sigmoid(aj.core.pair_logits(eta))).sum())
    assert np.abs(gradient(fit.eta)).max() < 1e-4 < np.abs(gradient(1.01 * fit.eta)).max()
    model = numpyro.handlers.seed(aj.distributions.population_model, 0)
    sites = log_density(model, (data,), {}, {"theta": fit.theta, "kappa": fit.kappa})[1]
    assert sites["wins"]["fn"].log_factor == pytest.approx(fit.log_likelihood)


def test_the_command_prints_the_leaderboard_and_the_columns_used(data_dir, capsys):
    path = str(data_dir / "llmfao" / "battles.csv")
    assert main(["fit", path]) == 0
    printed = capsys.readouterr().out
    assert all(f"('{column}')" in printed for column in ("left", "right", "winner", "worker"))
    first = next(line for line in printed.split("\n") if line.startswith("GPT 4")).split()
    assert (first[2], first[-1]) == ("1", "158")
    assert main(["fit", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["leaderboard"][0]["comparisons"] == 158


@pytest.mark.parametrize(
    ("line", "message"),
    [("tea,milk,cocoa", "'cocoa'"), ("tea,tea,tea", "itself"), ("tea,,tea", "blank"), ("tea,milk,", "blank")],
)
def test_the_command_names_a_bad_row_of_pairs(line, message, tmp_path, capsys):
    lines = ["left,right,winner", *["tea,milk,tea", "milk,cocoa,cocoa", "cocoa,tea,cocoa"] * 4, line]
    (tmp_path / "games.csv").write_text("\n".join(lines))
    assert main(["fit", str(tmp_path / "games.csv")]) != 0
    error = capsys.readouterr().err
    assert message in error
    assert "row 13" in error or "line 14" in error
