"""A fit that used Sinkhorn's approximation measures its error, removes it where it matters, and otherwise warns."""

import numpy as np
import pytest
import reference
import sweep
from scipy.optimize import brentq
from scipy.stats import rankdata
from sweep import Case

import anglejax as aj
from anglejax._fitting import _accuracy, _plan
from anglejax._fitting._fit import check_settings
from anglejax._fitting._prepare import prepare
from anglejax._runtime import on_host
from anglejax.core import Exact, Sinkhorn, gradient_error_bound, rank_scale, simulate

NAMES = ("sinkhorn", "exact")


def deviation(fit):
    return np.ptp(fit.kappa_interval(0.6827)) / 2


@pytest.fixture(scope="module")
def favourite():
    data = Case(15, 2000, "complete", "favourite").data()
    return data, aj.fit(data, normalizer="exact", uncertainty="model")


def test_the_exact_normaliser_takes_over_beside_a_favourite(favourite):
    data, exact = favourite
    fit = aj.fit(data, uncertainty="model")
    assert fit.normalizer == "exact"
    assert fit.kappa == pytest.approx(exact.kappa, rel=1e-3)
    assert fit.diagnostics["uncorrected_error"] > 1
    assert fit.diagnostics["normalizer_error"] == 0


@pytest.mark.parametrize("method", ["auto", "mle"])
@pytest.mark.parametrize("kind", ["complete", "top"])
def test_simulation_removes_the_error_where_sinkhorn_is_asked_for(method, kind):
    data = Case(14, 1000, kind, "favourite").data()
    fit, exact = (aj.fit(data, method, name, uncertainty="model") for name in NAMES)
    assert fit.diagnostics["plan"]["curvature"] == "simulated"
    assert fit.diagnostics["uncorrected_error"] > 0.5
    assert abs(fit.kappa - exact.kappa) < 0.5 * deviation(exact)
    assert deviation(fit) == pytest.approx(deviation(exact), rel=0.1)


def test_an_error_that_stays_is_measured_and_reported(favourite):
    data, exact = favourite
    with pytest.warns(aj.AngleWarning, match="moves the estimates by about"):
        fit = aj.fit(data, normalizer="sinkhorn", refine=False)
    true_error = abs(fit.kappa - exact.kappa) / deviation(exact)
    assert fit.diagnostics["normalizer_error"] == pytest.approx(true_error, rel=0.5)


def test_too_many_judges_to_simulate_are_warned():
    few = Case(25, 500, "complete", "favourite").data()
    with pytest.warns(aj.AngleWarning, match="may move the estimates by up to"):
        fit = aj.fit(aj.Rankings.from_ranks(few.ranks, weights=np.full(500, 2000)))
    assert fit.diagnostics["normalizer_check"] == "bound"


def test_an_ordinary_fit_is_cleared_by_the_bound_alone():
    diagnostics = aj.fit(Case(30, 500).data()).diagnostics
    assert diagnostics["normalizer_check"] == "bound"
    assert 0 < diagnostics["normalizer_error"] < _plan.CLEARED_BOUND
    assert "prior_shape" not in diagnostics


@pytest.mark.parametrize("shape", sweep.SHAPES)
@pytest.mark.parametrize("t", [13, 16])
def test_the_bound_covers_the_error_of_the_gradient(t, shape):
    eta = sweep.eta_of(shape, t)
    with on_host():
        error = Sinkhorn(t).at(eta).moments(eta)[1] - Exact(t).moments(eta)[1]
        assert np.linalg.norm(error) <= np.linalg.norm(gradient_error_bound(eta, t))


@pytest.mark.parametrize("length", [2, 4, 10])
@pytest.mark.parametrize("shape", ["moderate", "strong"])
def test_the_bound_for_subset_rankings_is_above_their_error_but_not_far(length, shape):
    rng, ranks = np.random.default_rng(0), Case(11, 200, "complete", shape).data().ranks
    shown = rankdata(np.where(rng.random(ranks.shape).argsort(1) < length, ranks, np.nan), axis=1, nan_policy="omit")
    data = aj.Rankings.from_ranks(shown, unranked="unknown")
    approximate, exact = (prepare(data, check_settings("auto", name, None, 0, None, {})) for name in NAMES)
    eta = sweep.eta_of(shape, 11)[exact.order]
    with on_host():
        covariance = _accuracy.rough_covariance(approximate.evidence, eta)
        error = _accuracy._exact_error(approximate, exact, eta, covariance)
        assert error < _accuracy.error_bound(eta, covariance, 200, approximate.table) < 6 * error


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
@pytest.mark.parametrize("name", ["beach/pairs.csv", "llmfao/battles.csv"])
def test_real_comparisons_are_cleared_by_the_bound_alone(data_dir, name):
    assert aj.fit(aj.read(data_dir / name)).diagnostics["normalizer_check"] == "bound"


@pytest.mark.parametrize("case", [Case(6, 5, "gaps", "favourite"), Case(12, 5, "ties", "moderate")], ids=str)
def test_a_long_tail_of_kappa_is_foreseen_and_sampled(case):
    """Third derivatives move no item by much here, yet the Gaussian likelihood is off by about half a deviation."""
    data = case.data()
    (rough, is_warned), sampled = sweep.fitted(data, refine=False), sweep.fitted(data)[0]
    means, deviations = sweep.by_importance(sweep.exact_likelihood(data), sampled)
    assert is_warned
    assert 1 / 3 < (means[-1] - rough.kappa) / deviations[-1] < rough.diagnostics["skewness"]
    assert abs(sampled.kappa - means[-1]) < 0.2 * deviations[-1]


def test_a_likelihood_that_is_not_concave_does_not_send_kappa_away():
    """The items that nobody ranked lie on a saddle, where the expansion has no curvature."""
    fit, is_warned = sweep.fitted(Case(16, 5, "gaps", "favourite").data(), refine=False)
    assert is_warned
    assert fit.converged
    assert fit.kappa < 10 * 16


def test_one_leader_among_many_equals_is_estimated_as_the_formula_says():
    """With the others equal, the leader's place has a truncated geometric distribution, which gives the estimate."""
    t, places = 60, np.arange(60)
    eta = np.append(-2.0 * rank_scale(t), np.zeros(t - 1))
    ranks = simulate(eta[None], t, 400, 0)[0]
    fit = aj.fit(aj.Rankings.from_ranks(ranks), uncertainty="model")
    gap = brentq(lambda own: np.average(places, weights=np.exp(-own * places)) - (ranks[:, 0].mean() - 1), 0.1, 9)
    assert fit.diagnostics["prior_shape"] > 1
    assert abs(fit.kappa - gap * rank_scale(t) * (1 - 1 / t) ** 0.5) < deviation(fit)


@pytest.mark.parametrize(("t", "n"), [(50, 40), (513, 100)])
def test_a_favourite_that_the_prior_draws_in_is_named(t, n):
    data = Case(t, n, "complete", "favourite").data()
    with pytest.warns(aj.AngleWarning, match="The data put '?1'? much further from the other items"):
        fit = aj.fit(data)
    assert fit.kappa < np.linalg.norm(sweep.eta_of("favourite", t)) / 5


@pytest.mark.parametrize("kappa", [30, 100, 300])
def test_scores_that_spread_as_the_prior_expects_get_no_such_warning(kappa):
    for seed in range(5):
        ranks = simulate(reference.random_eta(seed, 200, kappa)[None], 200, 20, seed)[0]
        assert not sweep.fitted(aj.Rankings.from_ranks(ranks), uncertainty="model")[1]


def test_a_prior_that_the_user_gave_is_never_weakened():
    fit = aj.fit(Case(25, 400, "complete", "favourite").data(), prior=aj.Prior(a0=1.5))
    assert "prior_shape" not in fit.diagnostics


def test_a_batch_hands_doubtful_data_sets_to_fit(favourite):
    plain = Case(15, 200).data()
    batch = aj.fit_many([favourite[0], plain])
    assert batch.kappa == pytest.approx([favourite[1].kappa, aj.fit(plain).kappa], rel=1e-3)


def two_camps(t):
    ranks = Case(t, 3000, "complete", "favourite").data().ranks
    return aj.Rankings.from_ranks(np.vstack([ranks[:2000], ranks[2000:, ::-1]])), {"camp": np.arange(3000) >= 2000}


def test_mixtures_and_regressions_turn_to_the_exact_normaliser():
    data, people = two_camps(13)
    mixture, exact = (aj.fit_mixture(data, 2, normalizer=name, restarts=2) for name in ("auto", "exact"))
    assert mixture.kappa == pytest.approx(exact.kappa, rel=2e-3)
    assert aj.fit_regression(data, people).normalizer == "exact"


@pytest.mark.filterwarnings("ignore:.*did not converge:anglejax.AngleWarning")
def test_mixtures_and_regressions_warn_where_it_is_out_of_reach():
    data, people = two_camps(22)
    with pytest.warns(aj.AngleWarning, match="moves the estimates of cluster"):
        mixture = aj.fit_mixture(data, 2, restarts=1, max_steps=60)
    with pytest.warns(aj.AngleWarning, match="moves the coefficients"):
        regression = aj.fit_regression(data, people, max_steps=60)
    assert min(own.diagnostics["normalizer_error"] for own in (mixture.clusters[0], regression)) > 0.5


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
def test_approval_ballots_with_one_favourite(data_dir):
    assert aj.fit(aj.read(data_dir / "preflib/00027-00000001.toc")).kappa == pytest.approx(48.6, rel=0.02)


@pytest.mark.parametrize(
    "case",
    [
        Case(3, 5, "top", "none"),
        Case(5, 40, "subsets", "last"),
        Case(6, 400, "ties", "strong"),
        Case(11, 40, "pairs", "moderate"),
        Case(13, 40, "approval", "favourite"),
        Case(13, 100_000, "complete", "strong"),
        Case(14, 400, "complete", "gap"),
        Case(20, 100, "complete", "last"),
        Case(65, 40, "complete", "moderate"),
    ],
    ids=str,
)
def test_a_slice_of_the_sweep(case):
    verdict = sweep.examine(case)
    assert verdict.is_warned or verdict.error < 0.5
