"""What a fit says about the places that a judge left open."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from anglejax import core
from anglejax._data import Rankings
from anglejax._errors import InputError
from anglejax._results._population import Population
from anglejax._results._result import aligned, check_top
from anglejax._runtime import check_count, key_of, padded_length, precision, progress_bar, substream
from anglejax.core import distinct_rows, is_complete, normalizer_named

# Averages use this many consecutive states of each chain.
_KEPT = 32
# The most ranks that `complete` returns: 4 GiB of floats.
_MOST_VALUES = 2**29


class Completion(Population):
    """Draws of the complete rankings that agree with a row, and their averages."""

    def complete(self, rankings: Rankings | None = None, n: int = 1, seed: int = 0) -> np.ndarray:
        """Fill in the blanks and break the ties at random, in the way that the fit predicts.

        Each completed data set comes from one posterior draw, as multiple imputation needs.

        Args:
            rankings: Rankings with blanks or ties. The default is those that were fitted.
            n: The number of completed data sets.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            Complete ranks, of shape (n, rows, items).

        Raises:
            InputError: If the fit has polarisation, the items differ from the fit's, or the result would exceed 4 GiB.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> voter = aj.Rankings.from_orderings([["apple", "peach"]], items=fit.items, unranked="last")
            >>> ranks = fit.complete(voter, n=5)
            >>> ranks.shape, sorted(ranks[0, 0].tolist())
            ((5, 1, 6), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0])
        """
        rankings, n = self._to_complete(rankings), check_count("n", n)
        if n * rankings.ranks.size > _MOST_VALUES:
            raise InputError(
                f"{n:,} draws of {len(rankings):,} rows would pass the limit of {_MOST_VALUES:,} ranks. "
                "Ask for fewer, or use expected_ranks or prob_in_top, which keep only averages."
            )
        open_rows = np.flatnonzero(~is_complete(rankings.ranks))
        drawn = np.tile(rankings.ranks, (n, 1, 1))
        for numbers, states in self._completed(rankings.ranks[open_rows], rankings.unranked, n, 1, seed):
            drawn[numbers % n, open_rows[numbers // n]] = states[:, 0]
        return drawn

    def expected_ranks(self, rankings: Rankings | None = None, *, n: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Predict where each judge would have put the items that they left blank or tied.

        Args:
            rankings: Rankings with blanks or ties. The default is those that were fitted.
            n: The number of posterior draws to average over, each with 32 completed rankings. The default is 256, or 16
                above 12 items.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            The expected rank of each item (column) in each row. Ranks that the row fixes are kept.

        Raises:
            InputError: If the fit has polarisation, or the items differ from the fit's.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> voter = aj.Rankings.from_orderings([["apple", "peach"]], items=fit.items, unranked="last")
            >>> fit.expected_ranks(voter).iloc[0].nsmallest(3).index.tolist()
            ['apple', 'peach', 'mango']
        """
        return self._average(rankings, lambda ranks: ranks, n, seed)

    def prob_in_top(
        self, k: int, rankings: Rankings | None = None, *, n: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Predict whether each item is in each judge's own top k, given what that judge answered.

        For a new judge of whom nothing is known, use `prob_top`.

        Args:
            k: The number of leading places.
            rankings: Rankings with blanks or ties. The default is those that were fitted.
            n: The number of posterior draws to average over, each with 32 completed rankings. The default is 256, or 16
                above 12 items.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            The probability for each item (column) in each row.

        Raises:
            InputError: If `k` exceeds the number of items, the fit has polarisation, or the items differ from the
                fit's.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> voter = aj.Rankings.from_orderings([["apple", "peach"]], items=fit.items, unranked="last")
            >>> chances = fit.prob_in_top(3, voter).iloc[0]
            >>> float(chances["apple"]), bool(chances["mango"] > chances["banana"])
            (1.0, True)
        """
        check_top(k, len(self.items))
        return self._average(rankings, lambda ranks: ranks <= k, n, seed)

    def _to_complete(self, rankings: Rankings | None) -> Rankings:
        if self.polarization is not None:
            raise InputError(
                "Completing rankings needs one score for each item, so complete, expected_ranks and prob_in_top cannot "
                "use a fit with polarisation. Fit without it; or for a new judge use summary, prob_top or sample."
            )
        return aligned(self.data if rankings is None else rankings, self.items)

    def _average(
        self, rankings: Rankings | None, statistic: Callable[[np.ndarray], np.ndarray], n: int | None, seed: int
    ) -> pd.DataFrame:
        """The mean of a statistic of each item's rank. Memory does not grow with `n`."""
        rankings = self._to_complete(rankings)
        n = (256 if len(self.items) <= 12 else 16) if n is None else check_count("n", n)
        is_open, means = ~is_complete(rankings.ranks), statistic(rankings.ranks).astype(float)
        if is_open.any():
            rows, inverse = distinct_rows(rankings.ranks[is_open])
            sums = np.zeros(rows.shape)
            for numbers, states in self._completed(rows, rankings.unranked, n, _KEPT, seed):
                np.add.at(sums, numbers // n, statistic(states).sum(1))
            means[is_open] = sums[inverse] / (n * _KEPT)
        return pd.DataFrame(means, index=rankings.index, columns=pd.Index(self.items, name="item"))

    def _completed(
        self, rows: np.ndarray, unranked: str | None, n: int, n_kept: int, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Run `n` chains for each row, each at its own draw of eta. Yields chains' numbers and kept states."""
        n_items, n_chains, key = len(self.items), len(rows) * n, key_of(check_count("seed", seed, 0))
        normalizer_named("auto", n_items, unranked)
        etas = self.eta[None] if self.method == "mle" else self._parameter_draws(min(n, 4096), seed)
        size = min(padded_length(max(n_chains, 256)), core.chunk_length(n_items))
        with progress_bar(None, n_chains, "chains") as bar:
            for first in range(0, n_chains, size):
                numbers = np.minimum(first + np.arange(size), n_chains - 1)
                with precision(self._settings.dtype) as dtype:
                    given = rows[numbers // n].astype(dtype), etas[numbers % n % len(etas)].astype(dtype)
                    states = np.asarray(core.completions(substream(key, first), *given, unranked, n_kept), float)
                bar.update(min(size, n_chains - first))
                yield numbers[: n_chains - first], states[: n_chains - first]
