"""Covariates that explain which cluster a judge belongs to, by a multinomial logit (Dayton and Macready 1988).

A judge with covariates x belongs to cluster k with probability

    w_k(x) = exp(a_k + b_k . x) / sum_j exp(a_j + b_j . x).

Only the differences between clusters' coefficients matter. They are called logits here: the log-odds of each cluster
against cluster 0, of shape (clusters, 1 + terms), with the intercept first and taken at x = 0.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from anglejax._data import Rankings, listing
from anglejax._data.covariates import JUDGE, Column, encode, judge_table, terms_of
from anglejax._errors import InputError
from anglejax._results._points import judges_of
from anglejax._results._result import wald_table


def log_weights_at(covariates: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """log w(x), of shape (..., judges, clusters), where `logits` may lead with an axis of draws."""
    return log_softmax(logits[..., None, :, 0] + covariates @ logits[..., 1:].mT, axis=-1)


@dataclass(frozen=True)
class Membership:
    """The fitted logit.

    Attributes:
        columns: How the covariates are coded.
        origin: The coded covariates from which `covariates` and the intercepts of `coefficients` are measured.
        covariates: Those of each fitted row, of shape (rows, terms).
        coefficients: Each cluster's intercept and slopes, of shape (clusters, 1 + terms).
        root: Their errors are `root` times standard normal noise, which they share with `Mixture._root`. None if there
            are no intervals.
    """

    columns: tuple[Column, ...]
    origin: np.ndarray
    covariates: np.ndarray
    coefficients: np.ndarray
    root: np.ndarray | None

    @property
    def terms(self) -> list[str]:
        return ["intercept", *terms_of(self.columns)]

    @property
    def fitted(self) -> np.ndarray:
        """The coded covariates of the fitted rows."""
        return self.covariates + self.origin

    @property
    def logits(self) -> np.ndarray:
        return self._as_logits(self.coefficients)

    def _as_logits(self, coefficients: np.ndarray) -> np.ndarray:
        logits = coefficients - coefficients[..., :1, :]
        logits[..., 0] -= logits[..., 1:] @ self.origin
        return logits

    def logit_draws(self, count: int, seed: int) -> np.ndarray:
        """Draws from the noise that `Mixture._draws` makes of the same seed. Without intervals they do not vary."""
        root = np.zeros((*self.coefficients.shape, 1)) if self.root is None else self.root
        noise = np.random.default_rng(seed).standard_normal((count, root.shape[-1]))
        return self._as_logits(self.coefficients + np.tensordot(noise, root, (1, 2)))

    def log_shares(self, logits: np.ndarray, row_weights: np.ndarray) -> np.ndarray:
        """The log of each cluster's share s = mean w(x) of the fitted judges under each draw, by the delta method.

        Its derivative in cluster j's logits is mean[w_k(x) (1{j = k} - w_j(x)) (1, x)] / s_k.
        """
        design = np.column_stack([np.ones(len(self.covariates)), self.fitted])
        chances = np.exp(log_weights_at(self.fitted, self.logits))
        masses = row_weights[:, None] * np.maximum(chances, np.finfo(float).tiny)
        slopes = [
            (own[:, None] * (unit - chances)).T @ design / own.sum()
            for own, unit in zip(masses.T, np.eye(len(masses.T)), strict=True)
        ]
        return log_softmax(np.log(masses.sum(0)) + np.tensordot(logits - self.logits, slopes, ((1, 2), (1, 2))), axis=1)

    def share_draws(self, row_weights: np.ndarray, count: int, seed: int) -> np.ndarray:
        return np.exp(self.log_shares(self.logit_draws(count, seed), row_weights))

    def coded(self, judge_covariates: Any, rankings: Rankings | None) -> np.ndarray:
        """New judges' covariates as numbers, in the order of any `rankings`."""
        table = judge_table(judge_covariates, *((None, ()) if rankings is None else (rankings.index, rankings.items)))
        values = encode(table, self.columns, JUDGE)
        if rankings is not None and rankings.judges is not None:
            judges = judges_of(rankings)
            if (differs := (values != values[judges.first_rows[judges.of_rows]]).any(1)).any():
                raise InputError(
                    f"{JUDGE} differ between the rows of judge {rankings.judges[differs][0]}, who belongs to one "
                    "cluster. Give all of a judge's rows the same covariates."
                )
        return values

    def table(self, level: float, reference: int) -> pd.DataFrame:
        """The log-odds of every other cluster against `reference`, with Wald intervals."""

        def contrasts(logits: np.ndarray) -> np.ndarray:
            return np.delete(logits - logits[..., [reference], :], reference, axis=-2)

        roots = None if self.root is None else contrasts(self._as_logits(np.moveaxis(self.root, -1, 0)))
        errors = None if roots is None else np.linalg.norm(roots, axis=0).ravel()
        others = np.delete(np.arange(len(self.coefficients)), reference)
        index = pd.MultiIndex.from_product([others, self.terms], names=["cluster", "term"])
        return wald_table(contrasts(self.logits).ravel(), errors, level, index)

    def headline(self) -> str:
        return f"Membership depends on {listing(column.name for column in self.columns)}; see membership_coefficients()"
