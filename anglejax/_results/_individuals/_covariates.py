"""The judges of individual scores, and their covariates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from anglejax._data import Rankings, is_unlabelled
from anglejax._data.covariates import JUDGE, Column, encode, judge_table
from anglejax._errors import InputError
from anglejax._results._labels import judge_positions
from anglejax._results._points import judges_of


def judge_index(data: Rankings) -> pd.Index:
    """The judges' labels, in the order of their first rows. Without labels each row is a judge."""
    return data.index if data.judges is None else pd.Index(pd.unique(data.judges), name="judge", tupleize_cols=False)


def _named_rows(values: Any, judges: pd.Index) -> pd.DataFrame | None:
    """Each judge's row of a table that names every judge once, in a column or in its index."""
    frame = values.to_frame() if isinstance(values, pd.Series) and values.name is not None else values
    if not isinstance(frame, pd.DataFrame):
        return None
    for name, column in frame.items():
        if column.is_unique and frame.shape[1] > 1 and (rows := judge_positions(judges, column)).min() >= 0:
            return frame.drop(columns=[name]).iloc[rows]
    is_named = frame.index.is_unique and not is_unlabelled(frame.index)
    return frame.iloc[rows] if is_named and (rows := judge_positions(judges, frame.index)).min() >= 0 else None


def covariates_by_judge(values: Any, data: Rankings) -> pd.DataFrame:
    """A row for each judge, from a table with a row for each judge or for each row of `data`."""
    judges = judge_index(data)
    if data.judges is None:
        return judge_table(values, judges, data.items)
    follows_rows = isinstance(values, pd.DataFrame | pd.Series) and values.index.equals(data.index)
    if (len(data) == len(judges) or not follows_rows) and (named := _named_rows(values, judges)) is not None:
        return judge_table(named.set_axis(judges), judges, data.items)
    if (length := len(judge_table(values, None, data.items))) != len(data):
        if length != len(judges):
            raise InputError(
                f"{JUDGE} has {length:,} rows, for {len(judges):,} judges who gave {len(data):,} rankings. Give a "
                "DataFrame that is indexed by the judges' labels and has a row for every judge."
            )
        return judge_table(values, judges, data.items)
    table, (_, _, of_rows, first_rows) = judge_table(values, data.index, data.items), judges_of(data)
    codes = np.column_stack([pd.factorize(column)[0] for _, column in table.items()])
    if (differs := codes != codes[first_rows[of_rows]]).any():
        row, column = np.argwhere(differs)[0]
        raise InputError(
            f"{JUDGE} column {table.columns[column]!r} differs between the rows of judge {data.judges[row]}, who has "
            "one set of scores. Give each judge one value."
        )
    return table.iloc[first_rows].set_axis(judges)


class Coding(NamedTuple):
    """How covariates become the standardised terms of the fit, whose means and standard deviations these are."""

    columns: tuple[Column, ...]
    means: np.ndarray
    scales: np.ndarray

    def design(self, table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(table)), (encode(table, self.columns, JUDGE) - self.means) / self.scales])
