"""The result of fitting individual scores."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtri

from anglejax._data import Name, Rankings, listing
from anglejax._data.covariates import JUDGE, terms_of
from anglejax._errors import InputError
from anglejax._results._check import Checked, Simulation
from anglejax._results._draws import Variable, _axis_labels
from anglejax._results._fit import Fit
from anglejax._results._fitted import Fitted
from anglejax._results._individuals._covariates import Coding, covariates_by_judge, judge_index
from anglejax._results._individuals._one import Individual
from anglejax._results._individuals._replicates import offered_simulation
from anglejax._results._labels import judge_positions
from anglejax._results._points import judges_of
from anglejax._results._result import aligned, count_judges, intervals_line, order_text, units_lines, wald_table
from anglejax._runtime import check_choice, check_count, on_host, progress_bar, tail_chances
from anglejax.core import log_odds_unit, simulate
from anglejax.inference._individuals import (
    Answers,
    Hierarchical,
    Hierarchy,
    Normals,
    judge_log_probs,
    mean_log_probs,
    root_of,
)

# The draws of the judges' scores may take this much memory.
_MOST_GIGABYTES = 2
_PLOTS = {"scores": "individuals", "map": "preference_map", "coefficients": "coefficients"}


@dataclass(frozen=True, repr=False, eq=False)
class Individuals(Fitted):
    """Scores for each judge, and the population that they come from. It is the result of `anglejax.fit_individuals`.

    A judge's scores are minus their eta, so higher is better and they sum to zero. They are not scaled to length 1: the
    further apart they are, the more firmly the judge answers. ``individuals[judge]`` is one judge's `Fit`.

    Attributes:
        data: The rankings that were fitted.
        log_likelihood: The log of the probability of the data, with the judges' own scores integrated out.
        converged: Whether the iteration met its stopping rule.
        n_factors: The rank of the covariance apart from a variance for each item, or None if the covariance is free.
        diagnostics: The number of "steps", the judges "without_rows", and the "plan", whose "subsets" is "offered" if
            any row was a subset ranking. "log_odds_unit" is the gap in score at which a judge prefers one item of a
            pair with log-odds of 1. "spread_error" is the relative error of the typical standard deviation.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
        >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
        >>> individuals = aj.fit_individuals(data)
        >>> individuals["u"].consensus, individuals["v"].consensus
        (['A', 'B', 'C'], ['C', 'B', 'A'])
    """

    # Each draw holds every judge's scores.
    _DRAWS_IN_A_CHAIN = 250

    data: Rankings
    log_likelihood: float
    converged: bool
    n_factors: int | None
    diagnostics: dict[str, Any]
    _posterior: Hierarchical
    # Each judge's number in `_posterior`. Judges without labels who gave the same row share one.
    _units: np.ndarray
    _coding: Coding

    @property
    def items(self) -> tuple[Name, ...]:
        """The names of the items."""
        return self.data.items

    @cached_property
    def judges(self) -> pd.Index:
        """The judges' labels, in the order of their first rows. For data without `judges` they are the rows' labels."""
        return judge_index(self.data)

    @property
    def n_judges(self) -> float:
        """How many judges answered, counted as in `Fit.n_judges`."""
        return count_judges(self.data)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters of the population: its means, any effects of covariates, and its covariance."""
        n_items = len(self.items)
        model = Hierarchy(n_items, n_items if self.n_factors is None else self.n_factors)
        return len(self._posterior.coefficients) * (n_items - 1) + model.n_covariances

    @property
    def _item_index(self) -> pd.Index:
        return pd.Index(self.items, name="item")

    def _positions(self, labels: Any) -> np.ndarray:
        """Where each label is among `judges`, or -1."""
        if not self.judges.is_unique:
            raise InputError("The rows' labels repeat, so they do not name single judges. Fit data that have judges=.")
        return judge_positions(labels, self.judges)

    def _known(self, labels: list) -> np.ndarray:
        if (positions := self._positions(labels)).min(initial=0) < 0:
            raise InputError(
                f"There is no judge {labels[positions.argmin()]!r}. The judges are {listing(self.judges)}."
            )
        return positions

    def _units_of(self, labels: list) -> np.ndarray:
        return self._units[self._known(labels)]

    @cached_property
    def _judge_of_rows(self) -> np.ndarray:
        return judges_of(self.data).of_rows

    def __getitem__(self, judge: Any) -> Fit:
        (position,) = self._known([judge])
        one = Individual.of(self.items, self._posterior.of_judges(self._units[[position]]), 1, self)
        return one._as_part_of("population", partial(self.data.__getitem__, self._judge_of_rows == position))

    # Without this, Python would iterate by asking for the judges 0, 1, 2 and so on.
    __iter__ = None

    def scores(self) -> pd.DataFrame:  # type: ignore[override]
        """Tabulate each judge's scores, which are posterior means. Higher is better.

        A judge with few rows is drawn towards the population, so these scores vary less than the true ones do.

        Returns:
            A row for each judge and a column for each item. Each row sums to zero.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> aj.fit_individuals(data).scores().idxmax(axis=1).to_dict()
            {'u': 'A', 'v': 'C', 'w': 'A', 'x': 'C', 'y': 'A', 'z': 'C'}
        """
        return pd.DataFrame(-self._posterior.means[self._units], self.judges, self._item_index)

    def intervals(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Give an interval for each of `scores`. It allows for the uncertainty of the population's mean and spread.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            The lower bounds and the upper bounds, each laid out as `scores` is.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> lower, upper = aj.fit_individuals(data).intervals()
            >>> bool(upper.loc["v", "A"] < 0 < lower.loc["u", "A"])
            True
        """
        with on_host():
            margins = ndtri(tail_chances(level)[1]) * self._posterior.deviations[self._units]
        return self.scores() - margins, self.scores() + margins

    @cached_property
    def _explained(self) -> np.ndarray:
        """The covariance, over the judges, of the mean scores that their covariates give them."""
        weights, means = judges_of(self.data).weights, self._posterior.design[self._units, 1:]
        return (slopes := self._posterior.coefficients[1:]).T @ ((means.T * weights) @ means / weights.sum()) @ slopes

    @property
    def _average_design(self) -> np.ndarray:
        return np.eye(1, len(self._posterior.coefficients))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the population: each item's mean score, and how much the judges differ about it.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            A row for each item, best first. `score` is the mean over the population, with an interval from `lower` to
            `upper`. `sd` is the standard deviation of the judges' true scores, with the part that covariates explain.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> aj.fit_individuals(data).summary()["sd"].idxmin()
            'B'
        """
        (mean,), (spread,) = self._posterior.of_means(self._average_design)
        table = wald_table(-mean, spread.diagonal() ** 0.5, level, self._item_index).drop(columns="std_error")
        table = table.rename(columns={"estimate": "score"})
        deviations = np.diagonal(self._posterior.covariance + self._explained) ** 0.5
        return table.assign(sd=deviations).sort_values("score", ascending=False, kind="stable")

    def correlations(self) -> pd.DataFrame:
        """Tabulate the correlations between the items' scores in the population.

        Items with a high correlation appeal to the same judges. Each judge's t scores sum to zero, so items that are
        unrelated have a correlation of about -1 / (t - 1), and not 0.

        Returns:
            A row and a column for each item. The figures include the part that covariates explain.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> bool(aj.fit_individuals(data).correlations().loc["A", "C"] < -0.5)
            True
        """
        covariance = self._posterior.covariance + self._explained
        deviations = covariance.diagonal() ** 0.5
        return pd.DataFrame(
            (covariance / np.outer(deviations, deviations)).clip(-1, 1), self._item_index, self._item_index
        )

    def coefficients(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the effects of the judges' covariates on their scores. Positive means more preferred.

        Each covariate's effects are drawn towards zero, the more so the less the data show that it matters.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            A row for each term and item, in the covariate's units, with `estimate`, `lower`, `upper` and `std_error`.

        Raises:
            InputError: If the fit had no covariates, or `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> individuals = aj.fit_individuals(data, {"age": [20, 60, 25, 30, 55, 70]})
            >>> individuals.coefficients().loc["age", "estimate"].idxmax()
            'C'
        """
        if not self._coding.columns:
            raise InputError(f"This needs individual scores that were fitted with {JUDGE}, and these were not.")
        means, spreads = self._posterior.of_means(np.diag(np.append(1, 1 / self._coding.scales))[1:])
        index = pd.MultiIndex.from_product([terms_of(self._coding.columns), self._item_index], names=["term", "item"])
        return wald_table(-means.ravel(), np.diagonal(spreads, axis1=1, axis2=2).ravel() ** 0.5, level, index)

    def _newcomers(self, design: np.ndarray | None) -> Normals:
        """The distributions of new judges with this `design`, or of one whose covariates are not known."""
        means, spreads = self._posterior.of_newcomers(self._average_design if design is None else design)
        return Normals(means, spreads + self._explained * (design is None))

    def log_prob(self, rankings: Rankings, judge_covariates: Any = None) -> np.ndarray:
        """Compute how probable each ranking is, for example to compare models on held-out rows.

        Each row is taken on its own. If its label in `judges` is that of a fitted judge, the probability is averaged
        over that judge's posterior. Otherwise it is averaged over the population.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.
            judge_covariates: The covariates of the judges of `rankings`, as in `anglejax.fit_individuals`. They matter
                only for new judges, who without them come from the whole population.

        Returns:
            The natural log of the probability of each row.

        Raises:
            InputError: If the items or the covariates differ from the fit's.

        Examples:
            >>> import numpy as np
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> rows = aj.Rankings.from_orderings([list("ABC")] * 3, judges=["u", "someone new", "v"])
            >>> aj.fit_individuals(data).log_prob(rows).argsort().tolist()
            [2, 1, 0]
        """
        rankings, design, n_units = aligned(rankings, self.items), None, len(self._posterior.means)
        # An owner is a fitted judge's unit or, from `n_units` on, a kind of new judge.
        owners = np.full(len(rankings), n_units)
        if judge_covariates is not None:
            if not self._coding.columns:
                raise InputError(f"The model was fitted without {JUDGE}. Leave that argument out.")
            coded = self._coding.design(covariates_by_judge(judge_covariates, rankings))
            design, kinds = np.unique(coded, axis=0, return_inverse=True)
            owners += kinds.ravel()[judges_of(rankings).of_rows]
        if rankings.judges is not None and self.data.judges is not None:
            owners = np.where((positions := self._positions(rankings.judges)) < 0, owners, self._units[positions])

        def priors_of(ascending: np.ndarray) -> Normals:
            known, new = ascending[ascending < n_units], ascending[ascending >= n_units] - n_units
            parts = [self._posterior.of_judges(known)] if len(known) else []
            parts += [self._newcomers(None if design is None else design[new])] if len(new) else []
            return Normals(*map(np.concatenate, zip(*parts, strict=True)))

        with on_host(), progress_bar(None):
            return mean_log_probs(Answers.of(rankings), owners, priors_of)

    def _fresh_etas(self, design: np.ndarray, seed: Any) -> np.ndarray:
        """An eta for each row of `design`, from the population at its estimate."""
        noise = np.random.default_rng(seed).standard_normal((len(design), len(self.items) - 1))
        return design @ self._posterior.coefficients + noise @ root_of(self._posterior.covariance).T

    def sample(self, n: int, seed: int = 0) -> Rankings:
        """Simulate the rankings of new judges, each with scores of their own and the covariates of a fitted judge.

        Args:
            n: The number of judges.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            `n` complete rankings.

        Raises:
            InputError: If `n` is not a positive whole number.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> aj.fit_individuals(data).sample(10).ranks.shape
            (10, 3)
        """
        generator, weights = np.random.default_rng(check_count("seed", seed, 0)), judges_of(self.data).weights
        units = generator.choice(self._units, check_count("n", n), p=weights / weights.sum())
        with on_host(), progress_bar(None):
            ranks = simulate(self._fresh_etas(self._posterior.design[units], generator), len(self.items), 1, [seed, 2])
        return Rankings._trusted(ranks[:, 0], self.items, None, None)

    def draws(self, n: int, seed: int = 0, *, judges: Any = None) -> dict[str, np.ndarray]:
        """Draw the judges' scores and the population together from their posterior distribution.

        Args:
            n: The number of draws.
            seed: The seed of the random numbers. One seed gives the same draws of the population for any `judges`.
            judges: A list of the judges to draw. The default is all of them.

        Returns:
            A dict of "scores", of shape (n, judges, items), and the population's "mean" scores, of shape (n, items).
            "spread", of shape (n,), is the factor by which all its standard deviations differ from their estimates.
            With covariates there are also "coefficients", of shape (n, terms, items). Higher scores are better.

        Raises:
            InputError: If `n` is not a positive whole number, a judge is unknown, or the draws would exceed 2 GB.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> aj.fit_individuals(data).draws(100, judges=["u", "v"])["scores"].shape
            (100, 2, 3)
        """
        if judges is not None and (isinstance(judges, str) or not np.iterable(judges)):
            raise InputError(f"judges must be a list of labels, such as [{judges!r}].")
        positions = None if judges is None else self._known(list(judges))
        variables = self._variables(check_count("n", n), check_count("seed", seed, 0), positions)
        return {name: variable.values for name, variable in variables.items()}

    def _variables(self, count: int, seed: int, positions: np.ndarray | None = None) -> dict[str, Variable]:
        positions = np.arange(len(self.judges)) if positions is None else positions
        if (needed := 8e-9 * count * len(positions) * len(self.items)) > _MOST_GIGABYTES:
            raise InputError(
                f"{count:,} draws of {len(positions):,} judges need {needed:,.3g} GB. Ask for fewer draws, or draw "
                "some judges at a time with draws(n, judges=...)."
            )
        with on_host():
            coefficients, factors, etas = self._posterior.draws(count, seed, self._units[positions])
        labels, by_item = self.judges[positions], {"item": _axis_labels(self.items)}
        by_judge = {"respondent": _axis_labels(labels.tolist()) if labels.is_unique else positions.tolist()}
        variables = {
            "scores": Variable(np.negative(etas, out=etas), by_judge | by_item),
            "mean": Variable(-coefficients[:, 0], by_item),
            "spread": Variable(factors, {}),
        }
        if self._coding.columns:
            effects = -coefficients[:, 1:] / self._coding.scales[:, None]
            variables["coefficients"] = Variable(effects, {"term": terms_of(self._coding.columns)} | by_item)
        return variables

    def _judge_log_probs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        answers = Answers.of(self.data)
        return judge_log_probs(answers, csr_array(judges_of(self.data).rows @ answers.incidence), -draws["scores"])

    def _simulation(self, n: int, seed: int) -> Simulation:
        """Each replicate has new judges, with the covariates and the tasks of those fitted."""

        def etas_of(number: int, rows: np.ndarray, judges: np.ndarray) -> np.ndarray:
            first = rows[np.unique(judges, return_index=True)[1]]
            return self._fresh_etas(self._posterior.design[self._units[self._judge_of_rows[first]]], [seed, 3, number])[
                judges
            ]

        checked = Checked("individuals", uncertainty=None)
        return offered_simulation(self.data, etas_of, self._posterior.coefficients[0], checked, seed)

    def plot(self, kind: str = "scores", ax: Any = None, **options: Any) -> Any:
        """Draw how the judges' scores vary, a map of the judges and the items, or the effects of covariates.

        Args:
            kind: "scores", "map" or "coefficients", for `anglejax.plots.individuals`, `preference_map` or
                `coefficients`.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            **options: Passed to that function.

                - `level` ("scores", "coefficients"): the probability that each interval holds the true value.
                - `top`: how many items or coefficients to draw.
                - `labels` ("map"): a label for each judge, to colour them by.

        Returns:
            The axes.

        Raises:
            InputError: If `kind` is unknown, or an option is out of range.
            ImportError: If Matplotlib is not installed.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
            >>> ax = aj.fit_individuals(data).plot("map")
        """
        from anglejax import plots

        return getattr(plots, _PLOTS[check_choice("kind", kind, _PLOTS)])(self, ax=ax, **options)

    def _model_lines(self, who: str) -> list[str]:
        summary, unit = self.summary(), log_odds_unit(len(self.items))
        form = "free" if self.n_factors is None else f"{self.n_factors} factors and a variance for each item"
        typical = summary["sd"].median()
        lines = [
            f"On average: {order_text(summary.index.tolist())}",
            f"Between {who}: a score's standard deviation is typically {typical:.3g} (covariance: {form})",
        ]
        if self._coding.columns:
            lines.append(f"Scores depend on {listing(own.name for own in self._coding.columns)}; see coefficients()")
        if self.diagnostics["plan"]["subsets"] is not None:
            lines.append(f"Subsets: each ranks only the items offered; in a pair, a gap of {unit:.3g} is log-odds of 1")
        if absent := self.diagnostics["without_rows"]:
            lines.append(f"Without a usable row, and so given the population's scores: {listing(absent)}")
        return lines

    def _headlines(self) -> list[str]:
        state, rows = "" if self.converged else " (NOT CONVERGED)", len(self.data)
        source = "the data name no judges, so each row is one" if self.data.judges is None else f"from {rows:,} rows"
        weighting = units_lines(self.data._replace(judges=None), "model") if self.data.judges is None else []
        return [
            f"Individual scores of {self.n_judges:,.10g} judges and {len(self.items):,} items; {source}{state}",
            *self._model_lines("judges"),
            intervals_line("model"),
            *weighting,
            "The population's mean scores (higher is better) with 90% intervals; scores() has each judge's",
        ]
