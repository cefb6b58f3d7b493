import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sphere_reference import all_rankings, problem, standardize

from anglejax.inference import sphere

pytestmark = pytest.mark.usefixtures("x64")
Y = all_rankings(5)
PRIOR = problem(5, 1, 1, beta0=0.5)[2]
WEIGHTS = 300 * special.softmax(4 * Y @ Y[0]) + 100 * special.softmax(6 * Y @ Y[100])


def statistics(seed):
    shares = np.random.default_rng(seed).dirichlet([0.1] * 3, len(Y)).T * WEIGHTS
    return shares @ Y, shares.sum(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_the_elbo_never_falls_and_the_clusters_are_found(seed):
    state, bounds = sphere.mixture_update(*statistics(seed), PRIOR, 1.0), []
    for _ in range(300):
        bounds.append(float(sphere.mixture_elbo(state, Y, WEIGHTS, PRIOR, 1.0)))
        state = sphere.mixture_step(state, Y, WEIGHTS, PRIOR, 1.0)
    assert np.diff(bounds).min() > -1e-7
    assert (np.asarray(state.m) @ Y[[0, 100]].T).max(axis=0).min() > 0.95


def test_one_cluster_agrees_with_vi():
    data = WEIGHTS @ Y, np.asarray(WEIGHTS.sum()), PRIOR
    state, q = sphere.mixture_update(data[0][None], data[1][None], PRIOR, 2.0), sphere.vi(*data).value
    for stacked, single in zip(state.clusters, q, strict=True):
        assert_allclose(stacked[0], single, rtol=1e-8)
    assert_allclose(sphere.mixture_elbo(state, Y, WEIGHTS, PRIOR, 2.0), sphere.elbo(q, *data), rtol=1e-10)


def test_the_penalty_of_empty_clusters_is_the_dirichlets_divergence():
    d, d0 = np.array([3.0, 40.0, 0.7]), np.array([0.5, 1.0, 2.0])
    state = sphere.mixture_update(np.zeros((3, 5)), np.zeros(3), PRIOR, 1.0)._replace(d=d)
    log_constant = special.gammaln(d0.sum()) - special.gammaln(d0).sum()
    cross = log_constant + (d0 - 1) @ (special.digamma(d) - special.digamma(d.sum()))
    assert_allclose(sphere.mixture_penalty(state, PRIOR, d0), -stats.dirichlet(d).entropy() - cross, rtol=1e-7)


@pytest.mark.parametrize("prior", [PRIOR, problem(5, 1, 1)[2], problem(5, 1, 1, 0.01, 0.01, 0.01)[2]])
def test_an_emptied_cluster_stays_finite(prior):
    totals, counts = statistics(0)
    totals[2], counts[2] = 0, 0
    for update, step in [
        (sphere.mixture_update, sphere.mixture_step),
        (sphere.published_mixture_update, sphere.published_mixture_step),
    ]:
        state = update(totals, counts, prior, 0.01)
        for _ in range(800):
            state = step(state, Y, WEIGHTS, prior, 0.01)
        assert all(np.isfinite(value).all() for value in state)
        assert_allclose(state.d[2], 0.01)


def test_one_published_update_from_table_4(data_dir):
    y = standardize(np.loadtxt(data_dir / "apa" / "apa_complete.csv", delimiter=",", skiprows=1))
    m = [[0.06, 0.02, 0.78, -0.54, -0.33], [-0.44, 0.19, -0.64, 0.49, 0.39], [0.26, 0.14, -0.75, 0.55, -0.19]]
    table = sphere.MixtureVariational(
        m=m / np.linalg.norm(m, axis=1, keepdims=True),
        beta=np.array([1067.10, 1062.34, 414.74]),
        a=np.array([4756.33, 9224.97, 1821.73]),
        b=np.array([3330.45, 1239.41, 1197.80]),
        d=np.array([3231.09, 1317.21, 1189.72]),
    )
    state = sphere.published_mixture_step(table, y, np.ones(len(y)), problem(5, 1, 1, 0.01, 0.01, 0.01)[2], 0.01)
    assert_allclose([state.d, state.beta], [table.d, table.beta], rtol=0.03)
