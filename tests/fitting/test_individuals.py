"""Individual scores, against quadrature, importance sampling and the simulated truth."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import panels
import pytest
import reference
import simulated
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import anglejax as aj
from anglejax._fitting import _plan
from anglejax._fitting._individuals import _fit
from anglejax.inference._individuals._population import factor_form

ETAS = panels.population(120, 6)
DATA = panels.best_worst(ETAS, 8)
FEW = DATA[: 8 * 30]


@pytest.fixture(scope="module")
def fitted():
    return aj.fit_individuals(DATA)


@pytest.fixture(scope="module")
def few():
    return aj.fit_individuals(FEW)


def population_draws(fit, count=40_000):
    """Etas from the fitted population, built from its public figures."""
    table = fit.summary().loc[list(fit.items)]
    covariance = fit.correlations().to_numpy() * np.outer(table["sd"], table["sd"])
    return np.random.default_rng(0).multivariate_normal(-table["score"], covariance, count, check_valid="ignore")


def test_two_items_have_the_exact_posterior():
    """The model is then a binomial with a logit-normal population, whose posterior is a small integral."""
    rng, n_judges, n_rows = np.random.default_rng(0), 80, 6
    wins = rng.binomial(n_rows, expit(0.7 + 1.5 * rng.normal(size=n_judges)))
    has_won = (np.arange(n_rows) < wins[:, None]).ravel()
    data = aj.Rankings.from_pairs(
        np.where(has_won, "a", "b"), np.where(has_won, "b", "a"), judges=np.arange(n_judges).repeat(n_rows)
    )
    fit = aj.fit_individuals(data)

    # The log-odds are sqrt(2) times the model's one coordinate, whose variance is tau^2 nu / chi^2.
    means, spreads, (nodes, masses) = (
        np.linspace(-1, 2.5, 71),
        np.linspace(0.4, 3.5, 63),
        np.polynomial.hermite_e.hermegauss(60),
    )
    degrees, chances = 6, (np.arange(4000) + 0.5) / 4000
    factors = (2 * degrees / stats.chi2.ppf(chances, degrees)) ** 0.5
    prior = np.outer(
        stats.norm.pdf(means[:, None], 0, 2**0.5 * stats.halfcauchy.ppf(chances)).mean(1),
        stats.expon.pdf(spreads[:, None], scale=2 * factors).mean(1),
    )
    odds = means[:, None, None] + spreads[:, None] * nodes
    joint = stats.binom.pmf(np.arange(n_rows + 1)[:, None, None, None], n_rows, expit(odds)) * masses
    posterior = softmax(np.log(prior) + np.log(joint.sum(-1))[wins].sum(0))
    first, second = (((joint * odds**power).sum(-1) / joint.sum(-1) * posterior).sum((1, 2))[wins] for power in (1, 2))

    to_odds, (lower, upper) = 2 / fit.diagnostics["log_odds_unit"], fit.intervals(2 * stats.norm.cdf(1) - 1)
    np.testing.assert_allclose(to_odds * fit.scores()["a"], first, atol=0.04)
    np.testing.assert_allclose(to_odds * (upper - lower)["a"] / 2, (second - first**2) ** 0.5, rtol=0.03)
    np.testing.assert_allclose(to_odds * fit.summary()["sd"], posterior.sum(0) @ spreads, rtol=0.02)
    mean, deviation = posterior.sum(1) @ means, np.cov(means, aweights=posterior.sum(1), ddof=0) ** 0.5
    found = to_odds * fit.summary(2 * stats.norm.cdf(1) - 1).loc["a", ["score", "upper"]]
    np.testing.assert_allclose(found, [mean, mean + deviation], atol=0.02)


def test_the_judges_posteriors_and_the_likelihood_match_importance_sampling(fitted):
    etas = population_draws(fitted, 20_000)
    by_judge = panels.log_likelihoods(FEW[:80], etas).reshape(10, 8, -1).sum(1)
    weights = softmax(by_judge, axis=1)
    means, (lower, upper) = weights @ etas, fitted.intervals(2 * stats.norm.cdf(1) - 1)
    deviations = (weights @ etas**2 - means**2) ** 0.5
    assert np.abs((fitted.scores()[:10] + means) / deviations).to_numpy().max() < 0.3
    np.testing.assert_allclose(((upper - lower)[:10] / 2 / deviations).to_numpy().mean(), 1, atol=0.04)


def test_the_truth_is_recovered(fitted):
    lower, upper = fitted.intervals()
    assert 0.86 < ((lower < -ETAS) & (upper > -ETAS)).to_numpy().mean() < 0.94
    np.testing.assert_allclose(fitted.summary()["sd"].mean(), ETAS.std(0).mean(), rtol=0.12)
    np.testing.assert_allclose(fitted.correlations(), np.corrcoef(ETAS.T), atol=0.25)
    assert fitted.converged and fitted.scores().index.tolist() == list(range(100, 220))
    assert fitted.diagnostics["plan"]["subsets"] == "offered" and "only the items offered" in repr(fitted)


def test_a_converged_fit_is_near_a_far_tighter_one(few, monkeypatch):
    monkeypatch.setattr(_fit, "estimate", partial(_fit.estimate, tolerance=0.001))
    tight = aj.fit_individuals(FEW)
    assert tight.diagnostics["steps"] > few.diagnostics["steps"]
    lower, upper = tight.intervals()
    assert (np.abs(few.scores() - tight.scores()) / (upper - lower)).to_numpy().max() < 0.01
    np.testing.assert_allclose(few.summary()["sd"], tight.summary()["sd"], rtol=0.01)


def test_running_out_of_steps_is_reported():
    with pytest.warns(aj.AngleWarning, match="did not converge in 5 steps"):
        fit = aj.fit_individuals(FEW, max_steps=5)
    assert not fit.converged and "NOT CONVERGED" in repr(fit) and np.isfinite(fit.intervals()[0].to_numpy()).all()


@pytest.mark.filterwarnings("ignore:The data barely")
@pytest.mark.parametrize(("t", "unranked"), [(4, "gaps"), (6, "last")])
def test_every_kind_of_row_has_the_likelihood_of_importance_sampling(t, unranked):
    rng = np.random.default_rng(1)
    ranks = np.vstack([reference.draw(rng, eta, 2) for eta in panels.population(15, t, spread=1.2)])
    ranks = reference.hide(rng, ranks, unranked, None, tie_chance=0.2)
    ranks[::2] = reference.hide(rng, reference.draw(rng, np.linspace(-2, 2, t), 15), unranked, 2)
    data = aj.Rankings.from_ranks(ranks, unranked=unranked, judges=np.arange(30) // 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fit, "report_data", lambda *_: None)  # Some rows are blank throughout.
        fit = aj.fit_individuals(data)
    draws = fit.draws(4000, judges=[0])
    by_row = panels.log_likelihoods(data[:2], -draws["scores"][:, 0])
    np.testing.assert_allclose(fit.log_prob(data[:2]), logsumexp(by_row, 1) - np.log(4000), atol=0.06)
    by_judge = panels.log_likelihoods(data, population_draws(fit, 2000)).reshape(15, 2, -1).sum(1)
    np.testing.assert_allclose(fit.log_likelihood, (logsumexp(by_judge, 1) - np.log(2000)).sum(), atol=1)


def test_predictions_average_over_the_judge_or_the_population(fitted):
    orders = reference.all_rankings(4)
    ranks = np.hstack([orders, np.full((24, 2), np.nan)])
    for judge, etas in ((101, -fitted.draws(20_000, judges=[101])["scores"][:, 0]), ("new", population_draws(fitted))):
        rows = aj.Rankings.from_ranks(ranks, DATA.items, unranked="unknown", judges=[judge] * 24)
        found, expected = np.exp(fitted.log_prob(rows)), np.exp(panels.log_likelihoods(rows, etas)).mean(1)
        np.testing.assert_allclose(found, expected, rtol=0.05, atol=2e-4)
        np.testing.assert_allclose(found.sum(), 1, atol=0.005)
    np.testing.assert_allclose(fitted.log_prob(rows._replace(judges=None)), np.log(found))
    np.testing.assert_allclose(fitted.log_prob(rows.reorder(DATA.items[::-1])[3]), np.log(found[3]))


def test_one_judge_s_fit_agrees_with_the_whole(fitted):
    one, rows = fitted["103"], DATA[24:32]
    assert isinstance(one, aj.Fit) and one.data == rows
    assert one.consensus == fitted.scores().loc[103].sort_values(ascending=False).index.tolist()
    np.testing.assert_allclose(one.log_prob(rows), fitted.log_prob(rows), atol=1e-6)
    np.testing.assert_allclose(one.log_likelihood, panels.log_likelihoods(rows, one.eta[None]).sum(), rtol=1e-5)
    pair = aj.Rankings.from_pairs(["item 2"], ["item 4"], items=DATA.items, judges=[103])
    np.testing.assert_allclose(
        one.win_probabilities().loc["item 2", "item 4"], np.exp(fitted.log_prob(pair)), atol=0.01
    )
    assert "Consensus" in repr(one) and one.check(n=50).n_checked == 1
    with pytest.raises(aj.InputError, match="There is no judge 7"):
        fitted[7]
    with pytest.raises(aj.InputError, match="part of a population"):
        one.update(rows)


def test_draws_repeat_the_tables(few):
    draws, (lower, upper) = few.draws(4000), few.intervals()
    np.testing.assert_allclose(
        np.quantile(draws["scores"], 0.05, axis=0), lower, atol=0.06 * (upper - lower).max().max()
    )
    table = few.summary().loc[list(few.items)]
    np.testing.assert_allclose(np.quantile(draws["mean"], [0.05, 0.95], axis=0).T, table[["lower", "upper"]], atol=0.08)
    np.testing.assert_array_equal(few.draws(4000, judges=[105])["mean"], draws["mean"])
    with pytest.raises(aj.InputError, match="GB"):
        few.draws(10**7)


def test_arviz_gets_each_judge_s_log_likelihood(few):
    pytest.importorskip("arviz")
    exported = few.to_arviz(n_draws=5)
    etas = -np.asarray(exported.posterior["scores"].sel(respondent=101))[2]
    found = np.asarray(exported.log_likelihood["ranks"].sel(judge=101))[2]
    np.testing.assert_allclose(found, panels.log_likelihoods(FEW[8:16], etas).sum(0), rtol=1e-4)


def test_the_check_passes_the_model_s_own_data(fitted):
    assert fitted.check(n=50).passed and not aj.fit(DATA).check(n=50).passed


def test_judges_who_never_err_are_reported():
    camps = aj.Rankings.from_ranks([[1, 2, 3, 4], [2, 1, 4, 3], [3, 4, 2, 1], [4, 1, 2, 3]], weights=[200] * 4)
    with pytest.warns(aj.AngleWarning, match="almost no errors"):
        assert aj.fit_individuals(camps).converged


def test_a_count_repeats_a_row_and_the_order_of_judges_does_not_matter(few):
    doubled = aj.fit_individuals(aj.Rankings.concat([FEW, FEW])[::-1])
    counted = aj.fit_individuals(FEW._replace(weights=np.full(len(FEW), 2.0)))
    pd.testing.assert_frame_equal(doubled.scores().sort_index(), counted.scores(), atol=1e-6)
    assert counted.scores().std().mean() > few.scores().std().mean()


def test_survey_weights_weigh_the_population_and_not_a_judge_s_rows(few):
    equal = aj.fit_individuals(FEW._replace(weights=np.full(len(FEW), 50.0), weight_kind="survey"))
    pd.testing.assert_frame_equal(equal.scores(), few.scores(), atol=1e-6)
    weights = np.where(ETAS[:30, 0] < np.median(ETAS[:30, 0]), 4.0, 1.0)
    weighted = aj.fit_individuals(FEW._replace(weights=weights.repeat(8), weight_kind="survey"))
    mean = np.average(weighted.scores()["item 0"], weights=weights)
    assert abs(weighted.summary().loc["item 0", "score"] - mean) < 0.2 < mean - weighted.scores()["item 0"].mean()


@pytest.mark.filterwarnings("ignore:The data barely", "ignore:The judges' rows are explained")
def test_without_labels_each_row_is_a_judge():
    data = simulated.clusters(60)[0]
    fit, counted = aj.fit_individuals(data), aj.fit_individuals(simulated.as_counts(data))
    assert "each row is one" in repr(fit) and fit.scores().index.equals(data.index)
    pd.testing.assert_frame_equal(fit.summary(), counted.summary())
    with pytest.warns(aj.AngleWarning, match="name no judges"):
        aj.fit_individuals(FEW[:40]._replace(judges=None))


def test_a_judge_without_a_usable_row_gets_the_population_s_scores():
    weights = np.where(FEW.judges == 104, 0.0, 1.0)
    with pytest.warns(aj.AngleWarning, match=r"1 of the judges have no row .*\(104\)"):
        fit = aj.fit_individuals(FEW._replace(weights=weights))
    table, (lower, upper) = fit.summary().loc[list(fit.items)], fit.intervals()
    np.testing.assert_allclose(fit.scores().loc[104], table["score"])
    np.testing.assert_allclose((upper - lower).loc[104], 2 * 1.645 * table["sd"], rtol=0.06)
    assert fit.diagnostics["without_rows"] == [104] and "104" in repr(fit)


def test_covariates_shift_the_mean():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.uniform(20, 70, 100), "town": rng.choice(["east", "west"], 100)}, range(100, 200))
    slopes = np.array([0.1, -0.1, 0, 0, 0])
    etas = panels.population(100, 5, spread=1) - np.outer(people["age"] - 45, slopes)
    data = panels.best_worst(etas, 6)
    fit = aj.fit_individuals(data, people[::-1])
    table = fit.coefficients()
    assert (np.abs(table["estimate"] - np.append(slopes, np.zeros(5))) < 3 * table["std_error"]).all()
    assert table.loc[("age", "item 0"), "lower"] > 0.05
    np.testing.assert_allclose(fit.summary()["sd"].loc[list(data.items)], etas.std(0), rtol=0.3)
    np.testing.assert_allclose(fit.draws(4000, judges=[])["coefficients"].std(0).ravel(), table["std_error"], rtol=0.06)

    by_row, with_ids = people.loc[data.judges].reset_index(drop=True), people.rename_axis("id").reset_index()
    for form in (by_row, with_ids, people.to_dict("list"), people.reindex(range(90, 210))):
        pd.testing.assert_frame_equal(
            aj._results.covariates_by_judge(form, data), people.rename_axis("judge"), check_index_type=False
        )
    wins = aj.Rankings.from_pairs(["item 0"] * 2, ["item 1"] * 2, items=data.items, judges=["young", "old"])
    young, old = fit.log_prob(wins, {"age": [20, 70], "town": ["east"] * 2})
    assert young < fit.log_prob(wins)[0] < old
    with pytest.raises(aj.InputError, match="'age' differs between the rows of judge 100"):
        aj.fit_individuals(data, by_row.assign(age=np.arange(len(data))))
    with pytest.raises(aj.InputError, match="has 99 rows, for 100 judges"):
        aj.fit_individuals(data, people[1:])


def test_the_factor_form_is_the_likeliest_of_its_kind():
    rng, basis = np.random.default_rng(0), aj.inference.helmert(12)
    loadings, variances = rng.normal(size=(12, 2)), rng.uniform(0.5, 2, 12)
    exact = basis.T @ (loadings @ loadings.T + np.diag(variances)) @ basis
    np.testing.assert_allclose(factor_form(exact, 2), exact, atol=0.02)
    scatter = np.cov(rng.multivariate_normal(np.zeros(11), exact, 60).T)
    deviance = lambda own: np.linalg.slogdet(own)[1] + np.trace(np.linalg.solve(own, scatter))  # noqa: E731
    assert deviance(scatter) < deviance(factor_form(scatter, 2)) < deviance(exact) < deviance(factor_form(scatter, 0))


def test_many_items_and_few_judges_get_factors():
    etas = panels.population(40, 22, spread=4)
    fit = aj.fit_individuals(panels.best_worst(etas, 20))
    lower, upper = fit.intervals()
    assert fit.n_factors == 4 and "4 factors" in repr(fit) and fit.n_parameters < 21 + 21 * 22 / 2
    assert 0.85 < ((lower < -etas) & (upper > -etas)).to_numpy().mean() < 0.95
    assert [_plan.factors_for(*own) for own in ((20, 40), (22, 109), (22, 110))] == [20, 10, 22]


def test_both_back_ends_agree():
    ranks = np.vstack([reference.draw(np.random.default_rng(number), eta, 2) for number, eta in enumerate(ETAS[:12])])
    data = aj.Rankings.concat([FEW[:96], aj.Rankings.from_ranks(ranks, FEW.items, judges=100 + np.arange(24) // 2)])
    fit, on_device = aj.fit_individuals(data), aj.fit_individuals(data, devices=jax.devices())
    assert on_device.diagnostics["plan"]["backend"] == "jax"
    pd.testing.assert_frame_equal(on_device.scores(), fit.scores(), atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": FEW[:8]}, "more than one judge"),
        ({"data": FEW.ranks}, "must be Rankings"),
        ({"data": FEW, "n_factors": -1}, "n_factors"),
        ({"data": FEW, "judge_covariates": {"x": np.ones(30)}}, "constant"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(aj.InputError, match=message):
        aj.fit_individuals(**arguments)


def test_a_saved_fit_is_the_same_fit(few, tmp_path):
    few.save(tmp_path / "fit")
    loaded = aj.load(tmp_path / "fit")
    assert repr(loaded) == repr(few) and loaded.bic == few.bic
    pd.testing.assert_frame_equal(loaded.intervals()[1], few.intervals()[1], check_exact=True)
    np.testing.assert_array_equal(loaded.log_prob(FEW[:5]), few.log_prob(FEW[:5]))


def test_the_map_shows_the_principal_components(few):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    points = np.asarray(few.plot("map").collections[0].get_offsets())
    left, lengths, _ = np.linalg.svd(few.scores() - few.scores().mean(), full_matrices=False)
    np.testing.assert_allclose(np.abs(points), np.abs(left * lengths)[:, :2], atol=1e-8)
    assert [own.get_text() for own in few.plot().get_yticklabels()] == few.summary().index.tolist()
    assert len(few.plot("map", labels=["a", "b"] * 15).collections) == 2
    pyplot.close("all")


def test_held_out_maxdiff_tasks_are_predicted_as_well_as_by_hierarchical_bayes(data_dir):
    data = aj.read(data_dir / "maxdiff" / "tasks.csv")
    is_held = np.add(*np.divmod(np.arange(len(data)), 13)) % 13 < 3
    assert aj.fit_individuals(data[~is_held], progress=False).log_prob(data[is_held]).mean() > -1.56
