"""The result of a regression."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Name, Rankings, as_names, listing
from anglejax._data.covariates import Covariates, item_table
from anglejax._errors import InputError
from anglejax._results._check import Checked, Simulation, Simulator
from anglejax._results._draws import Variable
from anglejax._results._fit import Fit
from anglejax._results._fitted import Fitted
from anglejax._results._points import judges_of
from anglejax._results._regression._at import fit_at
from anglejax._results._regression._model import Model
from anglejax._results._regression._prediction import KINDS
from anglejax._results._regression._replicates import most_rows, simulator_of_pairs, simulator_of_rankings
from anglejax._results._result import (
    NO_INTERVALS,
    OneFigure,
    aligned,
    check_rankings,
    count_judges,
    intervals_line,
    wald_table,
)
from anglejax._runtime import check_choice, check_count, on_host, progress_bar, tick
from anglejax.core import normalizer_named, simulate
from anglejax.inference._regression import Effects, own_log_probs


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Fitted, OneFigure):
    """Rankings explained by covariates, from `anglejax.fit_regression`.

    Attributes:
        data: The rankings that were fitted.
        log_likelihood: The log of the probability of the data at the estimate, without the penalty.
        converged: Whether the solver reached a maximum.
        normalizer: How the constant that makes probabilities sum to 1 was computed: "exact", "sinkhorn" or "sphere".
        penalty: None, "ridge", "lasso" or "elastic-net".
        strength: The penalty's strength, as given or as chosen; 0 without one.
        l1_ratio: The lasso's share of the penalty.
        cross_validation: For each strength tried, the held-out log-likelihood of one judge and its standard error; None
            if the strength was given.
        diagnostics: The solver's steps, and how many judges had distinct covariates. "few_judges" lists the
            coefficients that depend on so few judges that their robust intervals partly assume the model.
        uncertainty: The kind of intervals: "robust", which allows for judges who depart from the model, or "model".
        polarization: How far each item divides judges with the same covariates, as in `Fit`. None without polarisation.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
        >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
        >>> fit.converged, fit.n_judges
        (True, 80)
    """

    # Each draw needs a normaliser for each judge.
    _DRAWS_IN_A_CHAIN = 250
    _FIGURE = "coefficients"

    data: Rankings
    log_likelihood: float
    converged: bool
    normalizer: str
    penalty: str | None
    strength: float
    l1_ratio: float
    cross_validation: pd.DataFrame | None
    diagnostics: dict[str, Any]
    _model: Model
    _covariates: Covariates
    # The covariance of the flat effects, followed by any xi, is _root' _root.
    _root: np.ndarray | None
    uncertainty: str = "model"
    polarization: np.ndarray | None = None

    @property
    def items(self) -> tuple[Name, ...]:
        """The names of the items."""
        return self.data.items

    @property
    def n_judges(self) -> float:
        """How many judges answered, counted as in `Fit.n_judges`."""
        return count_judges(self.data)

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients. The lasso's zeros do not count. A ridge's all do, which overstates `bic`."""
        n_effects = self._model.count_parameters(is_sparse=self.penalty is not None and self.l1_ratio > 0)
        return n_effects + (len(self.items) - 1) * (self.polarization is not None)

    def coefficients(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the coefficients, each in its covariate's units. Positive means more preferred.

        Args:
            level: The probability that each interval holds the true value. The intervals are the estimate plus or minus
                a multiple of its standard error.

        Returns:
            `estimate`, `lower`, `upper` and `std_error`. Under a penalty, or without a maximum, no such interval holds:
            the last three are NaN, and `interval_valid` is False. `kind` is "intercept", "judge", "item", "pair",
            "first" or "polarization", and `term` and `item` are the parts of the row's label.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
            >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
            >>> fit.coefficients().estimate.round(2).to_dict()
            {'intercept: tea': 0.39, 'intercept: coffee': -0.39, 'early: tea': -0.78, 'early: coffee': 0.78}
        """
        names, errors = self._names, None if self._root is None else np.linalg.norm(self._root, axis=0)
        table = wald_table(self._estimates, errors, level, names.index).assign(interval_valid=errors is not None)
        return table.assign(**{name: column.to_numpy() for name, column in names.items()}).iloc[self._n_fixed :]

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the coefficients with their intervals. Positive means more preferred.

        Args:
            level: The probability that each interval holds the true value.

        Returns:
            A row for each coefficient, with `estimate`, `lower`, `upper` and `std_error`. Under a penalty, or without a
            maximum, the last three are NaN and `interval_valid` is False.

        Raises:
            InputError: If `level` is not between 0 and 1.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
            >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
            >>> list(fit.summary())
            ['estimate', 'lower', 'upper', 'std_error', 'interval_valid']
        """
        return self.coefficients(level).drop(columns=["kind", "term", "item"])

    def at(self, judge_covariates: Any = None, item_covariates: Any = None, pair_covariates: Any = None) -> Fit:
        """Give the fit for judges who have the given covariates, so as to ask it any question that a `Fit` answers.

        Args:
            judge_covariates: One judge's covariates, such as a dict of values. Without any of the three arguments, the
                judge has the average covariates of those fitted.
            item_covariates: Its rows are the items on offer, and may be new. The default is those fitted.
            pair_covariates: That judge's covariates with each item, in a form that `anglejax.fit_regression` takes.

        Returns:
            A `Fit` whose `eta` is minus the judge's predicted scores, with no item shown first. Its intervals come from
            the covariance of the coefficients. If the regression has none, they are NaN in `Fit.summary`, and the
            questions that are about them raise `InputError`.

        Raises:
            InputError: If a covariate of the fit is missing or has a new category, or there is more than one judge.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
            >>> early = aj.fit_regression(data, {"early": [0, 0, 1, 1]}).at({"early": 1})
            >>> early.consensus, round(float(early.win_probabilities().loc["coffee", "tea"]), 2)
            (['coffee', 'tea'], 0.75)
        """
        given, items = (judge_covariates, item_covariates, pair_covariates), self._offered(item_covariates)
        if all(part is None for part in given):
            covariates = self._average_judge()
        else:
            covariates, _, judges = self._model.coded(*given, None, items)
            if len(judges) != 1:
                raise InputError(f"at takes the covariates of one judge, not {len(judges):,}. For many, use predict.")
        known = self._model.positions(items)
        point = self._coefficients(covariates, known)[0]
        # The coefficients are linear in the estimates, so each row of the root maps to a row of their own root.
        errors = None if self._root is None else self._coefficients(covariates, known, self._root)[:, 0]
        fit = fit_at(self, items, self._normalizer_for(len(items)), point, errors)
        return fit._as_part_of("regression", partial(self._rows_at, covariates, items))

    def predict(
        self,
        judge_covariates: Any = None,
        item_covariates: Any = None,
        pair_covariates: Any = None,
        *,
        kind: str = "rank",
    ) -> pd.DataFrame:
        """Predict how new judges would rank the items, using the estimated coefficients.

        Args:
            judge_covariates: The new judges' covariates, in a form that `anglejax.fit_regression` takes.
            item_covariates: Its rows are the items on offer, and may be new. The default is those fitted.
            pair_covariates: The covariates of each new judge with each item, in a form that `anglejax.fit_regression`
                takes.
            kind: "rank" (the likeliest ranking; 1 is best), "score" (higher is better), "expected_rank" or "prob_best"
                (the probability that the judge ranks the item first).

        Returns:
            A row for each new judge and a column for each item. The figures are for complete rankings, in which no item
            has the advantage of being shown first.

        Raises:
            InputError: If a covariate of the fit is missing, or has a category that the fit never saw.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
            >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
            >>> fit.predict({"early": [1]}).iloc[0].to_dict()
            {'tea': 2.0, 'coffee': 1.0}
        """
        compute = KINDS[check_choice("kind", kind, KINDS)]
        items = self._offered(item_covariates)
        covariates, groups, judges = self._model.coded(judge_covariates, item_covariates, pair_covariates, None, items)
        coefficients = self._coefficients(covariates, self._model.positions(items))
        with on_host(), progress_bar(None):
            return pd.DataFrame(compute(coefficients, len(items))[groups], judges, pd.Index(items, name="item"))

    def sample(
        self,
        n: int = 1,
        seed: int = 0,
        *,
        judge_covariates: Any = None,
        item_covariates: Any = None,
        pair_covariates: Any = None,
    ) -> Rankings:
        """Simulate rankings by new judges, using the estimated coefficients.

        Args:
            n: The number of rankings for each judge.
            seed: The seed of the random numbers. The same seed gives the same result.
            judge_covariates: The new judges' covariates, in a form that `anglejax.fit_regression` takes.
            item_covariates: A DataFrame whose rows are the items on offer, which may be new. The default is those
                fitted.
            pair_covariates: The covariates of each new judge with each item, in a form that `anglejax.fit_regression`
                takes.

        Returns:
            Complete rankings: the first judge's `n`, then the second's, and so on.

        Raises:
            InputError: If a covariate of the fit is missing, or has a category that the fit never saw.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
            >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
            >>> len(fit.sample(5, judge_covariates={"early": [0, 1]}))
            10
        """
        count, seed, items = check_count("n", n), check_count("seed", seed, 0), self._offered(item_covariates)
        covariates, groups, judges = self._model.coded(judge_covariates, item_covariates, pair_covariates, None, items)
        coefficients = self._coefficients(covariates, self._model.positions(items))
        with on_host(), progress_bar(None):
            ranks = simulate(coefficients[groups], len(items), count, seed).reshape(-1, len(items))
        is_anonymous = judge_covariates is None and pair_covariates is None
        return Rankings._trusted(ranks, items, None, None, None if is_anonymous else judges.repeat(count))

    def log_prob(
        self, rankings: Rankings, judge_covariates: Any = None, item_covariates: Any = None, pair_covariates: Any = None
    ) -> np.ndarray:
        """Compute how probable each ranking is, using the estimated coefficients.

        A model with item covariates also takes rankings of other items, given their covariates. A model with
        `first_effect` takes only pairs that say which item was first.

        Args:
            rankings: The rankings to evaluate. Rows and items are matched to the covariates by label.
            judge_covariates: The new judges' covariates, in a form that `anglejax.fit_regression` takes.
            item_covariates: A DataFrame whose rows are the items on offer, which may be new. The default is those
                fitted.
            pair_covariates: The covariates of each new judge with each item, in a form that `anglejax.fit_regression`
                takes.

        Returns:
            The natural log of the probability of each row.

        Raises:
            InputError: If a covariate of the fit is missing, or does not match the rankings.

        Examples:
            >>> import numpy as np
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
            >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
            >>> np.exp(fit.log_prob(data, {"early": [0, 0, 1, 1]})).round(2)
            array([0.75, 0.25, 0.25, 0.75])
        """
        own, given = set(map(str, self.items)), set(map(str, check_rankings(rankings, "rankings").items))
        if not self._model.terms.item or (given <= own and rankings.unranked is not None):
            rankings = aligned(rankings, self.items)
        tables = judge_covariates, item_covariates, pair_covariates
        covariates, groups, _ = self._model.coded(*tables, rankings.index, rankings.items)
        coefficients = self._coefficients(covariates, self._model.positions(rankings.items))
        name, unranked = self._normalizer_for(rankings.n_items), rankings.unranked if rankings.has_blanks else None
        with on_host(), progress_bar(None):
            normalizer = normalizer_named(name, rankings.n_items, unranked).at(coefficients)
            compute = own_log_probs(rankings, normalizer, groups, self._model.terms.has_first_effect)
            return compute(coefficients, self._model.effects.first)

    @property
    def _estimates(self) -> np.ndarray:
        """All the coefficients, as `_root` and `_names` order them. Adding 0 turns -0.0 into 0.0."""
        return np.append(self._model.effects.flat(), [] if self.polarization is None else self.polarization) + 0.0

    @property
    def _names(self) -> pd.DataFrame:
        names = self._model.terms.table()
        if self.polarization is None:
            return names
        rows = {f"polarization: {item}": ("polarization", "polarization", item) for item in self.items}
        return pd.concat([names, pd.DataFrame.from_dict(rows, "index", object, names.columns)]).rename_axis(
            "coefficient"
        )

    @property
    def _n_fixed(self) -> int:
        """Intercepts come first, and are left out of tables and draws where they are not fitted."""
        return 0 if self._model.terms.has_intercepts else len(self.items)

    def _normalizer_for(self, n_items: int) -> str:
        return self.normalizer if n_items == len(self.items) or self.normalizer == "sphere" else "auto"

    def _split(self, values: np.ndarray) -> tuple[Effects, np.ndarray]:
        """The effects and any xi, from values laid out as `_estimates` are."""
        flat, xi = np.split(values, [sum(part.size for part in self._model.effects)], axis=-1)
        return self._model.effects.with_values(flat), xi

    def _coefficients(self, covariates: Covariates, known: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Each judge's eta and any xi for the items at the positions `known`, at `values` in place of the estimates."""
        effects, xi = self._split(self._estimates if values is None else values)
        etas = -self._model.scores(covariates, known, effects)
        if not xi.size:
            return etas
        if len(known) != len(self.items) or known.min() < 0:
            raise InputError(
                "Polarisation is estimated for the fitted items together, so it says nothing about another set of "
                "items. Offer exactly those, or fit without polarization."
            )
        return np.concatenate([etas, np.broadcast_to(xi[..., None, known], etas.shape)], axis=-1)

    def _average_judge(self) -> Covariates:
        judge, item, pair = self._covariates
        shares = self.data.weights / self.data.weights.sum()
        return Covariates((shares @ judge)[None], item, np.tensordot(shares, pair, 1)[None])

    def _rows_at(self, covariates: Covariates, items: tuple[Name, ...]) -> Rankings:
        """The rankings of the judges who have one judge's covariates, with their items in the order of `items`."""
        known, (judge, item, pair) = self._model.positions(items), self._covariates
        if sorted(known) != list(range(len(self.items))) or not np.array_equal(item[known], covariates.item):
            raise InputError("This needs rankings, but no judge ranked these items with these item_covariates.")
        if self._model.terms.has_first_effect:
            raise InputError("This needs rankings in which no item was shown first. Ask the regression itself.")
        is_alike = (judge == covariates.judge).all(1) & (pair[:, known] == covariates.pair).all((1, 2))
        if not self.data.weights[is_alike].any():
            raise InputError(
                "This needs rankings, but no judge has exactly these covariates. Ask the regression itself."
            )
        return aligned(self.data[is_alike], items)

    def _scores(self, level: float) -> pd.DataFrame:
        return self.at().summary(level)

    def _variables(self, count: int, seed: int) -> dict[str, Variable]:
        if self._root is None:
            raise InputError(NO_INTERVALS)
        draws = self._estimates + np.random.default_rng(seed).standard_normal((count, len(self._root))) @ self._root
        names = list(self._names.index[self._n_fixed :])
        return {"coefficients": Variable(draws[:, self._n_fixed :], {"coefficient": names})}

    def _judge_log_probs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        (covariates, groups), known = self._covariates.distinct(), np.arange(len(self.items))
        normalizer = normalizer_named(self.normalizer, len(known)).at(self._coefficients(covariates, known))
        compute = own_log_probs(self.data, normalizer, groups, self._model.terms.has_first_effect)
        by_row, fixed = np.empty((len(self.data), len(draws["coefficients"]))), self._estimates[: self._n_fixed]
        for number, drawn in enumerate(draws["coefficients"]):
            first = self._split(values := np.append(fixed, drawn))[0].first
            by_row[:, number] = compute(self._coefficients(covariates, known, values), first)
            tick()
        return judges_of(self.data).rows @ by_row

    def _simulation(self, n: int, seed: int) -> Simulation:
        (judge, item, pair), known = self._covariates, np.arange(len(self.items))

        def simulator_for(sample: Rankings, rows: np.ndarray) -> Simulator:
            covariates, groups = Covariates(judge[rows], item, pair[rows]).distinct()
            coefficients = self._coefficients(covariates, known)
            if self.data._is_pairs:
                return simulator_of_pairs(self.data[rows], coefficients, groups, self._model.effects.first, seed)
            return simulator_of_rankings(coefficients[groups], len(known), n, seed)

        order = np.argsort(self._coefficients(self._average_judge(), known)[0, known], kind="stable").tolist()
        checked = Checked(
            "regression", 1, self.polarization is not None, None if self._root is None else self.uncertainty
        )
        return Simulation(simulator_for, order, checked, most_rows(self.data))

    def _offered(self, item_covariates: Any) -> tuple[Name, ...]:
        if item_covariates is None or not self._model.terms.item:
            return self.items
        labels = item_table(item_covariates, None).index
        if isinstance(labels, pd.RangeIndex) and set(map(str, labels)) != set(map(str, self.items)):
            raise InputError("item_covariates must name the items on offer. Give a DataFrame indexed by name.")
        if len(labels) < 2:
            raise InputError("item_covariates has one row. Give a row for every item on offer, old and new.")
        return as_names(labels)

    def _table(self) -> pd.DataFrame:
        return self.summary()[["estimate"] if self._root is None else ["estimate", "lower", "upper"]]

    def _headlines(self) -> list[str]:
        terms, state = self._model.terms, "" if self.converged else ", NOT CONVERGED"
        lines = [
            f"Angle-based regression of {self.n_judges:,.10g} judges and {len(self.items):,} items "
            f"(normalizer {self.normalizer}{state})",
            f"Log-likelihood: {self.log_likelihood:,.2f}",
        ]
        if self.penalty is not None:
            source = "" if self.cross_validation is None else " by cross-validation"
            lines.append(f"Penalty: {self.penalty}, strength {self.strength:.3g}{source}; it makes intervals invalid")
        if levels := [f"{c.name} = {c.levels[0]}" for c in (*terms.judge, *terms.item, *terms.pair) if c.levels]:
            lines.append(f"Reference levels: {', '.join(levels)}")
        if terms.item and terms.judge:
            lines.append("Intercepts and item effects are those of the average judge")
        if terms.has_first_effect:
            lines.append("The effect of being shown first is in log-odds")
        if self.polarization is not None:
            lines.append("A positive polarization draws the item to both ends of the rankings")
        if few := self.diagnostics.get("few_judges"):
            lines.append(f"Few judges inform {listing(few, 4)}, so those intervals lean on the model")
        if self._root is None:
            return [*lines, "Positive means more preferred"]
        return [*lines, "Positive means more preferred; 90% intervals", intervals_line(self.uncertainty)]
