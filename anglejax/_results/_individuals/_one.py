"""The `Fit` of one judge, or of one pooled group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array
from scipy.special import expit

from anglejax._data import Name, Rankings
from anglejax._errors import InputError
from anglejax._results._check import Checked, Simulation
from anglejax._results._draws import coefficients_of
from anglejax._results._fit import Fit
from anglejax._results._individuals._replicates import offered_simulation
from anglejax._results._points import judges_of
from anglejax._results._settings import Prior, Settings
from anglejax._runtime import on_host, progress_bar
from anglejax.core import log_odds_unit, normalizer_named
from anglejax.inference import fitting_weights, polar
from anglejax.inference._individuals import Answers, NormalPosterior, Normals, judge_log_probs, mean_log_probs, root_of


def row_log_probs(data: Rankings, etas: np.ndarray) -> np.ndarray:
    """log P of each row of `data` under each of `etas`, by the likelihood of the items offered."""
    answers = Answers.of(data)
    count = len(answers.table)
    shared = np.broadcast_to(etas[:, None], (len(etas), count, etas.shape[1]))
    return answers.incidence @ judge_log_probs(answers, csr_array(eye_array(count)), shared)


@dataclass(frozen=True, repr=False, eq=False)
class Individual(Fit):
    """A `Fit` with a normal posterior. It reads a subset ranking by the items offered, as the whole model does."""

    @classmethod
    def of(cls, items: tuple[Name, ...], posterior: Normals, n_judges: float, whole: Any) -> "Individual":
        """`posterior` holds one distribution, and `whole` is the result that it belongs to."""
        (eta,), (covariance,) = posterior
        own, name = NormalPosterior(eta, root_of(covariance)), normalizer_named("auto", len(items)).name
        return cls(
            items=items,
            n_judges=n_judges,
            theta=polar(eta)[0],
            kappa=float(own.kappa_quantiles(np.array([0.5]))[0]),
            eta=eta,
            converged=whole.converged,
            diagnostics={name: whole.diagnostics[name] for name in ("plan", "steps")},
            variational=None,
            normalizer=name,
            _settings=Settings("hierarchical", name, Prior(), 0, None, {}, "model"),
            _posterior=own,
            _data=None,
            _part_of="population",
        )

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of `data` at the estimate."""
        with on_host():
            return float(fitting_weights(self.data) @ row_log_probs(self.data, self.eta[None])[:, 0])

    def _log_prob(self, rankings: Rankings, closed_form: bool = False) -> np.ndarray:
        if closed_form:
            return super()._log_prob(rankings, closed_form)
        root = self._interval_posterior.covariance().factor  # type: ignore[union-attr]
        own = Normals(self.eta[None], (root @ root.T)[None])
        with on_host(), progress_bar(None):
            return mean_log_probs(Answers.of(rankings), np.zeros(len(rankings), int), lambda _: own)

    def win_probabilities(self, *, of: str = "judge", items: Any = None) -> pd.DataFrame:
        """As for any `Fit`. After a fit to subsets, the chances are for a judge who is offered only those two items."""
        if of != "judge" or self.diagnostics["plan"]["subsets"] is None:
            return super().win_probabilities(of=of, items=items)
        table = super().win_probabilities(of="consensus", items=items)
        odds = self._summary_draws()[:, pd.Index(self.items).get_indexer(table.index)] / log_odds_unit(len(self.items))
        return 0 * table + np.array([expit(odds - own[:, None]).mean(0) for own in odds.T])

    def update(self, more: Rankings) -> Fit:
        """Refuse, since all the judges or groups inform this fit."""
        raise InputError(
            "This fit is part of a population, whose other judges inform it too. Join the rankings with "
            "Rankings.concat, and call fit_individuals or fit_groups again."
        )

    def _judge_log_probs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        return judges_of(self.data).rows @ row_log_probs(self.data, coefficients_of(draws)[:, 0])

    def _simulation(self, n: int, seed: int) -> Simulation:
        etas, checked = self._parameter_draws(n, seed), Checked(uncertainty=None)
        return offered_simulation(
            self.data, lambda number, rows, _: np.tile(etas[number], (len(rows), 1)), self.eta, checked, seed
        )
