"""Questions about a consensus: each item's place, the gaps between items, and whether there is a consensus at all."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from anglejax._data import Name
from anglejax._errors import InputError, warn
from anglejax._results._population import Population
from anglejax._results._result import item_number
from anglejax._runtime import check_count, check_flag, chunks, on_host, progress_bar, tail_chances
from anglejax.inference import Randomized, agreement, agreement_of_total, simultaneous_places, single_places

# A p-value near 0.05 then has a Monte Carlo error of 0.003.
RANDOMIZATIONS = 4999
# With fewer, no p-value can reach 0.01.
_FEWEST_RANDOMIZATIONS = 99
# Below this many independent judges there are too few ways to randomise for a test to find much.
_FEW_UNITS = 10
# All pairs of this many items make 45,000 rows, and take a few seconds.
_MOST_PAIRED_ITEMS = 300
_PIECE_CELLS = 2**22


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of `Fit.agreement_test`, `Fit.polarization_test` or `Groups.difference_test`.

    Attributes:
        null: The hypothesis that was tested, in words.
        statistic: The size of the effect, from 0 to 1. For `polarization_test` it is a chi-square instead.
        p_value: The probability of a statistic at least this large if the null hypothesis is true. A small value, such
            as one below 0.05, is evidence against the hypothesis.
        n_units: The number of independent judges. Under survey weights it is the number of equally weighted judges that
            would be as informative.
        n_randomizations: How many randomisations gave the p-value, which cannot be below 1 / (this + 1). It is 0 if the
            p-value came from a formula.

    Examples:
        >>> import anglejax as aj
        >>> aj.fit(aj.datasets.load_example()).agreement_test().n_units
        200.0
    """

    null: str
    statistic: float
    p_value: float
    n_units: float
    n_randomizations: int

    def __repr__(self) -> str:
        is_least = self.n_randomizations and self.p_value * (self.n_randomizations + 1) < 1.5
        least = f" (the least that {self.n_randomizations:,} randomisations can give)" if is_least else ""
        return (
            f"Test of the hypothesis that {self.null}, from {round(self.n_units, 1):,.10g} independent judges\n"
            f"statistic = {self.statistic:.3g}, p = {self.p_value:.3g}{least}"
        )


def check_randomizations(n: int, seed: int) -> tuple[int, int]:
    return check_count("n", n, _FEWEST_RANDOMIZATIONS), check_count("seed", seed, 0)


def hypothesis_test(null: str, found: Randomized, n_randomizations: int) -> HypothesisTest:
    if found.n_units <= 1:
        raise InputError("A test needs more than one independent judge. Add judges, or check the labels in judges=.")
    if found.n_units < _FEW_UNITS:
        warn(
            f"The data amount to only {found.n_units:.3g} independent judges, so the test can find little and a large "
            "p-value is no evidence for the hypothesis. Add judges."
        )
    return HypothesisTest(null, *found, n_randomizations)


def difference_table(estimates: np.ndarray, draws: np.ndarray, level: float) -> pd.DataFrame:
    """A row for each column of `draws`."""
    lower, upper = np.quantile(draws, tail_chances(level), axis=0)
    return pd.DataFrame({"difference": estimates, "lower": lower, "upper": upper, "prob_positive": (draws > 0).mean(0)})


class ConsensusQuestions(Population):
    """The intervals here come from the same draws as those of `summary`, so they are robust if those are."""

    def rank_intervals(self, level: float = 0.9, simultaneous: bool = False) -> pd.DataFrame:
        """The places in the consensus that each item may truly hold. Place 1 is best.

        Args:
            level: The chance that an interval holds the true place.
            simultaneous: If True, `level` is the chance that all the intervals hold at once, so they are wider. Use it
                for statements about an item that was picked for its result, such as the winner.

        Returns:
            A row for each item, best first, with its estimated place `rank`, its best place `lower` and its worst place
            `upper`.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> aj.fit(aj.datasets.load_example()).rank_intervals().loc["mango"].tolist()
            [1, 1, 1]
        """
        chances, is_joint = tail_chances(level), check_flag("simultaneous", simultaneous)
        thetas, order = self._standings(self._summary_draws()), self._best_first
        with on_host():
            bounds = simultaneous_places(thetas, level) if is_joint else single_places(thetas, chances)
        places, (lower, upper) = np.arange(1, len(order) + 1), bounds[:, order]
        columns = {"rank": places, "lower": np.minimum(lower, places), "upper": np.maximum(upper, places)}
        return pd.DataFrame(columns, pd.Index(self.items, name="item")[order])

    def differences(self, reference: Name | None = None, level: float = 0.9) -> pd.DataFrame:
        """The differences between items' scores. Two scores can differ clearly although their own intervals overlap.

        Args:
            reference: An item to compare every other item with. Without it, all pairs are compared.
            level: The chance that each central interval holds the true difference.

        Returns:
            The `difference`, its bounds `lower` and `upper`, and `prob_positive`, the chance that it is above 0. With
            `reference` there is a row for each other item, best first, for its score less the reference's. Without,
            there is a row for each `item` and each item that it is placed `over`.

        Raises:
            InputError: For an unknown `reference`, or for all pairs of more than 300 items.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> bool(fit.differences().loc[("mango", "cherry"), "lower"] > 0)
            True
            >>> fit.differences("cherry").index[0]
            'mango'
        """
        tail_chances(level)
        names, order = pd.Index(self.items, name="item"), np.argsort(self.theta, kind="stable")
        if reference is not None:
            firsts = order[order != (number := item_number(self.items, reference))]
            seconds, index = np.full(len(firsts), number), names[firsts]
        elif len(names) > _MOST_PAIRED_ITEMS:
            raise InputError(
                f"All pairs of {len(names):,} items are too many; the limit is {_MOST_PAIRED_ITEMS} items. Compare "
                "with one item by reference=, or use rank_intervals()."
            )
        else:
            firsts, seconds = (order[side] for side in np.triu_indices(len(names), 1))
            index = pd.MultiIndex.from_arrays([names[firsts], names[seconds]], names=["item", "over"])
        thetas, estimates = np.ascontiguousarray(self._theta_draws().T), self.theta[seconds] - self.theta[firsts]
        tables = [
            difference_table(estimates[own], (thetas[seconds[own]] - thetas[firsts[own]]).T, level)
            for own in chunks(len(index), _PIECE_CELLS / thetas.shape[1])
        ]
        return pd.concat(tables).set_axis(index)

    def agreement_test(self, *, n: int = RANDOMIZATIONS, seed: int = 0) -> HypothesisTest:
        """Test whether the judges agree more than by chance, that is, whether any item is preferred on average.

        The test takes ties, incomplete rankings, `judges` and survey weights, and does not assume the model. Two equal
        and opposed camps have no consensus in this sense; `check` finds them.

        Args:
            n: The number of randomisations, in each of which a random half of the judges are reversed.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            A `HypothesisTest`. Its `statistic` runs from 0 (no agreement) to 1 (all judges alike), and for complete
            rankings is Kendall's W. A fit of a `RankStream` keeps no rankings to randomise, so its p-value is that of
            Friedman's test.

        Raises:
            InputError: For a single judge, or for a mixture's cluster, whose judges were chosen for agreeing.

        Examples:
            >>> import anglejax as aj
            >>> aj.fit(aj.datasets.load_example()).agreement_test().p_value
            0.0002
        """
        null, (n, seed) = "no item is preferred on average", check_randomizations(n, seed)
        if self._total is not None:
            return hypothesis_test(null, agreement_of_total(self._total[: len(self.items)], self.n_judges), 0)
        if self._part_of == "mixture":
            raise InputError("A cluster's judges were chosen for agreeing, so the test means nothing. Use fit(data).")
        with on_host(), progress_bar(None):
            return hypothesis_test(null, agreement(self.data, n, seed), n)
