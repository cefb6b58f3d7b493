"""A leaderboard, and the chance that each item beats each other."""

from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import MAX_TABLE_ITEMS, as_names, comparison_counts, listing
from anglejax._errors import InputError
from anglejax._results._questions import ConsensusQuestions
from anglejax._runtime import check_choice, on_host, parallel_map, progress_bar
from anglejax.inference import win_chances


class Leaderboard(ConsensusQuestions):
    """The tables that are usual for pairwise comparisons. They serve any fit of one population."""

    def leaderboard(self, level: float = 0.9, simultaneous: bool = False) -> pd.DataFrame:
        """Each item's place and score, with their intervals and the number of comparisons behind them.

        Args:
            level: The chance that an interval holds the true value.
            simultaneous: If True, `level` is the chance that the intervals of all the places hold at once.

        Returns:
            A row for each item, best first. `rank` is its place, which may truly lie from `rank_lower` to `rank_upper`.
            `score` lies from `lower` to `upper`, and higher is better. `comparisons` counts the rows that compare the
            item with another; a streamed fit, or one that is part of a mixture or a regression, lacks that column.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_pairs(list("ABBCAC"), list("BACBCA"), weights=[70, 30, 70, 30, 80, 20])
            >>> aj.fit(data).leaderboard()[["rank", "rank_upper", "comparisons"]].loc["A"].tolist()
            [1, 1, 200]
        """
        places = self.rank_intervals(level, simultaneous).set_axis(["rank", "rank_lower", "rank_upper"], axis=1)
        table = places.join(self.scores(level)[["score", "lower", "upper"]])
        if self._own_data is not None:
            table["comparisons"] = pd.Series(comparison_counts(self._own_data), pd.Index(self.items))
        return table

    def win_probabilities(self, *, of: str = "judge", items: Any = None) -> pd.DataFrame:
        """The chance that each item beats each other.

        Args:
            of: "judge" for the chance that a new judge prefers it, averaged over the posterior, or "consensus" for the
                chance that it truly has the better place.
            items: The items to show, in the order wanted. The default is all of them, best first.

        Returns:
            The chance that the row's item beats the column's. The diagonal is NaN.

        Raises:
            InputError: If `of` or an item is not known, or the table would have more than 2,000 items.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_pairs(list("ABBCAC"), list("BACBCA"), weights=[70, 30, 70, 30, 80, 20])
            >>> round(float(aj.fit(data).win_probabilities().loc["A", "C"]), 1)
            0.8
        """
        check_choice("of", of, ("judge", "consensus"))
        names = pd.Index(self.items, name="item")
        wanted = self.consensus if items is None else as_names(items)
        chosen = names.astype(str).get_indexer(list(map(str, wanted)))
        if (chosen < 0).any():
            raise InputError(f"There is no item {wanted[chosen.argmin()]!r}. The items are {listing(self.items)}.")
        if (n_items := len(self.items) if of == "judge" else len(chosen)) > MAX_TABLE_ITEMS:
            raise InputError(
                f"A table of {n_items:,} items is past the limit of {MAX_TABLE_ITEMS:,}. Use prob_beats for single "
                "pairs, or of='consensus' with items=."
            )
        with on_host(), progress_bar(None):
            if of == "judge":
                tables = parallel_map(lambda eta: win_chances(eta, n_items), self._typical_etas)
                chances = sum(table[np.ix_(chosen, chosen)] for table in tables) / len(self._typical_etas)
            else:
                thetas = np.ascontiguousarray(self._standings(self._summary_draws()).T[chosen])
                chances = np.array([np.count_nonzero(own < thetas, axis=1) for own in thetas]) / thetas.shape[1]
        names = names[chosen]
        return pd.DataFrame(np.where(np.eye(len(names)), np.nan, chances), names, names.rename("over"))
