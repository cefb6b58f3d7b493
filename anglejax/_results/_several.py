"""What known groups and the clusters of a mixture have in common."""

from abc import abstractmethod

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from anglejax._data import Name, Rankings
from anglejax._results._fitted import Populations
from anglejax._results._predictive import log_probs
from anglejax._results._result import aligned, order_text
from anglejax._runtime import on_host, progress_bar


def log_odds_of(log_joint: np.ndarray) -> np.ndarray:
    """Each column's log-odds against all the others together, finite even where its probability rounds to 1."""
    others = np.where(np.eye(log_joint.shape[1], dtype=bool), -np.inf, log_joint[:, None])
    return log_joint - logsumexp(others, axis=-1)


class Several(Populations):
    """Populations that rank the same items."""

    @property
    def items(self) -> tuple[Name, ...]:
        """The names of the items."""
        return next(iter(self._parts.values())).items

    @property
    def n_parameters(self) -> int:
        """The number of free parameters of all the groups together."""
        return sum(part.n_parameters for part in self._parts.values())

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the sizes, concentrations and consensus orders of the groups or clusters.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            A row for each, with a group's `n_judges` or a cluster's share of the judges (`weight`), its `kappa` and its
            `consensus`. The bounds of intervals are in columns that end in `_lower` and `_upper`.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> aj.fit_groups(data, ["east", "east", "west", "west"]).summary()["consensus"].to_dict()
            {'east': 'tea > coffee', 'west': 'coffee > tea'}
        """
        rows = [
            (part.kappa, *part.kappa_interval(level), order_text(part.consensus, 8)) for part in self._parts.values()
        ]
        sizes = self._sizes(level).rename_axis(self._PART)
        return pd.concat(
            [sizes, pd.DataFrame(rows, sizes.index, ["kappa", "kappa_lower", "kappa_upper", "consensus"])], axis=1
        )

    @abstractmethod
    def _sizes(self, level: float) -> pd.DataFrame:
        """The first columns of the summary."""

    def _log_probs(self, rankings: Rankings) -> np.ndarray:
        """Each row's log-probability in each population."""
        rankings, parts = aligned(rankings, self.items), list(self._parts.values())
        if all(part._is_sparse for part in parts):  # The rows are laid out once for all the populations.
            finest = max(parts, key=lambda part: part.diagnostics["fineness"])
            with on_host(), progress_bar(None):
                return log_probs(rankings, finest._normalizer, np.array([part.eta for part in parts]))
        return np.column_stack([part._log_prob(rankings) for part in parts])
