"""The chance that an item beats another or takes a place."""

from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Name, Rankings
from anglejax._results._population import Population
from anglejax._results._result import check_top, item_number
from anglejax._runtime import check_choice, check_count


class RankChances(Population):
    """Chances estimated from `n` simulated rankings, so their standard error is at most 0.5 / sqrt(n).

    ``of="judge"`` asks about a new judge's ranking, and ``of="consensus"`` about the true order of the scores.
    """

    def _simulated(self, of: str, n: int | None, seed: int) -> Rankings:
        """The last simulation is kept, so a loop over items or pairs pays for it once."""
        n_items = len(self.items)
        count = (16384 if n_items <= 12 else 2048 if n_items <= 200 else 256) if n is None else n
        key = check_choice("of", of, ("judge", "consensus")), check_count("n", count), check_count("seed", seed, 0)
        if vars(self).get("_last_simulation", (None,))[0] != key:
            vars(self)["_last_simulation"] = key, self._simulate(*key)
        return vars(self)["_last_simulation"][1]

    def _simulate(self, of: str, count: int, seed: int) -> Rankings:
        if of == "judge":
            return self.sample(count, seed)
        ranks = self._standings(self._parameter_draws(count, seed)).argsort(1).argsort(1) + 1
        return Rankings._trusted(ranks, self.items, None, None)

    def prob_beats(self, item: Name, other: Name, *, of: str = "judge", n: int | None = None, seed: int = 0) -> float:
        """Estimate the probability that one item is ranked above another.

        Args:
            item: The name of an item.
            other: The name of the item to compare it with.
            of: "judge" asks about the ranking of one new judge, and stays uncertain however many data there are.
                "consensus" asks about the true order of the items, and becomes certain as the data grow.
            n: The number of simulated rankings. The standard error is at most 0.5 / sqrt(n). The default is 16,384, or
                2,048 above 12 items and 256 above 200.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            The probability that `item` comes before `other`.

        Raises:
            InputError: If an item or `of` is unknown.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> round(fit.prob_beats("mango", "cherry"), 1), round(fit.prob_beats("mango", "cherry", of="consensus"), 1)
            (0.6, 1.0)
        """
        first, second = (item_number(self.items, name) for name in (item, other))
        ranks = self._simulated(of, n, seed).ranks
        return float((ranks[:, first] < ranks[:, second]).mean())

    def prob_top(self, k: int, *, of: str = "judge", n: int | None = None, seed: int = 0) -> pd.Series:
        """Estimate each item's probability of being among the first k.

        Args:
            k: The number of leading places.
            of: "judge" asks about the ranking of one new judge, and stays uncertain however many data there are.
                "consensus" asks about the true order of the items, and becomes certain as the data grow.
            n: The number of simulated rankings. The standard error is at most 0.5 / sqrt(n). The default is 16,384, or
                2,048 above 12 items and 256 above 200.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            The probability by item, largest first. The values sum to `k`.

        Raises:
            InputError: If `k` is not between 1 and the number of items, or `of` is unknown.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> fit.prob_top(1).round(1).head(2).to_dict()
            {'mango': 0.4, 'cherry': 0.2}
        """
        k = check_top(k, len(self.items))
        chances = (self._simulated(of, n, seed).ranks <= k).mean(0)
        series = pd.Series(chances, pd.Index(self.items, name="item"), name=f"prob_top_{k}")
        return series.sort_values(ascending=False, kind="stable")

    def rank_probabilities(
        self, *, of: str = "judge", items: Any = None, n: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Estimate each item's probability of taking each place.

        Args:
            of: "judge" asks about the ranking of one new judge, and stays uncertain however many data there are.
                "consensus" asks about the true order of the items, and becomes certain as the data grow.
            items: The items to show, up to 2,000. The default is all.
            n: The number of simulated rankings. The standard error is at most 0.5 / sqrt(n). The default is 16,384, or
                2,048 above 12 items and 256 above 200.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            A row for each item, best first, and a column for each place from 1. Each row sums to 1.

        Raises:
            InputError: If an item or `of` is unknown, or there are more than 2,000 items to show.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> round(float(fit.rank_probabilities().loc["mango", 1]), 1)
            0.4
        """
        table = self._simulated(of, n, seed).position_table(items=items)
        return table.iloc[np.argsort(table.to_numpy() @ np.arange(table.shape[1]), kind="stable")]
