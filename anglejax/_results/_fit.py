"""The result of fitting one population."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Rankings, describe_size
from anglejax._errors import InputError
from anglejax._results import _polarization, _predictive
from anglejax._results._chances import RankChances
from anglejax._results._completion import Completion
from anglejax._results._draws import Chains, named
from anglejax._results._leaderboard import Leaderboard
from anglejax._results._questions import HypothesisTest
from anglejax._results._result import HOOKS, aligned, intervals_line, order_text, units_lines
from anglejax._runtime import check_choice, on_host, progress_bar, tail_chances
from anglejax.core import is_complete
from anglejax.inference import Samples, SpherePosterior, fitting_weights, polar

_PLOTS = (
    "scores",
    "ranks",
    "rank_intervals",
    "kappa",
    "convergence",
    "polarization",
    "places",
    "leaderboard",
    "win_probabilities",
)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(RankChances, Leaderboard, Completion):
    """The consensus, scores and concentration of one population of judges, from `anglejax.fit`.

    Print it for an overview. Arrays follow the order of `items`, and tables put the best item first. A mixture's
    clusters, groups, the members of a batch and `Regression.at` are fits too.

    Attributes:
        items: The names of the items.
        n_judges: How many judges answered: the sum of the counts, or the number of labels in the data's `judges`. Under
            survey weights each row counts once.
        theta: The direction of the consensus: a number for each item, with sum 0 and sum of squares 1. Lower is better,
            as with ranks. The scores in `summary` are -theta.
        kappa: The concentration, which is 0 if all rankings are equally likely and grows as the judges agree. It is the
            posterior mean, or after "mle" the maximum likelihood estimate.
        eta: The estimate of kappa * theta, which the functions of `anglejax.core` take. As a posterior mean, its length
            is less than `kappa` where the direction is uncertain.
        converged: Whether the method met its stopping rule. If not, treat the figures with caution.
        diagnostics: The method's own figures, such as its number of steps or a sampler's R-hat. "plan" names the
            normaliser, the way of computing second derivatives and the kind of posterior that were used.
        variational: After "vi" or "vi-published", the fitted `anglejax.inference.sphere.Variational`. Otherwise None.
        normalizer: How the constant that makes probabilities sum to 1 was computed: "exact", "sinkhorn" or "sphere".
        polarization: After ``polarization=True``, how far each item divides the judges (xi). The values sum to 0. A
            positive one draws the item to both ends of the rankings, and a negative one to the middle. Otherwise None.

    Examples:
        >>> import anglejax as aj
        >>> fit = aj.fit(aj.datasets.load_example())
        >>> fit.consensus[0], fit.n_judges, fit.converged
        ('mango', 200, True)
    """

    @property
    def n_parameters(self) -> int:
        """The number of free parameters: one fewer than the items, or twice that with polarisation."""
        return len(self._parameters) // len(self.items) * (len(self.items) - 1)

    @property
    def _n_units(self) -> float:
        return super()._n_units if self._total is None else self.n_judges

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of `data` at the estimate."""
        with on_host():
            if self._total is not None:
                log_z = self._normalizer.at(self._parameters).log_partition(self._parameters)
                return float(self._total @ self._parameters - self.n_judges * log_z)
            return float(
                fitting_weights(self.data)
                @ _predictive.mean_log_probs(self.data, self._normalizer, self._parameters[None])
            )

    def kappa_interval(self, level: float = 0.9) -> tuple[float, float]:
        """Give an interval for the concentration kappa.

        Args:
            level: The probability that the interval holds the true value.

        Returns:
            The lower and the upper bound.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> lower, upper = fit.kappa_interval(0.95)
            >>> lower < 3 < upper  # The example was simulated with kappa = 3.
            True
        """
        chances = tail_chances(level)
        with on_host():
            lower, upper = np.nan * chances if self._posterior is None else self._posterior.kappa_quantiles(chances)
        return float(lower), float(upper)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the items' scores with their intervals.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            A row for each item, best first. `score` is -theta, so higher is better, and `lower` and `upper` bound its
            interval. `expected_rank` is the mean rank that new judges would give the item. `prob_best` is the
            probability that it truly heads the consensus, which is not the share of judges who put it first. A fit with
            polarisation also has `polarization`, `polarization_lower` and `polarization_upper`.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> fit.summary().head(1).round(1)
                   score  lower  upper  expected_rank  prob_best
            item
            mango    0.6    0.6    0.7            2.2        1.0
        """
        chances = tail_chances(level)
        if self._as_saved is not None and self._as_saved.summary is not None and level == 0.9:
            return self._as_saved.summary.copy()
        draws = np.full((1, len(self._parameters)), np.nan) if self._posterior is None else self._summary_draws()
        upper, lower = -np.quantile(polar(draws[:, : len(self.items)])[0], chances, axis=0)
        heads = np.bincount(self._standings(draws).argmin(1), minlength=len(self.items)) / len(draws)
        columns = {
            "score": -self.theta,
            "lower": lower,
            "upper": upper,
            "expected_rank": self._expected_ranks,
            "prob_best": np.nan if self._posterior is None else heads,
        }
        if self.polarization is not None:
            lower, upper = np.quantile(draws[:, len(self.items) :], chances, axis=0)
            columns |= {"polarization": self.polarization, "polarization_lower": lower, "polarization_upper": upper}
        table = pd.DataFrame(columns, index=pd.Index(self.items, name="item"))
        return table.iloc[self._best_first]

    def polarization_test(self) -> HypothesisTest:
        """Test the hypothesis that no item is divisive, which is that all of `polarization` is zero.

        It is Rao's score test, which uses only the likelihood, so the prior's shrinking of `polarization` towards zero
        plays no part. It allows for judges who depart from the model if `uncertainty` is "robust". A cluster and
        `Regression.at` use Wald's test, from the estimate and the covariance behind its intervals.

        Returns:
            A `HypothesisTest`. Its `statistic` is on the scale of a chi-square whose degrees of freedom are in
            ``diagnostics["polarization_test"]``, or for Wald's test are one fewer than the items.

        Raises:
            InputError: If the fit was made without ``polarization=True``.

        Examples:
            >>> import anglejax as aj
            >>> aj.fit(aj.datasets.load_example(), polarization=True).polarization_test().p_value > 0.05
            True
        """
        if self.polarization is None:
            raise InputError(
                "polarization_test needs a fit with polarisation. Use anglejax.fit(data, polarization=True)."
            )
        found = self._polarization_figures
        return HypothesisTest("no item is divisive", found["statistic"], found["p_value"], found["n_units"], 0)

    @property
    def _polarization_figures(self) -> dict[str, float]:
        return self.diagnostics.get("polarization_test") or _polarization.wald_test(self)

    def log_prob(self, rankings: Rankings, *, closed_form: bool = False) -> np.ndarray:
        """Compute how probable each ranking is under the fit, for example to compare models on held-out judges.

        The probability is averaged over the posterior; after "mle" it is taken at the estimate. For a row with ties or
        blanks it is the sum over the complete rankings that agree with the row.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.
            closed_form: After "vi" or "vi-published", use the paper's approximate formula (section 3.2) in place of
                numerical integration.

        Returns:
            The natural log of the probability of each row. Weights are not applied.

        Raises:
            InputError: If the items differ from the fit's, or `closed_form` is asked of another method or for rows with
                ties or blanks.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> fit = aj.fit(data[:150])
            >>> fit.log_prob(data[150:152]).round(1)
            array([-7.5, -5.2])
        """
        values = self._log_prob(rankings := aligned(rankings, self.items), closed_form)
        if self._own_data is not None:  # A mixture's cluster is not meant to suit every judge.
            with on_host():
                _predictive.report_worse_than_uniform(rankings, values, self._normalizer, self.n_judges)
        return values

    def _log_prob(self, rankings: Rankings, closed_form: bool = False) -> np.ndarray:
        if closed_form and (self.variational is None or rankings.has_blanks or rankings.has_ties):
            raise InputError("closed_form needs complete rankings and method='vi' or 'vi-published'.")
        with on_host(), progress_bar(None):
            if self.method == "mle" or self._is_sparse:
                return _predictive.mean_log_probs(rankings, self._normalizer, self._typical_etas)
            posterior = self._predictive_posterior
            # A pair depends on few directions, so draws average it well, and its two results' chances then sum to 1.
            are_pairs = rankings._is_sparse and rankings._listed().items.shape[1] == 2
            if self._normalizer.has_hessian and not are_pairs and (spread := posterior.covariance()):
                return _predictive.laplace_log_probs(rankings, self._normalizer, self._parameters, spread)
            if are_pairs or not isinstance(posterior, SpherePosterior):
                return _predictive.mean_log_probs(rankings, self._normalizer, self._typical_etas)
            values, whole = np.empty(len(rankings)), is_complete(rankings.ranks)
            if whole.any():
                factors = self.variational if closed_form else None
                values[whole] = _predictive.sphere_log_probs(rankings.ranks[whole], posterior, factors)
            if not whole.all():
                values[~whole] = _predictive.mean_log_probs(rankings, self._normalizer, self._typical_etas)[~whole]
            return values

    def update(self, more: Rankings) -> "Fit":
        """Add rankings, and fit the old and the new together with the same settings.

        Args:
            more: The new rankings. Their items are matched to the fit's by name.

        Returns:
            A new `Fit`. This one is unchanged.

        Raises:
            InputError: If the items differ, `Rankings.concat` cannot join the data, the fit does not keep its
                rankings, or it is part of a mixture or a regression.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> aj.fit(data[:150]).update(data[150:]).n_judges
            200
        """
        if self._part_of is not None:
            raise InputError(
                f"This fit is part of a {self._part_of}, whose other judges inform it too. Join the rankings with "
                f"Rankings.concat, and call fit_{self._part_of} again."
            )
        return HOOKS["fit"](Rankings.concat([self.data, aligned(more, self.items)]), self._settings)

    def plot(self, kind: str = "scores", ax: Any = None, **options: Any) -> Any:
        """Draw a figure of the fit.

        Args:
            kind: The function of `anglejax.plots` to call: "scores", "ranks", "rank_intervals", "kappa", "leaderboard",
                "win_probabilities", "places", "polarization" or "convergence".
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            **options: Passed to that function, which says which of these it takes.

                - `level`: the probability that each interval holds the true value, 0.9 by default.
                - `top`: how many items to draw, best first. The default is all.
                - `simultaneous`: whether the intervals of the places hold all at once.
                - `of`: "judge" for a new judge's ranking, or "consensus" for the true order.
                - `items`: the items to draw.
                - `n`, `seed`: the size and the seed of a simulation.

        Returns:
            The axes. ``ax.figure.savefig(name)`` saves the figure.

        Raises:
            InputError: If `kind` is unknown, or does not suit this fit.
            ImportError: If Matplotlib is not installed.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> ax = fit.plot("scores", top=3)
            >>> ax.figure.savefig("scores.png")
        """
        from anglejax import plots

        return getattr(plots, check_choice("kind", kind, _PLOTS))(self, ax=ax, **options)

    def _chains(self, n_draws: int | None) -> Chains:
        """A sampler's own chains, thinned to `n_draws`."""
        if not isinstance(samples := self._predictive_posterior, Samples):
            return super()._chains(n_draws)
        n_chains, n_kept = samples.eta.shape[:2]
        if (n_draws := n_draws or n_kept) > n_kept:
            raise InputError(f"n_draws is {n_draws:,}, but each chain kept {n_kept:,}. Leave it out, or sample longer.")
        thinned = np.arange(n_draws) * n_kept // n_draws
        draws = self._summary_draws().reshape(n_chains, n_kept, -1)[:, thinned].reshape(n_chains * n_draws, -1)
        # A kept draw answers for the transitions up to the next, so thinning hides no divergence.
        diverging = None if samples.diverging is None else np.logical_or.reduceat(samples.diverging, thinned, axis=1)
        return Chains((n_chains, n_draws), lambda seed: named(draws, self.items, {}), diverging)

    def _place_shares(self, items: list, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        return _polarization.place_shares(self, items, seed)

    def _polarization_line(self) -> str:
        return _polarization.headline(self)

    @property
    def _is_of_pairs(self) -> bool:
        return self._own_data is not None and self._own_data._is_pairs

    def _table(self) -> pd.DataFrame:
        return self.leaderboard() if self._is_of_pairs else self.summary()

    def _size_text(self) -> str:
        if (data := self._own_data) is not None and (data._is_pairs or data.judges is not None):
            return describe_size(len(data), data.n_judges, data._n_labels, data.weight_kind, data._is_pairs)
        return f"{round(self.n_judges, 2):,.10g} judge{'s' * (self.n_judges != 1)}"

    def _headlines(self) -> list[str]:
        (lower, upper), has_intervals = self.kappa_interval(), self._posterior is not None
        state = "" if self.converged else ", NOT CONVERGED"
        place = ", at one judge's covariates" * (self._part_of == "regression")
        return [
            f"Angle-based model of {self._size_text()} and {len(self.items):,} items{place} "
            f"(method {self.method}, normalizer {self.normalizer}{state})",
            f"Consensus: {order_text(self.consensus)}",
            f"Concentration: kappa = {self.kappa:.4g}" + f", 90% interval {lower:.4g} to {upper:.4g}" * has_intervals,
            *([self._polarization_line()] if self.polarization is not None and has_intervals else []),
            *["The scores of two items show only their order; prob_beats gives the margin."] * (len(self.items) == 2),
            *self._likelihood_lines(),
            intervals_line(self.uncertainty) if has_intervals else "Intervals: none, since the regression has none",
            *units_lines(self._own_data, self.uncertainty),
        ]
