"""Covariates made free of their origins and units, and the way back to the user's. NumPy only."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert, null_space

from anglejax._data import listing
from anglejax._data.covariates import ITEM, JUDGE, PAIR, Covariates, Terms, terms_of
from anglejax._errors import InputError, warn
from anglejax.core import centre
from anglejax.inference._engine._model import SLOPE_SCALE
from anglejax.inference._regression._effects import Effects
from anglejax.inference._regression._model import Linear

# A column is collinear if others explain all but this share of its standard deviation.
_COLLINEAR = 1e-6
# Under a penalty each intercept has a normal prior with this variance for each item, to keep it finite. So has the
# effect of being first, with this variance in all.
_INTERCEPT_VARIANCE = 100.0


class Penalty(NamedTuple):
    """The sum over coefficients b of ``lasso |b| + ridge b^2 / 2``."""

    lasso: np.ndarray
    ridge: np.ndarray


class Design:
    """The `Linear` model of standardised covariates, with a pattern for each distinct judge.

    Without a penalty or a prior the covariates of each kind are also decorrelated, which only speeds up the solver.
    """

    def __init__(
        self,
        terms: Terms,
        covariates: Covariates,
        weights: np.ndarray,
        is_penalised: bool,
        has_prior: bool = False,
        n_terms: int = 1,
    ) -> None:
        self.terms = terms
        self.n_items = n_items = len(terms.items)
        distinct, self.groups = covariates.distinct()
        self.shares = shares = np.bincount(self.groups, weights) / weights.sum()
        self.mean = shares @ distinct.judge
        judge, item = distinct.judge - self.mean, distinct.item - distinct.item.mean(0)
        pair = distinct.pair - distinct.pair.mean(1, keepdims=True)
        self.item_span = _span(np.column_stack([np.ones(n_items), item]))

        root = np.sqrt(shares)[:, None]
        weighted = [root * judge, item / math.sqrt(n_items), _long(root[..., None] * pair) / math.sqrt(n_items)]
        self.spreads = [np.linalg.norm(part, axis=0) for part in weighted]
        _require_variation(terms, distinct, shares > 0)
        weighted = [part / spread for part, spread in zip(weighted, self.spreads, strict=True)]
        self._check_collinearity(weighted, root, is_penalised, has_prior)
        self.bases = [
            (np.eye(len(spread)) if is_penalised or has_prior else _whitening(part)) / spread[:, None]
            for part, spread in zip(weighted, self.spreads, strict=True)
        ]
        self.bases[0] *= math.sqrt(n_items)
        scaled = Covariates(judge @ self.bases[0], item @ self.bases[1], pair @ self.bases[2])
        self.model = Linear(scaled, self.item_span, n_terms, terms.has_intercepts, terms.has_first_effect)
        self.cuts = self.model.cuts
        self.size = self.cuts[-1]
        self.is_penalised = (np.arange(self.size) >= n_items) & (np.arange(self.size) < self.cuts[3])

    def _check_collinearity(
        self, weighted: list[np.ndarray], root: np.ndarray, is_penalised: bool, has_prior: bool
    ) -> None:
        judge, item, pair = weighted
        # What is left of the pair covariates once the other kinds of effect have explained all they can.
        rest = pair.reshape(len(root), -1)
        if rest.size:
            span, mean = _span(judge), (root.T @ rest).reshape(self.n_items, -1)
            mean = mean if self.terms.has_intercepts else self.item_span @ (self.item_span.T @ mean)
            rest = rest - span @ (span.T @ rest) - root * mean.ravel()
        kinds = [(JUDGE, self.terms.judge, judge), (ITEM, self.terms.item, item)]
        for argument, columns, values in [*kinds, (PAIR, self.terms.pair, rest.reshape(pair.shape))]:
            if fault := _collinear_text(values, terms_of(columns), argument):
                if not is_penalised:
                    remedy = "Leave it out" if has_prior else "Leave it out, or use a penalty"
                    raise InputError(f"{fault}, so its effect cannot be told apart. {remedy}.")
                warn(f"{fault}. Only the penalty decides how they share their effect.")

    def penalty(self, strength: float, l1_ratio: float, count: float, has_prior: bool) -> Penalty:
        """The penalty beside the log-likelihood of `count` judges. With a prior, the effects' normal priors join it."""
        is_effect = self.is_penalised
        ridge = np.where(is_effect, count * strength * (1 - l1_ratio), (strength > 0) / _INTERCEPT_VARIANCE)
        if has_prior:
            # The average judge's prior covers the intercepts, the item effects and xi. A pair covariate has length
            # sqrt(t) over the items, and the coefficients of a judge covariate have already been scaled by that.
            precisions = np.repeat([0, 1, 0, 1 / self.n_items, 1, 0], np.diff([0, *self.cuts]))
            ridge = ridge * is_effect + precisions / SLOPE_SCALE**2
        return Penalty(is_effect * count * strength * l1_ratio, ridge)

    def names(self) -> list[str]:
        """Those of `Effects.flat`, followed by those of any xi."""
        of_xi = [f"polarization: {item}" for item in self.terms.items] * (self.model.n_terms - 1)
        return [*self.terms.table().index, *of_xi]

    def judge_design(self) -> np.ndarray:
        """For each pattern, 1 followed by its judge covariates, with a standard deviation of 1 over the judges."""
        judge = self.model.covariates.judge
        return np.column_stack([np.ones(len(judge)), judge / math.sqrt(self.n_items)])

    @property
    def origin(self) -> np.ndarray:
        """The judge whom intercepts and item effects describe: all zeros, or else the average one."""
        return self.mean * (bool(self.terms.item) or not self.terms.has_intercepts)

    def effects(self, point: np.ndarray, is_sparse: bool = False, is_centred: bool = False) -> Effects:
        """The effects in the covariates' own units. If `is_centred`, the intercepts are the average judge's."""
        intercepts, judge, item, pair, first = self.model.split(point)[0]
        # Adding a number to all of a term's slopes changes nothing. The lasso's choice is a median.
        shift = judge.mean(-1, keepdims=True)
        if is_sparse:
            middle = np.sort(judge)[..., [(self.n_items - 1) // 2, self.n_items // 2]]
            shift = np.clip(shift, middle[..., :1], middle[..., 1:])
        judge = self.bases[0] @ (judge - shift)
        intercepts = intercepts if is_centred else intercepts + (self.origin - self.mean) @ judge
        return Effects(centre(intercepts), judge, item @ self.bases[1].T, pair @ self.bases[2].T, first)

    @cached_property
    def free_directions(self) -> np.ndarray:
        """An orthonormal basis, in columns, of the directions that change some eta."""
        own = null_space(self.item_span.T) if self.terms.has_intercepts else np.zeros((self.n_items, 0))
        slopes = [helmert(self.n_items).T for _ in self.mean]
        return block_diag(
            own, *slopes, np.eye(self.cuts[4] - self.cuts[1]), *[helmert(self.n_items).T] * (self.model.n_terms - 1)
        )

    @property
    def n_free(self) -> int:
        own = (self.n_items - self.item_span.shape[1]) * self.terms.has_intercepts
        return self.size - self.n_items - len(self.mean) + own - (self.model.n_terms - 1)


def _long(pair: np.ndarray) -> np.ndarray:
    return pair.reshape(pair.shape[0] * pair.shape[1], pair.shape[2])


def _span(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return basis[:, sizes > _COLLINEAR / 100]


def _whitening(columns: np.ndarray) -> np.ndarray:
    _, sizes, rotation = np.linalg.svd(columns, full_matrices=False)
    return rotation.T / sizes @ rotation


def _require_variation(terms: Terms, covariates: Covariates, is_used: np.ndarray) -> None:
    """Refuse a term that is constant but for rounding, or but for rows that carry no information."""
    judge, item, pair = covariates.judge[is_used], covariates.item, covariates.pair[is_used].swapaxes(0, 1)
    checks = (
        (JUDGE, terms.judge, judge, "among the judges who count in the fit. Leave it out"),
        (ITEM, terms.item, item, "over the items. Leave it out"),
        (PAIR, terms.pair, pair, f"over each judge's items. Pass it in {JUDGE}"),
    )
    for argument, columns, values, remedy in checks:
        is_level = np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(0)
        if len(constant := np.flatnonzero(np.atleast_2d(is_level).all(0))):
            raise InputError(f"{argument} column {terms_of(columns)[constant[0]]!r} is constant {remedy}.")


def _collinear_text(columns: np.ndarray, names: list[str], argument: str) -> str:
    """Name the first column that earlier ones explain. The columns had length 1."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    left = np.append(np.abs(np.diag(triangle)), np.zeros(len(names)))[: len(names)]
    if not (left < _COLLINEAR).any():
        return ""
    first = int(np.argmax(left < _COLLINEAR))
    parts = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
    partners = [name for name, part in zip(names, parts, strict=False) if abs(part) > 1e-4]
    others = listing(partners) or f"the effects that each item has already (it may belong in {ITEM})"
    return f"{argument} column {names[first]!r} is collinear with {others}"
