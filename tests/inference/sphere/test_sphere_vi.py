import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sphere_reference import all_rankings, brute_force, log_iv, log_joint, log_series, problem

from anglejax.inference import sphere
from anglejax.inference._loop import Status

pytestmark = pytest.mark.usefixtures("x64")
INFORMED = problem(5, 20, 0.4, a0=5, b0=2, beta0=3)


def test_elbo_matches_its_definition_away_from_the_optimum():
    total, count, prior = INFORMED
    q = sphere.Variational(all_rankings(5)[7], *map(np.array, (4.0, 6.0, 3.0)))
    law = stats.gamma(q.a, scale=1 / q.b)

    def given_kappa(kappa):
        shrink = special.ive(2, q.beta * kappa) / special.ive(1, q.beta * kappa)
        linear = kappa * shrink * q.m @ (total + prior.beta0 * prior.m0 - q.beta * q.m)
        series = log_series(5, q.beta * kappa) - log_series(5, prior.beta0 * kappa)
        log_prior = stats.gamma.logpdf(kappa, prior.a0, scale=1 / prior.b0)
        return linear + series + log_prior - count * (np.log(120) + log_series(5, kappa))

    assert_allclose(sphere.elbo(q, *INFORMED), law.expect(given_kappa, ub=40) + law.entropy(), atol=1e-7)


def test_vi_finds_the_maximum_that_scipy_does():
    levels, weights = special.roots_legendre(2000)

    def loss(point):
        law = stats.gamma(np.exp(point[0]), scale=np.exp(point[1] - point[0]))
        return -weights @ log_joint(law.ppf((levels + 1) / 2), *INFORMED) / 2 - law.entropy()

    best = np.exp(optimize.minimize(loss, [2.0, 0.5], method="Nelder-Mead", tol=1e-6).x)
    q = sphere.vi(*INFORMED).value
    assert_allclose([q.a, q.a / q.b], best, rtol=1e-4)


@pytest.mark.parametrize(
    ("t", "count", "r"),
    [(5, 100, 0.4), (5, 50, 0), (5, 100, 0.15), (5, 1, 1), (5, 10, 1), (5, 1e6, 0.3), (2, 30, 0.4), (3, 30, 0.4)],
)
def test_vi_has_nearly_the_right_spread(t, count, r):
    _, mean, sd, _ = brute_force(*problem(t, count, r))
    q, status, steps = sphere.vi(*problem(t, count, r))
    assert status == Status.CONVERGED and steps < 10
    assert_allclose([q.a / q.b, np.sqrt(q.a) / q.b], [mean, sd], atol=0.1 * sd)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(*(st.floats(*ends) for ends in [(0, 4), (0, 1), (-1, 1), (0, 3), (-1, 4), (-2, 2)]))
def test_the_elbo_never_falls_nor_passes_the_evidence(log_count, r, log_a0, beta0, log_a, log_mean):
    data = problem(5, 10**log_count, r, a0=10**log_a0, beta0=beta0)
    q = sphere.vi_init(*data)._replace(a=np.array(10**log_a), b=np.array(10 ** (log_a - log_mean)))
    bounds = [float(sphere.elbo(q, *data))]
    for _ in range(25):
        q = sphere.vi_step(q, *data)
        bounds.append(float(sphere.elbo(q, *data)))
    assert np.diff(bounds).min() > -1e-7
    assert bounds[-1] - 1e-6 < sphere.elbo(sphere.vi(*data).value, *data) < sphere.log_evidence(*data) + 1e-7


@pytest.mark.parametrize(
    ("count", "beta", "expected"), [(3258, 1458.85, (18_499, 3802.6, 4.865)), (1742, 741.61, (9452, 2088.7, 4.526))]
)
def test_table_2(count, beta, expected):
    total, count, prior = problem(10, count, (beta - 0.01) / count, a0=0.01, b0=0.01, beta0=0.01)
    q, status, steps = sphere.vi_published(total, count, prior._replace(m0=total / np.linalg.norm(total)))
    assert status == Status.CONVERGED and steps < 10
    assert (round(float(q.a)), round(float(q.b), 1), round(float(q.a / q.b), 3)) == expected


def test_published_step_and_bound_are_the_printed_formulas():
    _, count, prior = INFORMED
    old = sphere.published_step(None, *INFORMED)
    q, k = sphere.published_step(old, *INFORMED), float((old.a - 1) / old.b)
    beta, law = float(q.beta), stats.gamma(old.a, scale=1 / old.b)

    def slope(order, x):
        return special.ivp(order, x) / special.iv(order, x)

    a = prior.a0 + count + beta * k * slope(1.5, beta * k)
    b = prior.b0 + count * slope(1, k) + prior.beta0 * slope(1.5, prior.beta0 * k)
    assert_allclose([q.a, q.b], [a, b], rtol=1e-10)

    # The bound touches log p(Y, kappa) at k, and has the shape of log Gamma(a, b).
    touch = log_iv(1.5, beta * k) - log_iv(1.5, prior.beta0 * k) - 1.5 * np.log(beta / prior.beta0)
    touch += stats.gamma.logpdf(k, prior.a0, scale=1 / prior.b0) - count * (np.log(120) + log_series(5, k))
    change = (a - 1) * (special.digamma(old.a) - np.log(old.b * k)) - b * (law.mean() - k)
    assert_allclose(sphere.published_bound(old, *INFORMED), touch + change + law.entropy(), rtol=1e-10)


@pytest.mark.parametrize("data", [INFORMED, problem(5, 10, 1), problem(3, 30, 0.4), problem(2, 30, 0.8)])
def test_vi_published_is_where_algorithm_1_ends(data):
    q = sphere.published_step(None, *data)
    for _ in range(12_000):
        q = sphere.published_step(q, *data)
    found = sphere.vi_published(*data)
    assert found.status == Status.CONVERGED
    assert_allclose(found.value[2:], q[2:], rtol=1e-5)


def test_vi_published_says_when_it_has_no_valid_fixed_point():
    for data in (problem(5, 50, 0), problem(5, 50, 0.05, a0=0.01), problem(2, 300, 0.3)):
        assert sphere.vi_published(*data).status == Status.NO_MAXIMUM


@pytest.mark.parametrize("kappa", [1.0, 3.0])
def test_the_published_predictive_nearly_sums_to_one(kappa):
    q = sphere.vi_published(*problem(5, 100, special.iv(2, kappa) / special.iv(1, kappa), 0.01, 0.01)).value
    y = all_rankings(5)
    closed_form = np.asarray(sphere.published_predictive_log_prob(y, q))
    assert abs(np.exp(closed_form).sum() - 1) < 0.01

    k, length = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, q.a, scale=1 / q.b), np.asarray(q.beta)
    after = np.linalg.norm(length * np.asarray(q.m) + y, axis=1)[:, None]
    given_kappa = log_series(6, after * k) - log_series(6, length * k) - log_series(5, k) - np.log(120)
    assert_allclose(closed_form, np.log(np.exp(given_kappa).mean(axis=1)), atol=1e-3)


def test_a_batch_equals_single_fits():
    problems = [INFORMED, problem(5, 50, 0), problem(5, 10, np.nan), problem(5, 1e6, 0.9)]
    batch = jax.vmap(sphere.vi)(*jax.tree.map(lambda *leaves: np.stack(leaves), *problems))
    assert batch.status.tolist() == [0, 0, Status.NOT_FINITE, 0]
    for index in (0, 1, 3):
        assert_allclose(batch.value.a[index], sphere.vi(*problems[index]).value.a, rtol=1e-6)
