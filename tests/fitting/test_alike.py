"""Every result has the same members, and every part of one answers the questions of a `Fit`."""

import pickle
from functools import cache

import assembled
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
import simulated
import surface
from assembled import PEOPLE
from scipy.special import logsumexp

import anglejax as aj

DATA = assembled.explained_mixture().data
RESULTS = {
    "fit": lambda: aj.fit(DATA),
    "polarized fit": lambda: aj.fit(DATA, polarization=True),
    "groups": lambda: aj.fit_groups(DATA, PEOPLE["region"]),
    "classifier": lambda: aj.fit_classifier(DATA, PEOPLE["age"]),
    "mixture": lambda: aj.fit_mixture(DATA, 2),
    "polarized mixture": assembled.polarized_mixture,
    "explained mixture": assembled.explained_mixture,
    "selection": lambda: aj.select_mixture(DATA, [1, 2]),
    "regression": lambda: aj.fit_regression(DATA, PEOPLE),
    "polarized regression": assembled.polarized_regression,
}
PARTS = {
    "mixture": lambda whole: whole.clusters[1],
    "polarized mixture": lambda whole: whole.clusters[1],
    "explained mixture": lambda whole: whole.clusters[0],
    "groups": lambda whole: whole["west"],
    "batch": lambda whole: whole[1],
    "regression": lambda whole: whole.at({"age": 60, "region": "west"}),
    "polarized regression": lambda whole: whole.at({"age": 60, "region": "west"}),
}


@cache
def made(name):
    return aj.fit_many([DATA[:300], DATA[300:]]) if name == "batch" else RESULTS[name]()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def reloaded(result, folder):
    result.save(folder / "result")
    return aj.load(folder / "result")


def log_prob(result, rankings):
    """Each row's log-probability, given all that the result knows of its judge."""
    if isinstance(result, aj.Groups):
        return result.log_prob(rankings, PEOPLE["age" if isinstance(result, aj.Classifier) else "region"])
    has_covariates = isinstance(result, aj.Regression) or getattr(result, "_membership", None) is not None
    return result.log_prob(rankings, **({"judge_covariates": PEOPLE} if has_covariates else {}))


def fitted_rows(result):
    return DATA if isinstance(result, aj.Groups | aj.Selection) else result.data


def are_near_estimates(result):
    """Each part's mean draw has the direction of its scores."""
    draws = result.draws(500, seed=1)
    if isinstance(result, aj.Regression):
        table = result.summary()
        return (np.abs(draws["coefficients"].mean(0) - table["estimate"]) < 0.25 * table["std_error"]).all()
    scores = result.scores()["score"]
    by_part = scores.to_frame().T if scores.index.nlevels == 1 else scores.unstack()
    return np.allclose(-draws["theta"].mean(0), by_part[simulated.ITEMS].squeeze(), atol=0.03)


def exports_the_likelihood(result):
    """Over the posterior, the deviance exceeds its least value by about the number of parameters."""
    values = result.to_arviz(n_draws=50).log_likelihood["ranks"]
    n_parameters = (result.bic + 2 * result.log_likelihood) / np.log(len(DATA))
    excess = 2 * (result.log_likelihood - float(values.sum("judge").mean()))
    # Robust intervals widen the draws where the model is wrong, as one population is for these two clusters.
    return values.shape == (4, 50, len(DATA)) and 0.5 < excess / n_parameters < 2


# Parameters: 4 for each set of scores or polarisation, and 1 for each term of a weight.
N_PARAMETERS = dict(zip(RESULTS, [4, 8, 8, 12, 9, 17, 11, 9, 12, 16], strict=True))
# The data hold two clusters, apart from those of the polarised regression, which are drawn from it.
IS_TRUE = {"mixture", "polarized mixture", "explained mixture", "selection", "polarized regression"}
MEMBERS = {
    "converged": lambda own, name: own.converged is True,
    "diagnostics": lambda own, name: isinstance(own.diagnostics, dict) and own.diagnostics,
    # Averaging over the posterior changes the sum by less than half a nat for each parameter.
    "log_likelihood": lambda own, name: (
        abs(own.log_likelihood - log_prob(own, fitted_rows(own)).sum()) < N_PARAMETERS[name] / 2
    ),
    "bic": lambda own, name: np.isclose(own.bic, -2 * own.log_likelihood + N_PARAMETERS[name] * np.log(len(DATA))),
    "log_prob": lambda own, name: (log_prob(own, DATA) < 0).all() and log_prob(own, DATA).shape == (len(DATA),),
    "scores": lambda own, name: own.scores(0.99).eval("lower < score < upper").all(),
    "summary": lambda own, name: (
        len(own.summary()) > 1 and np.isfinite(own.summary().select_dtypes("number")).all(axis=None)
    ),
    "draws": lambda own, name: are_near_estimates(own),
    "check": lambda own, name: own.check(n=50).passed == (name in IS_TRUE),
    "plot": lambda own, name: own.plot().has_data(),
    "to_arviz": lambda own, name: exports_the_likelihood(own),
}


@pytest.mark.parametrize("member", [*MEMBERS, "save"])
@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_every_member(name, member, tmp_path):
    result = made(name)
    if member != "save":
        assert MEMBERS[member](result, name)
        return
    loaded = reloaded(result, tmp_path)
    assert (loaded.converged, loaded.diagnostics, loaded.bic) == (result.converged, result.diagnostics, result.bic)
    np.testing.assert_allclose(loaded.scores(0.8), result.scores(0.8), atol=1e-12)
    for key, values in result.draws(3).items():
        np.testing.assert_allclose(loaded.draws(3)[key], values, atol=1e-12)


TOP_2 = simulated.population(4, unranked="last", kept=2)
# The arguments of each method of a fit that needs some, or that is quicker with them.
ARGUMENTS = {
    "draws": (3,),
    "log_prob": (TOP_2,),
    "prob_beats": ("A", "B"),
    "prob_top": (2,),
    "sample": (3,),
    "update": (DATA[:5],),
    "complete": (TOP_2,),
    "expected_ranks": (TOP_2,),
    "prob_in_top": (3, TOP_2),
}
OPTIONS = {name: {"n": 100} for name in ("agreement_test", "prob_beats", "prob_top", "rank_probabilities")}
OPTIONS |= {"check": {"n": 50}, "to_arviz": {"n_draws": 4}, "expected_ranks": {"n": 4}, "prob_in_top": {"n": 4}}


def refusal(name, question):
    """Why a part cannot answer, where the question makes no sense of it or a polarised `Fit` refuses it too."""
    if question == "update" and name.endswith(("mixture", "regression")):
        return "is part of a"
    if question == "agreement_test" and name.endswith("mixture"):
        return "chosen for agreeing"
    if name.startswith("polarized"):
        return "one score for each item" if question in ("complete", "expected_ranks", "prob_in_top") else None
    return "needs a fit with polarisation" if question == "polarization_test" else None


def answer(part, question):
    found = getattr(part, question)
    found = found(*ARGUMENTS.get(question, ()), **OPTIONS.get(question, {})) if callable(found) else found
    if question == "to_arviz":
        return found.log_likelihood["ranks"].values.round(9).tolist()
    if question == "plot":
        return np.round(found.lines[0].get_xdata(), 9).tolist()
    return found.ranks.tolist() if isinstance(found, aj.Rankings) else repr(found)


@pytest.mark.parametrize("name", PARTS)
def test_a_part_answers_every_question_of_a_fit_before_and_after_saving(name, tmp_path):
    part = PARTS[name](made(name))
    copies = [PARTS[name](reloaded(made(name), tmp_path)), reloaded(part, tmp_path)]
    assert type(part) is aj.Fit
    for question in surface.members(aj.Fit).keys() - {"save"}:
        if reason := refusal(name, question):
            for own in (part, *copies):
                with pytest.raises(aj.InputError, match=reason):
                    answer(own, question)
        else:
            assert [answer(own, question) for own in copies] == [answer(part, question)] * 2, question
    assert pickle.loads(pickle.dumps(PARTS[name](reloaded(made(name), tmp_path)))).data == part.data
    assert part.plot("places").has_data()


def test_a_cluster_s_rankings_are_a_sample_of_it():
    """The clusters overlap, so the judges for whom one is likeliest agree with it far too well."""
    rng, eta = np.random.default_rng(0), simulated.ETA
    ranks = np.vstack([reference.draw(rng, eta, 12_000), reference.draw(rng, -eta / 2, 8000)])
    for data in (rows := simulated.observed(rng, ranks), simulated.as_counts(rows)):
        mixture = aj.fit_mixture(data, 2)
        assert sum(cluster.data.n_judges for cluster in mixture.clusters) == 20_000
        for number, cluster in enumerate(mixture.clusters):
            assert abs(cluster.data.n_judges - cluster.n_judges) < 4 * np.sqrt(20_000) / 2
            alone, likeliest = aj.fit(cluster.data), aj.fit(data[mixture.predict() == number])
            error = alone.draws(500)["kappa"].std()
            assert abs(alone.kappa - cluster.kappa) < 4 * error < likeliest.kappa - cluster.kappa


def test_a_judge_s_rows_are_dealt_to_one_cluster():
    rows = aj.Rankings.from_ranks(np.repeat(DATA.ranks, 2, axis=0), DATA.items, judges=np.arange(1200) // 2)
    first, second = (set(cluster.data.judges) for cluster in aj.fit_mixture(rows, 2).clusters)
    assert not first & second and len(first | second) == 600


def test_a_regression_on_a_category_gives_each_group_s_own_fit():
    regression = aj.fit_regression(DATA, PEOPLE[["region"]], uncertainty="model")
    groups = aj.fit_groups(DATA, PEOPLE["region"], method="mle", uncertainty="model")
    assert (regression.log_likelihood, regression.bic) == pytest.approx((groups.log_likelihood, groups.bic))
    for label, alone in groups.fits.items():
        part = regression.at({"region": label})
        assert part.data == alone.data
        np.testing.assert_allclose(part.eta, alone.eta, atol=1e-5)
        np.testing.assert_allclose(part.kappa_interval(), alone.kappa_interval(), atol=1e-4)
        # Each bound is a quantile of 4,096 draws, and so good to a thirtieth of a standard deviation.
        allowed = 4 * np.sqrt(2) / 30 * alone.draws(500)["theta"].std(0).max()
        np.testing.assert_allclose(
            part.summary()[["lower", "upper"]], alone.summary()[["lower", "upper"]], atol=allowed
        )


def test_the_fit_at_covariates_has_the_enumerated_answers():
    regression, every = made("regression"), reference.all_rankings(5)
    table, judge = regression.summary()["estimate"].to_numpy().reshape(3, 5), {"age": 33, "region": "west"}
    part, chances = regression.at(judge), np.exp(reference.log_probs(-np.array([1, 33, 1]) @ table))
    np.testing.assert_allclose(np.exp(part.log_prob(simulated.EVERY_RANKING)), chances)
    np.testing.assert_allclose(part.summary()["expected_rank"][simulated.ITEMS], chances @ every)
    assert part.win_probabilities().loc["B", "D"] == pytest.approx(chances @ (every[:, 1] < every[:, 3]))
    np.testing.assert_allclose(regression.at().eta, -regression.predict(PEOPLE, kind="score").mean())
    with pytest.raises(aj.InputError, match="no judge has exactly"):
        part.check()
    with pytest.raises(aj.InputError, match="one judge, not 2"):
        regression.at(PEOPLE[:2])


def test_the_fit_at_new_items_has_their_scores():
    prices = pd.DataFrame({"price": [1.0, 2.0, 4.0, 3.0, 5.0]}, simulated.ITEMS)
    regression = aj.fit_regression(simulated.population(), item_covariates=prices)
    offered = pd.DataFrame({"price": [0.0, 2.0, 7.0]}, ["new", "B", "dear"])
    part, slope = regression.at(item_covariates=offered), regression.summary().loc["price"]
    np.testing.assert_allclose(-part.eta, regression.predict(item_covariates=offered, kind="score").iloc[0])
    # With one coefficient, kappa is proportional to it.
    np.testing.assert_allclose(
        np.divide(part.kappa_interval(), part.kappa), slope[["upper", "lower"]].astype(float) / slope["estimate"]
    )
    assert (regression.n_parameters, regression.at().data) == (1, regression.data)
    with pytest.raises(aj.InputError, match="no judge ranked these items"):
        part.check()


def test_a_penalised_regression_gives_estimates_without_intervals():
    regression = aj.fit_regression(DATA, PEOPLE, penalty="lasso", strength=0.05)
    slopes = regression.coefficients().query("kind == 'judge'")["estimate"]
    assert regression.n_parameters == 4 + np.count_nonzero(slopes) < 12
    part = regression.at(PEOPLE[:1])
    assert part.summary().isna().all().tolist() == [False, True, True, False, True]
    assert "nan" not in repr(part).split("\n\n")[0] and np.isnan(part.kappa_interval()).all()
    assert "intervals" not in regression.check(n=50).verdict and part.check(n=50).n_judges == 100
    for question in (part.rank_intervals, part.differences, part.to_arviz, lambda: regression.draws(1)):
        with pytest.raises(aj.InputError, match="no valid intervals"):
            question()


def test_groups_with_survey_weights_have_a_likelihood_on_the_scale_of_one_fit():
    weights = np.where(PEOPLE["region"] == "east", 9.0, 1.0)
    data = aj.Rankings.from_ranks(DATA.ranks, DATA.items, weights, weight_kind="survey")
    groups = aj.fit_groups(data, PEOPLE["region"], method="mle")
    expected = weights * weights.sum() / (weights @ weights) @ groups.log_prob(data, PEOPLE["region"])
    assert groups.log_likelihood == pytest.approx(expected)
    assert groups.log_likelihood > aj.fit(data, "mle").log_likelihood


def test_a_judge_in_two_groups_is_one_point_with_both_likelihoods():
    data = aj.Rankings.from_ranks(DATA.ranks[:100], DATA.items, judges=np.arange(100) // 2)
    exported = aj.fit_groups(data, ["before", "after"] * 50).to_arviz(n_draws=4)
    etas = (exported.posterior["kappa"] * exported.posterior["theta"]).sel(group=["before", "after"]).values[-1, -1]
    energies = np.einsum("jgt,gt->jg", reference.standardized(data.ranks).reshape(50, 2, 5), etas)
    log_z = logsumexp(etas @ reference.standardized(reference.all_rankings(5)).T, axis=1)
    np.testing.assert_allclose(exported.log_likelihood["ranks"][-1, -1], (energies - log_z).sum(1))


@pytest.mark.parametrize("unranked", [None, "last", "unknown"])
def test_checks_pass_where_known_labels_explain_the_camps(unranked):
    data, labels = simulated.clusters(600, unranked=unranked)
    assert not aj.fit(data).check(n=50).passed
    assert aj.fit_groups(data, labels).check(n=50).passed
    assert aj.fit_regression(data, {"camp": pd.Categorical(labels)}).check(n=50).passed


def test_the_check_of_pairs_allows_for_the_advantage_of_being_first():
    """A is always at home, and wins for that reason more often than its score says."""
    rng = np.random.default_rng(0)
    home, away = np.array([rng.permutation(4)[:2] for _ in range(3000)]).T
    home, away = np.where(away == 0, [away, home], [home, away])
    wins = rng.random(3000) < 1 / (1 + np.exp(0.3 * (home - away) - 1))
    pairs = aj.Rankings.from_pairs(np.where(wins, home, away), np.where(wins, away, home), first=home)
    regression = aj.fit_regression(pairs, first_effect=True)
    check = regression.check(n=100)
    assert check.passed and check.pairwise["z"].abs().max() < 3
    assert abs(regression.at().win_probabilities().loc[0, 1] - pairs.pairwise().loc[0, 1]) > 0.1
