from functools import cache, partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from anglejax.special import inverse_iv_ratio, iv_ratio, log_hyp0f1, log_iv

pytestmark = pytest.mark.usefixtures("x64")

# Both sides of each switch between methods, in both precisions.
ORDERS = [-0.5, 0.0, 3.5, 9.75, 10.0, 25.75, 26.0, 500.0, 10_000.0]
X = np.float32([1e-8, 1e-3, 0.5, 2, 7, 11.999, 12, 20, 31.999, 32, 90, 1e3, 1e4, 1e7, 1e9]).astype(float)
TOLERANCES = [(np.float64, 1e-12), (np.float32, 5e-6)]


@cache
def exact(order):
    """log I, the ratio, log 0F1 and the ratio's slope at X."""
    rows = []
    with mpmath.workdps(50):
        for x in map(mpmath.mpf, X):
            value, above = (mpmath.besseli(v, x, maxterms=10**6) for v in (order, order + 1))
            ratio, log = above / value, mpmath.log(value)
            series = log + mpmath.loggamma(order + 1) - order * mpmath.log(x / 2)
            rows.append([log, ratio, series, 1 - ratio**2 - (2 * order + 1) * ratio / x])
    return np.array(rows, float).T


def check_values(order, x, expected, tolerance):
    values = log_iv(order, x), iv_ratio(order, x), log_hyp0f1(order + 1, x**2 / 4)
    assert {value.dtype for value in values} == {x.dtype}
    assert_allclose(values[0], expected[0], rtol=tolerance, atol=tolerance)
    assert_allclose(values[1:], expected[1:3], rtol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
@pytest.mark.parametrize("order", [-0.5, 0.0, 9.75, 26.0, 10_000.0])
def test_static_orders_match_mpmath(order, dtype, tolerance):
    check_values(order, X.astype(dtype), exact(order), tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
def test_array_orders_broadcast_and_match_mpmath(dtype, tolerance):
    expected = np.stack([exact(order) for order in ORDERS], axis=1)
    check_values(np.array(ORDERS, dtype)[:, None], X.astype(dtype), expected, tolerance)


@pytest.mark.parametrize("order", [0.0, 3.5, 500.0])
def test_derivatives_match_mpmath(order):
    _, ratio, _, slope = exact(order)
    first = jax.grad(partial(log_iv, order))
    values = jax.jit(jax.vmap(lambda x: (*jax.value_and_grad(first)(x), jax.grad(iv_ratio, 1)(order, x))))(X)
    assert_allclose(values, [ratio + order / X, slope - order / X**2, slope], rtol=1e-10)


@pytest.mark.parametrize("z", [0.0, 3.0, 255.99, 256.0])
def test_log_hyp0f1_is_smooth_to_third_order(z):
    with mpmath.workdps(40):
        expected = list(mpmath.diffs(lambda z: mpmath.log(mpmath.hyp0f1(2.5, z)), z, 3))
    assert_allclose(series_derivatives(z), np.array(expected, float), rtol=1e-9, atol=1e-30)


@jax.jit
def series_derivatives(z):
    first = jax.grad(partial(log_hyp0f1, 2.5))
    return log_hyp0f1(2.5, z), first(z), *jax.value_and_grad(jax.jacfwd(first))(z)


def test_derivatives_at_zero():
    def up_to_second(function):
        return jax.jit(lambda x: (function(x), *jax.value_and_grad(jax.grad(function))(x)))(0.0)

    assert_allclose(up_to_second(partial(log_iv, 0)), [0, 0, 1 / 2], atol=1e-15)
    assert_allclose(up_to_second(partial(iv_ratio, 3.5)), [0, 1 / 9, 0], atol=1e-15)
    assert_allclose(up_to_second(partial(inverse_iv_ratio, 3.5)), [0, 9, 0], atol=1e-13)


@pytest.mark.parametrize("function", [log_iv, inverse_iv_ratio])
def test_derivative_in_the_order(function):
    orders, x = jnp.array([0.0, 3.5, 40.0]), jnp.array([0.99, 0.3, 0.7])
    derivative = jax.jit(jax.grad(lambda orders: function(orders, x).sum()))(orders)
    assert_allclose(derivative, (function(orders + 1e-5, x) - function(orders - 1e-5, x)) / 2e-5, rtol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.just(-0.5) | st.floats(-0.49, 30) | st.floats(30, 1e4), st.floats(1e-9, 1 - 1e-9))
def test_inverse_undoes_the_ratio(order, r):
    x = inverse_iv_ratio(jnp.asarray(order), r)
    assert_allclose(iv_ratio(jnp.asarray(order), x), r, rtol=1e-13)


def test_inverse_keeps_its_digits_near_one():
    # At order 1/2 the ratio is coth(x) - 1 / x.
    for dtype, power in [(np.float64, 40), (np.float32, 20)]:
        assert_allclose(inverse_iv_ratio(0.5, dtype(1 - 2.0**-power)), 2.0**power, rtol=1e-6)


def test_edges_of_the_domain():
    x = jnp.array([0.0, 1e200, jnp.inf, -1.0, jnp.nan])
    assert_allclose(log_iv(3.5, x), [-np.inf, 1e200, np.inf, np.nan, np.nan])
    assert_allclose(iv_ratio(3.5, x), [0, 1, 1, np.nan, np.nan])
    assert_allclose(inverse_iv_ratio(3.5, jnp.array([0, 1, 1.5, -0.1])), [0, np.inf, np.nan, np.nan])
    assert np.isnan(log_iv(-2, 1))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_agrees_with_tensorflow_probability():
    tfp = pytest.importorskip("tensorflow_probability.substrates.jax")
    orders, x = jnp.array([0.0, 3.5, 80.0])[:, None], X[1:-2]
    assert_allclose(log_iv(orders, x), jax.jit(tfp.math.log_bessel_ive)(orders, x) + x, rtol=1e-8, atol=1e-8)
