"""The coefficients of a regression, and the scores that they give."""

from typing import NamedTuple

import numpy as np

from anglejax._data.covariates import Covariates
from anglejax.core import flattened


class Effects(NamedTuple):
    """Of shape (items,), (terms, items), (terms,) and (terms,). Positive means more preferred.

    `first` is empty, or holds the log-odds that being shown first adds to an item's chance of winning a pair.
    """

    intercepts: np.ndarray
    judge: np.ndarray
    item: np.ndarray
    pair: np.ndarray
    first: np.ndarray = np.zeros(0)

    def flat(self) -> np.ndarray:
        """One after another on the last axis. The effects may lead with the axes of a batch."""
        return np.concatenate([self.intercepts, flattened(self.judge), *self[2:]], axis=-1)

    def with_values(self, flat: np.ndarray) -> "Effects":
        """Effects of these shapes, or a batch of them, from the form that `flat` gives."""
        parts = np.split(flat, np.cumsum([part.size for part in self[:-1]]), axis=-1)
        return Effects(*(new.reshape(*flat.shape[:-1], *old.shape) for new, old in zip(parts, self, strict=True)))

    def scores(self, covariates: Covariates) -> np.ndarray:
        """-eta for each judge. The effects may lead with the axes of a batch."""
        judge, item, pair = covariates
        scores = (self.intercepts + self.item @ item.T)[..., None, :] + judge @ self.judge
        if self.pair.size:
            scores = scores + (self.pair @ pair.reshape(-1, pair.shape[2]).T).reshape(scores.shape)
        return scores - scores.mean(-1, keepdims=True)
