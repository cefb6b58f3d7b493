"""One population's estimate, and the draws that every question about it is answered from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from anglejax._data import Name, Rankings
from anglejax._errors import InputError
from anglejax._results import _polarization, _predictive
from anglejax._results._fitted import Populations
from anglejax._results._result import NO_INTERVALS, kept
from anglejax._results._settings import Settings
from anglejax._runtime import check_count, on_host, progress_bar
from anglejax.core import Normalizer, SparseSinkhorn, normalizer_named, simulate
from anglejax.inference import Posterior, Samples, polar

# A simulation takes its judges from at most this many draws of eta.
_SIMULATION_DRAWS = 256


@dataclass(frozen=True, repr=False, eq=False)
class Population(Populations):
    """The fields of a `Fit`, which describes the public ones."""

    items: tuple[Name, ...]
    n_judges: float
    theta: np.ndarray
    kappa: float
    eta: np.ndarray
    converged: bool
    diagnostics: dict[str, Any]
    variational: Any
    normalizer: str
    _settings: Settings
    # None where a regression has no intervals.
    _posterior: Posterior | None
    _data: Rankings | None
    # Complete rankings' sum of standardised ranks, where the rankings themselves are not kept.
    _total: np.ndarray | None = None
    # The posterior that predictions average over, where it is not `_posterior`. A mixture's clusters vary together,
    # so theirs is the narrower one given the memberships.
    _for_predictions: Posterior | None = None
    polarization: np.ndarray | None = None
    # "mixture" for a cluster, and "regression" for the result of `Regression.at`.
    _part_of: str | None = None

    @cached_property
    def data(self) -> Rankings:
        """The rankings that were fitted. A fit of a `RankStream` has none, and raises `InputError`.

        A cluster's are the judges dealt to it at random by their memberships, who are a fair sample of it. Those of
        `Regression.at` are the judges who have exactly its covariates, if there are any.
        """
        return vars(self)["_find_data"]() if "_find_data" in vars(self) else kept(self._data)

    def _as_part_of(self, whole: str, find_data: Callable[[], Rankings]) -> Self:
        """A copy that belongs to a larger model, which picks out its rankings when they are first needed."""
        part = replace(self, _part_of=whole)
        vars(part)["_find_data"] = find_data
        return part

    @property
    def _own_data(self) -> Rankings | None:
        """The rankings, if the estimate rests on them alone."""
        return self._data if self._part_of is None else None

    @property
    def method(self) -> str:
        """The method used."""
        return self._settings.method

    @property
    def uncertainty(self) -> str:
        """The kind of intervals: "robust", which allows for judges who depart from the model, or "model"."""
        return self._settings.uncertainty

    @property
    def _normalizer(self) -> Normalizer:
        if self._is_sparse:
            return SparseSinkhorn(len(self.items), fineness=self.diagnostics["fineness"])
        return normalizer_named(self.normalizer, len(self.items))

    @property
    def _is_sparse(self) -> bool:
        """Whether the fit used the sparse likelihood. Its predictions then use the estimate, and no average."""
        return self.diagnostics.get("likelihood") == "sparse"

    def _likelihood_lines(self) -> list[str]:
        if not self._is_sparse:
            return []
        error = abs(self.diagnostics["log_prob_error"])
        return [f"Likelihood: sparse approximation for heavy ties, measured to err by {error:.2g} nats a row"]

    @property
    def consensus(self) -> list[Name]:
        """The items, best first: by score, or with polarisation by the mean rank that a new judge gives them."""
        return [self.items[index] for index in self._best_first]

    @property
    def _best_first(self) -> np.ndarray:
        # Without polarisation the expected ranks are in the order of theta.
        return np.argsort(self.theta if self.polarization is None else self._expected_ranks, kind="stable")

    @property
    def _parameters(self) -> np.ndarray:
        """`eta`, followed by any xi, as the likelihood reads them."""
        return self.eta if self.polarization is None else np.append(self.eta, self.polarization)

    def sample(self, n: int, seed: int = 0) -> Rankings:
        """Simulate the rankings of new judges.

        They reflect both how judges vary and, except after "mle", the uncertainty of the estimate.

        Args:
            n: The number of judges.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            `n` complete rankings.

        Raises:
            InputError: If `n` is not a positive whole number.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> fit.sample(10).ranks.shape
            (10, 6)
        """
        count, seed = min(check_count("n", n), _SIMULATION_DRAWS), check_count("seed", seed, 0)
        etas = (
            self._parameters[None] if self.method == "mle" else self._parameter_draws(count, seed, for_predictions=True)
        )
        with on_host(), progress_bar(None):
            ranks = simulate(etas, len(self.items), -(-n // len(etas)), [seed, 2])
        return Rankings._trusted(ranks.swapaxes(0, 1).reshape(-1, len(self.items))[:n], self.items, None, None)

    @property
    def _interval_posterior(self) -> Posterior:
        if self._posterior is None:
            raise InputError(NO_INTERVALS)
        return self._posterior

    @property
    def _predictive_posterior(self) -> Posterior:
        return self._for_predictions or self._interval_posterior

    def _parameter_draws(self, count: int, seed: int, for_predictions: bool = False) -> np.ndarray:
        """Draws of eta, followed by any xi."""
        if for_predictions and self._posterior is None:
            return np.tile(self._parameters, (count, 1))
        posterior = self._predictive_posterior if for_predictions else self._interval_posterior
        with on_host():
            return posterior.draws(count, check_count("seed", seed, 0))

    def _summary_draws(self) -> np.ndarray:
        """The draws behind every interval, so that all the tables agree."""
        with on_host():
            return self._interval_posterior.summary_draws()

    def _theta_draws(self) -> np.ndarray:
        return polar(self._summary_draws()[:, : len(self.items)])[0]

    def _standings(self, draws: np.ndarray) -> np.ndarray:
        """What orders the consensus in each draw. Lower is better."""
        return polar(draws)[0] if self.polarization is None else _polarization.expected_rank_draws(self, draws)

    @cached_property
    def _typical_etas(self) -> np.ndarray:
        """The values of eta, followed by any xi, that predictions average over."""
        if self.method == "mle" or self._is_sparse:
            return self._parameters[None]
        return self._centred_draws(_predictive.draws_to_average(self._normalizer), 0)

    def _centred_draws(self, count: int, seed: int) -> np.ndarray:
        """Draws for averages. Moving their mean onto `eta` removes most Monte Carlo error."""
        etas = self._parameter_draws(count, seed, for_predictions=True)
        return etas if isinstance(self._predictive_posterior, Samples) else etas - etas.mean(0) + self._parameters

    @cached_property
    def _expected_ranks(self) -> np.ndarray:
        with on_host():
            return _predictive.expected_ranks(self._normalizer, self._typical_etas)
