"""The sparse likelihood, against the exact sum, the solves for every tie, and finite differences."""

import counts
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.special import gammaln

import anglejax as aj
from anglejax._runtime import on_host
from anglejax.core import Exact, Sinkhorn, SolvedTies, SparseSinkhorn, SparseTable, SummedTies, Table, table_log_probs
from anglejax.core import _sparse_table as layout
from anglejax.core._panels import FINENESSES, fineness_for, panels_of
from anglejax.inference import as_dtype

ETA = counts.gene_eta(150)


@pytest.fixture(autouse=True)
def quiet():
    with on_host():
        yield


def table_of(scores):
    return SparseTable(aj.Rankings.from_scores(csr_array(scores))._above_last, scores.shape[1], None)


def log_probs(normalizer, table, etas):
    table = table if isinstance(normalizer, SparseSinkhorn) else Table(table.dense(), table.n_items, None)
    return table_log_probs(normalizer.at(etas), etas, normalizer.rows(table), len(table))


def ties_of(table):
    return SparseSinkhorn(table.n_items).rows(table, to_compile=True)[0].remainders[0]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(16, 30_000), st.sampled_from(FINENESSES))
def test_panels_give_the_means_of_cubics_over_all_places_and_of_lines_over_each_bin(n_items, fineness):
    nodes, masses, edges, to_bins = panels_of(n_items, fineness)
    places = np.arange(1, n_items + 1) / n_items
    assert edges[0] == 0 and edges[-1] == n_items and to_bins.min() >= 0
    np.testing.assert_allclose(masses, np.diff(edges))
    np.testing.assert_allclose(masses @ (nodes / n_items) ** 3, (places**3).sum())
    np.testing.assert_allclose(nodes @ to_bins, (edges[1:] + edges[:-1] + 1) / 2)


def test_the_panels_grow_finer_as_the_places_grow_surer():
    found = [fineness_for(np.linspace(0, spread, 1000) / 1000, 500) for spread in (10, 150, 600, 2000)]
    assert found == list(FINENESSES)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(20, 400), st.floats(0.02, 8))
def test_equal_chances_give_the_share_of_the_rankings_that_agree(seed, n_items, mean):
    scores = np.random.default_rng(seed).poisson(mean, (6, n_items)) + np.eye(6, n_items) * 99
    wanted = [gammaln(np.unique(row, return_counts=True)[1] + 1).sum() - gammaln(n_items + 1) for row in scores]
    np.testing.assert_allclose(
        log_probs(SparseSinkhorn(n_items), table_of(scores), np.zeros(n_items)), wanted, atol=1e-5
    )


def test_it_is_near_the_exact_sum():
    eta = counts.gene_eta(16, lead=0)
    table = table_of(counts.model_counts(eta, 200, share=0.5))
    errors = log_probs(SparseSinkhorn(16), table, eta) - log_probs(Exact(16), table, eta)
    assert abs(errors.mean()) < 0.03 and errors.std() < 0.15


@pytest.mark.parametrize("kind", ["model", "counts", "binary", "untied", "favourite"])
def test_it_is_near_the_solves_for_every_tie(kind):
    eta = ETA - (kind == "favourite") * 2500 * (np.arange(150) == 0)
    scores = counts.model_counts(eta, 24).toarray()
    if kind == "counts":  # These break the model.
        scores = np.random.default_rng(0).poisson(scores.mean(0), scores.shape)
    scores = {"binary": scores > 0, "untied": scores * np.random.default_rng(0).uniform(1, 1.01, scores.shape)}.get(
        kind, scores
    )
    table = table_of(scores)
    errors = log_probs(SparseSinkhorn(150), table, eta) - log_probs(Sinkhorn(150), table, eta)
    # A first tie of many items has competition of its own, which is left out.
    assert abs(errors.mean()) < (2 if kind == "binary" else 0.2) and errors.std() < (1 if kind == "binary" else 0.2)


@pytest.mark.parametrize("lead", [0, 2500], ids=["plain", "wide gap"])
def test_the_gradients_match_finite_differences(lead):
    rng, table = np.random.default_rng(0), table_of(counts.model_counts(ETA, 30))
    ties, etas = ties_of(table), ETA + rng.normal(size=(2, 150)) - lead * (np.arange(150) == 0)
    weights, direction = rng.random((2, 30)), rng.normal(size=(2, 150))
    ahead, behind = (SolvedTies(ties, etas + step * direction).log_probs() for step in (1e-2, -1e-2))
    by_row = SolvedTies(ties, etas).row_gradients()
    np.testing.assert_allclose(np.einsum("grt,gt->gr", by_row, direction), (ahead - behind) / 2e-2, atol=1e-6)
    summed = ties.weighted(etas[:, None], 0, weights)[1][:, 0]
    np.testing.assert_allclose(summed, np.einsum("gr,grt->gt", weights, by_row), atol=1e-9)


def test_an_item_s_information_is_near_the_finite_differences():
    ties, weights = ties_of(table_of(counts.model_counts(ETA, 500))), np.ones((1, 500))
    diagonal, factor, _ = (
        own[0] for own in SummedTies(SolvedTies(ties, ETA[None]), weights, ties.counts(weights)).information()
    )
    directions = np.eye(150)[[3, 20, 70, 110]]
    ahead, behind = (ties.weighted((ETA + step * directions)[:, None], 0, weights)[1][:, 0] for step in (0.01, -0.01))
    formula = directions**2 @ diagonal - ((directions @ factor) ** 2).sum(1)
    np.testing.assert_allclose(formula, ((behind - ahead) * directions).sum(1) / 0.02, rtol=0.05)


def test_pieces_and_chunks_change_nothing(monkeypatch):
    table = table_of(counts.model_counts(ETA, 30))
    whole = log_probs(SparseSinkhorn(150), table, ETA)
    monkeypatch.setattr(layout, "_PIECE_ENTRIES", 100)
    monkeypatch.setattr(layout, "_CHUNK_VALUES", 150 * 11)
    assert len(ties_of(table).to_rows) > 3 and len(SparseSinkhorn(150).rows(table)) == 3
    np.testing.assert_allclose(log_probs(SparseSinkhorn(150), table, ETA), whole, atol=1e-9)


def test_jax_gives_the_same_in_float32():
    ties, weights = ties_of(table_of(counts.model_counts(ETA, 30))), np.ones((1, 30))
    values, gradient = ties.weighted(ETA[None, None], 0, weights)
    found = jax.jit(lambda own, eta, each: own.weighted(eta, 0, each))(
        *as_dtype((ties, ETA[None, None], weights), "float32")
    )
    assert found[0].dtype == "float32"
    np.testing.assert_allclose(found[0], values, atol=0.01)
    np.testing.assert_allclose(found[1], gradient, atol=1e-4)
