"""Sums over thousands of items from a grid, against the same sums item by item."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from anglejax.core import _sinkhorn
from anglejax.core._likelihood import log_normalizer, rank_covariance, whole_block
from anglejax.core._scale import quick_log, rank_scale, slopes_of
from anglejax.core._scheme import Scheme, nodes_needed
from anglejax.inference import Hyperparameters, _radial

T, NODES = 4096, 32
NOISE = np.random.default_rng(0).normal(size=T)
# Slopes, times the number of items. The last two have about the widest range that these nodes are used for.
SLOPES = {
    "equal": np.zeros(T),
    "weak": 1e-3 * NOISE,
    "normal": 3 * NOISE,
    "two tied halves": 20 * np.sign(NOISE),
    "evenly spaced": np.linspace(-280, 280, T),
    "two outliers": np.append([-280, 280], NOISE[2:]),
}
pooled = jax.jit(jax.value_and_grad(lambda eta: log_normalizer(eta, Scheme("sinkhorn", nodes=NODES))))
by_item = jax.jit(jax.value_and_grad(lambda eta: _sinkhorn.log_partition(whole_block(slopes_of(eta), NODES))))


@pytest.mark.parametrize("name", SLOPES)
def test_the_pooled_normaliser_and_its_moments_equal_those_by_item(x64, name):
    slopes = (SLOPES[name] - SLOPES[name].mean()) / T
    assert nodes_needed(np.ptp(slopes), T) <= NODES
    (value, means), (expected, expected_means) = (each(slopes * rank_scale(T)) for each in (pooled, by_item))
    assert abs(value - expected) < 1e-3
    np.testing.assert_allclose(means * rank_scale(T), expected_means * rank_scale(T), atol=0.01)
    found, full = rank_covariance(slopes, NODES), _sinkhorn.covariance(whole_block(slopes, NODES))
    np.testing.assert_allclose(found[0], full[0], rtol=1e-4)
    np.testing.assert_allclose(*((factor @ (NOISE @ factor)) / T**2 for _, factor in (found, full)), atol=1e-4)


@pytest.mark.parametrize("kappa", [0.0, 300.0, 30_000.0])
def test_pooled_curvatures_give_the_same_posterior_of_kappa(x64, monkeypatch, kappa):
    values = 50 / T * np.exp(-2 * np.random.default_rng(1).exponential(size=T))
    anchor = kappa * NOISE / np.linalg.norm(NOISE)
    force = values * (anchor / 10 + np.random.default_rng(2).normal(size=T) / np.sqrt(values))
    quadratic = _radial.Quadratic(*map(jnp.asarray, (anchor, force, values, 0.0)))

    def posterior(scale):
        scaled = quadratic._replace(force=scale * quadratic.force, values=scale * quadratic.values)
        radial, step, _ = _radial.solve_radial(scaled, Hyperparameters.default(T))
        mean = radial.weights @ radial.kappas
        return mean, jnp.sqrt(radial.weights @ (radial.kappas - mean) ** 2), step

    def solve():
        found, slopes = jax.jit(lambda scale: jax.jvp(posterior, (scale,), (1.0,)))(1.0)
        return *found, slopes[0]

    mean, spread, step, slope = solve()
    monkeypatch.setattr(_radial, "_POOLED_VALUES", T)
    full_mean, full_spread, full_step, full_slope = solve()
    assert mean != full_mean and abs(mean - full_mean) < 0.02 * full_spread
    assert abs(spread / full_spread - 1) < 0.01
    assert abs(slope / full_slope - 1) < 0.01
    assert np.abs((step - full_step) * np.sqrt(values)).max() < 0.01


def test_the_quick_log_is_the_log(x64):
    values = np.geomspace(1, 1e4, 1001)
    np.testing.assert_allclose(quick_log(jnp.asarray(values)), np.log(values), rtol=0, atol=4e-15)
    np.testing.assert_allclose(jax.vmap(jax.grad(quick_log))(values), 1 / values, rtol=1e-12)
