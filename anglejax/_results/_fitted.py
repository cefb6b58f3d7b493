"""What the result of every fitting function but `fit_many` can do."""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from anglejax._results._arviz import to_arviz
from anglejax._results._check import Check, Checked, Simulation, run_check, simulator_of_populations
from anglejax._results._draws import Chains, Draws, Variable, coefficients_of, named
from anglejax._results._points import judges_of
from anglejax._results._predictive import log_probs
from anglejax._results._result import Result
from anglejax._runtime import check_count, on_host, progress_bar
from anglejax.core import CHEAP_EXACT
from anglejax.inference import effective_judges

# ArviZ's diagnostics need chains, so independent draws are dealt into this many.
_CHAINS = 4
_FEWEST_REPLICATES = 50


class Fitted(Result):
    """A model fitted to one data set.

    Besides `data`, `converged`, `diagnostics`, `log_likelihood`, `n_parameters`, `log_prob` and `plot`, a model has:

    - ``_scores(level)``, the table of `scores`;
    - ``_variables(count, seed)``, its draws by name;
    - ``_judge_log_probs(draws)``, each judge's log-likelihood under such draws, of shape (judges, draws);
    - ``_simulation(n, seed)``, the source of a check's `n` replicates.

    `Populations` derives all four from draws of coefficients and log-weights.
    """

    _DRAWS_IN_A_CHAIN: ClassVar[int] = 1000

    @property
    def _fitted(self) -> Any:
        """The model that answers. A selection names its best mixture."""
        return self

    @property
    def _n_units(self) -> float:
        """How many independent judges there are, in effect."""
        return effective_judges(self._fitted.data)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, -2 log-likelihood + parameters * log(judges). Lower is better."""
        return -2 * self._fitted.log_likelihood + self._fitted.n_parameters * math.log(self._fitted._n_units)

    def scores(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the items' scores with their intervals.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            The table of `Fit.summary`. Groups and clusters each have their own, in one table that is also indexed by
            group or cluster. A regression gives that of the judge with average covariates.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> groups = aj.fit_groups(aj.datasets.load_example(), ["east", "west"] * 100)
            >>> groups.scores()["score"].unstack("group").idxmax().to_dict()
            {'east': 'mango', 'west': 'mango'}
        """
        return self._fitted._scores(level)

    def draws(self, n: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Draw values of the parameters from their posterior distribution.

        Use them to get an interval for any quantity of your own. After maximum likelihood they come from the estimate's
        large-sample distribution.

        Args:
            n: The number of draws. A sampler's draws repeat once `n` passes the number that it kept.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            A dict of "theta", of shape (n, items), "kappa", of shape (n,), and any "polarization", of shape (n, items).
            Groups and clusters add their axis after the first, and a mixture also has "weights" and, with covariates,
            "membership": each cluster's log-odds against cluster 0, by term. A regression has only "coefficients", with
            a column for each row of its summary.

        Raises:
            InputError: If `n` is not a positive whole number, or the result has no intervals, as under a penalty.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> scores = -fit.draws(1000)["theta"]
            >>> scores.shape
            (1000, 6)
        """
        variables = self._fitted._variables(check_count("n", n), check_count("seed", seed, 0))
        return {name: variable.values for name, variable in variables.items()}

    def check(self, *, n: int | None = None, items: Any = None, max_judges: int | None = None, seed: int = 0) -> Check:
        """Compare the data with data sets simulated from the model, and say where they differ and what to try next.

        Each judge is simulated with their own group or covariates, and all the judges are then compared together.

        Args:
            n: The number of simulated data sets, at least 50. The default is 200, or 100 above 12 items.
            items: Up to 100 items to compare in pairs. By default they are evenly spaced along the consensus.
            max_judges: Past this many judges a random sample is used. The default gives about 50,000 ranks, or 10,000
                for a regression of rankings of more than 12 items.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            A `Check`, which compares the first choices, the preferences between pairs and the spread of each item's
            place, and looks for camps of judges with opposite tastes. Print it for its verdict.

        Raises:
            InputError: For an unknown item, or if the result does not keep its rankings.

        Examples:
            >>> import anglejax as aj
            >>> aj.fit(aj.datasets.load_example()).check().passed
            True
        """
        data, seed = self._fitted.data, check_count("seed", seed, 0)
        n = (200 if data.n_items <= CHEAP_EXACT else 100) if n is None else check_count("n", n, _FEWEST_REPLICATES)
        with on_host(), progress_bar(None):
            return run_check(data, self._fitted._simulation(n, seed), n, items, max_judges, seed)

    def to_arviz(self, **options: Any) -> Any:
        """Export posterior draws to ArviZ, for its summaries, plots and comparisons of models.

        Args:
            **options: What to export.

                - `n_draws`: the draws in each chain. A sampled `Fit` gives all its draws by default, and is thinned on
                  request. Other results give four chains of independent draws, whose R-hat says nothing: 1,000 in each,
                  or 250 for a regression.
                - `seed`: the seed of those independent draws, 0 by default.
                - `log_likelihood`: False leaves out each judge's log-likelihood, which ``arviz.loo`` needs.
                - `max_gigabytes`: the most memory that the export may take, 2 by default.

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`. Its posterior has the variables of `draws`, and its
            log-likelihood has `ranks`, by judge.

        Raises:
            InputError: If the export would exceed `max_gigabytes`, the result has no intervals, or the log-likelihood
                needs rankings that the result does not keep.
            ImportError: If ArviZ is not installed.

        Examples:
            >>> import anglejax as aj
            >>> fit = aj.fit(aj.datasets.load_example())
            >>> fit.to_arviz(n_draws=50).posterior["theta"].shape
            (4, 50, 6)
        """
        return to_arviz(self._fitted, **options)

    def _chains(self, n_draws: int | None) -> Chains:
        shape = _CHAINS, n_draws or self._DRAWS_IN_A_CHAIN
        return Chains(shape, partial(self._fitted._variables, math.prod(shape)))


class Populations(Fitted):
    """A model of one or more populations, each with a `Fit` in `_parts`, by label.

    The defaults here suit populations that are independent, and whose rows are known and follow each other in `data`.
    """

    # What one population is called, unless there can only be one.
    _PART: ClassVar[str | None] = None

    @property
    def _parts(self) -> dict[Any, Any]:
        return {None: self}

    def _draws(self, count: int, seed: int, for_predictions: bool = False) -> Draws:
        """The draws behind intervals, or the model's own, which fit the data more closely and serve predictions."""
        parts = enumerate(self._parts.values())
        coefficients = [part._parameter_draws(count, seed + number, for_predictions) for number, part in parts]
        return Draws(np.stack(coefficients, axis=1), self._log_weight_draws(count, seed))

    def _log_weight_draws(self, count: int, seed: int) -> np.ndarray:
        return np.zeros((count, 1))

    def _log_weights_of(self, rows: np.ndarray, draws: Draws) -> np.ndarray:
        """The log-weights for some rows of `data`, in a shape that broadcasts to (draws, rows, populations)."""
        return draws.log_weights[:, None]

    def _scores(self, level: float) -> pd.DataFrame:
        tables = {label: part.summary(level) for label, part in self._parts.items()}
        return tables[None] if self._PART is None else pd.concat(tables, names=[self._PART])

    def _variables(self, count: int, seed: int) -> dict[str, Variable]:
        return self._named(self._draws(count, seed))

    def _named(self, draws: Draws) -> dict[str, Variable]:
        if self._PART is None:
            return named(draws.coefficients[:, 0], self._fitted.items, {})
        return named(draws.coefficients, self._fitted.items, {self._PART: list(self._parts)})

    def _judge_log_probs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        each = zip(self._parts.values(), coefficients_of(draws).swapaxes(0, 1), strict=True)
        by_row = np.vstack([log_probs(part.data, part._normalizer, own) for part, own in each])
        return judges_of(self._fitted.data).rows @ by_row

    def _simulation(self, n: int, seed: int) -> Simulation:
        draws, first = self._draws(n, seed, for_predictions=True), next(iter(self._parts.values()))
        mean = np.einsum("ng,ngt->t", np.exp(draws.log_weights), draws.coefficients)[: len(first.items)]
        checked = Checked(self._PART, len(self._parts), first.polarization is not None, first.uncertainty)
        return Simulation(
            lambda sample, rows: simulator_of_populations(draws, self._log_weights_of(rows, draws), sample, seed),
            np.argsort(mean, kind="stable").tolist(),
            checked,
        )
