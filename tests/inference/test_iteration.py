"""The one L-BFGS, the one HMC and the chains' diagnostics, on problems with known answers."""

import warnings

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from anglejax._runtime import on_host
from anglejax.inference import Status, _chains, _diagnostics, _hmc, _lbfgs, helmert, iterate


def test_lbfgs_finds_rosenbrock_s_minimum_from_each_start_and_never_falls():
    values = []

    def step(state):
        terms = (-np.array([function(point) for point in state.trial]) for function in (rosen, rosen_der))
        state, promise = _lbfgs.advance(state, *terms, lambda vector: vector, lambda _, step: np.abs(step).max(-1))
        values.append(state.value)
        return state, promise < 1e-14

    with on_host():
        run = iterate(step, _lbfgs.Ascent.starting_at(np.array([[-1.2, 1.0], [2.0, -1.0]])), 200, (2,))
    assert (run.status == Status.CONVERGED).all()
    np.testing.assert_allclose(run.value.point, 1, atol=1e-5)
    assert (np.diff(values, axis=0) >= -1e-12).all()


def test_hmc_samples_a_gaussian_from_a_poor_guess():
    rng, basis, scales = np.random.default_rng(0), helmert(5), np.array([0.1, 0.5, 1, 2])
    mean = basis @ np.array([3.0, -2, 1, 0])

    def log_density(points):
        z = (points - mean) @ basis / scales
        return -(z**2).sum(1) / 2, -(z / scales) @ basis.T

    with on_host():
        chains = _chains.Chains(rng, log_density, mean + rng.normal(size=(500, 4)) @ basis.T, 32, 1)
        chains.warm_up(100)
        draws, diverging = chains.run_to(200)
    z, found = (draws - mean).reshape(-1, 5) @ basis / scales, _diagnostics.chain_diagnostics(draws)
    error = found["effective_sample_size"] ** -0.5
    assert found["r_hat"] < 1.02 and error < 0.04 and not diverging.any()
    assert np.abs(z.mean(0)).max() < 4 * error and np.abs(z.std(0) - 1).max() < 4 * error


def test_a_trajectory_that_blows_up_is_reported_and_rejected():
    def log_density(points):
        return -(points**4).sum(1), -4 * points**3

    start = np.array([[1.0, -1.0]])
    covariance = _hmc.Covariance(np.ones(2), np.zeros((2, 0)))
    point = _hmc.Point(start, *log_density(start))
    with on_host():
        end, is_new, diverged = _hmc.trajectory(
            np.random.default_rng(0), point, log_density, covariance, np.array([5.0]), 6
        )
    assert diverged.all() and not is_new.any() and (end.position == start).all()


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_diagnostics_agree_with_arviz(shift):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        az = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).standard_t(3, (4, 1000))
    for number in range(1, 1000):
        draws[:, number] += 0.7 * draws[:, number - 1]
    draws[0] += shift
    assert _diagnostics.r_hat(draws[..., None])[0] == pytest.approx(float(az.rhat(draws)), abs=1e-3)
    assert _diagnostics.effective_sample_size(draws[..., None])[0] == pytest.approx(float(az.ess(draws)), rel=0.05)
