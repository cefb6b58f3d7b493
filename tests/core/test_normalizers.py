import math

import jax
import numpy as np
import pytest
import reference
from scipy.special import logsumexp

from anglejax import core

pytestmark = pytest.mark.usefixtures("x64")

# Xu, Alvo and Yu, Table 1: per cent error of the log-normaliser for t = 3 to 11.
TABLE_1 = {
    0.5: [0.00003, 0.00042, 0.00024, 0.00013, 0.00007, 0.00004, 0.00003, 0.00002, 0.00001],
    0.8: [0.00051, 0.00261, 0.00150, 0.00081, 0.00046, 0.00027, 0.00017, 0.00011, 0.00008],
    1.0: [0.00175, 0.00607, 0.00354, 0.00194, 0.00110, 0.00066, 0.00041, 0.00027, 0.00018],
    2.0: [0.05361, 0.06803, 0.04307, 0.02528, 0.01508, 0.00932, 0.00598, 0.00398, 0.00273],
}


def directions(t):
    shapes = [np.arange(t), np.eye(t)[0], np.arange(t) < t // 2, np.random.default_rng(t).normal(size=t)]
    return np.array([reference.direction(shape) for shape in shapes])


@pytest.mark.parametrize("t", range(3, 12))
def test_table_1(t):
    etas = np.outer([0.01, 0.1, *TABLE_1], reference.direction(np.arange(t)))
    errors = 100 * np.abs(core.log_partition(etas, "sphere") / core.log_partition(etas, "exact") - 1)
    assert (errors[:2] < 1e-5).all()
    np.testing.assert_allclose(errors[2:], [row[t - 3] for row in TABLE_1.values()], atol=1e-5)


@pytest.mark.parametrize("kappa", [0, 5, 5000])
def test_exact_value_mean_and_covariance_match_enumeration(kappa):
    eta, y = reference.random_eta(0, 6, kappa), reference.standardized(reference.all_rankings(6))
    chances = np.exp(reference.log_probs(eta))
    assert core.log_partition(eta) == pytest.approx(logsumexp(y @ eta), rel=1e-13)
    np.testing.assert_allclose(jax.grad(core.log_partition)(eta), chances @ y, atol=1e-12)
    covariance = np.cov(y.T, aweights=chances, bias=True)
    np.testing.assert_allclose(jax.hessian(core.log_partition)(eta), covariance, atol=1e-12)


@pytest.mark.parametrize("t", [16, 20])
def test_sinkhorn_is_near_exact_from_uniform_to_unanimous(t):
    for multiple, bound in [(0, 1e-9), (1, 0.15), (5, 0.15), (50, 0.15), (200, 0.15), (5000, 0.15)]:
        etas = multiple * t * directions(t)
        errors = core.log_partition(etas, "sinkhorn") - core.log_partition(etas, "exact")
        assert np.abs(errors).max() < bound


def test_sinkhorn_likelihood_of_the_consensus_rises_as_the_exact_one_does():
    y = reference.standardized(np.arange(1.0, 17))
    etas = np.outer([1, 2, 3, 4], 340 * y)
    for more in (0, 4):
        approximate, exact = (
            core.log_prob(np.arange(1, 17), etas + more * 340 * y, name) for name in ("sinkhorn", "exact")
        )
        np.testing.assert_allclose(np.diff(approximate), np.diff(exact), rtol=0.25)


def test_sinkhorn_matches_thermodynamic_integration_at_100_items():
    eta, rng = reference.random_eta(1, 100, 500), np.random.default_rng(0)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    # The path s = u^2 puts nodes where the energy changes fastest.
    u = (nodes + 1) / 2
    y = np.tile(reference.standardized(eta.argsort().argsort() + 1.0)[:, None, None], (1, 12, 100))
    energies = []
    for _ in range(4000):
        first, second = rng.permutation(100).reshape(2, 50)
        change = y[second] - y[first]
        change *= rng.logistic(size=change.shape) < change * (eta[first] - eta[second])[:, None, None] * u[:, None] ** 2
        y[first] += change
        y[second] -= change
        energies.append(eta @ y.mean(2))
    integral = math.lgamma(101) + (weights * u) @ np.mean(energies[200:], axis=0)
    assert core.log_partition(eta) == pytest.approx(integral, abs=0.15)


def test_sinkhorn_derivatives_match_finite_differences_on_gauss_nodes():
    eta, step = reference.random_eta(2, 300, 3000), reference.random_eta(3, 300, 1e-2)
    both = jax.jit(jax.value_and_grad(core.log_partition))
    (above, gradient_above), (below, gradient_below) = both(eta + step), both(eta - step)
    gradient, bend = jax.jit(lambda x: jax.jvp(jax.grad(core.log_partition), (x,), (step,)))(eta)
    assert gradient @ step == pytest.approx(float(above - below) / 2, rel=1e-6)
    np.testing.assert_allclose(bend, (gradient_above - gradient_below) / 2, atol=1e-10)


def test_no_ranking_of_many_items_gets_a_probability_above_one():
    ranks = np.arange(1.0, 301)
    assert core.log_prob(ranks, 1e7 * reference.direction(ranks)) <= 1e-6


@pytest.mark.parametrize(
    ("eta", "normalizer", "message"),
    [(np.zeros(21), "exact", "limited to 20"), (np.zeros(3), "fast", "not known"), ([0.0], "auto", "2 items")],
)
def test_refusals(eta, normalizer, message):
    with pytest.raises(ValueError, match=message):
        core.log_partition(eta, normalizer)
