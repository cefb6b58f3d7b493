"""The result of choosing the number of clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Rankings
from anglejax._results._fitted import Fitted
from anglejax._results._mixture import Mixture
from anglejax._results._result import OneFigure


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Fitted, OneFigure):
    """Mixtures with different numbers of clusters, and the best of them, from `anglejax.select_mixture`.

    `summary` and `plot` compare the mixtures. All the other questions go to the best one.

    Attributes:
        table: A row for each number of clusters, with its `log_likelihood`, `n_parameters`, whether it `converged` and
            its number of `warnings`. Lower is better in the criteria `bic`, `dic` and, if it was asked for, `heldout`,
            which is -2 times the log-probability of held-out judges.
        criterion: The column of `table` that made the choice.
        best: The chosen `Mixture`.
        mixtures: Every `Mixture`, by its number of clusters.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> selection = aj.select_mixture(data, [1, 2])
        >>> selection.criterion, selection.best.n_clusters
        ('bic', 1)
    """

    _FIGURE = "selection"

    table: pd.DataFrame
    criterion: str
    mixtures: dict[int, Mixture]

    @property
    def best(self) -> Mixture:
        """The mixture with the lowest criterion."""
        return self.mixtures[int(self.table[self.criterion].idxmin())]

    @property
    def _fitted(self) -> Mixture:
        return self.best

    @property
    def converged(self) -> bool:
        """Whether the search for the chosen mixture met its stopping rule."""
        return self.best.converged

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The chosen mixture's `Mixture.diagnostics`."""
        return self.best.diagnostics

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the data under the chosen mixture."""
        return self.best.log_likelihood

    def summary(self) -> pd.DataFrame:
        """Tabulate the criteria for each number of clusters.

        Returns:
            A copy of `table`.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> selection = aj.select_mixture(data, [1, 2])
            >>> int(selection.summary()["bic"].idxmin())
            1
        """
        return self.table.copy()

    def log_prob(self, rankings: Rankings, *, judge_covariates: Any = None) -> np.ndarray:
        """Compute how probable each ranking is under the chosen mixture.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.
            judge_covariates: For mixtures fitted with covariates, those of each row.

        Returns:
            The natural log of the probability of each row.

        Raises:
            InputError: If the items or the covariates differ from the mixture's.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> selection = aj.select_mixture(data, [1, 2])
            >>> selection.log_prob(data[:3]).shape
            (3,)
        """
        return self.best.log_prob(rankings, judge_covariates=judge_covariates)

    def _headlines(self) -> list[str]:
        is_last = self.best.n_clusters == max(self.mixtures)
        lines = [f"Best number of clusters by {self.criterion}: {self.best.n_clusters}" + ", the most tried" * is_last]
        data = self.best._data
        if self.best.n_clusters > 1 and data is not None and data.judges is not None and data._n_labels != len(data):
            lines.append("Judges gave several rows, so any differences in taste add clusters, even without true camps.")
        return lines
