"""Regression against enumeration, SciPy's optimiser and `fit`."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import anglejax as aj
from anglejax._fitting import _plan
from anglejax.core import ranking_covariances
from anglejax.inference import Components, Normalized, Units, Weights
from anglejax.inference._engine import _grouping
from anglejax.inference._engine._judges import sum_over_units
from anglejax.inference._engine._terms import block_sums
from anglejax.inference._regression import own_log_probs

ITEMS = ["a", "b", "c", "d"]
Y = reference.standardized(reference.all_rankings(4))
PRICE = pd.DataFrame({"price": [1.0, 2.0, 4.0, 3.0]}, ITEMS)
SLOPES = np.array([1.0, -1.0, 0.0, 0.0])


@cache
def panel(n=240, unranked=None, ties=0.0):
    rng = np.random.default_rng(1)
    judges = pd.DataFrame({"age": rng.normal(40, 10, n), "region": rng.choice(["east", "west"], n)})
    used = (rng.random((n, 4)) < 0.4).astype(float)
    scores = np.outer(judges.age - 40, SLOPES / 10) - 0.5 * PRICE.price.to_numpy() + used
    ranks = np.vstack([reference.draw(rng, -row, 1) for row in scores])
    if unranked or ties:
        ranks = reference.hide(rng, ranks, unranked, 3 if unranked == "unknown" else 2, ties)
    keep = np.array([not reference.compatible(row, unranked).all() for row in ranks])
    data = aj.Rankings.from_ranks(ranks[keep], ITEMS, rng.integers(1, 4, keep.sum()), unranked)
    allowed = np.array([reference.compatible(row, unranked) for row in data.ranks])
    judges = judges[keep].reset_index(drop=True)
    return SimpleNamespace(data=data, judges=judges, pairs={"used": used[keep]}, allowed=allowed)


def enumerated(case, scores):
    energies = -scores @ Y.T
    return logsumexp(energies, b=case.allowed, axis=1) - logsumexp(energies, axis=1)


def maximum(case, columns):
    """The estimate and its covariance by enumeration, for scores ``columns @ b``."""
    features = -np.einsum("rt,ntp->nrp", Y, columns)

    def moments(b, allowed):
        chances = softmax(np.where(allowed, features @ b, -np.inf), axis=1)
        mean = np.einsum("nr,nrp->np", chances, features)
        centred = features - mean[:, None]
        weights = case.data.weights
        return weights @ mean, np.einsum("nr,nrp,nrq->pq", weights[:, None] * chances, centred, centred)

    def derivative(b, order):
        return moments(b, True)[order] - moments(b, case.allowed)[order]

    best = minimize(
        lambda b: -case.data.weights @ enumerated(case, columns @ b),
        np.zeros(columns.shape[-1]),
        jac=lambda b: derivative(b, 0),
        hess=lambda b: derivative(b, 1),
        method="trust-exact",
    )
    return best.x, np.linalg.inv(derivative(best.x, 1)), -best.fun


@pytest.mark.parametrize(("unranked", "ties"), [(None, 0), ("last", 0.2), ("unknown", 0.2), ("gaps", 0)])
def test_estimates_and_errors_match_enumeration(unranked, ties):
    case, basis = panel(240, unranked, ties), helmert(4).T
    x = np.column_stack([np.ones(len(case.data)), case.judges.age, case.judges.region == "west"])
    columns = np.dstack([np.einsum("nk,ti->ntki", x, basis).reshape(len(x), 4, -1), case.pairs["used"]])
    estimate, covariance, value = maximum(case, columns)
    report = np.block([[np.kron(np.eye(3), basis), np.zeros((12, 1))], [np.eye(10)[-1]]])

    fit = aj.fit_regression(case.data, case.judges, pair_covariates=case.pairs, uncertainty="model")
    table = fit.coefficients(level=0.95)
    assert fit.converged and table.interval_valid.all()
    assert list(table.index[[0, 4, 11, 12]]) == ["intercept: a", "age: a", "region[west]: d", "used"]
    assert_allclose(table.estimate, report @ estimate, atol=2e-5)
    assert_allclose(table.std_error, np.sqrt(np.diag(report @ covariance @ report.T)), rtol=1e-4)
    assert_allclose(table.upper - table.estimate, 1.959964 * table.std_error, rtol=1e-6)
    assert_allclose(fit.log_likelihood, value, rtol=1e-10)
    values = fit.log_prob(case.data, case.judges, pair_covariates=case.pairs)
    assert_allclose(values, enumerated(case, columns @ estimate), atol=1e-4)


def test_item_covariates_replace_the_intercepts():
    case = panel()
    columns = np.dstack([np.tile(PRICE.price, (240, 1)), case.pairs["used"]])
    estimate, covariance, _ = maximum(case, columns)
    table = aj.fit_regression(case.data, None, PRICE[::-1], case.pairs, uncertainty="model").coefficients()
    assert list(table.index) == ["price", "used"] and table.estimate["price"] < 0 < table.estimate["used"]
    assert_allclose(table.estimate, estimate, atol=1e-5)
    assert_allclose(table.std_error, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_intercepts_beside_item_covariates_hold_the_residuals():
    case = panel()
    plain, both = (aj.fit_regression(case.data, case.judges, items) for items in (None, PRICE))
    assert_allclose(both.predict(case.judges, kind="score"), plain.predict(case.judges, kind="score"), atol=1e-5)
    average = np.average(plain.predict(case.judges, kind="score"), 0, case.data.weights)
    slope, constant = np.polyfit(PRICE.price, average, 1)
    estimates = both.coefficients().estimate
    assert_allclose(estimates["price"], slope, atol=1e-5)
    assert_allclose(estimates.iloc[:4], average - constant - slope * PRICE.price, atol=1e-5)


def test_without_covariates_it_is_fit():
    data = panel().data
    fit, mle = aj.fit_regression(data), aj.fit(data, method="mle")
    assert_allclose(-fit.coefficients().estimate, mle.eta, atol=1e-5)
    assert_allclose(fit.log_prob(data), mle.log_prob(data), atol=1e-5)
    assert_allclose(-fit.predict(kind="score").iloc[0], aj.fit(data).eta, atol=0.03)
    assert fit.diagnostics["distinct_judges"] == 1


@pytest.mark.parametrize(("unranked", "ties"), [(None, 0), ("last", 0.2)])
def test_one_categorical_covariate_gives_separate_fits(unranked, ties):
    case = panel(240, unranked, ties)
    fit = aj.fit_regression(case.data, case.judges.region)
    assert fit.diagnostics["distinct_judges"] == 2
    for region in ("east", "west"):
        rows = (case.judges.region == region).to_numpy()
        part = SimpleNamespace(data=case.data[rows], allowed=case.allowed[rows])
        expected = helmert(4).T @ maximum(part, np.tile(helmert(4).T, (rows.sum(), 1, 1)))[0]
        assert_allclose(fit.predict({"region": region}, kind="score").iloc[0], expected, atol=1e-5)


@pytest.mark.parametrize(("penalty", "l1_ratio"), [("ridge", 0), ("lasso", 1), ("elastic-net", 0.5)])
def test_penalised_estimates_minimise_the_documented_objective(penalty, l1_ratio):
    case, strength = panel(), 0.08
    shares = case.data.weights / case.data.n_judges
    x = np.column_stack([case.judges.age, case.judges.region == "west"])
    x, used = x - shares @ x, case.pairs["used"] - case.pairs["used"].mean(1, keepdims=True)
    units = np.append(np.sqrt(shares @ x**2 / 4).repeat(4), np.sqrt(shares @ (used**2).mean(1)))

    def objective(parts):
        b = parts[4:13] - parts[13:]
        scores = parts[:4] + x @ (b / units)[:8].reshape(2, 4) + used * b[8] / units[8]
        cost = strength * (l1_ratio * parts[4:].sum() + (1 - l1_ratio) * b @ b / 2)
        return cost - shares @ enumerated(case, scores) + parts[:4] @ parts[:4] / (800 * case.data.n_judges)

    bounds, options = [(None, None)] * 4 + [(0, None)] * 18, {"ftol": 1e-15, "gtol": 1e-8}
    best = minimize(objective, np.zeros(22), bounds=bounds, options=options).x
    fit = aj.fit_regression(case.data, case.judges, None, case.pairs, penalty, strength=strength)
    table = fit.coefficients()
    assert_allclose(table.estimate.iloc[4:] * units, best[4:13] - best[13:], atol=2e-5)
    assert ((table.estimate.iloc[4:] == 0) == (np.abs(best[4:13] - best[13:]) < 1e-7)).all()
    assert not table.interval_valid.any() and table.lower.isna().all() and "intervals invalid" in repr(fit)


def test_lasso_zeroes_exactly_the_null_effects():
    case = panel(1500)
    noise = np.random.default_rng(2).normal(size=(1500, 4))
    pairs, items = {**case.pairs, "noise": noise}, PRICE.assign(brand=["x", "y", "y", "x"])
    # The strength is about four standard deviations of a null effect's gradient.
    fit = aj.fit_regression(case.data, case.judges, items, pairs, "lasso", strength=0.11, item_intercepts=False)
    estimates = fit.coefficients().estimate
    assert list(estimates.index[estimates != 0]) == ["age: a", "age: b", "price", "used"]


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.floats(-6, 6), st.floats(-100, 100), st.permutations(ITEMS), st.sampled_from([None, "lasso", "ridge"]))
def test_units_and_order_do_not_matter(power, shift, order, penalty):
    case, unit, options = panel(), 10**power, {"strength": 0.05} if penalty else {}
    used = pd.DataFrame(case.pairs["used"], columns=ITEMS)
    first = aj.fit_regression(case.data, case.judges, PRICE, {"used": used}, penalty, **options)
    judges = case.judges.assign(age=(case.judges.age + shift) * unit).sample(frac=1, random_state=0)
    pairs = (used * unit).stack()[::-1].rename("used")
    second = aj.fit_regression(case.data.reorder(order), judges, PRICE * unit, pairs, penalty, **options)
    before, after = first.coefficients(), second.coefficients().loc[first.coefficients().index]
    factors = np.where(after.term.isin(["age", "price", "used"]), unit, 1)
    assert_allclose(after.estimate * factors, before.estimate, atol=1e-5)


def test_weights_count_judges():
    case = panel()
    rows = np.arange(240).repeat(case.data.weights.astype(int))
    repeated = aj.Rankings.from_ranks(case.data.ranks[rows], ITEMS)
    expected = aj.fit_regression(repeated, case.judges.iloc[rows].reset_index(drop=True)).summary()
    pd.testing.assert_frame_equal(aj.fit_regression(case.data, case.judges).summary(), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso", "strength": 0.05}])
def test_a_pilot_fit_changes_only_the_number_of_steps(options, monkeypatch):
    case = panel(1500)
    whole = aj.fit_regression(case.data, case.judges, **options)
    piloted = aj.fit_regression(case.data, case.judges, batch_size=300, **options)
    assert piloted.diagnostics["steps"] < whole.diagnostics["steps"]
    assert_allclose(piloted.summary().estimate, whole.summary().estimate, atol=1e-5)
    assert_allclose(piloted.summary().std_error, whole.summary().std_error, rtol=2e-3)
    assert_allclose(piloted.log_likelihood, whole.log_likelihood, atol=1e-3 if options else 1e-5)
    monkeypatch.setattr(_plan, "PILOT_JUDGES", 1499)
    monkeypatch.setattr(_plan, "PILOT_ROWS", 300)
    assert aj.fit_regression(case.data, case.judges, **options).summary().equals(piloted.summary())


def test_a_pilot_fit_may_miss_a_category_and_hides_no_separation():
    case = panel(1500)
    judges = case.judges.assign(rare=np.arange(1500) < 12)
    whole, piloted = (aj.fit_regression(case.data, judges, batch_size=size).summary() for size in (None, 20))
    assert (abs(piloted.estimate - whole.estimate) < 0.01 * whole.std_error).all()
    once = (case.data.ranks == 1) * (np.arange(1500) == 0)[:, None]
    with pytest.warns(aj.AngleWarning, match="no maximum in 'once'"):
        assert not aj.fit_regression(case.data, pair_covariates={"once": once, **case.pairs}, batch_size=300).converged


@pytest.mark.parametrize("n_items", [2, 3, 6])
def test_the_covariance_of_a_ranking_matches_enumeration(n_items):
    etas = np.random.default_rng(0).normal(size=(4, n_items)) * np.array([[0], [1], [10], [300]])
    y = reference.standardized(reference.all_rankings(n_items))
    expected = [np.cov(y.T, aweights=chances, ddof=0) for chances in softmax(etas @ y.T, axis=1)]
    assert_allclose(ranking_covariances(etas), expected, atol=1e-12)


@pytest.mark.parametrize("normalizer", ["exact", "sinkhorn", "sphere"])
@pytest.mark.parametrize("unranked", ["last", "unknown", "gaps"])
def test_rows_have_the_same_values_whether_or_not_they_share_work(normalizer, unranked, monkeypatch):
    rng, n_items = np.random.default_rng(0), 14 if normalizer != "exact" else 6
    ranks = rng.random((24, n_items)).argsort(1) + 1.0
    ranks[:16] = reference.hide(rng, ranks[:16], unranked, 4, 0.3 * (unranked != "gaps"))
    ranks[16:20] = pd.DataFrame((ranks[16:20] - 1) // 4).rank(axis=1)  # With 14 items, three wide ties.
    data, groups = aj.Rankings.from_ranks(ranks, unranked=unranked), np.arange(24) % 3
    etas, found = reference.standardized(ranks[-3:]) * n_items, []
    chosen = aj.core.normalizer_named(normalizer, n_items)
    at = Normalized.of(Components(etas[None], np.zeros((1, 1))), chosen)
    for cells in (0, np.inf):
        monkeypatch.setattr(_grouping, "SHARED_CELLS", cells)
        own = _grouping.cells_by_pattern(data, groups, chosen)[0]
        assert {rows.numbers.ndim for rows in own.chunks if rows.remainders} == {1 if cells == 0 else 2}
        units, by_row = Units.of_block(own.block(own.incidence, Weights.of(np.ones(24), False))), []
        sum_over_units(lambda terms, kept=by_row: kept.extend(terms[:2]), units, chosen, at)
        value, (gradient, *_) = units.sum(block_sums, chosen, at)
        found.append([own_log_probs(data, chosen, groups, False)(etas, np.zeros(0)), value, gradient, *by_row])
    for shared, apart in zip(*found, strict=True):
        assert_allclose(shared, apart, atol=1e-6)


def test_progress_is_shown_on_request(capsys):
    for progress in (False, True):
        aj.fit_regression(panel().data, progress=progress)
        assert ("steps" in capsys.readouterr().err) == progress


def test_the_step_limit_is_told():
    case = panel()
    with pytest.warns(aj.AngleWarning, match="did not converge in 2 steps.*Raise max_steps"):
        fit = aj.fit_regression(case.data, case.judges, max_steps=2)
    assert not fit.converged and "NOT CONVERGED" in repr(fit) and not fit.summary().interval_valid.any()


def test_cross_validation_scores_held_out_rows():
    case = panel()
    data, judges = aj.Rankings.from_ranks(case.data.ranks[:12], ITEMS), case.judges[["age"]][:12]
    fit = aj.fit_regression(data, judges, penalty="ridge", strength=[1e-3, 1e3], folds=12)
    assert fit.strength == fit.cross_validation.log_likelihood.idxmax()
    held_out = []
    for row in range(12):
        rest = np.arange(12) != row
        part = aj.fit_regression(data[rest], judges[rest], penalty="ridge", strength=1e3)
        held_out.append(part.log_prob(data[row], judges[~rest])[0])
    assert_allclose(fit.cross_validation.loc[1e3], [np.mean(held_out), np.std(held_out) / 11**0.5], atol=1e-3)


def test_cross_validation_keeps_signal_and_shrinks_noise():
    case = panel()
    noise = pd.DataFrame(np.random.default_rng(3).normal(size=(240, 12))).add_prefix("noise")
    data, judges = aj.Rankings.from_ranks(case.data.ranks, ITEMS), case.judges.join(noise)
    best, simple = (aj.fit_regression(data, judges, penalty="lasso", rule=rule) for rule in ("best", "one-se"))
    assert best.cross_validation.index[-1] < best.strength < simple.strength
    estimates = best.coefficients().estimate
    assert estimates["age: a"] > 0 > estimates["age: b"] and (estimates.filter(like="noise") == 0).mean() > 0.5


def test_predictions_match_enumeration():
    case = panel()
    fit, new = aj.fit_regression(case.data, case.judges), case.judges.iloc[[5, 2, 5]].assign(unused=1)
    scores, full = fit.predict(new, kind="score"), reference.all_rankings(4)
    chances = softmax(-scores.to_numpy() @ Y.T, axis=1)
    assert list(scores.index) == [5, 2, 5] and list(scores) == ITEMS
    assert_allclose(fit.predict(new), full[chances.argmax(1)])
    assert_allclose(fit.predict(new, kind="expected_rank"), chances @ full)
    assert_allclose(fit.predict(new, kind="prob_best"), chances @ (full == 1))
    drawn = fit.sample(2000, judge_covariates=new[:2]).to_frame()
    assert_allclose(drawn.groupby(level=0, sort=False).mean(), chances[:2] @ full, atol=0.1)


def test_new_items_keep_the_chances_of_old_pairs():
    fit = aj.fit_regression(panel().data, item_covariates=PRICE)
    offer = pd.concat([PRICE, pd.DataFrame({"price": [2.5]}, ["new"])])
    assert fit.predict(item_covariates=offer).iloc[0].tolist() == [1, 2, 5, 4, 3]
    beats = []
    for items in (PRICE, offer):
        everything = aj.Rankings.from_ranks(reference.all_rankings(len(items)), list(items.index))
        chances = np.exp(fit.log_prob(everything, item_covariates=offer))
        assert_allclose(chances.sum(), 1)
        beats.append(chances @ (everything.ranks[:, 0] < everything.ranks[:, 1]))
    assert beats[0] > 0.55 and abs(beats[0] - beats[1]) < 0.002


def test_a_saved_fit_predicts_the_same(tmp_path):
    case = panel()
    covariates = (case.judges, PRICE, case.pairs)
    fit = aj.fit_regression(case.data, *covariates, "lasso", strength=[0.1, 0.01], folds=2)
    fit.save(tmp_path / "fit")
    loaded = aj.load(tmp_path / "fit")
    assert repr(loaded) == repr(fit) and loaded.cross_validation.equals(fit.cross_validation)
    assert (loaded.log_prob(case.data, *covariates) == fit.log_prob(case.data, *covariates)).all()


def test_separation_in_a_category_is_refused_and_a_penalty_mends_it():
    case = panel()
    judges = case.judges.assign(region=case.judges.region.where(case.judges.index > 0, "isles"))
    with pytest.raises(aj.InputError, match=r"separation.*'region' is 'isles'"):
        aj.fit_regression(case.data, judges)
    assert aj.fit_regression(case.data, judges, penalty="ridge", strength=0.01).converged


def test_other_separation_is_told():
    case = panel()
    first, ends = case.data.ranks == 1, np.trunc(2.5 - case.data.ranks[:, 0])
    for name, covariates in [
        ("tell: a", {"judge_covariates": {"tell": ends * case.judges.age}}),
        ("always", {"pair_covariates": {"always": first, **case.pairs}}),
        ("once", {"pair_covariates": {"once": first * (np.arange(240) == 0)[:, None], **case.pairs}}),
    ]:
        with pytest.warns(aj.AngleWarning, match=f"no maximum in .*'{name}'"):
            fit = aj.fit_regression(case.data, **covariates)
        assert not fit.converged and not fit.coefficients().interval_valid.any()


def test_too_many_coefficients_for_intervals_is_told(monkeypatch):
    monkeypatch.setattr(_plan, "MOST_COEFFICIENTS", 2)
    with pytest.warns(aj.AngleWarning, match="no intervals"):
        assert not aj.fit_regression(panel().data).summary().interval_valid.any()


def test_sinkhorn_is_close_to_exact():
    case = panel()
    exact, rough = (aj.fit_regression(case.data, case.judges, normalizer=n) for n in ("exact", "sinkhorn"))
    assert rough.converged and rough.normalizer == "sinkhorn"
    assert (abs(rough.summary().estimate - exact.summary().estimate) < exact.summary().std_error / 2).all()


def test_sinkhorn_does_not_hide_separation():
    data = panel().data
    with pytest.warns(aj.AngleWarning, match="separation"):
        fit = aj.fit_regression(data, pair_covariates={"rank": data.ranks}, normalizer="sinkhorn")
    assert not fit.converged


def test_plot_names_the_coefficients():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = aj.fit_regression(panel().data, item_covariates=PRICE, penalty="ridge", strength=0.1).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["price"]
    pyplot.close(ax.figure)


@pytest.mark.parametrize("names", [["region"], ["age", "region"]])
def test_the_numpyro_model_has_the_same_likelihood(names, x64):
    from numpyro import handlers

    from anglejax.distributions import regression_model

    case = panel()
    fit = aj.fit_regression(case.data, case.judges[names], PRICE, case.pairs if "age" in names else None)
    x = pd.get_dummies(case.judges[names], drop_first=True).astype(float)
    x -= np.average(x, 0, case.data.weights)
    effects = {kind: part.to_numpy() for kind, part in fit.coefficients().groupby("kind").estimate}
    values = {f"{kind}_effects": part for kind, part in effects.items()}
    values.update(intercepts=effects["intercept"], judge_effects=effects["judge"].reshape(-1, 4))
    model = handlers.substitute(handlers.seed(regression_model, 0), values)
    site = handlers.trace(model).get_trace(case.data, x, PRICE, case.pairs["used"] if "age" in names else None)
    site = site["ranks"]
    assert_allclose(site["scale"] @ site["fn"].log_prob(site["value"]), fit.log_likelihood)
    with pytest.raises(aj.InputError, match="item_covariates is in another order"):
        regression_model(case.data, x, PRICE[::-1])


def test_star_wars_fans_prefer_the_first_trilogy(data_dir):
    data = aj.Rankings.from_ranks(pd.read_csv(data_dir / "starwars/ranks.csv"))
    judges = pd.read_csv(data_dir / "starwars/judges.csv")
    table = aj.fit_regression(data, judges[["star_wars_fan"]]).coefficients().query("kind == 'judge'")
    assert (table.upper.iloc[:3] < 0).all() and (table.lower.iloc[3:] > 0).all()
    with pytest.raises(aj.InputError, match="'income' is missing in 161 of 834 rows"):
        aj.fit_regression(data, judges[["income"]])
