"""The results of fitting known groups of judges: their comparison, and a classifier."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from anglejax._data import Rankings, doubt_row_numbers, is_unlabelled, judge_numbers, listing
from anglejax._errors import InputError, part_of_many, warn
from anglejax._results._draws import Draws
from anglejax._results._fit import Fit
from anglejax._results._questions import (
    RANDOMIZATIONS,
    HypothesisTest,
    check_randomizations,
    difference_table,
    hypothesis_test,
)
from anglejax._results._result import HOOKS, OneFigure, check_rankings, intervals_line
from anglejax._results._settings import Prior, Settings
from anglejax._results._several import Several, log_odds_of
from anglejax._runtime import on_host, progress_bar
from anglejax.inference import fitting_weights, group_difference


@dataclass(frozen=True, repr=False, eq=False)
class Groups(Several, OneFigure):
    """A separate fit for each known group of judges, from `anglejax.fit_groups`.

    ``groups[label]`` is one group's `Fit`.

    Attributes:
        fits: A dict from each group's label to its `Fit`.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
        >>> groups = aj.fit_groups(data, ["east", "east", "west", "west"])
        >>> list(groups.fits), groups["west"].consensus
        (['east', 'west'], ['coffee', 'tea'])
    """

    _PART = "group"
    _FIGURE = "groups"

    fits: dict[Any, Fit]

    @cached_property
    def data(self) -> Rankings:
        """The rankings that were fitted, group by group."""
        return Rankings.concat([part.data for part in self.fits.values()])

    @property
    def converged(self) -> bool:
        """Whether every group's fit met its stopping rule."""
        return all(part.converged for part in self.fits.values())

    @property
    def diagnostics(self) -> dict[Any, dict[str, Any]]:
        """Each group's `Fit.diagnostics`, by label."""
        return {label: part.diagnostics for label, part in self.fits.items()}

    @cached_property
    def log_likelihood(self) -> float:
        """The sum of the groups' log-likelihoods, with survey weights scaled as in one fit of all the rows."""
        totals = np.bincount(self._owners, fitting_weights(self.data))
        return float(totals @ [part.log_likelihood / fitting_weights(part.data).sum() for part in self.fits.values()])

    def __getitem__(self, label: Any) -> Fit:
        if label not in self.fits:
            raise InputError(f"There is no group {label!r}. The groups are {listing(self.fits)}.")
        return self.fits[label]

    def differences(self, first: Any, second: Any, level: float = 0.9) -> pd.DataFrame:
        """Estimate how each item's score differs between two groups.

        Scores have the same scale in every group, however strongly it agrees. `kappa_difference` compares the
        agreement.

        Args:
            first: The label of a group.
            second: The label of the group to compare it with.
            level: The probability that each interval holds the true value.

        Returns:
            A row for each item, largest difference first. `difference` is its score in `first` minus that in `second`,
            with an interval from `lower` to `upper`. `prob_positive` is the probability that the true difference is
            above 0.

        Raises:
            InputError: If a group is unknown, or `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> groups = aj.fit_groups(data, ["east", "east", "west", "west"])
            >>> groups.differences("east", "west")["prob_positive"].round(1).to_dict()
            {'tea': 1.0, 'coffee': 0.0}
        """
        self._caution_shared_judges(first, second)
        one, other = self._draws_of(first, second)
        if len(self.items) == 2 and self[first].consensus == self[second].consensus:
            warn("The scores of two items show only their order. Compare the groups by kappa_difference or prob_beats.")
        table = difference_table(self[second].theta - self[first].theta, other["theta"] - one["theta"], level)
        table.index = pd.Index(self.items, name="item")
        return table.sort_values("difference", ascending=False, kind="stable")

    def kappa_difference(self, first: Any, second: Any, level: float = 0.9) -> pd.Series:
        """Estimate how much more strongly the judges agree in one group than in another.

        Args:
            first: The label of a group.
            second: The label of the group to compare it with.
            level: The probability that each interval holds the true value.

        Returns:
            `difference`, which is kappa in `first` minus that in `second`, its interval from `lower` to `upper`, and
            `prob_positive`, the probability that the true difference is above 0.

        Raises:
            InputError: If a group is unknown, or `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> groups = aj.fit_groups(data, ["east", "east", "west", "west"])
            >>> gap = groups.kappa_difference("east", "west")
            >>> bool(gap["lower"] < 0 < gap["upper"])  # No clear difference.
            True
        """
        self._caution_shared_judges(first, second)
        one, other = self._draws_of(first, second)
        draws = one["kappa"] - other["kappa"]
        table = difference_table(np.array([self[first].kappa - self[second].kappa]), draws[:, None], level)
        return table.iloc[0].rename("kappa")

    def difference_test(self, *, n: int = RANDOMIZATIONS, seed: int = 0) -> HypothesisTest:
        """Test whether the groups rank alike: with the same scores and the same concentration.

        The test takes ties, incomplete rankings, `judges` and survey weights, and does not assume the model. A judge
        may have rows in several groups, as before and after a treatment. `differences` shows where groups differ.

        Args:
            n: The number of randomisations.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            A `HypothesisTest`, whose `statistic` is the share of the rankings' variation that lies between the groups.

        Raises:
            InputError: If there is only one group or one judge.

        Examples:
            >>> import anglejax as aj
            >>> groups = aj.fit_groups(aj.datasets.load_example(), ["east", "west"] * 100)
            >>> groups.difference_test().p_value > 0.05
            True
        """
        n, seed = check_randomizations(n, seed)
        if len(self.fits) < 2:
            raise InputError(f"There is only the group {listing(self.fits)}. A test of differences needs two or more.")
        # The gradients are taken at the pooled estimate. The default method always has one, and needs no sampler here.
        settings = Settings("auto", "auto", Prior(), 0, None, {"refine": False}, "model")
        with part_of_many("The pooled groups"):
            pooled = HOOKS["fit"](self.data, settings)
        with on_host(), progress_bar(None):
            found = group_difference(self.data, self._owners, pooled._normalizer, pooled.eta, n, seed)
        return hypothesis_test("the groups rank alike", found, n)

    def _caution_shared_judges(self, first: Any, second: Any) -> None:
        one, other = (self[label].data.judges for label in (first, second))
        if one is None or other is None or first == second:
            return
        if shared := judge_numbers(one)[1] + judge_numbers(other)[1] - judge_numbers(np.append(one, other))[1]:
            warn(
                f"{shared:,} judges have rows in both {first!r} and {second!r}. These intervals take the groups as "
                "independent, so they are too wide if a judge answers alike in both. difference_test() allows for it."
            )

    @property
    def _parts(self) -> dict[Any, Fit]:
        return self.fits

    @property
    def _owners(self) -> np.ndarray:
        """The number of the group of each row of `data`."""
        return np.repeat(np.arange(len(self.fits)), [len(part.data) for part in self.fits.values()])

    @property
    def _log_shares(self) -> np.ndarray:
        # Survey weights say how much of the population each group stands for.
        sizes = np.array([part.data.weights.sum() for part in self.fits.values()])
        return np.log(sizes / sizes.sum())

    def _sizes(self, level: float) -> pd.DataFrame:
        index = pd.Index(list(self.fits), tupleize_cols=False)
        return pd.DataFrame({"n_judges": [part.n_judges for part in self.fits.values()]}, index)

    def _log_weight_draws(self, count: int, seed: int) -> np.ndarray:
        return np.tile(self._log_shares, (count, 1))

    def _log_weights_of(self, rows: np.ndarray, draws: Draws) -> np.ndarray:
        return np.where(self._owners[rows, None] == np.arange(len(self.fits)), 0, -np.inf)[None]

    def _draws_of(self, first: Any, second: Any) -> list[dict[str, np.ndarray]]:
        """Draws of two groups, for their comparison."""
        count = 4096 if len(self.items) <= 2000 else 1024
        return [self[label].draws(count, seed) for seed, label in enumerate((first, second))]

    def _log_joint(self, rankings: Rankings) -> np.ndarray:
        return self._log_probs(rankings) + self._log_shares

    def log_prob(self, rankings: Rankings, labels: Any = None) -> np.ndarray:
        """Compute how probable each ranking is under the groups' fits.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.
            labels: The group of each row. Without them, the probability is averaged over the groups by their sizes.

        Returns:
            The natural log of the probability of each row.

        Raises:
            InputError: If a label is unknown or missing, or the items differ from the fit's.

        Examples:
            >>> import numpy as np
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> labels = ["east", "east", "west", "west"]
            >>> groups = aj.fit_groups(data, labels)
            >>> np.exp(groups.log_prob(data, labels)).round(1)
            array([0.7, 0.3, 0.3, 0.7])
        """
        if labels is None:
            return np.logaddexp.reduce(self._log_joint(rankings), axis=1)
        values, known = group_labels(labels, check_rankings(rankings, "rankings")), list(self.fits)
        numbers = pd.Index(known, tupleize_cols=False).get_indexer(values)
        if (numbers < 0).any():
            raise InputError(f"There is no group {values.iloc[numbers.argmin()]!r}. The groups are {listing(known)}.")
        return self._log_probs(rankings)[np.arange(len(rankings)), numbers]

    def _headlines(self) -> list[str]:
        first = next(iter(self.fits.values()))
        return [
            f"{type(self).__name__}: {len(self.fits)} populations, {len(self.items):,} items (method {first.method})",
            intervals_line(first.uncertainty),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Classifier(Groups):
    """Predicts a judge's class from their ranking. It comes from `anglejax.fit_classifier`.

    Each class has its own fit, and Bayes' rule weighs the fits by the classes' sizes in the training data. All the
    methods of `Groups` work too.

    Attributes:
        fits: A dict from each class's label to its `Fit`.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
        >>> classifier = aj.fit_classifier(data, ["east", "east", "west", "west"])
        >>> classifier.classes.tolist()
        ['east', 'west']
    """

    @property
    def classes(self) -> np.ndarray:
        """The labels, in the order of the columns of `predict_proba`."""
        return pd.Index(list(self.fits), tupleize_cols=False).to_numpy()

    def predict_proba(self, rankings: Rankings) -> np.ndarray:
        """Compute each ranking's probability of coming from each class.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.

        Returns:
            An array with a row for each ranking and a column for each of `classes`. Each row sums to 1.

        Raises:
            InputError: If the items differ from the fit's.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> classifier = aj.fit_classifier(data, ["east", "east", "west", "west"])
            >>> classifier.predict_proba(data[:2]).round(1)
            array([[0.9, 0.1],
                   [0.4, 0.6]])
        """
        return softmax(self._log_joint(rankings), axis=1)

    def log_odds(self, rankings: Rankings) -> np.ndarray:
        """Compute `predict_proba` as log-odds, which still tell rows apart where probabilities round to 0 or 1.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.

        Returns:
            log(p / (1 - p)), with a row for each ranking and a column for each of `classes`.

        Raises:
            InputError: If the items differ from the fit's.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> classifier = aj.fit_classifier(data, ["east", "east", "west", "west"])
            >>> classifier.log_odds(data[:1]).round(1)
            array([[ 1.8, -1.8]])
        """
        return log_odds_of(self._log_joint(rankings))

    def predict(self, rankings: Rankings) -> np.ndarray:
        """Give each ranking its most probable class.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.

        Returns:
            A label for each row.

        Raises:
            InputError: If the items differ from the fit's.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
            >>> classifier = aj.fit_classifier(data, ["east", "east", "west", "west"])
            >>> classifier.predict(data[:2]).tolist()
            ['east', 'west']
        """
        return self.classes[self._log_joint(rankings).argmax(1)]


def _is_in_step(first: pd.Index, second: pd.Index) -> bool:
    """Whether position is the only way to match two indexes: they are equal, or one merely counts the rows."""
    return first.equals(second) or is_unlabelled(first) or is_unlabelled(second)


def group_labels(labels: Any, data: Rankings) -> pd.Series:
    """One label for each row. A Series is matched by its index where that holds the rows' labels."""
    if isinstance(labels, str) or not hasattr(labels, "__len__") or getattr(labels, "ndim", 1) != 1:
        raise InputError("labels must be a list, array or Series with one label for each row.")
    is_indexed = isinstance(labels, pd.Series) and labels.index.is_unique and data.index.isin(labels.index).all()
    if is_indexed and (len(labels) == len(data) or not isinstance(data.index, pd.RangeIndex)):
        doubt_row_numbers(labels.index, data.index, "the labels")
        labels = labels.reindex(data.index)
    elif isinstance(labels, pd.Series) and len(labels) == len(data) and not _is_in_step(labels.index, data.index):
        warn(
            f"The labels are indexed {listing(labels.index, 3)} and the rows {listing(data.index, 3)}, so they are "
            "matched by position. Give both the same index to match by it, or pass an array to confirm."
        )
    series = pd.Series(np.asarray(labels) if hasattr(labels, "device") else labels)
    if len(series) != len(data):
        raise InputError(f"There are {len(series):,} labels for {len(data):,} rows. Give one for each row.")
    if (missing := series.isna().to_numpy()).any():
        raise InputError(
            f"Rows {listing(data.index[missing])} have no label. Give them one, or leave them out with data[mask]."
        )
    return series
