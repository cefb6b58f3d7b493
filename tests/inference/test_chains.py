"""The default fit's sampler against quadrature and against chains on the likelihood itself, and its plan."""

import warnings
from itertools import permutations

import numpy as np
import pytest
from scipy.special import logsumexp

import anglejax as aj
from anglejax._fitting import _methods, _plan
from anglejax.inference import SamplerRun, _chains, _surrogate, helmert
from anglejax.inference._target import log_likelihood, log_likelihood_value

pytestmark = pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
CHANCES = np.array([0.05, 0.5, 0.95])


def lists(n_items, n_judges, length, spread, unranked="last"):
    rng = np.random.default_rng(0)
    values = np.linspace(0, spread, n_items) + rng.normal(size=(n_judges, n_items))
    if unranked == "unknown":
        values[rng.random(values.shape).argsort(1) >= length] = np.inf
    ranks = values.argsort(1).argsort(1) + 1
    return aj.Rankings.from_ranks(np.where(ranks <= length, ranks, np.nan), unranked=unranked)


def given_to_the_sampler(data, **options):
    """The evidence, the prior and the guess."""
    given = []
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(_plan, "FEW_JUDGES", np.inf)
        patch.setattr(_methods, "sample_posterior", lambda *arguments: given.extend(arguments[:3]))
        aj.fit(data, progress=False, **options)
    return given


def with_kappa(draws):
    return np.concatenate([draws, np.linalg.norm(draws, axis=-1, keepdims=True)], axis=-1)


@pytest.mark.parametrize("share", [1, 0.6])
def test_chains_on_a_surrogate_agree_with_quadrature_even_if_it_is_wrong(monkeypatch, share):
    """With three items eta lies in a plane, and under the default prior kappa is exponential with mean 30."""
    orders, counts = np.array(list(permutations([1, 2, 3]))), np.array([12, 5, 4, 1, 1, 0])
    angles, kappas = np.meshgrid(np.linspace(0, 2 * np.pi, 360, endpoint=False), np.arange(0.005, 8, 0.01))
    etas = (kappas[..., None] * np.stack([np.cos(angles), np.sin(angles)], -1)).reshape(-1, 2) @ helmert(3).T
    scores = etas @ (orders - 2).T / 2**0.5
    weights = np.exp(scores @ counts - counts.sum() * logsumexp(scores, axis=1) - kappas.ravel() / 30)

    fit = _surrogate.fit_surrogate
    monkeypatch.setattr(_chains, "fit_surrogate", lambda at, gradients, spread: fit(at, share * gradients, spread))
    given = given_to_the_sampler(aj.Rankings.from_ranks(orders.repeat(counts, axis=0)))
    draws = with_kappa(_chains.sample_posterior(*given, 0, [SamplerRun(256, 16, 40, True)])[0])
    # The surrogate prefers the items in the prepared order, so compare the sorted entries and kappa.
    draws[..., :3], grid = np.sort(draws[..., :3]), with_kappa(np.sort(etas))
    for own, nodes in zip(draws.reshape(-1, 4).T, grid.T, strict=True):
        ends = np.quantile(nodes, CHANCES, weights=weights, method="inverted_cdf")
        np.testing.assert_allclose((own[:, None] < ends).mean(0), CHANCES, atol=0.02)


def test_short_lists_get_the_intervals_of_a_long_run_on_the_likelihood_itself():
    given = given_to_the_sampler(lists(7, 20, 3, 4))
    runs = _plan.sampler_runs(given[0])
    assert [run.has_surrogate for run in runs] == [True, False]
    quick, long = (
        with_kappa(_chains.sample_posterior(*given, 0, [run])[0]).reshape(-1, 8)
        for run in (runs[0], SamplerRun(128, 64, 160))
    )
    # With 1,000 effective draws, four standard errors of a share are at most 0.06, and 0.03 in the tails.
    shares = (quick < np.quantile(long, CHANCES, axis=0)[:, None]).mean(1)
    assert (np.abs(shares.T - CHANCES) < [0.03, 0.06, 0.03]).all()


def test_a_useless_surrogate_gives_way_to_the_likelihood_or_else_to_the_warning(monkeypatch):
    fit, data = _surrogate.fit_surrogate, lists(8, 4, 8, 4)
    monkeypatch.setattr(_chains, "fit_surrogate", lambda at, gradients, spread: fit(at, np.nan * gradients, spread))
    monkeypatch.setattr(_plan, "SAMPLER_RUNS", ((8, 10, 20, np.inf),))
    assert aj.fit(data, uncertainty="model", progress=False)._posterior.eta.shape == (8, 20, 8)
    monkeypatch.setattr(_plan, "SAMPLER_RUNS", ())
    with pytest.warns(aj.AngleWarning, match="far from Gaussian"):
        assert aj.fit(data, progress=False).diagnostics["posterior"] == "laplace"


@pytest.mark.parametrize(("n_items", "n_chains"), [(11, 8), (12, 24)])
def test_slow_chains_are_run_again_only_if_the_likelihood_is_cheap(monkeypatch, n_items, n_chains):
    monkeypatch.setattr(_chains, "_ENOUGH_DRAWS", np.inf)
    monkeypatch.setattr(_plan, "SURROGATE_RUNS", ((24, 16, 4, np.inf),))
    monkeypatch.setattr(_plan, "SAMPLER_RUNS", ((8, 4, 4, np.inf),))
    fit = aj.fit(lists(n_items, 4, n_items, 2), uncertainty="model", progress=False)
    assert len(fit._posterior.eta) == n_chains


@pytest.mark.parametrize(
    ("n_items", "options", "expected"),
    [
        (6, {}, [False]),
        (7, {}, [True, False]),
        (7, {"polarization": True}, [False]),
        (16, {"normalizer": "exact"}, [True]),
        (17, {"normalizer": "exact"}, []),
        (65, {}, []),
    ],
)
def test_which_runs_are_planned(n_items, options, expected):
    evidence = given_to_the_sampler(lists(n_items, 30, n_items, 2), **options)[0]
    assert [run.has_surrogate for run in _plan.sampler_runs(evidence)] == expected


@pytest.mark.parametrize(
    "arguments", [(6, 20, 3, 3), (14, 20, 4, 3), (7, 20, 4, 3, "unknown"), (14, 20, 9, 3, "unknown")]
)
def test_the_value_alone_is_the_value_that_comes_with_the_gradient(arguments):
    evidence, _, guess = given_to_the_sampler(lists(*arguments))
    etas = guess.draws(5, 0)
    np.testing.assert_allclose(log_likelihood_value(evidence, etas), log_likelihood(evidence, etas)[0], rtol=1e-10)


def test_a_surrogate_of_the_right_form_is_recovered():
    rng = np.random.default_rng(0)
    etas, others = 3 * rng.normal(size=(2, 200, 5)) @ helmert(6).T
    terms = _surrogate.Terms.around(etas)
    truth = _surrogate.Surrogate(terms, others[0] / 10, rng.normal(size=30), rng.normal(size=3)).log_likelihood
    fitted = _surrogate.fit_surrogate(etas, truth(etas)[1], np.cov(etas.T)).log_likelihood
    assert np.std(fitted(others)[0] - truth(others)[0]) < 0.01 * np.std(truth(others)[0])
    step = 1e-6 * etas
    np.testing.assert_allclose(
        truth(others + step)[0] - truth(others - step)[0], 2 * (truth(others)[1] * step).sum(1), atol=1e-12
    )
