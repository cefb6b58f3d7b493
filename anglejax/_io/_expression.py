"""Expression matrices: Matrix Market files, with 10x's lists of genes and barcodes beside them, and AnnData."""

import io
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, issparse

from anglejax._data import MAX_CELLS, Rankings, is_anndata, listing
from anglejax._errors import InputError
from anglejax._io._options import POLICIES, Log, Options, Reading
from anglejax._io.tables._source import decode, load_bytes
from anglejax._runtime import optional_module

_MATRIX_MARKET, _HDF5 = b"%%matrixmarket", b"\x89HDF\r\n\x1a\n"
# Cell Ranger's names, from version 3 and before it. An archive such as GEO puts the sample's name before each.
_MATRIX, _GENES, _BARCODES = "matrix.mtx", ("features.tsv", "genes.tsv"), ("barcodes.tsv",)
_GENE_TYPE = "Gene Expression"
_TABLE_OPTIONS = ("columns", "id_column", "header", "sheet", "delimiter", "decimal", *POLICIES)


def in_memory(source: Any) -> bool:
    return issparse(source) or is_anndata(source)


def matrix_in(source: Any) -> Any:
    """The matrix file of a folder such as Cell Ranger writes, and any other source as it is."""
    if not (isinstance(source, str | os.PathLike) and (folder := Path(source).expanduser()).is_dir()):
        return source
    found = sorted(file for ending in ("*.mtx", "*.mtx.gz") for file in folder.glob(ending))
    if len(found) > 1:
        raise InputError(f"{folder.name} holds several matrices: {listing(file.name for file in found)}. Name one.")
    return found[0] if found else source


def is_h5ad_path(source: Any) -> bool:
    """Whether a path is an .h5ad file. Those are opened where they lie, since they may be past the limit on size."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix == ".h5ad" and Path(source).is_file()


def read_expression(source: Any, content: bytes, options: Options, log: Log) -> Reading | None:
    """None if the source is no expression matrix."""
    is_text = content.removeprefix(b"\xef\xbb\xbf")[: len(_MATRIX_MARKET)].lower() == _MATRIX_MARKET
    if not (is_text or in_memory(source) or is_h5ad_path(source) or content.startswith(_HDF5)):
        return None
    options.refuse(_TABLE_OPTIONS, "An expression matrix is not a table with headings.")
    if options.layout not in (None, "scores") or options.blanks or options.skip_rows:
        raise InputError("An expression matrix holds scores, and no blanks. Leave out layout=, blanks= and skip_rows=.")
    items, index = options.items, None
    if is_text:
        x, genes, index = _from_matrix_market(source, content, options, log)
        items = items if genes is None else genes
    elif issparse(source):
        x = source.T if options.items_in_rows else source
    else:
        options.refuse(["items_in_rows"], "An AnnData has a column for each gene.")
        x, items = source if in_memory(source) else _open_h5ad(source, content), None
    weights, judges = (None if given is False else given for given in (options.weights, options.judges))
    is_higher = options.higher_is_better is not False
    data = Rankings.from_scores(
        x, items, weights, options.unranked, is_higher, judges=judges, weight_kind=options.weight_kind
    )
    log.notes.append("Each cell ranks the genes by their expression, and its zeros tie for the last places.")
    return Reading("scores", data if index is None else data._replace(index=index), are_scores=True)


def _open_h5ad(source: Any, content: bytes) -> Any:
    anndata = optional_module("anndata", "genes", "Reading an .h5ad file")
    h5py = optional_module("h5py", "genes", "Reading an .h5ad file")
    try:
        with h5py.File(io.BytesIO(content) if content else Path(source).expanduser(), "r") as file:
            is_anndata_file = "obs" in file and "var" in file
            # The layers and embeddings, which may be far larger than X, are left on the disk.
            parts = {name: anndata.io.read_elem(file[name]) for name in ("X", "obs", "var") if name in file}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The HDF5 file is cut short or corrupt ({error}). Get a fresh copy.") from None
    if not is_anndata_file or not isinstance(parts["obs"], pd.DataFrame):
        raise InputError(
            "This HDF5 file is not in today's .h5ad format. Open it with scanpy (read_10x_h5, read_loom or read_h5ad), "
            "and pass the AnnData."
        )
    return anndata.AnnData(**parts)


def _from_matrix_market(source: Any, content: bytes, options: Options, log: Log) -> tuple[Any, Any, pd.Index | None]:
    """The matrix with a row for each cell, and the genes and the barcodes if their lists are there."""
    matrix = _parsed(content.removeprefix(b"\xef\xbb\xbf"))
    features, barcodes = (_list_beside(source, names, options) for names in (_GENES, _BARCODES))
    lengths = [None if found is None else len(found) for found in (features, barcodes)]

    def suits(shape: tuple[int, int]) -> bool:
        return all(length in (None, size) for length, size in zip(lengths, shape, strict=True))

    in_rows = options.items_in_rows
    in_rows = suits(matrix.shape) or not suits(matrix.shape[::-1]) if in_rows is None else in_rows
    matrix = csr_array(matrix.T if in_rows else matrix)
    if not suits(matrix.shape[::-1]):
        raise InputError(
            f"The matrix has {matrix.shape[1]:,} genes and {matrix.shape[0]:,} cells, but the lists beside it have "
            f"{lengths[0] or 'no'} genes and {lengths[1] or 'no'} barcodes. They are from another sample, or cut short."
        )
    if features is None and barcodes is None and options.items_in_rows is None:
        log.notes.append(
            "Each row of the matrix was read as a gene, as 10x writes it. If not, pass items_in_rows=False."
        )
    if features is None:
        log.notes.append(f"No {' or '.join(_GENES)} lies beside the matrix, so it does not name its genes.")
    genes = None
    if features is not None:
        genes, is_gene = _gene_names(features, log)
        matrix = matrix if is_gene.all() else matrix[:, is_gene]
    return matrix, genes, None if barcodes is None else pd.Index([line[0] for line in barcodes], name="barcode")


def _parsed(content: bytes) -> Any:
    from scipy.io import mminfo, mmread

    try:
        n_rows, n_columns, n_entries = mminfo(io.BytesIO(content))[:3]
        # An entry takes at least two bytes, so a header cannot make the reader reserve much more than the file holds.
        is_possible = n_entries <= len(content) and max(n_rows, n_columns) <= MAX_CELLS // 10
        if is_possible:
            return mmread(io.BytesIO(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"The Matrix Market file is cut short or corrupt ({error}). Get a fresh copy.") from None
    raise InputError(
        f"The header promises {n_entries:,} entries in {n_rows:,} rows and {n_columns:,} columns, which is more than "
        "the file holds or than can be read. Get a fresh copy."
    )


def _list_beside(source: Any, names: tuple[str, ...], options: Options) -> list[list[str]] | None:
    """The cells of each line of the first of the files `names` that lies beside the matrix."""
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if not isinstance(path, str | os.PathLike):
        return None
    matrix = Path(path).expanduser()
    prefix = matrix.name.removesuffix(".gz").removesuffix(_MATRIX) if _MATRIX in matrix.name else ""
    for file in (matrix.with_name(prefix + name + ending) for name in names for ending in ("", ".gz")):
        if file.is_file():
            lines = decode(load_bytes(file), options.encoding)[0].splitlines()
            return [line.split("\t") for line in lines if line.strip()]
    return None


def _gene_names(features: list[list[str]], log: Log) -> tuple[list[str], np.ndarray]:
    """The symbols of the features that are genes, and which those are. A line has an id, a symbol and a type."""
    types = np.array([line[2] if len(line) > 2 else _GENE_TYPE for line in features])
    is_gene = types == _GENE_TYPE if _GENE_TYPE in types else np.ones(len(types), bool)
    if not is_gene.all():
        log.cautions.append(
            f"Left out {(~is_gene).sum():,} features of the types {listing(np.unique(types[~is_gene]).tolist())}, "
            "whose counts are not comparable with the genes'."
        )
    genes = [(line[0], line[min(1, len(line) - 1)]) for line, is_kept in zip(features, is_gene, strict=True) if is_kept]
    counts = Counter(symbol for _, symbol in genes)
    if repeated := [symbol for symbol, count in counts.items() if count > 1]:
        log.notes.append(f"The symbols {listing(repeated)} name several genes each, so their ids were added to them.")
    return [symbol if counts[symbol] == 1 else f"{symbol} ({gene})" for gene, symbol in genes], is_gene
