import jax
import numpy as np
import pytest
import reference
import sweep
from scipy import stats

from anglejax import core
from anglejax.inference import AUTOCORRELATION

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("t", [2, 5])
def test_exact_draws_follow_the_enumerated_law(t):
    eta, full = reference.random_eta(0, t, 2), reference.all_rankings(t)
    draws = np.asarray(core.sample(jax.random.key(0), eta, 40_000))
    counts = (draws[:, None] == full).all(2).sum(0)
    assert stats.chisquare(counts, len(draws) * np.exp(reference.log_probs(eta))).pvalue > 1e-3


def test_markov_chain_draws_have_the_exact_mean_ranks():
    etas = np.array([reference.random_eta(1, 14, kappa) for kappa in (0, 14, 140, 1400)])
    y = reference.standardized(core.sample(jax.random.key(1), etas, 4000))
    expected = jax.grad(lambda eta: core.log_partition(eta, "exact").sum())(etas)
    assert (np.abs(y.mean(0) - expected) < 4 * y.std(0) / np.sqrt(4000) + 1e-4).all()


def test_shapes_and_support():
    draws = core.sample(jax.random.key(2), np.zeros((2, 5), np.float32), (3, 4))
    assert draws.shape == (3, 4, 2, 5)
    assert draws.dtype == np.float32
    assert (np.sort(draws) == np.arange(1, 6)).all()


@pytest.mark.parametrize("shape", ["none", "strong", "favourite", "gap"])
def test_thinned_draws_have_the_exact_means_and_are_nearly_independent(shape):
    eta, n_chains, n_draws = sweep.eta_of(shape, 16), 1000, 24
    y = reference.standardized(core.thinned_draws(np.random.default_rng(0), eta, 16, n_chains, n_draws))
    of_chains = y.reshape(n_draws, n_chains, 16).mean(0)
    errors = of_chains.mean(0) - core.Exact(16).moments(eta)[1]
    assert (np.abs(errors) < 4 * of_chains.std(0) / np.sqrt(n_chains)).all()
    assert (n_draws * of_chains.var(0) / y.var(0)).max() < AUTOCORRELATION
