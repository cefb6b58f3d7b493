"""Write rankings as a CSV file that spreadsheets and `read` both take."""

import csv
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from anglejax._data._inputs import MAX_CELLS, is_unlabelled, row_chunks
from anglejax._data._listed import tied_rows
from anglejax._data.wording import JUDGES_HEADING, WEIGHT_HEADINGS, protect

if TYPE_CHECKING:
    from anglejax._data._rankings import Rankings

# Blocks of lines: the row of the data that each line belongs to, and its cells.
Blocks = Iterator[tuple[slice | np.ndarray, np.ndarray]]


def write_csv(data: "Rankings", path: str | os.PathLike) -> None:
    leading = _leading_columns(data)
    names = np.array([protect(str(name)) for name in data.items], dtype=object)
    if data._is_pairs:
        headings = ["winner", "loser", "tied", *(["shown_first"] if data._shown_first is not None else [])]
        blocks = _pair_lines(data)
    elif len(data) * data.n_items > MAX_CELLS:
        # A column for each item would be almost all commas, and too large to read back.
        leading = {"ranking_id": np.arange(len(data))} | leading
        headings, blocks = ["item", "rank"], _long_lines(data)
    else:
        headings, blocks = names.tolist(), _wide_lines(data)
    texts = "".join(map(str, [*names, *leading.get("judge", leading.get("id", ())), *leading.get(JUDGES_HEADING, ())]))

    target = Path(path).expanduser()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
        with draft.open("w", encoding="utf-8" if texts.isascii() else "utf-8-sig", newline="") as file:
            # In a locale that splits at semicolons, an unquoted one would start a cell that can be a formula.
            marks = any(mark in texts for mark in ";\t|")
            writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL if marks else csv.QUOTE_MINIMAL)
            writer.writerow([*leading, *headings])
            for rows, cells in blocks:
                writer.writerows(np.column_stack([*(column[rows] for column in leading.values()), cells]).tolist())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _leading_columns(data: "Rankings") -> dict[str, np.ndarray]:
    columns = {}
    if not is_unlabelled(data.index):
        # In a file of pairs, a column headed "judge" would be read as `judges`.
        columns["id" if data._is_pairs else "judge"] = _as_cells(data.index)
    if data.judges is not None:
        codes, distinct = pd.factorize(data.judges)
        columns[JUDGES_HEADING] = _as_cells(pd.Index(distinct, tupleize_cols=False))[codes]
    if data.weight_kind == "survey" or (data.weights != 1).any():
        spelled = [repr(weight).removesuffix(".0") for weight in data.weights.tolist()]
        columns[WEIGHT_HEADINGS[data.weight_kind]] = np.array(spelled, dtype=object)
    return columns


def _as_cells(labels: Iterable[Any]) -> np.ndarray:
    return np.array([name if isinstance(name, int) else protect(str(name), heading=False) for name in labels], object)


def _spelled_ranks(ranks: np.ndarray) -> np.ndarray:
    # Every midrank is a whole number of halves; 0 stands for a blank.
    halves = np.nan_to_num(2 * ranks).astype(int)
    return np.array(["", *(str(half / 2).removesuffix(".0") for half in range(1, halves.max() + 1))], object)[halves]


def _item_cells(data: "Rankings") -> np.ndarray:
    return np.array([name if isinstance(name, int) else protect(name) for name in data.items], dtype=object)


def _wide_lines(data: "Rankings") -> Blocks:
    for chunk in row_chunks(len(data), data.n_items):
        ranks = data._dense_rows(chunk)
        cells = _spelled_ranks(ranks)
        cells[np.isnan(ranks).all(axis=1)] = "NA"
        yield chunk, cells


def _pair_lines(data: "Rankings") -> Blocks:
    names, listed = _item_cells(data), data._listed()
    tied = np.array(["false", "true"], dtype=object)[tied_rows(listed).astype(int)]
    for chunk in row_chunks(*listed.items.shape):
        first = [] if data._shown_first is None else [names[data._shown_first[chunk]]]
        yield chunk, np.column_stack([names[listed.items[chunk]], tied[chunk], *first])


def _long_lines(data: "Rankings") -> Blocks:
    names, (items, ranks) = _item_cells(data), data._listed()
    for chunk in row_chunks(*items.shape):
        listed = items[chunk] >= 0
        cells = [names[items[chunk][listed]], _spelled_ranks(ranks[chunk])[listed]]
        yield chunk.start + np.nonzero(listed)[0], np.column_stack(cells)
