import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from sphere_reference import problem

from anglejax.inference import sphere

pytestmark = pytest.mark.usefixtures("x64")


def gamma_moments(found):
    return found.value.a / found.value.b, found.value.a**0.5 / found.value.b


def grid_moments(posterior):
    return sphere.kappa_mean(posterior), sphere.kappa_sd(posterior)


SOLVERS = {
    "mle": jax.jit(lambda total, count, _: (sphere.mle(total, count).value.kappa,)),
    "vi": jax.jit(lambda *data: gamma_moments(sphere.vi(*data))),
    "published": jax.jit(lambda *data: gamma_moments(sphere.vi_published(*data))),
    "quadrature": jax.jit(lambda *data: grid_moments(sphere.quadrature(*data).value)),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_match_finite_differences(name):
    gradient = jax.jit(jax.grad(lambda data: sum(SOLVERS[name](*data))))
    for beta0 in (3.0, 0.0):
        data = problem(5, 40, 0.4, a0=2, b0=0.5, beta0=beta0)
        flat, unravel = ravel_pytree(data)
        # One-sided and of second order, since beta0 cannot be negative.
        values = [
            [float(sum(SOLVERS[name](*unravel(flat + k * step)))) for k in range(3)]
            for step in 1e-4 * np.eye(flat.size)
        ]
        expected = np.array(values) @ [-1.5, 2, -0.5] / 1e-4
        assert_allclose(ravel_pytree(gradient(data))[0], expected, rtol=1e-3, atol=1e-6)
    if name != "published":
        assert np.isfinite(ravel_pytree(gradient(problem(5, 40, 0)))[0]).all()


@pytest.mark.parametrize("name", SOLVERS)
def test_float32_agrees_with_float64(name):
    for case in [(5, 1e6, 0.3), (5, 1e6, 0.99), (5, 30, 0.5), (20_000, 1000, 0.9), (20_000, 1e6, 0.1)]:
        single = SOLVERS[name](*problem(*case, dtype=np.float32))
        double = SOLVERS[name](*problem(*case))
        assert single[0].dtype == np.float32
        assert_allclose(single[0], double[0], rtol=1e-3)
        assert_allclose(single[1:], double[1:], rtol=0.02)


def test_everything_lowers_for_accelerators_in_float32():
    def everything(key, *data):
        resampled = sphere.sir(key, *data).value
        state = sphere.mixture_update(data[0][None], data[1][None], data[2], 1.0)
        arguments = state, data[0][None], data[1][None], data[2], 1.0
        return (
            [solve(*data) for solve in SOLVERS.values()],
            sphere.draw(key, resampled.posterior, 3),
            sphere.predictive_log_prob(data[0], resampled.posterior),
            sphere.mixture_elbo(*arguments),
            sphere.published_mixture_step(*arguments),
        )

    export = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])
    exported = export(jax.random.key(0), *problem(5, 30, 0.5, dtype=np.float32))
    assert {value.dtype for value in exported.out_avals} == {np.dtype(np.float32)}
