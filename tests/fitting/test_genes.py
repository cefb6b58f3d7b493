"""Fits under the sparse likelihood, and a biologist's questions of them."""

import warnings
from dataclasses import replace
from functools import cache

import anndata
import counts
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.io import mmwrite
from scipy.sparse import csr_array
from sklearn.metrics import adjusted_rand_score

import anglejax as aj
from anglejax._fitting import _plan
from anglejax._results._predictive import log_probs
from anglejax.cli import main
from anglejax.core import Sinkhorn
from anglejax.inference import SparseClusters

# Some simulated genes are never seen, or lead by far. The tests of those warnings ask for them.
pytestmark = pytest.mark.filterwarnings("ignore:.*(tie for last, in every row|rest partly on the prior)")
COUNTS, TYPES = counts.poisson_counts(360, 160, 3, depth=120, effect=2)
GENES, CELLS = [f"g{number}" for number in range(160)], [f"c{number}" for number in range(360)]


def annotated(rows=slice(300)):
    return anndata.AnnData(COUNTS[rows], pd.DataFrame(index=CELLS[rows]), pd.DataFrame(index=GENES))


def cells(rows=slice(300), **options):
    return aj.Rankings.from_scores(annotated(rows), **options)


@cache
def mixture():
    return aj.fit_mixture(cells(), 3)


def test_the_types_are_found_and_nothing_is_made_dense(tmp_path, monkeypatch):
    monkeypatch.setattr("anglejax._data._rankings.MAX_CELLS", 0)
    found = aj.fit_mixture(cells(), 3)
    assert adjusted_rand_score(TYPES[:300], found.predict()) > 0.9
    assert adjusted_rand_score(TYPES[300:], found.predict(cells(slice(300, None)).reorder(GENES[::-1]))) > 0.9
    assert found.converged and found.diagnostics["likelihood"] == "sparse" and found.diagnostics["bic_is_reliable"]
    assert found.log_prob(found.data[:]).sum() == pytest.approx(found.log_likelihood)
    assert "Likelihood: sparse" in repr(found) and np.isfinite(found.dic)
    found.save(tmp_path / "cells.anglejax")
    loaded = aj.load(tmp_path / "cells.anglejax")
    assert loaded.data == found.data and list(loaded.data.index) == CELLS[:300] and loaded.items == tuple(GENES)
    np.testing.assert_allclose(loaded.log_odds(), found.log_odds())
    pd.testing.assert_frame_equal(loaded.markers(), found.markers())


def test_storage_the_order_of_the_genes_and_blanks_for_zeros_change_nothing():
    dense = COUNTS[:300].toarray()
    blanks = aj.Rankings.from_scores(np.where(dense > 0, dense, np.nan), GENES, unranked="last")
    for data in (aj.Rankings.from_scores(dense, GENES), blanks, cells().reorder(GENES[::-1])):
        found = aj.fit_mixture(data, 3)
        assert found.log_likelihood == pytest.approx(mixture().log_likelihood, abs=0.5)
        np.testing.assert_array_equal(found.predict(), mixture().predict())


def test_the_estimates_and_the_memberships_are_those_of_the_solves_for_every_tie():
    eta = counts.gene_eta(100, spread=1.5, lead=0.2)
    data = aj.Rankings.from_scores(counts.model_counts(eta, 100, share=0.4))
    quick, slow = (aj.fit(data, "mle", normalizer) for normalizer in ("auto", "sinkhorn"))
    assert quick.diagnostics["likelihood"] == "sparse" and "likelihood" not in slow.diagnostics
    draws = slow.draws(2000)
    assert np.abs((quick.theta - slow.theta) / draws["theta"].std(0)).max() < 0.25
    assert abs(quick.kappa - slow.kappa) < 0.25 * draws["kappa"].std()
    np.testing.assert_allclose(quick.draws(2000)["theta"].std(0).mean(), draws["theta"].std(0).mean(), rtol=0.1)
    assert np.ptp(quick.kappa_interval()) == pytest.approx(np.ptp(slow.kappa_interval()), rel=0.1)

    rows, etas = cells(slice(300, 320)), mixture().eta
    accurate = log_probs(rows, Sinkhorn(160), etas) + np.log(mixture().weights)
    np.testing.assert_array_equal(accurate.argmax(1), mixture().predict(rows))


def test_the_intervals_hold_the_truth():
    eta = counts.gene_eta(150)
    fits = [aj.fit(aj.Rankings.from_scores(counts.model_counts(eta, 300, seed))) for seed in range(6)]
    bounds = np.array([np.quantile(fit.draws(500)["theta"], [0.05, 0.95], axis=0) for fit in fits])
    theta = eta / np.linalg.norm(eta)
    assert 0.85 < ((bounds[:, 0] < theta) & (theta < bounds[:, 1])).mean() < 0.95
    assert np.mean([fit.kappa for fit in fits]) == pytest.approx(np.linalg.norm(eta), rel=0.03)


def test_a_kappa_that_rests_on_the_prior_is_named_and_the_expected_ranks_move_less(monkeypatch):
    data = aj.Rankings.from_scores(counts.model_counts(counts.gene_eta(150, 25, 1), 60))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = aj.fit(data)
        monkeypatch.setattr(SparseClusters, "scaled_to", lambda model, eta: replace(model, scale=60.0))
        weaker = aj.fit(data)
    assert "rest partly on the prior" in str(caught[1].message) and weaker.kappa > fit.kappa_interval()[1]
    ranks, others = (own.summary()["expected_rank"][fit.consensus[:20]] for own in (fit, weaker))
    assert np.abs(others / ranks - 1).mean() < (weaker.kappa / fit.kappa - 1) / 2


def test_an_error_that_matters_is_measured_and_named():
    binary = counts.model_counts(counts.gene_eta(120), 60) > 0
    with pytest.warns(aj.AngleWarning, match=r"sparse likelihood is an approximation.*normalizer='sinkhorn'"):
        fit = aj.fit(aj.Rankings.from_scores(binary[np.arange(120) % 60], weights=np.full(120, 500)))
    assert fit.diagnostics["score_error"] > _plan.ERROR_LIMIT and not fit.diagnostics["bic_is_reliable"]


@pytest.mark.parametrize(
    ("n_rows", "n_items", "n_listed", "n_untied", "is_sparse"),
    [
        (100, 100, 10, 0, True),
        (100, 99, 10, 0, False),
        (100, 100, 9, 0, False),
        (100, 100, 60, 50, True),
        (100, 100, 60, 51, False),
    ],
)
def test_both_sides_of_each_threshold(n_rows, n_items, n_listed, n_untied, is_sparse):
    row = np.append(np.arange(n_untied) + 2, np.arange(n_items - n_untied) < n_listed - n_untied)
    scores = np.random.default_rng(0).permuted(np.tile(row, (n_rows, 1)), axis=1)
    assert _plan.is_heavily_tied(aj.Rankings.from_scores(scores)) == is_sparse
    assert _plan.is_heavily_tied(aj.Rankings.from_scores(csr_array(scores))) == is_sparse


def test_top_k_lists_and_subsets_keep_their_own_routes():
    ranks = np.random.default_rng(0).random((100, 120)).argsort(1) + 1.0
    ranks[ranks > 20] = np.nan
    assert not any(_plan.is_heavily_tied(aj.Rankings.from_ranks(ranks, unranked=own)) for own in ("last", "unknown"))


def test_empty_cells_and_unseen_genes_are_named_and_an_empty_cell_changes_nothing():
    adata = annotated(slice(302))
    adata.X = csr_array(adata.X.toarray() * (np.arange(302) < 300)[:, None])
    with pytest.warns(aj.AngleWarning, match=r"2 of 302 rows put no two items in order.*'c300', 'c301'"):
        found = aj.fit_mixture(aj.Rankings.from_scores(adata), 3)
    np.testing.assert_allclose(found.eta, mixture().eta)
    np.testing.assert_allclose(found.membership()[-1], found.weights)
    adata.X = csr_array(COUNTS[:302].toarray() * (np.arange(160) != 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = aj.fit(aj.Rankings.from_scores(adata))
    assert any(str(own.message).startswith("'g0'") and "are zero" in str(own.message) for own in caught)
    assert fit.theta[0] == pytest.approx(fit.theta.max())
    with pytest.raises(aj.InputError, match=r"No maximum likelihood.*'g0'"), warnings.catch_warnings(action="ignore"):
        aj.fit(aj.Rankings.from_scores(adata), "mle")


def test_a_count_repeats_a_row_and_a_judge_s_rows_stay_together():
    counted, repeated = cells(slice(100), weights=np.full(100, 2)), aj.Rankings.concat(2 * [cells(slice(100))])
    one, other = aj.fit(counted), aj.fit(repeated)
    np.testing.assert_allclose(one.eta, other.eta, rtol=1e-6)
    np.testing.assert_allclose(one.kappa_interval(), other.kappa_interval(), rtol=1e-6)
    judges = TYPES[:300] * 1000 + np.arange(300) // 10
    found = aj.fit_mixture(cells(judges=judges, weights=1 + np.arange(300) % 2, weight_kind="survey"), 3)
    assert adjusted_rand_score(TYPES[:300], found.predict()) == 1 and found.n_judges == len(set(judges))


def test_covariates_a_prior_a_warm_start_and_batches_combine_with_it():
    is_first = (TYPES[:300] == 0) ^ (np.arange(300) % 5 == 0)
    explained = aj.fit_mixture(cells(), 3, judge_covariates={"x": is_first * 1.0})
    first = explained.predict()[TYPES[:300] == 0][0]
    assert (explained.membership_coefficients(reference=int(first)).xs("x", level=1)["upper"] < -1).all()
    assert aj.fit_mixture(cells(), 3, init=mixture()).diagnostics["steps"] <= 2
    plain = aj.fit(cells())
    assert aj.fit(cells(), prior=aj.Prior(b0=5)).kappa < 0.8 * plain.kappa
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(aj.fit_many([cells(), cells(slice(200))])[0].eta, plain.eta)


def test_devices_give_the_same_clusters():
    found = aj.fit_mixture(cells(), 3, devices=jax.devices()[:1])
    assert found.diagnostics["plan"]["backend"] == "jax"
    np.testing.assert_allclose(found.eta, mixture().eta, atol=1e-3)


def test_the_bic_finds_the_number_of_types_and_a_classifier_the_types():
    assert aj.select_mixture(cells(), range(1, 6)).best.n_clusters == 3
    assert (aj.fit_classifier(cells(), TYPES[:300]).predict(cells(slice(300, None))) == TYPES[300:]).mean() > 0.95


def test_markers_are_the_genes_that_a_type_expresses_more_with_the_widths_of_a_difference_of_means():
    table, labels, ranks = mixture().markers(3), mixture().predict(), cells().ranks
    for (cluster, gene), row in table.iterrows():
        inside, outside = (ranks[own, GENES.index(gene)] for own in (labels == cluster, labels != cluster))
        assert 0 < row["lower"] < row["places_higher"] < row["upper"] and inside.mean() < outside.mean() - 10
    # With few items and no ties, an expected rank is a mean rank.
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(600, 30)) + np.linspace(-1.5, 1.5, 30) * np.repeat([1, -1], [400, 200])[:, None]
    data = aj.Rankings.from_scores(scores)
    found = aj.fit_mixture(data, 2).markers(10).loc[0]
    inside, outside = (data.to_frame()[found.index][own] for own in (slice(400), slice(400, None)))
    np.testing.assert_allclose(found["places_higher"], outside.mean() - inside.mean(), atol=0.2)
    widths = 3.29 * np.hypot(inside.sem(), outside.sem())
    assert ((found["upper"] - found["lower"]) / widths).mean() == pytest.approx(1, abs=0.1)
    with pytest.raises(aj.InputError, match="only one"):
        aj.fit_mixture(data, 1).markers()


def test_the_heat_map_shows_the_markers_expected_ranks():
    ax, table = mixture().plot("markers", n=2), mixture().markers(2)
    genes = [label.get_text() for label in ax.get_yticklabels()]
    for (cluster, gene), rank in table["expected_rank"].items():
        assert ax.images[0].get_array()[genes.index(gene), cluster] == rank
    ax.figure.canvas.draw()


def test_clusters_are_written_to_obs_by_name():
    adata = annotated(slice(None, None, -1))
    mixture().to_obs(adata)
    assert adata.obs["cluster"][CELLS[:300]].tolist() == list(map(str, mixture().predict()))
    assert adata.obs["cluster"][CELLS[300:]].isna().all() and adata.obsm["cluster_membership"].shape == (360, 3)
    new = cells(slice(300, None))
    mixture().to_obs(adata, new, key="new")
    np.testing.assert_array_equal(adata.obs["new_probability"][CELLS[300:]], mixture().membership(new).max(1))
    with pytest.raises(aj.InputError, match="obs lacks the rows 'c0'"):
        mixture().to_obs(annotated(slice(1, None)))


def test_the_command_clusters_a_10x_folder(tmp_path, capsys):
    mmwrite(tmp_path / "matrix.mtx", COUNTS[:300].T)
    (tmp_path / "genes.tsv").write_text("\n".join(f"id\t{gene}" for gene in GENES))
    assert main(["fit", str(tmp_path), "--clusters", "3"]) == 0
    printed = capsys.readouterr().out
    assert "Likelihood: sparse" in printed and all(f" {gene} " in printed for _, gene in mixture().markers(1).index)


def test_real_cells_are_classified(data_dir):
    data = aj.read(data_dir / "pbmc68k" / "expression.csv.gz", layout="scores")
    types = pd.read_csv(data_dir / "pbmc68k" / "cells.csv")["cell_type"].to_numpy()
    is_new = np.arange(len(data)) % 4 == 0
    with warnings.catch_warnings(action="ignore"):
        classifier = aj.fit_classifier(data[~is_new], types[~is_new])
    # Always naming the commonest type is right a third of the time.
    assert (classifier.predict(data[is_new]) == types[is_new]).mean() > 0.7


def test_real_cells_have_the_interval_for_kappa_that_their_resamples_show(data_dir):
    """Real counts leave the information nearly singular, which simulated ones do not."""
    data = aj.read(data_dir / "pbmc68k" / "expression.csv.gz", layout="scores")[:240]
    picks = np.random.default_rng(0).integers(240, size=(12, 240))
    with warnings.catch_warnings(action="ignore"):
        fit, kappas = aj.fit(data), [aj.fit(data[rows], uncertainty="model").kappa for rows in picks]
    assert 0.5 < np.ptp(fit.kappa_interval()) / 3.29 / np.std(kappas, ddof=1) < 2
    assert fit.kappa == pytest.approx(np.linalg.norm(fit.eta), rel=0.15) and fit.diagnostics["score_error"] < 0.25


def test_chunks_of_rows_change_no_interval(monkeypatch):
    monkeypatch.setattr("anglejax.core._sparse_table._CHUNK_VALUES", 160 * 40)
    found = aj.fit_mixture(cells(), 3)
    pd.testing.assert_frame_equal(found.scores(), mixture().scores(), atol=1e-3)
