"""The result of fitting many data sets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Name, Rankings, listing
from anglejax._errors import InputError, part_of_many
from anglejax._results._predictive import each_expected_ranks
from anglejax._results._result import HOOKS, OneFigure, Result, count_judges, order_text
from anglejax._results._settings import Settings
from anglejax._runtime import on_host
from anglejax.core import normalizer_named
from anglejax.inference import polar


@dataclass(frozen=True)
class Sources:
    """The data sets of a `Batch`, by position.

    Attributes:
        keys: What the user calls each data set.
        singles: The data sets that are held as `Rankings`.
        ranks: The others' complete rankings, as small integers of shape (data sets, judges, items).
        items: The names of the items of `ranks`.
    """

    keys: Sequence[Any]
    singles: dict[int, Rankings]
    ranks: np.ndarray | None = None
    items: tuple[Name, ...] = ()

    def __getitem__(self, number: int) -> Rankings:
        if number in self.singles or self.ranks is None:
            return self.singles[number]
        return Rankings._trusted(self.ranks[number], self.items, None, None)

    def name(self, number: int) -> str:
        """The data set as messages call it."""
        return f"Data set {self.keys[number]!r}"


@dataclass(frozen=True, repr=False, eq=False)
class Batch(Result, OneFigure):
    """The fits of many data sets, from `anglejax.fit_many`. ``batch[key]`` is one's full result.

    Arrays have a row for each data set, then for mixtures an axis of clusters. `eta` and `theta` follow each data set's
    own items, and are lists of arrays where the numbers of items differ.

    Attributes:
        eta: The estimates of kappa * theta.
        kappa: The concentrations: 0 if the judges rank at random, and larger the more they agree.
        status: For each data set, "converged", "not converged" or "no estimate". The last has NaN for its figures.
        weights: The clusters' shares of the judges, or None without `n_clusters`.
        polarization: How far each item divides the judges, in the shape of `eta`. None without polarisation.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> batch = aj.fit_many({"first": data[:100], "second": data[100:]})
        >>> batch.keys, batch.theta.shape, batch["second"].consensus[0]
        (['first', 'second'], (2, 6), 'mango')
    """

    _FIGURE = "batch"

    eta: Any
    kappa: np.ndarray
    status: np.ndarray
    weights: np.ndarray | None
    _bounds: np.ndarray
    _notes: dict[int, str]
    _sources: Sources
    _settings: Settings
    _fits: dict[int, Any]
    polarization: Any = None

    @property
    def keys(self) -> list[Any]:
        """The data sets' keys, or their positions."""
        return list(self._sources.keys)

    @cached_property
    def theta(self) -> Any:
        """The directions, each in its data set's own order of items. Lower is better: the scores are -theta."""
        if isinstance(self.eta, list):
            return [polar(eta)[0] for eta in self.eta]
        return polar(self.eta)[0]

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit met its stopping rule."""
        return self.status == "converged"

    def __len__(self) -> int:
        return len(self.status)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {key: number for number, key in enumerate(self._sources.keys)}

    def _number(self, key: Any) -> int:
        if key in self._numbers:
            return self._numbers[key]
        # Where the keys are numbers of the user's own, a missing one must not pass for a position.
        has_positions = all(own == number for own, number in self._numbers.items() if isinstance(own, Real))
        if has_positions and isinstance(key, Integral) and -len(self) <= int(key) < len(self):
            return int(key) % len(self)
        raise InputError(f"There is no data set {key!r}. The keys are {listing(self.keys)}.")

    def _result(self, number: int) -> Any:
        """Most single populations are kept as a few numbers, and their full posterior is worked out on request."""
        if self.status[number] == "no estimate":
            raise InputError(f"{self._sources.name(number)}: {self._notes[number]}")
        if number in self._fits:
            return self._fits[number]
        with part_of_many(self._sources.name(number)):
            return HOOKS["fit"](self._sources[number], self._settings)

    def __getitem__(self, key: Any) -> Any:
        """One data set's `Fit` or `Mixture`, by key, or by position if the keys are not numbers."""
        return self._result(self._number(key))

    def __iter__(self) -> Iterator[Any]:
        return map(self._result, range(len(self)))

    def summary(self) -> pd.DataFrame:
        """A row for each data set (and cluster): kappa with its interval, the consensus, and any warning.

        Returns:
            A table whose `notes` hold the warnings that a fit of the data set alone would give.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> batch = aj.fit_many([data[:100], data[100:]])
            >>> batch.summary()["status"].tolist()
            ['converged', 'converged']
        """
        return self._rows(np.arange(len(self)))

    def _standings(self, number: int) -> np.ndarray:
        """What orders the consensus of each cluster of a data set: eta, or with polarisation the expected ranks."""
        etas = np.atleast_2d(self.eta[number])
        if self.polarization is None or np.isnan(etas).any():
            return etas
        points = np.hstack([etas, np.atleast_2d(self.polarization[number])])
        with on_host():
            return each_expected_ranks(points, normalizer_named("auto", etas.shape[1]))

    def _rows(self, numbers: np.ndarray) -> pd.DataFrame:
        rows, keys = [], []
        for number in numbers:
            data, kappas = self._sources.singles.get(number), np.atleast_1d(self.kappa[number])
            items = self._sources.items if data is None else data.items
            n_judges = len(self._sources.ranks[number]) if data is None else count_judges(data)  # type: ignore[index]
            parts = zip(kappas, self._bounds[number].reshape(-1, 2), self._standings(number), strict=True)
            for cluster, (kappa, bounds, standings) in enumerate(parts):
                order = "" if np.isnan(kappa) else order_text([items[at] for at in standings.argsort(kind="stable")], 6)
                rows.append(
                    (n_judges, len(items), kappa, *bounds, order, str(self.status[number]), self._notes.get(number, ""))
                )
                keys.append((self._sources.keys[number], cluster))
        columns = ["n_judges", "n_items", "kappa", "kappa_lower", "kappa_upper", "consensus", "status", "notes"]
        table = pd.DataFrame(rows, pd.Index([key for key, _ in keys], name="data_set", tupleize_cols=False), columns)
        table.insert(6, "converged", table["status"] == "converged")
        if self.weights is None:
            return table
        table.insert(2, "weight", self.weights[numbers].ravel())
        return table.set_index(pd.Index([cluster for _, cluster in keys], name="cluster"), append=True)

    def log_prob(self, rankings: Any) -> Any:
        """Compute the natural log of each new ranking's probability under each data set's fit.

        Args:
            rankings: One `Rankings` for every fit, or a list or a dict by key that gives each data set its own.

        Returns:
            For one `Rankings`, an array of shape (data sets, rows). For a list or a dict, the same kind.

        Raises:
            InputError: If a list has the wrong length, a key is unknown, or a data set has no estimate.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> batch = aj.fit_many([data[:100], data[100:]])
            >>> batch.log_prob(data[:3]).shape
            (2, 3)
        """
        if isinstance(rankings, Rankings):
            return np.array([result.log_prob(rankings) for result in self])
        if isinstance(rankings, Mapping):
            return {key: self[key].log_prob(own) for key, own in rankings.items()}
        if not isinstance(rankings, list | tuple) or len(rankings) != len(self):
            raise InputError(f"Give one Rankings, a dict of them, or a list of {len(self)}, one for each data set.")
        return [result.log_prob(own) for result, own in zip(self, rankings, strict=True)]

    def _table(self) -> pd.DataFrame:
        return self._rows(np.arange(min(len(self), 10))).drop(columns=["notes", "converged"])

    def _headlines(self) -> list[str]:
        return [
            f"Batch of {len(self):,} data sets (method {self._settings.method}): {self.converged.sum():,} converged, "
            f"{len(self._notes):,} with notes" + (". The first 10:" if len(self) > 10 else "")
        ]
