"""Sparse scores, AnnData, and the files that hold expression matrices."""

import gzip
import io
import pickle
import sys
from pathlib import Path
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import mmwrite
from scipy.stats import rankdata

import anglejax as aj

COUNTS = np.array([[5, 0, 2, 7], [0, 3, 1, 0], [2, 1, 0, 4]])
RANKS, GENES, CELLS = rankdata(-COUNTS, axis=1), ["CD3E", "LYZ", "NKG7", "MS4A1"], ["AAAC-1", "AAAG-1", "AACT-1"]
MATRIX = "%%MatrixMarket matrix coordinate integer general\n%\n4 3 8\n"
MATRIX += "1 1 5\n3 1 2\n4 1 7\n2 2 3\n3 2 1\n1 3 2\n2 3 1\n4 3 4\n"


def annotated(x=None):
    obs = pd.DataFrame({"donor": ["a", "a", "b"]}, CELLS)
    return anndata.AnnData(sparse.csr_matrix(COUNTS) if x is None else x, obs, pd.DataFrame(index=GENES))


def is_named(data):
    return data.items == tuple(GENES) and list(data.index) == CELLS and np.array_equal(data.ranks, RANKS)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    arrays(np.int64, array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=7), elements=st.integers(0, 6)),
    st.sampled_from([sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_array]),
)
def test_sparse_scores_are_the_dense_ones_in_every_respect(scores, kind):
    data, dense = aj.Rankings.from_scores(kind(scores)), aj.Rankings.from_scores(scores)
    backwards = data.items[::-1]
    for one, other in (
        (data, dense),
        (data[::-1], dense[::-1]),
        (data.reorder(backwards), dense.reorder(backwards)),
        (aj.Rankings.concat([data, data[:1]]), aj.Rankings.concat([dense, data[:1]])),
        (pickle.loads(pickle.dumps(data)), dense),
    ):
        assert one == other and repr(one) == repr(other) and one._repr_html_() == other._repr_html_()
        assert one.mean_ranks().equals(other.mean_ranks()) and one.first_choices().equals(other.first_choices())
        assert "ranks" not in vars(one)
        np.testing.assert_array_equal(one.ranks, other.ranks)
    np.testing.assert_array_equal(data.ranks, rankdata(-scores, axis=1))


def test_stored_zeros_and_repeated_entries_mean_what_scipy_says_and_the_matrix_is_unchanged():
    matrix = sparse.csr_array(([0.0, 1, 1, 1.5], [0, 1, 1, 2], [0, 4]), (1, 4))
    assert aj.Rankings.from_scores(matrix).ranks.tolist() == [[3.5, 1, 2, 3.5]]
    assert matrix.data.tolist() == [0, 1, 1, 1.5]


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-1, "negative"), (np.inf, "infinite")])
def test_a_bad_score_is_refused_by_cell_and_gene(value, word):
    scores = COUNTS.astype(float)
    scores[1, 2] = value
    with pytest.raises(aj.InputError, match=f"'AAAG-1'.*'NKG7' is {word}"):
        aj.Rankings.from_scores(annotated(sparse.csr_matrix(scores)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"higher_is_better": False}, "zeros of a sparse matrix"),
        ({"unranked": "unknown"}, "zeros of a sparse matrix"),
        ({"items": CELLS}, "transpose"),
        ({"weights": "depth"}, "no column 'depth'"),
    ],
)
def test_arguments_that_do_not_suit_sparse_scores_are_refused(options, message):
    with pytest.raises(aj.InputError, match=message):
        aj.Rankings.from_scores(sparse.csr_array(COUNTS), **options)


def test_anndata_keeps_its_names_and_is_known_by_its_attributes():
    adata = annotated()
    adata.raw = adata
    lookalike = SimpleNamespace(X=sparse.csr_array(COUNTS), obs_names=CELLS, var_names=GENES)
    for source in (adata, adata[:, GENES], adata.raw, annotated(COUNTS), lookalike):
        assert is_named(aj.Rankings.from_scores(source)) and is_named(aj.read(source))
    assert aj.Rankings.from_scores(adata, judges="donor").judges.tolist() == ["a", "a", "b"]
    with pytest.warns(aj.AngleWarning, match="scaled"):
        aj.Rankings.from_scores(annotated(COUNTS - COUNTS.mean(0)))
    lookalike.var_names = ["A", "B", "A", "C"]
    with pytest.raises(aj.InputError, match="'A' occur twice"):
        aj.Rankings.from_scores(lookalike)


def write_10x(folder, prefix="", ending="", genes="features.tsv", symbols=GENES, types=4 * ["Gene Expression"]):
    lines = "".join(f"ENSG{n}\t{symbol}\t{kind}\n" for n, (symbol, kind) in enumerate(zip(symbols, types, strict=True)))
    for name, text in (("matrix.mtx", MATRIX), (genes, lines), ("barcodes.tsv", "\r\n".join(CELLS))):
        (folder / f"{prefix}{name}{ending}").write_bytes((gzip.compress if ending else bytes)(text.encode()))
    return folder / f"{prefix}matrix.mtx{ending}"


@pytest.mark.parametrize("style", [{}, {"ending": ".gz"}, {"prefix": "GSM1_", "genes": "genes.tsv"}])
def test_10x_files_are_read_from_the_matrix_or_the_folder(tmp_path, style):
    path = write_10x(tmp_path, **style)
    for source in (path, tmp_path):
        data = aj.read(source)
        assert "ranks" not in vars(data) and is_named(data)


def test_the_lists_decide_which_way_the_matrix_lies(tmp_path):
    mmwrite(write_10x(tmp_path), sparse.coo_array(COUNTS))
    assert is_named(aj.read(tmp_path))
    (tmp_path / "barcodes.tsv").write_text("AAAC-1\nAAAG-1\n")
    with pytest.raises(aj.InputError, match="4 genes and 2 barcodes"):
        aj.read(tmp_path)


def test_repeated_symbols_and_other_features_are_reported(tmp_path):
    write_10x(tmp_path, symbols=["A", "B", "A", "CD3"], types=3 * ["Gene Expression"] + ["Antibody Capture"])
    with pytest.warns(aj.AngleWarning, match="1 features of the types 'Antibody Capture'"):
        data = aj.read(tmp_path)
    assert data.items == ("A (ENSG0)", "B", "A (ENSG2)") and "several genes" in repr(data.report)
    np.testing.assert_array_equal(data.ranks, rankdata(-COUNTS[:, :3], axis=1))


def test_a_matrix_alone_has_genes_in_rows():
    for options in ({}, {"layout": "scores", "unranked": "last"}):
        data = aj.read(io.StringIO(MATRIX), **options)
        assert np.array_equal(data.ranks, RANKS) and "items_in_rows=False" in repr(data.report)
    assert aj.read(io.StringIO(MATRIX), items=GENES).items == tuple(GENES)
    assert aj.read(io.StringIO(MATRIX), items_in_rows=False).n_items == 3


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (MATRIX[:-12], {}, "cut short"),
        (MATRIX.replace("4 3 4", "9 3 4"), {}, "corrupt"),
        (MATRIX.replace("4 3 8", "4 3 80000000000"), {}, "header promises"),
        (MATRIX, {"layout": "ranks"}, "holds scores"),
        (MATRIX, {"columns": [1]}, "columns="),
    ],
)
def test_a_bad_matrix_market_file_is_refused(text, options, message):
    with pytest.raises(aj.InputError, match=message):
        aj.read(io.StringIO(text), **options)


def test_h5ad_files(tmp_path, monkeypatch):
    import h5py

    annotated().write_h5ad(path := tmp_path / "cells.h5ad")
    assert is_named(aj.read(path)) and is_named(aj.read(io.BytesIO(path.read_bytes())))
    backed = anndata.read_h5ad(path, backed="r")
    assert is_named(aj.Rankings.from_scores(backed))
    backed.file.close()
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["matrix"] = COUNTS
    Path(tmp_path / "cut.h5ad").write_bytes(path.read_bytes()[:900])
    for name, message in (("other.h5", "read_10x_h5"), ("cut.h5ad", "cut short")):
        with pytest.raises(aj.InputError, match=message):
            aj.read(tmp_path / name)
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(ImportError, match="genes"):
        aj.read(path)
