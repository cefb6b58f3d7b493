"""Intervals for places and differences, and the two tests. benchmarks/robust.py measures the tests' levels."""

from itertools import combinations, product

import numpy as np
import pytest
import reference
import simulated
from scipy.stats import binomtest, friedmanchisquare, rankdata, studentized_range

import anglejax as aj
from anglejax.inference import _randomization, simultaneous_places

ITEMS = simulated.ITEMS
WEAK = simulated.ETA / 4


def test_single_intervals_are_the_quantiles_of_the_consensus_places():
    fit = aj.fit(simulated.population(60, eta=WEAK))
    table = fit.rank_intervals(0.8)
    below = fit.rank_probabilities(of="consensus", n=4096).cumsum(axis=1).loc[table.index]
    assert list(table.index) == fit.consensus and table["rank"].tolist() == [1, 2, 3, 4, 5]
    assert table["lower"].tolist() == (below >= 0.1).idxmax(axis=1).tolist()
    assert table["upper"].tolist() == (below >= 0.9).idxmax(axis=1).tolist()
    assert (table["lower"] < table["upper"]).any()


@pytest.mark.parametrize(("factor", "places"), [(0.97, [1, 6]), (1.03, [1, 1])])
def test_simultaneous_intervals_part_items_where_tukeys_range_does(factor, places):
    draws = np.random.default_rng(0).normal(size=(40_000, 6))
    draws -= draws.mean(0)
    draws[:, 0] -= factor * studentized_range.ppf(0.9, 6, np.inf)
    assert simultaneous_places(draws, 0.9)[:, 0].tolist() == places


def test_simultaneous_intervals_leave_tied_items_open():
    rng = np.random.default_rng(0)
    fits = (aj.fit(simulated.observed(rng, reference.draw(rng, np.array([-2, -2, 0, 2, 2.0]), 200))) for _ in range(20))
    wanted = [[1, 2], [1, 2], [3, 3], [4, 5], [4, 5]]
    found = [fit.rank_intervals(simultaneous=True).loc[ITEMS, ["lower", "upper"]].to_numpy().tolist() for fit in fits]
    assert found.count(wanted) >= 17


def test_differences_are_those_of_the_draws():
    fit = aj.fit(simulated.population(60))
    scores, table = -fit.draws(4096)["theta"], fit.differences(level=0.8)
    assert list(table.index) == list(combinations(fit.consensus, 2)) and (table["difference"] > 0).all()
    gaps = scores[:, 0] - scores[:, 3]
    wanted = [fit.theta[3] - fit.theta[0], *np.quantile(gaps, [0.1, 0.9]), (gaps > 0).mean()]
    np.testing.assert_allclose(table.loc[("A", "D")], wanted)
    np.testing.assert_allclose(fit.differences("D", 0.8).loc["A"], wanted)
    assert "D" not in fit.differences("D").index


def test_the_plot_draws_the_intervals():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = aj.fit(simulated.population(60))
    segments = np.array(fit.plot("rank_intervals", simultaneous=True).collections[0].get_segments())
    pyplot.close("all")
    np.testing.assert_array_equal(segments[..., 0], fit.rank_intervals(simultaneous=True)[["lower", "upper"]])


@pytest.mark.parametrize(("n", "tie_chance"), [(150, 0.15), (2000, 0)])
def test_agreement_is_friedmans_test_on_complete_rankings(n, tie_chance):
    data = simulated.population(n, eta=simulated.ETA / n**0.5, tie_chance=tie_chance)
    found, friedman = aj.fit(data).agreement_test(n=20_000), friedmanchisquare(*data.ranks.T)
    assert found.statistic * n * 4 == pytest.approx(friedman.statistic)
    assert found.p_value == pytest.approx(friedman.pvalue, abs=0.04)
    if not tie_chance:
        assert aj.fit(aj.RankStream(data.ranks)).agreement_test().p_value == pytest.approx(friedman.pvalue)
        counted = aj.fit(simulated.as_counts(data)).agreement_test(n=20_000)
        assert counted.p_value == pytest.approx(friedman.pvalue, abs=0.04)


@pytest.mark.parametrize(("wins", "losses"), [(14, 6), (50_200, 49_800)])
def test_agreement_on_one_pair_is_the_sign_test(wins, losses):
    data = aj.Rankings.from_pairs(["A", "B"], ["B", "A"], weights=[wins, losses])
    wanted = binomtest(wins, wins + losses).pvalue
    assert aj.fit(data).agreement_test(n=20_000).p_value == pytest.approx(wanted, abs=0.025)


@pytest.mark.filterwarnings("ignore:The data amount to only")
def test_agreement_equals_all_reversals_of_whole_judges_with_their_weights():
    rng = np.random.default_rng(0)
    ranks, weights = reference.hide(rng, reference.draw(rng, WEAK, 24), "unknown", 3), rng.uniform(1, 3, 8)
    data = aj.Rankings.from_ranks(
        ranks, ITEMS, weights.repeat(3), "unknown", judges=np.arange(24) // 3, weight_kind="survey"
    )
    every = reference.standardized(reference.all_rankings(5))
    scores = np.array([every[reference.compatible(row, "unknown")].mean(0) for row in ranks]).reshape(8, 3, 5).sum(1)
    lengths = ((np.array(list(product([1, -1], repeat=8))) * weights @ scores) ** 2).sum(1)
    assert aj.fit(data).agreement_test(n=20_000).p_value == pytest.approx((lengths >= lengths[0]).mean(), abs=0.012)


def test_the_difference_test_is_the_sign_test_for_judges_in_both_groups():
    """Of 40 judges, 12 change from A to B and 4 from B to A: McNemar's exact test."""
    winners = np.array([[0, 1]] * 12 + [[1, 0]] * 4 + [[0, 0]] * 14 + [[1, 1]] * 10).ravel()
    groups = aj.fit_groups(aj.Rankings.from_pairs(winners, 1 - winners, judges=np.arange(80) // 2), [0, 1] * 40)
    assert groups.difference_test(n=20_000).p_value == pytest.approx(binomtest(12, 16).pvalue, abs=0.008)
    with pytest.warns(aj.AngleWarning, match="40 judges have rows in both"):
        groups.differences(0, 1)


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
def test_the_difference_test_equals_all_permutations_with_more_items_than_judges():
    ranks = rankdata(np.linspace(0, 2, 30) + np.random.default_rng(0).normal(size=(10, 30)), axis=1)
    centred = ranks - ranks.mean(0)

    def studentized(members):
        contrasts = np.isin(np.arange(10), members) - 0.4
        terms = (np.outer(contrasts, contrasts) * (centred @ centred.T))[np.triu_indices(10, 1)]
        return terms.sum() / np.linalg.norm(terms)

    values = np.array([studentized(members) for members in combinations(range(10), 4)])
    found = aj.fit_groups(aj.Rankings.from_ranks(ranks), [0] * 4 + [1] * 6, refine=False).difference_test(n=20_000)
    assert found.p_value == pytest.approx((values >= values[0]).mean(), abs=0.012)
    between = 4 * (centred[:4].mean(0) ** 2).sum() + 6 * (centred[4:].mean(0) ** 2).sum()
    assert found.statistic == pytest.approx(between / (centred**2).sum(), rel=0.02)


def test_permutations_and_blocks_agree(monkeypatch):
    groups = aj.fit_groups(simulated.population(450, unranked="last"), np.arange(450) % 3)
    permuted = groups.difference_test()
    monkeypatch.setattr(_randomization, "MOST_BLOCKS", 449)
    assert groups.difference_test().p_value == pytest.approx(permuted.p_value, abs=0.07)


@pytest.mark.parametrize("unranked", [None, "last", "unknown", "gaps"])
def test_both_tests_find_real_effects(unranked):
    data, labels = simulated.clusters(200, unranked=unranked)
    assert aj.fit(data[labels == 0]).agreement_test(n=999).p_value == 0.001
    assert "p = 0.001 (the least" in repr(aj.fit_groups(data, labels > 0).difference_test(n=999))


def test_duplicated_rows_and_the_scale_of_weights_change_neither_test():
    ranks, labels = simulated.population(60, eta=WEAK).ranks, np.arange(60) % 2
    once = aj.Rankings.from_ranks(ranks, ITEMS)
    again = aj.Rankings.from_ranks(
        ranks.repeat(4, 0), ITEMS, np.full(240, 50), judges=np.arange(60).repeat(4), weight_kind="survey"
    )
    assert aj.fit(again).agreement_test().p_value == aj.fit(once).agreement_test().p_value
    found, wanted = (
        aj.fit_groups(again, labels.repeat(4)).difference_test(),
        aj.fit_groups(once, labels).difference_test(),
    )
    assert (found.p_value, found.n_units) == (wanted.p_value, 60)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.rank_intervals(90), "between 0 and 1"),
        (lambda fit: fit.rank_intervals(simultaneous="yes"), "True or False"),
        (lambda fit: fit.differences("Z"), "no item 'Z'"),
        (lambda fit: fit.agreement_test(n=10), "at least 99"),
        (lambda fit: aj.fit_groups(fit.data, [0] * 60).difference_test(), "only the group 0"),
        (lambda fit: aj.fit_mixture(fit.data, 1).clusters[0].agreement_test(), "chosen for agreeing"),
        (
            lambda fit: aj.fit(fit.data._replace(judges=np.zeros(60)), uncertainty="model").agreement_test(),
            "more than one independent judge",
        ),
    ],
)
def test_bad_input_is_refused(ask, message):
    with pytest.raises(aj.InputError, match=message):
        ask(aj.fit(simulated.population(60)))
