import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from anglejax import core

pytestmark = pytest.mark.usefixtures("x64")
KINDS = [None, "last", "unknown", "gaps"]
traced_log_prob = jax.jit(core.log_prob, static_argnums=(2, 3))


def observations(t, unranked, n=40, **options):
    rng = np.random.default_rng(t)
    return reference.hide(rng, rng.random((n, t)).argsort(1) + 1.0, unranked, **options)


@pytest.mark.parametrize("t", [2, 3, 8])
def test_probabilities_sum_to_one(t):
    values = core.log_prob(reference.all_rankings(t), reference.random_eta(0, t, 3 * t))
    assert logsumexp(values) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("unranked", KINDS)
@pytest.mark.parametrize("t", [2, 7])
def test_every_kind_equals_the_sum_over_compatible_rankings(t, unranked):
    rows = observations(t, unranked, tie_chance=0.3)
    for kappa in (0, 4, 3000):
        eta = reference.random_eta(1, t, kappa)
        expected = [reference.observed_log_prob(row, eta, unranked) for row in rows]
        np.testing.assert_allclose(traced_log_prob(rows, eta, "auto", unranked), expected, atol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.permutations(range(7)), st.sampled_from(KINDS), st.floats(-5, 5))
def test_relabelling_items_or_shifting_eta_changes_nothing(order, unranked, shift):
    rows, eta = observations(7, unranked, tie_chance=0.3), reference.random_eta(2, 7, 6)
    moved = traced_log_prob(rows[:, order], eta[order] + shift, "auto", unranked)
    np.testing.assert_allclose(moved, traced_log_prob(rows, eta, "auto", unranked), atol=1e-10)


@pytest.mark.parametrize(("normalizer", "t"), [("exact", 5), ("sinkhorn", 14)])
@pytest.mark.parametrize("unranked", KINDS[1:])
def test_gradient_matches_finite_differences(normalizer, t, unranked):
    rows = observations(t, unranked, n=12, tie_chance=0.2)
    total = jax.jit(jax.value_and_grad(lambda eta: core.log_prob(rows, eta, normalizer, unranked).sum()))
    eta, step = reference.random_eta(3, t, t), reference.random_eta(4, t, 1e-5)
    slope = (total(eta + step)[0] - total(eta - step)[0]) / 2
    assert total(eta)[1] @ step == pytest.approx(float(slope), rel=1e-6)
    assert np.isfinite(total(np.zeros(t))[1]).all()


@pytest.mark.parametrize(("unranked", "bound"), [(None, 0.1), ("last", 0.1), ("gaps", 0.1), ("unknown", 0.3)])
def test_approximate_likelihoods_are_near_exact(unranked, bound):
    eta = reference.random_eta(5, 12, 24)
    complete = np.asarray(core.sample(jax.random.key(0), eta, 60))
    rows = reference.hide(np.random.default_rng(0), complete, unranked, tie_chance=0.15)
    errors = core.log_prob(rows, eta, "sinkhorn", unranked) - core.log_prob(rows, eta, "exact", unranked)
    assert np.sqrt(np.mean(np.square(errors))) < bound


@pytest.mark.parametrize("unranked", ["last", "gaps"])
def test_one_ranked_item_of_many_has_probabilities_that_sum_to_one(unranked):
    rows = np.where(np.eye(100), 1.0 if unranked == "last" else 40.0, np.nan)
    values = core.log_prob(rows, reference.random_eta(6, 100, 300), unranked=unranked)
    assert logsumexp(values) == pytest.approx(0, abs=2e-3)


def test_leading_axes_broadcast():
    rows = observations(4, "last", n=6).reshape(3, 1, 2, 4)
    etas = np.random.default_rng(0).normal(size=(5, 2, 4))
    values = core.log_prob(rows, etas, unranked="last")
    assert values.shape == (3, 5, 2)
    for i, j, k in np.ndindex(3, 5, 2):
        assert values[i, j, k] == pytest.approx(reference.observed_log_prob(rows[i, 0, k], etas[j, k], "last"))


@pytest.mark.parametrize(
    ("row", "unranked"),
    [
        ([0, 1, 2], None),
        ([1, 2, 4], None),
        ([1, 2, np.nan], None),
        ([1, 3, np.nan], "last"),
        ([1.5, 1.5, 2], "gaps"),
        ([2, 2, np.nan], "gaps"),
    ],
)
def test_a_row_that_is_no_ranking_gives_nan(row, unranked):
    assert np.isnan(core.log_prob(np.array(row), np.array([-1.0, 0, 1]), unranked=unranked))


@pytest.mark.parametrize("unranked", KINDS)
def test_float32_follows_its_input(unranked):
    rows, eta = observations(14, unranked, n=12, tie_chance=0.2), reference.random_eta(3, 14, 14)
    single = core.log_prob(rows, jnp.asarray(eta, jnp.float32), unranked=unranked)
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, core.log_prob(rows, eta, unranked=unranked), atol=2e-3)


def test_a_wrong_length_is_named():
    with pytest.raises(ValueError, match="one entry for each item"):
        core.log_prob([1, 2, 3], np.zeros(4))
