"""The results of a batch, gathered as its chunks finish."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from anglejax._data import listing
from anglejax._errors import NoEstimateError, part_of_many, warn
from anglejax._results import Batch, Settings, Sources


class Ledger:
    """Arrays wide enough for the data set with the most items. A data set never written has no estimate."""

    def __init__(self, sources: Sources, settings: Settings, level: float, n_clusters: int | None) -> None:
        self.sources, self.settings, self.level = sources, settings, level
        self.widths = np.full(len(sources.keys), len(sources.items))
        self.widths[list(sources.singles)] = [data.n_items for data in sources.singles.values()]
        shape = (len(self.widths),) if n_clusters is None else (len(self.widths), n_clusters)
        self.eta, self.bounds = np.full((*shape, self.widths.max()), np.nan), np.full((*shape, 2), np.nan)
        self.kappa, self.converged = np.full(shape, np.nan), np.zeros(len(self.widths), bool)
        self.weights = None if n_clusters is None else np.full(shape, np.nan)
        self.polarization = self.eta.copy() if settings.polarization else None
        self.notes: dict[int, list[str]] = {}
        self.fits: dict[int, Any] = {}

    def noting(self, number: int) -> AbstractContextManager:
        """A scope in which warnings become this data set's notes, and errors carry its name."""
        return part_of_many(self.sources.name(number), self.notes.setdefault(number, []))

    def write(self, numbers: Any, etas: np.ndarray, kappas: Any, bounds: Any) -> None:
        self.eta[numbers, ..., : etas.shape[-1]] = etas
        self.kappa[numbers], self.bounds[numbers], self.converged[numbers] = kappas, bounds, True

    def fit_alone(self, number: int, fit: Callable[[], Any]) -> None:
        """Record the `Fit` or `Mixture` that `fit` gives, with its warnings, or the reason that it has none."""
        self.notes.pop(number, None)  # The fit repeats its cautions about the data.
        with self.noting(number) as notes:
            try:
                result = fit()
            except NoEstimateError as error:
                notes.append(str(error))
                return
        parts = [result] if self.weights is None else result.clusters
        bounds = np.array([part.kappa_interval(self.level) for part in parts]).reshape(self.bounds.shape[1:])
        self.write(number, result.eta, result.kappa, bounds)
        self.converged[number] = result.converged and all(part.converged for part in parts)
        self.fits[number] = result
        if self.weights is not None:
            self.weights[number] = result.weights
        if self.polarization is not None:
            self.polarization[number, ..., : self.widths[number]] = result.polarization

    def _trimmed(self, values: np.ndarray | None) -> Any:
        if values is None or not np.ptp(self.widths):
            return values
        return [row[..., :width] for row, width in zip(values, self.widths, strict=True)]

    def close(self) -> Batch:
        """The result, after one warning that covers every data set with a note."""
        is_missing = np.isnan(self.kappa).reshape(len(self.widths), -1).any(1)
        notes = {int(number): " ".join(own) for number, own in sorted(self.notes.items()) if own}
        if notes:
            first, keys = next(iter(notes)), listing(self.sources.keys[number] for number in notes)
            warn(
                f"{len(notes):,} of {len(self.widths):,} data sets need care ({keys}); "
                f"see the notes in summary(). {self.sources.name(first)}: {notes[first]}"
            )
        eta, xi = self._trimmed(self.eta), self._trimmed(self.polarization)
        status = np.where(is_missing, "no estimate", np.where(self.converged, "converged", "not converged"))
        sources = Sources(list(self.sources.keys), self.sources.singles, self.sources.ranks, self.sources.items)
        return Batch(eta, self.kappa, status, self.weights, self.bounds, notes, sources, self.settings, self.fits, xi)
