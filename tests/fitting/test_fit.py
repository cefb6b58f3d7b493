import subprocess
import sys

import jax
import numpy as np
import pytest
import reference
import simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import anglejax as aj

METHODS = ["auto", "mle", "vi", "vi-published", "quadrature"]
DATA = simulated.population(eta=simulated.ETA / 2)
ONE_ITEM_MAY_LEAD = pytest.mark.filterwarnings("ignore:.*no upper bound:anglejax.AngleWarning")


def grid_posterior(data, prior=aj.Prior(b0=1 / 30)):  # noqa: B008
    """Three items' exact posterior on a polar grid: kappa, theta and weights."""
    kappa, angle = np.meshgrid(np.geomspace(1e-4, 600, 400), np.linspace(0, 2 * np.pi, 2880, endpoint=False))
    plane = np.array([reference.direction([1, 0, -1]), reference.direction([1, -2, 1])])
    kappa, theta = kappa.ravel(), np.column_stack([np.cos(angle.ravel()), np.sin(angle.ravel())]) @ plane
    eta, y = kappa[:, None] * theta, reference.standardized(reference.all_rankings(3))
    log_density = eta @ (data.weights @ reference.standardized(data.ranks))
    log_density += prior.a0 * np.log(kappa) - prior.b0 * kappa - data.n_judges * logsumexp(eta @ y.T, axis=1)
    if prior.beta0:
        log_density += prior.beta0 * eta @ reference.direction(prior.m0) - np.log(
            np.i0(prior.beta0 * np.minimum(kappa, 30))
        )
        log_density[kappa > 30] = -np.inf
    return kappa, theta, softmax(log_density)


def three_items(counts):
    return aj.Rankings.from_ranks(reference.all_rankings(3), list("ABC"), counts)


def test_apa_maximum_likelihood(data_dir):
    fit = aj.fit(aj.read(data_dir / "apa/apa_complete.csv"), "mle")
    assert fit.log_likelihood == pytest.approx(-27395.018, abs=1e-3)
    assert fit.kappa == pytest.approx(0.3257, abs=1e-4)
    np.testing.assert_allclose(fit.theta, [-0.626, 0.611, -0.323, 0.360, -0.022], atol=1e-3)


@pytest.mark.parametrize(
    ("counts", "prior"),
    [
        ([60, 30, 25, 8, 6, 3], aj.Prior(b0=1 / 30)),
        ([20, 19, 22, 21, 18, 20], aj.Prior(b0=1 / 30)),
        ([12, 6, 5, 2, 1, 1], aj.Prior(a0=40, b0=10)),
        ([12, 6, 5, 2, 1, 1], aj.Prior(a0=2, b0=1, m0=[3, 1, 2], beta0=10)),
        ([1, 0, 0, 0, 0, 0], aj.Prior(b0=1 / 30)),
        ([20, 0, 0, 0, 0, 0], aj.Prior(b0=1 / 30)),
        ([30, 20, 0, 0, 0, 0], aj.Prior(b0=1 / 30)),
    ],
    ids=["regular", "no signal", "strong prior", "directed prior", "one judge", "identical", "always first"],
)
@ONE_ITEM_MAY_LEAD
def test_default_matches_the_exact_posterior(counts, prior):
    fit = aj.fit(three_items(counts), prior=prior, uncertainty="model")
    kappa, theta, weights = grid_posterior(three_items(counts), prior)
    spread = np.sqrt(weights @ kappa**2 - (weights @ kappa) ** 2)
    assert fit.kappa == pytest.approx(weights @ kappa, abs=0.15 * spread)
    np.testing.assert_allclose(fit.eta, weights @ (kappa[:, None] * theta), atol=0.15 * spread)
    lower, upper = fit.kappa_interval()
    assert weights[(lower < kappa) & (kappa < upper)].sum() == pytest.approx(0.9, abs=0.04)
    table = fit.summary().loc[list("ABC")]
    inside = (table["lower"].to_numpy() < -theta) & (-theta < table["upper"].to_numpy())
    np.testing.assert_allclose(weights @ inside, 0.9, atol=0.04)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_predictive_probabilities_sum_to_one(method):
    assert logsumexp(aj.fit(DATA, method).log_prob(simulated.EVERY_RANKING)) == pytest.approx(0, abs=1e-12)


def test_predictive_matches_the_exact_posterior_average():
    data = three_items([12, 6, 5, 2, 1, 1])
    kappa, theta, weights = grid_posterior(data)
    exact = weights @ softmax(kappa[:, None] * theta @ reference.standardized(data.ranks).T, axis=1)
    np.testing.assert_allclose(np.exp(aj.fit(data).log_prob(data)), exact, rtol=0.03)


def test_closed_form_predictive_is_near_quadrature():
    fit = aj.fit(DATA, "vi-published")
    closed = fit.log_prob(simulated.EVERY_RANKING, closed_form=True)
    np.testing.assert_allclose(closed, fit.log_prob(simulated.EVERY_RANKING), atol=0.01)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.permutations(simulated.ITEMS), st.sampled_from(METHODS))
def test_relabelling_items_permutes_the_answer(items, method):
    first, second = aj.fit(DATA, method), aj.fit(DATA.reorder(items), method)
    np.testing.assert_allclose(second.theta, first.theta[[simulated.ITEMS.index(item) for item in items]])
    np.testing.assert_allclose(second.summary(), first.summary(), atol=1e-9)
    np.testing.assert_allclose(second.log_prob(DATA), first.log_prob(DATA))


@pytest.mark.parametrize("method", METHODS)
def test_counts_halves_and_updates_equal_one_fit_of_all_rows(method):
    whole = aj.fit(DATA, method)
    halves = aj.Rankings.from_ranks(np.tile(DATA.ranks, (2, 1)), DATA.items, np.full(2 * len(DATA), 0.5))
    updated = aj.fit(DATA[:100], method).update(DATA[100:].reorder(list("EDCBA")))
    for other in (aj.fit(simulated.as_counts(DATA), method), aj.fit(halves, method), updated):
        assert other.kappa == pytest.approx(whole.kappa, rel=1e-10)
        assert other.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-10)
        np.testing.assert_allclose(other.summary(), whole.summary(), atol=1e-9)


@ONE_ITEM_MAY_LEAD
def test_every_output_reads_best_first():
    fit = aj.fit(aj.Rankings.from_orderings([["A", "B", "C"]] * 20, items=["B", "C", "A"]))
    table = fit.summary()
    assert fit.consensus == list(table.index) == list(fit.rank_probabilities().index) == ["A", "B", "C"]
    assert table["score"].is_monotonic_decreasing
    assert table["expected_rank"].is_monotonic_increasing
    assert table["prob_best"].idxmax() == fit.prob_top(1).index[0] == "A"
    assert fit.prob_beats("A", "B") > 0.9 > 0.1 > fit.prob_beats("C", "B", of="consensus")
    assert fit.sample(200).mean_ranks().sort_values().index.tolist() == ["A", "B", "C"]
    assert "A > B > C" in repr(fit)


def test_chances_match_enumeration():
    fit, full = aj.fit(DATA), reference.all_rankings(5)
    chances = np.exp(fit.log_prob(simulated.EVERY_RANKING))
    assert fit.prob_beats("B", "D") == pytest.approx(chances @ (full[:, 1] < full[:, 3]), abs=0.015)
    np.testing.assert_allclose(fit.prob_top(2)[simulated.ITEMS], chances @ (full <= 2), atol=0.015)
    np.testing.assert_allclose(fit.summary()["expected_rank"][simulated.ITEMS], chances @ full)


def test_two_items_give_the_binomial_answer():
    data = aj.Rankings.from_orderings([["A", "B"], ["B", "A"]], weights=[300, 100])
    assert aj.fit(data, "mle").kappa == pytest.approx(np.log(3) / 2)
    assert np.exp(aj.fit(data).log_prob(data))[0] == pytest.approx(0.75, abs=0.005)


def test_draws_are_unit_directions_and_follow_the_seed():
    fit = aj.fit(DATA)
    draws = fit.draws(50, seed=1)
    assert draws["kappa"].shape == (50,)
    np.testing.assert_allclose(np.linalg.norm(draws["theta"], axis=1), 1)
    np.testing.assert_allclose(draws["theta"].sum(1), 0, atol=1e-12)
    np.testing.assert_array_equal(draws["kappa"], fit.draws(50, seed=1)["kappa"])
    assert not np.array_equal(draws["kappa"], fit.draws(50, seed=2)["kappa"])


def test_a_new_number_of_judges_does_not_recompile(compilations):
    aj.fit(DATA).summary()
    with compilations() as count:
        aj.fit(DATA[:123]).summary()
    assert count == [0]


def test_the_default_fit_and_its_printout_never_import_jax():
    code = "import sys, anglejax as aj; data = aj.datasets.load_example(); fit = aj.fit(data); repr(fit)\n"
    code += "fit.log_prob(data), fit.prob_top(2), repr(aj.fit_mixture(data, 2)); print('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_a_float32_fit_never_asks_the_device_for_float64(monkeypatch):
    asked, enable = [], jax.enable_x64
    monkeypatch.setattr(jax, "enable_x64", lambda value: asked.append(value) or enable(value))
    fit = aj.fit(DATA, "vi", dtype="float32")
    repr(fit), fit.log_prob(DATA), fit.log_likelihood, fit.sample(5)
    assert asked and not any(asked)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    repr(aj.fit(DATA, "vi"))
    assert not any(asked)


def test_an_item_that_is_always_first_is_named(data_dir):
    with pytest.warns(aj.AngleWarning, match="'Course 9' always came before.*rests on the prior.*kappa"):
        aj.fit(aj.read(data_dir / "preflib/00009-00000001.soc"))


@pytest.mark.filterwarnings("ignore:.*far from Gaussian:anglejax.AngleWarning")  # Twelve judges are few for so many.
def test_gaps_of_over_2000_items_are_not_taken_for_subsets():
    rng = np.random.default_rng(0)
    ranks = aj.Rankings.from_scores(rng.normal(size=2100) + 2 * rng.normal(size=(12, 2100))).ranks
    whole = aj.fit(aj.Rankings.from_ranks(ranks))
    gapped = aj.Rankings.from_ranks(np.where(rng.random(ranks.shape) < 0.002, np.nan, ranks), unranked="gaps")
    fit = aj.fit(gapped)
    assert fit.converged and fit.kappa == pytest.approx(whole.kappa, rel=0.01)
    assert np.isfinite(fit.log_prob(gapped[:2])).all()


def test_the_users_settings_are_left_alone():
    fit = aj.fit(DATA)
    assert not jax.config.jax_enable_x64
    assert fit.theta.dtype == np.float64


def test_names_stay_text_in_notebooks():
    named = aj.Rankings.from_ranks(DATA.ranks, ["<b>A</b>", *"BCDE"])
    assert "<b>A" not in aj.fit(named)._repr_html_()


def test_a_poor_sphere_fit_warns():
    with pytest.warns(aj.AngleWarning, match="sphere normaliser is a poor"):
        aj.fit(simulated.population(eta=5 * simulated.ETA), "vi")


def test_cancelling_preferences_warn():
    with pytest.warns(aj.AngleWarning, match="no consensus"):
        assert np.isfinite(aj.fit(simulated.EVERY_RANKING).summary().to_numpy()).all()


@pytest.mark.parametrize(
    ("counts", "normalizer"),
    [([1, 0, 0, 0, 0, 0], "sphere"), ([5, 0, 0, 0, 0, 0], "auto"), ([5, 4, 0, 0, 0, 0], "auto")],
)
def test_mle_says_when_no_maximum_exists(counts, normalizer):
    with pytest.raises(ValueError, match="No maximum likelihood estimate exists"):
        aj.fit(three_items(counts), "mle", normalizer)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.fit(DATA.ranks), "from_ranks"),
        (lambda: aj.fit(DATA, "fast"), "method='fast' is not known"),
        (lambda: aj.fit(DATA, normalizer="bethe"), "normalizer='bethe' is not known"),
        (lambda: aj.fit(DATA, "vi", "exact"), "rests on the sphere"),
        (lambda: aj.fit(DATA, n_draws=5), "no option 'n_draws'"),
        (lambda: aj.fit(DATA, seed=-1), "seed must be"),
        (lambda: aj.fit(DATA, dtype="int8"), "dtype"),
        (lambda: aj.fit(DATA, prior={"a0": 1}), "must be anglejax.Prior"),
        (lambda: aj.fit(DATA, "mle", prior=aj.Prior(a0=2)), "uses no prior"),
        (lambda: aj.fit(DATA, prior=aj.Prior(m0=[1, 2], beta0=1)), "2 values for 5 items"),
        (lambda: aj.fit(DATA, prior=aj.Prior(m0={"A": 1, "Z": 2}, beta0=1)), "'Z'"),
        (lambda: aj.fit(aj.Rankings.from_ranks(np.arange(1, 22)), normalizer="exact"), "limited to 20"),
        (lambda: aj.Prior(a0=0), "a0 must be"),
        (lambda: aj.Prior(b0=np.inf), "b0 must be"),
        (lambda: aj.Prior(beta0=1), "m0, which is missing"),
        (lambda: aj.Prior(m0=[1, 2]), "needs a weight"),
        (lambda: aj.Prior(m0=[1, 1], beta0=1), "not all equal"),
        (lambda: aj.fit(DATA).summary(90), "level must lie"),
        (lambda: aj.fit(DATA).prob_beats("A", "Z"), "no item 'Z'"),
        (lambda: aj.fit(DATA).log_prob(aj.Rankings.from_ranks([1, 2], ["A", "Z"])), "'Z'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(aj.InputError, match=message):
        call()


def test_the_printout_says_when_weights_look_like_unscaled_sampling_weights():
    data = aj.datasets.load_example()
    weights = np.random.default_rng(0).lognormal(7, 1, len(data))
    assert 'need weight_kind="survey"' in repr(aj.fit(aj.Rankings.from_ranks(data.ranks, weights=weights)))
    assert "Units" not in repr(aj.fit(aj.Rankings.from_ranks(data.ranks, weights=weights.round())))
