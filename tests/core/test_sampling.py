import jax
import numpy as np
import pytest
import reference
from scipy import stats

from anglejax import core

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
