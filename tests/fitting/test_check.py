from pathlib import Path

import numpy as np
import pytest
import reference

import anglejax as aj
from anglejax._results._check._advice import Checked
from anglejax._results._check._run import Simulation, run_check
from anglejax.core import simulate

ETA = reference.random_eta(1, 4, 2.5)
ITEMS = list("ABCD")


def observe(kind, rng, ranks):
    weights = rng.uniform(0.2, 3, len(ranks)) if kind == "survey weights" else None
    if kind in ("last", "unknown", "ties"):
        unranked = None if kind == "ties" else kind
        return aj.Rankings.from_ranks(reference.hide(rng, ranks, unranked, None, 0.2), ITEMS, None, unranked)
    if kind == "best and worst":
        return aj.Rankings.from_ranks(np.where(ranks % 3 == 1, ranks, np.nan), ITEMS, unranked="gaps")
    if kind == "skipped items":
        hidden = rng.random(ranks.shape) < [0.8, 0.5, 0, 0]
        return aj.Rankings.from_ranks(np.where(hidden, np.nan, ranks), ITEMS, unranked="gaps")
    return aj.Rankings.from_ranks(ranks, ITEMS, weights, weight_kind="survey")


@pytest.mark.parametrize("kind", ["ties", "last", "unknown", "best and worst", "skipped items", "survey weights"])
def test_p_values_are_uniform_under_the_true_parameters_and_small_under_others(kind):
    rng = np.random.default_rng(0)

    def simulator(number, judges):
        return reference.draw(rng, ETA, len(judges)), np.arange(len(judges))

    def check(eta):
        data = observe(kind, rng, reference.draw(rng, eta, 150))
        return run_check(data, Simulation(lambda sample, rows: simulator, [0, 1, 2, 3], Checked()), 40, None, None, 0)

    values = np.array([list(check(ETA).p_values.values()) for _ in range(10)])
    assert (np.abs(values.mean(0) - 0.5) < 3.3 / np.sqrt(12 * 10)).all()
    assert not check(ETA[::-1]).passed


def test_fits_of_data_from_the_model_pass():
    rng = np.random.default_rng(0)
    fits = (aj.fit(aj.Rankings.from_ranks(reference.draw(rng, ETA, 250), ITEMS)) for _ in range(10))
    assert sum(fit.check(n=50).passed for fit in fits) >= 9


@pytest.fixture(scope="module")
def camps():
    rng = np.random.default_rng(0)
    eta = 5 * reference.direction([1, 2, 3, 4])
    rows, counts = np.unique(
        np.vstack([reference.draw(rng, eta, 150), reference.draw(rng, -eta, 100)]), axis=0, return_counts=True
    )
    return aj.Rankings.from_ranks(rows, ITEMS, counts)


def test_two_camps_fail_as_one_population(camps, tmp_path):
    check = aj.fit(camps).check(n=50)
    assert not check.passed and "Failed" in repr(check) and check.n_checked == 250
    np.testing.assert_allclose(check.first_choices["observed"][ITEMS], camps.first_choices())
    for (item, other), share in check.pairwise["observed"].items():
        assert share == pytest.approx(camps.pairwise().loc[item, other])
    assert check.first_choices.loc["D", "observed"] > check.first_choices.loc["D", "upper"]
    check.save(tmp_path / "check")
    assert repr(aj.load(tmp_path / "check")) == repr(check)


def test_two_camps_pass_as_a_mixture(camps):
    assert aj.fit_mixture(camps, 2).check(n=50).passed


def test_a_sample_of_judges_and_a_choice_of_items_are_reported(camps):
    check = aj.fit(camps).check(n=50, items=["D", "A"], max_judges=200)
    assert "200 of 250 judges" in repr(check)
    assert list(check.pairwise.index) == [("D", "A")]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n": 10}, "at least 50"), ({"items": ["A"]}, "2 to 100"), ({"items": ["A", "Z"]}, "no item 'Z'")],
)
def test_bad_input_is_refused(camps, options, message):
    with pytest.raises(aj.InputError, match=message):
        aj.fit(camps).check(**options)


def test_one_population_fails_on_the_apa_ballots(data_dir):
    check = aj.fit(aj.read(data_dir / "apa" / "apa_complete.csv")).check(n=50)
    assert not check.passed and check.first_choices["z"].abs().max() > 5


def opposed(rng, t, n, kappa, share=0.5):
    ranks = simulate(reference.random_eta(t, t, kappa)[None], t, n, rng.integers(2**32))[0]
    return np.where(rng.random((n, 1)) < share, t + 1 - ranks, ranks)


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
@pytest.mark.parametrize(
    ("t", "n", "kappa", "share", "unranked", "kept"),
    [
        (3, 200, 3, 0.5, None, None),
        (4, 200, 4, 0.5, None, None),
        (6, 40, 8, 0.5, None, None),
        (6, 400, 3, 0.5, None, None),
        (8, 200, 10, 0.1, None, None),
        (8, 200, 10, 0.5, "last", 3),
        (8, 400, 15, 0.5, "unknown", 3),
        (8, 200, 10, 0.5, "gaps", 4),
        (30, 20, 30, 0.5, None, None),
        (20, 200, 30, 0.3, "unknown", 6),
    ],
)
def test_opposed_camps_never_pass(t, n, kappa, share, unranked, kept):
    rng = np.random.default_rng(0)
    ranks = reference.hide(rng, opposed(rng, t, n, kappa, share), unranked, kept)
    check = aj.fit(aj.Rankings.from_ranks(ranks, unranked=unranked), refine=False).check(n=50)
    assert "camps" in check.failures
    # Among three items, two camps are the same as two divisive items.
    assert t == 3 or "select_mixture" in check.verdict
    assert t < 6 or "Try next: select_mixture" in check.verdict


def test_the_camps_direction_and_sizes_are_those_of_the_truth():
    rng, eta = np.random.default_rng(0), reference.random_eta(5, 5, 6)
    ranks = opposed(rng, 5, 4000, 6)
    check = aj.fit(aj.Rankings.from_ranks(ranks, list("ABCDE"))).check(n=50)
    mean = np.exp(reference.log_probs(eta)) @ reference.standardized(reference.all_rankings(5))
    assert abs(check.camps["loading"][list("ABCDE")] @ reference.direction(mean)) > 0.98
    # The fit is nearly uniform, under which every direction has variance 1 / (t - 1), and a place has variance 2.
    largest = np.linalg.eigvalsh(np.cov(reference.standardized(ranks).T))[-1]
    assert check.misfit["camps"] == pytest.approx(4 * largest, rel=0.05)
    np.testing.assert_allclose(check.spread["observed"][list("ABCDE")], ranks.std(0))
    assert check.misfit["spread of places"] == pytest.approx(np.sqrt(((ranks.std(0) - 2**0.5) ** 2).mean()), rel=0.05)


def test_one_divisive_item_is_named_and_points_to_polarization():
    rng, every = np.random.default_rng(0), reference.all_rankings(6)
    chances = np.exp(reference.log_probs(reference.random_eta(0, 6, 2)) + 0.3 * (every[:, 2] - 3.5) ** 2)
    ranks = every[rng.choice(len(every), 1500, p=chances / chances.sum())]
    check = aj.fit(aj.Rankings.from_ranks(ranks, list("ABCDEF")), uncertainty="model").check(n=50)
    assert check.spread["z"].idxmax() == "C" and "Clearest: C spread" in check.verdict
    assert "Try next: fit(data, polarization=True)" in check.verdict and "uncertainty='robust'" in check.verdict


def test_a_divisive_item_within_clusters_points_to_a_polarised_mixture():
    rng, every = np.random.default_rng(0), reference.all_rankings(6)
    etas = 6 * reference.direction([1, 2, 3.5, 3.5, 5, 6]) * np.array([[1], [-1]])
    chances = sum(np.exp(reference.log_probs(eta) + 0.3 * (every[:, 2] - 3.5) ** 2) for eta in etas)
    data = aj.Rankings.from_ranks(every[rng.choice(len(every), 1500, p=chances / chances.sum())])
    assert "Try next: fit_mixture(data, 2, polarization=True)" in aj.fit_mixture(data, 2).check(n=50).verdict


def test_camps_show_in_pairs_only_with_judges():
    rng = np.random.default_rng(0)
    eta, judges = reference.random_eta(0, 5, 8), np.arange(40).repeat(15)
    ranks = reference.draw(rng, eta, 600)
    ranks = np.where(judges[:, None] % 2, 6 - ranks, ranks)
    pairs = rng.random((600, 5)).argsort(1)[:, :2]
    pairs = np.take_along_axis(pairs, np.take_along_axis(ranks, pairs, 1).argsort(1), 1)
    data = aj.Rankings.from_pairs(*pairs.T, judges=judges)
    check = aj.fit(data).check(n=50)
    assert "camps" in check.failures and check.n_judges == 40 and check.spread is None
    assert aj.fit_mixture(data, 2, restarts=4).check(n=50).passed
    assert "judges=" in aj.fit(aj.Rankings.from_pairs(*pairs.T)).check(n=50).verdict


def test_many_items_from_the_model_pass_on_a_shared_pool():
    ranks = simulate(reference.random_eta(0, 16, 20)[None], 16, 600, 0)[0].reshape(10, 60, 16)
    checks = [aj.fit(aj.Rankings.from_ranks(own)).check(n=50) for own in ranks]
    assert sum(check.passed for check in checks) >= 8
    assert 0.2 < np.mean([check.p_values["camps"] for check in checks]) < 0.8


def test_whole_survey_weights_are_not_counts():
    rng = np.random.default_rng(0)
    ranks, weights = reference.draw(rng, ETA, 100), rng.integers(1, 4, 100)
    small, large = (
        aj.fit(aj.Rankings.from_ranks(ranks, ITEMS, scale * weights, weight_kind="survey")).check(n=50)
        for scale in (0.1, 1000)
    )
    assert large.n_judges == large.n_checked == 100 and large.p_values == small.p_values


def test_a_check_of_release_1_keeps_its_verdict():
    check = aj.load(Path(__file__).parents[1] / "saved" / "format_1" / "check.anglejax")
    assert check.passed == (min(check.p_values.values()) > 0.025) and check.spread is None
    assert "first choices and pairwise preferences are like" in check.verdict and check.verdict in repr(check)
