"""Fitted effects, and the scores that they give to new judges and items."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Name, listing
from anglejax._data.covariates import (
    ITEM,
    JUDGE,
    PAIR,
    Column,
    Covariates,
    Terms,
    encode,
    item_table,
    judge_table,
    pair_table,
)
from anglejax._errors import InputError
from anglejax.core import rank_scale
from anglejax.inference._regression import Effects


@dataclass(frozen=True)
class Model:
    """Fitted effects, the judge covariates from which they are measured, and the items' own covariates."""

    terms: Terms
    effects: Effects
    origin: np.ndarray
    item_values: np.ndarray

    def coded(
        self, judge: Any, item: Any, pair: Any, judges: pd.Index | None, items: tuple[Name, ...]
    ) -> tuple[Covariates, np.ndarray, pd.Index]:
        """The covariates of the distinct new judges, which of them each judge is, and the judges' labels."""
        terms, known = self.terms, self.positions(items)
        _check_given(JUDGE, judge, terms.judge, is_needed=True)
        _check_given(PAIR, pair, terms.pair, is_needed=True)
        _check_given(ITEM, item, terms.item, is_needed=bool((known < 0).any()))
        by_judge, by_pair = None, None
        if judge is not None:
            table = judge_table(judge, judges, items)
            judges, by_judge = table.index, encode(table, terms.judge, JUDGE) - self.origin
        if pair is not None:
            table, judges = pair_table(pair, judges, items)
            by_pair = encode(table, terms.pair, PAIR).reshape(len(judges), len(items), -1)
        judges = pd.RangeIndex(1) if judges is None else judges
        covariates, groups = Covariates(
            np.zeros((len(judges), 0)) if by_judge is None else by_judge,
            self.item_values[known] if item is None else encode(item_table(item, items), terms.item, ITEM),
            np.zeros((len(judges), len(items), 0)) if by_pair is None else by_pair,
        ).distinct()
        return covariates, groups, judges

    def positions(self, items: tuple[Name, ...]) -> np.ndarray:
        """Where each of `items` is among those fitted, or -1 if it is new."""
        return pd.Index(map(str, self.terms.items)).get_indexer(list(map(str, items)))

    def scores(self, covariates: Covariates, known: np.ndarray, effects: Effects) -> np.ndarray:
        """The judges' scores for the items at the `positions` in `known`. They are linear in the effects."""
        intercepts, slopes = (np.where(known < 0, 0, part[..., known]) for part in effects[:2])
        scores = effects._replace(intercepts=intercepts, judge=slopes).scores(covariates)
        return scores * (_pairwise_unit(len(known)) / _pairwise_unit(len(self.terms.items)))

    def count_parameters(self, is_sparse: bool) -> int:
        """The free effects. Under the lasso only those that are not zero count (Zou, Hastie and Tibshirani 2007)."""
        n_items, (_, judge, *others) = len(self.terms.items), self.effects
        # Intercepts hold only what a constant and the item covariates leave unexplained.
        explained = 1 + (np.linalg.matrix_rank(self.item_values - self.item_values.mean(0)) if self.terms.item else 0)
        slopes = np.minimum(((judge != 0) | (not is_sparse)).sum(1), n_items - 1).sum()
        shared = sum(np.count_nonzero(part) if is_sparse else part.size for part in others)
        return int((n_items - explained) * self.terms.has_intercepts + slopes + shared)


def _pairwise_unit(n_items: int) -> float:
    """To first order, one item beats another with chance 1/2 + their gap in score / (12 of these)."""
    return rank_scale(n_items) / (n_items + 1)


def _check_given(argument: str, values: Any, columns: tuple[Column, ...], is_needed: bool) -> None:
    if values is not None and not columns:
        raise InputError(f"The model was fitted without {argument}. Leave that argument out.")
    if values is None and columns and is_needed:
        raise InputError(f"Give {argument}, with the columns {listing(column.name for column in columns)}.")
