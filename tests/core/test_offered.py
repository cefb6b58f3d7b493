"""The likelihood of the items offered, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy.special import expit

import anglejax as aj
from anglejax._runtime import on_host
from anglejax.core import Sinkhorn, log_odds_unit, offered_eta, offered_log_prob, tasks_of
from anglejax.distributions import AngleRanking


def by_enumeration(row, eta, offered, unranked=None):
    """From the definition: the r-th offered item stands at its expected place among all t."""
    t, k = len(eta), len(offered)
    places = reference.all_rankings(k) * (t + 1) / (k + 1)
    weights = np.exp((places - (t + 1) / 2) / np.sqrt(t * (t * t - 1) / 12) @ eta[offered])
    return np.log(weights[reference.compatible(row, unranked)].sum() / weights.sum())


def rows_of(rng, k, unranked, count=12):
    ranks = reference.draw(rng, np.zeros(k), count)
    return reference.hide(rng, ranks, unranked, max(1, k // 2), tie_chance=0.3 * (k > 2))


@pytest.mark.parametrize(("k", "unranked"), [(2, None), (4, None), (5, "last"), (4, "gaps"), (6, None)])
def test_the_density_is_the_sum_over_the_orders_of_the_offered_items(k, unranked, x64):
    rng = np.random.default_rng(k)
    ranks, etas = rows_of(rng, k, unranked), 3 * rng.normal(size=(12, 9))
    offered = rng.random((12, 9)).argsort(1)[:, :k]
    expected = [by_enumeration(*own, unranked) for own in zip(ranks, etas, offered, strict=True)]
    np.testing.assert_allclose(offered_log_prob(ranks, etas, offered, unranked=unranked), expected, atol=1e-9)

    def traced(ranks, etas, offered):
        return AngleRanking.from_offered(etas, offered, unranked=unranked).log_prob(ranks)

    np.testing.assert_allclose(jax.jit(traced)(ranks, etas, offered), expected, atol=1e-9)


def test_two_items_follow_bradley_and_terry_and_all_items_the_full_model(x64):
    eta, row = reference.random_eta(0, 5, 4), np.array([2.0, 1, 5, 3, 4])
    chance = np.exp(offered_log_prob([1, 2], eta, [3, 1]))
    np.testing.assert_allclose(chance, expit((eta[1] - eta[3]) / log_odds_unit(5)))
    np.testing.assert_allclose(offered_log_prob(row, eta, np.arange(5)), reference.observed_log_prob(row, eta, None))


def test_a_judge_s_eta_serves_all_their_tasks_and_its_gradient_is_right(x64):
    rng = np.random.default_rng(0)
    etas, offered = rng.normal(size=(3, 1, 8)), rng.random((3, 5, 8)).argsort(-1)[..., :4]
    total = jax.jit(lambda etas: offered_log_prob([1, 2.5, 2.5, 4], etas, offered).sum())
    step = 1e-6 * rng.normal(size=etas.shape)
    change = total(etas + step) - total(etas - step)
    np.testing.assert_allclose(2 * (jax.grad(total)(etas) * step).sum(), change, rtol=1e-6)
    assert np.isfinite(jax.grad(total)(1e200 * etas)).all()
    assert AngleRanking.from_offered(etas, offered).sample(jax.random.key(0)).shape == (3, 5, 4)


@pytest.mark.parametrize("offered", [[0, 0], [0, 5], [-1, 2], [0.0, 1.0], [3], 2])
def test_bad_offers_are_refused(offered):
    with pytest.raises(aj.InputError, match="offered must"):
        offered_eta(jnp.zeros(5), offered)


def test_what_cannot_raise_gives_nan():
    ranks, offered = jnp.array([[1.0, 2], [1, 2], [1, 3]]), jnp.array([[0, 1], [1, 1], [0, 1]])
    assert np.isnan(jax.jit(offered_log_prob)(ranks, jnp.zeros(5), offered)).tolist() == [False, True, True]


@pytest.mark.parametrize("unranked", [None, "last", "gaps"])
@pytest.mark.parametrize("k", [3, 5, 6, 7])
def test_tasks_add_up_each_judge_s_rows(k, unranked):
    """The sizes lie on both sides of the limit of enumeration."""
    rng = np.random.default_rng(k)
    ranks = np.vstack([rows_of(rng, k, unranked, 9), reference.draw(rng, np.zeros(k), 5)])
    owners, counts, etas = rng.integers(3, size=14), rng.random(14) + 0.5, 2 * rng.normal(size=(3, k))
    items = rng.random((14, k)).argsort(1)

    def expected(etas):
        each = [
            reference.observed_log_prob(*own, unranked) for own in zip(ranks, etas[owners[:, None], items], strict=True)
        ]
        return np.bincount(owners, counts * each)

    values, gradients = np.zeros(3), np.zeros((3, k))
    for tasks in tasks_of(items, ranks, unranked, owners, counts):
        own, slopes = tasks.terms(etas[tasks.owners[:, None], tasks.items].T[..., None])
        np.add.at(values, tasks.owners, own[:, 0])
        np.add.at(gradients, (tasks.owners[:, None], tasks.items), slopes[..., 0].T)
    step = 1e-5 * rng.normal(size=etas.shape)
    np.testing.assert_allclose(values, expected(etas), rtol=1e-5)
    np.testing.assert_allclose(2 * (gradients * step).sum(1), expected(etas + step) - expected(etas - step), atol=1e-9)


def test_tasks_of_many_items_agree_with_the_exact_normaliser(x64):
    rng = np.random.default_rng(0)
    ranks, eta = rng.random((20, 14)).argsort(1) + 1.0, reference.random_eta(0, 14, 14)
    ranks[2:] = np.where(ranks[2:] > 4, np.nan, ranks[2:])
    chunks = list(tasks_of(np.tile(np.arange(14), (20, 1)), ranks, "last", np.zeros(20, int), np.ones(20)))
    assert all(isinstance(tasks.normalizer, Sinkhorn) for tasks in chunks)
    with on_host():
        total = sum(tasks.terms(eta[tasks.items].T[..., None])[0].sum() for tasks in chunks)
    exact = aj.core.Exact(14)
    table = exact.rows(aj.core.Table(ranks, 14, "last"))
    np.testing.assert_allclose(total, aj.core.table_log_probs(exact, eta, table, 20).sum(), atol=20 * 0.03)
