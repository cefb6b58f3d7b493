"""`jit` changes no answer: traced rows, known rows and the NumPy code of the fits all give one value."""

import jax
import numpy as np
import pytest
import reference
from scipy.stats import rankdata

from anglejax import core
from anglejax._runtime import on_host

pytestmark = pytest.mark.usefixtures("x64")


def in_numpy(rows, eta, name, unranked):
    """Values and their total's gradient, from the rows' own distinct blocks and rules that adapt to eta."""
    normalizer = core.normalizer_named(name, rows.shape[1], unranked)
    with on_host():
        chunks = normalizer.rows(core.Table(rows, rows.shape[1], unranked), len(eta) // rows.shape[1])
        found = [core.log_probs_with_gradients(normalizer, eta, own, *normalizer.moments(eta)) for own in chunks]
        return core.table_log_probs(normalizer, eta, chunks, len(rows)), sum(own[1].sum(0) for own in found)


def with_gradient(rows, eta, name, unranked):
    t = rows.shape[-1]

    def total(eta):
        values = core.log_prob(rows, eta[:t], name, unranked, polarization=eta[t:] if len(eta) > t else None)
        return values.sum(), values

    return jax.grad(total, has_aux=True)(eta)[::-1]


def assert_same(found, expected, atol=1e-5):
    """Rules of different sizes agree to 1e-5: see test_sinkhorn.py."""
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, atol=atol, rtol=0)


def tied_row(t, sizes, seed):
    """Ties of these sizes, best first, among items drawn at random. The others are blank."""
    row = np.full(t, np.nan)
    row[np.random.default_rng(seed).permutation(t)[: sum(sizes)]] = rankdata(np.repeat(np.arange(len(sizes)), sizes))
    return row


def test_five_ties_of_eight_have_one_value():
    row, eta = rankdata(np.arange(40) // 8)[None], np.sort(reference.random_eta(0, 40, 200))
    expected = in_numpy(row, eta, "auto", None)[0]
    np.testing.assert_allclose(core.log_prob(row, eta), expected, atol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda eta: core.log_prob(row, eta))(eta), expected, atol=1e-6)
    np.testing.assert_allclose(jax.jit(core.log_prob)(row, eta), expected, atol=1e-6)


def rows_of(t, unranked):
    whole = [tied_row(t, sizes, 0) for sizes in ([1] * t, [4] * (t // 4), [2, t - 5, 3])]
    # As subsets these have 1, 6, 16, 24, 24, 12, 32, 36 and 120 orders, on both sides of the most that are summed.
    ties = [1, 1, 1], [1, 3], [2, 2, 2, 2], [1, 4, 1], [2, 3, 2], [3, 1, 2], [2] * 5, [3, 3], [1, 5]
    rows = np.array(whole + [tied_row(t, sizes, seed) for seed, sizes in enumerate(ties) if sum(sizes) < t])
    if unranked == "gaps":  # Some rows have their blanks on both sides of the ranked items, or three blanks in a run.
        rows[3::2] += 1
        rows = np.vstack([rows, np.where(abs(rows[0] - 5) <= 1, np.nan, rows[0])])
    return rows


@pytest.mark.parametrize(
    ("name", "t", "unranked", "n_terms"),
    [
        ("sinkhorn", 16, "last", 2),
        ("sinkhorn", 16, "gaps", 1),
        ("sinkhorn", 16, "unknown", 1),
        ("sphere", 8, "unknown", 1),
    ],
)
def test_traced_rows_have_the_values_and_gradients_of_known_rows(name, t, unranked, n_terms):
    rows, traced = rows_of(t, unranked), jax.jit(with_gradient, static_argnums=(2, 3))
    for kappa in (0, 2 * t, 20 * t):
        eta = reference.random_eta(1, n_terms * t, kappa)
        assert_same(traced(rows, eta, name, unranked), in_numpy(rows, eta, name, unranked), atol=1e-7)


def test_known_rows_with_many_kinds_of_block_have_the_values_of_numpy():
    rows, eta = rows_of(16, "gaps"), reference.random_eta(1, 16, 320)
    assert_same(with_gradient(rows, eta, "sinkhorn", "gaps"), in_numpy(rows, eta, "sinkhorn", "gaps"), atol=1e-7)


def test_steep_slopes_get_more_nodes_under_jit_and_vmap():
    """With 64 nodes the second eta's log Z is off by 0.9."""
    t = 100
    weak = reference.random_eta(0, t, 28)
    etas = np.array([weak, weak + 3 * core.rank_scale(t) * (np.arange(t) < 60)])
    with on_host():
        expected = core.Sinkhorn(t).moments(etas)
    assert_same(jax.jit(jax.vmap(jax.value_and_grad(core.log_partition)))(etas), expected)
