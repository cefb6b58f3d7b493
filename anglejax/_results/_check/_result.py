"""The outcome of a check, in tables and in words."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from anglejax._data import listing
from anglejax._results._check._advice import CAMPS, FIRSTS, PAIRS, SPREADS
from anglejax._results._result import OneFigure, Result

# The chance that data from the model fail.
LEVEL = 0.05
# The rows of each table in a summary, and the items named for each camp.
_SHOWN, _NAMED = 5, 3
# An item is named for a camp if its loading is at least this share of the largest.
_CLEAR_LOADING = 0.3
# A smaller misfit would print as 0.
_LEAST_SHOWN = 0.0005


def _worst(table: pd.DataFrame, count: int) -> pd.DataFrame:
    return table.iloc[np.argsort(-table["z"].abs().to_numpy(), kind="stable")[:count]]


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result, OneFigure):
    """How the data compare with data sets simulated from a fitted model, from a result's `check` method.

    The simulated data sets are called replicates. Print the check to read its verdict.

    `first_choices`, `pairwise` and `spread` hold the `observed` value, the replicates' mean (`expected`) and central
    95% range (`lower`, `upper`), and `z`, the difference in standard deviations of the replicates. "Camps" are groups
    of judges with opposite tastes that the model does not account for.

    Attributes:
        p_values: For "first choices", "pairwise preferences", "spread of places" and "camps", the chance that a
            replicate departs from the model as far as the data do. None can be below 1 / (`n_replicates` + 1).
            Comparisons of two items have no spread, and show camps only if they have `judges`.
        first_choices: A row for each item, best first: the share of judges who put it first.
        pairwise: A row for each pair that some judge put in order: the share who prefer `item` to `over`.
        n_judges: How many judges the data have.
        n_checked: How many of them were used.
        n_replicates: How many data sets were simulated.
        spread: A row for each item, best first: the standard deviation of its place. None if it was not checked.
        camps: The contrast between items on which the judges differ most, beyond what the model expects. `loading` is
            each item's weight in it, and items of opposite signs are liked by different judges. None if it was not
            checked.
        misfit: The size of each departure, beyond what chance gives. It is a root mean square for the first three, in
            shares of the judges or in places. For "camps" it is the ratio of the judges' variance to the model's.
        advice: What still holds, and what to try next.

    Examples:
        >>> import anglejax as aj
        >>> check = aj.fit(aj.datasets.load_example()).check()
        >>> check.passed, list(check.p_values)
        (True, ['first choices', 'pairwise preferences', 'spread of places', 'camps'])
    """

    _FIGURE = "check"

    p_values: dict[str, float]
    first_choices: pd.DataFrame
    pairwise: pd.DataFrame
    n_judges: float
    n_checked: float
    n_replicates: int
    spread: pd.DataFrame | None = None
    camps: pd.DataFrame | None = None
    misfit: dict[str, float] = field(default_factory=dict)
    advice: tuple[str, ...] = ()
    # None in a check saved by release 1, which divided the level between its two p-values.
    _failures: tuple[str, ...] | None = None

    @property
    def failures(self) -> list[str]:
        """The names of the statistics that the model does not reproduce."""
        if self._failures is None:
            return [name for name, value in self.p_values.items() if value <= LEVEL / len(self.p_values)]
        return list(self._failures)

    @property
    def passed(self) -> bool:
        """Whether no statistic failed. Data from the model fail less than 5% of the time."""
        return not self.failures

    @property
    def verdict(self) -> str:
        """The outcome in words: how large each misfit is and where, what still holds, and what to try next."""
        if self.passed:
            names = [name for name in self.p_values if name != CAMPS]
            checked, camps = (
                f"{', '.join(names[:-1])} and {names[-1]}",
                ", and no camps show" * (CAMPS in self.p_values),
            )
            return "\n".join([f"Passed: the {checked} are like those that the model simulates{camps}.", *self.advice])
        if self._failures is None:
            return (
                f"Failed: the model does not reproduce the {' or the '.join(self.failures)}. "
                "The judges may fall into more groups than it has; see select_mixture."
            )
        findings = (f"- {self._finding(name)}" for name in self.failures)
        return "\n".join(["Failed: the data differ from those that the model simulates.", *findings, *self.advice])

    def summary(self) -> pd.DataFrame:
        """Tabulate the five first choices, the five pairs and the five spreads that depart most from the model.

        Returns:
            The `observed` value, the replicates' mean (`expected`) and 95% range (`lower`, `upper`), and `z`, the
            difference in standard deviations.

        Examples:
            >>> import anglejax as aj
            >>> list(aj.fit(aj.datasets.load_example()).check(n=50).summary().columns)
            ['observed', 'expected', 'lower', 'upper', 'z']
        """
        return pd.concat([_worst(table, _SHOWN) for table in self._labelled().values()])

    def _labelled(self) -> dict[str, pd.DataFrame]:
        tables = {
            FIRSTS: self.first_choices.set_axis([f"{item} first" for item in self.first_choices.index]),
            PAIRS: self.pairwise.set_axis([f"{item} > {other}" for item, other in self.pairwise.index]),
        }
        if self.spread is not None:
            tables[SPREADS] = self.spread.set_axis([f"{item} spread" for item in self.spread.index])
        return tables

    def _finding(self, name: str) -> str:
        size = self.misfit[name]
        if name == CAMPS:
            assert self.camps is not None
            loadings = self.camps["loading"].sort_values(ascending=False)
            sides = (own[own >= _CLEAR_LOADING * loadings.max()].index[:_NAMED] for own in (loadings, -loadings[::-1]))
            one, other = (listing(side) if len(side) else "the rest" for side in sides)
            return f"Camps: judges split over {one} against {other}, with {size:.2f} times the model's variance."
        table, unit = _worst(self._labelled()[name], 2), ".2f" if name == SPREADS else ".1%"
        worst = "; ".join(
            f"{label} {row.observed:{unit}} against the model's {row.expected:{unit}}"
            for label, row in table.iterrows()
        )
        typical = f"{size:.2f} places" if name == SPREADS else f"{100 * size:.1f} percentage points"
        extent = f"typically off by {typical}" if size >= _LEAST_SHOWN else "off in a few rare cases"
        return f"{name.capitalize()}: {extent}. Clearest: {worst}."

    def _headlines(self) -> list[str]:
        some = "" if self.n_checked == self.n_judges else f"{self.n_checked:,.10g} of "
        values = ", ".join(f"{name} {value:.3f}" for name, value in self.p_values.items())
        return [
            f"Predictive check of {some}{self.n_judges:,.10g} judges, with {self.n_replicates:,} replicates",
            f"p-values: {values}",
            *self.verdict.split("\n"),
        ]
