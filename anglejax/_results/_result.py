"""What every kind of result shares."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from html import escape
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from anglejax._data import Name, Rankings, doubtful_counts, judge_numbers, listing
from anglejax._errors import InputError
from anglejax._runtime import check_count, tail_chances
from anglejax.inference import effective_judges

_MAX_ROWS = 30
NO_INTERVALS = (
    "This regression has no valid intervals, so it has no draws. It needs a converged fit without a penalty; or sample "
    "distributions.regression_model with NumPyro."
)
# What results ask of the packages above this one, which fill it in when they are imported: "fit" takes rankings
# and `Settings`, and "save" a result and a path.
HOOKS: dict[str, Callable[..., Any]] = {}


class Shown(NamedTuple):
    """What a result prints. A saved fit adds its `summary`, whose figures are simulated."""

    headlines: list[str]
    table: pd.DataFrame
    summary: pd.DataFrame | None = None


class Result(ABC):
    """A result prints as a few headline lines over its summary, and can be saved."""

    # What a loaded result printed when it was saved. Another release may simulate its figures differently.
    _as_saved: Shown | None = None

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main figures as a table."""

    @abstractmethod
    def _headlines(self) -> list[str]: ...

    def _table(self) -> pd.DataFrame:
        return self.summary()

    def _shown(self) -> Shown:
        return self._as_saved or Shown(self._headlines(), self._table())

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to a file, with the rankings that it was fitted to. `anglejax.load` reads it back.

        Args:
            path: The file's name. A failed save leaves an older file of that name whole.

        Raises:
            InputError: If the folder does not exist, a label is of a type that cannot be saved, or the result holds
                more than 16 GiB.

        Examples:
            >>> import anglejax as aj
            >>> aj.fit(aj.datasets.load_example()).save("fruit.anglejax")
        """
        HOOKS["save"](self, path)

    def __repr__(self) -> str:
        headlines, figures, _ = self._shown()
        table = figures.to_string(max_rows=_MAX_ROWS, min_rows=20, float_format="{:.3f}".format)
        return "\n".join([*headlines, "", *(line.rstrip() for line in table.split("\n"))])

    def _repr_html_(self) -> str:
        headlines, figures, _ = self._shown()
        table = figures.to_html(max_rows=_MAX_ROWS, float_format="{:.3f}".format)
        lines = "<br>".join(map(escape, headlines))
        # The classes stop notebooks from typesetting what lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{table}</div>'


class OneFigure:
    """A result that one function of `anglejax.plots` draws. `_FIGURE` is its name."""

    _FIGURE: ClassVar[str]

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the result, by `anglejax.plots.groups`, `coefficients`, `selection`, `batch` or `check`.

        Groups show their scores side by side, a regression its coefficients, and a batch each data set's kappa, all
        with intervals. A selection shows its criterion, and a check the observed values against the replicates' range.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            **options: Passed to that function.

                - `level` (groups, a regression): the probability that each interval holds the true value.
                - `top` (all but a selection): how many rows to draw. The default is all, or 30 for a check.
                - `kind` (a check): "first_choices", "pairwise" or "spread". The default is the one that fits worst.

        Returns:
            The axes.

        Raises:
            InputError: If an option is out of range.
            ImportError: If Matplotlib is not installed.

        Examples:
            >>> import anglejax as aj
            >>> ax = aj.fit_groups(aj.datasets.load_example(), ["east", "west"] * 100).plot(level=0.8)
        """
        from anglejax import plots

        return getattr(plots, self._FIGURE)(self, ax=ax, **options)


def order_text(names: list, most: int = 12) -> str:
    """Items best first, shortened in the middle."""
    shown = names if len(names) <= most else [*names[: most - 3], "...", *names[-2:]]
    return " > ".join(map(str, shown))


def count_judges(data: Rankings) -> float:
    """How many judges answered. A judge's several rows count once, and a survey weight is no number of judges."""
    if data.judges is not None:
        return judge_numbers(data.judges[data.weights > 0])[1]
    return int((data.weights > 0).sum()) if data.weight_kind == "survey" else data.n_judges


def units_lines(data: Rankings | None, uncertainty: str) -> list[str]:
    """For a printout: what `judges` and survey weights did to the intervals, if the data have them."""
    notes = []
    if data is not None and data.judges is not None:
        how = "count as one unit for each judge" if uncertainty == "robust" else "are taken as independent"
        notes.append(f"the {len(data):,} rows {how}")
    if data is not None and data.weight_kind == "survey":
        notes.append(f"the survey weights leave {effective_judges(data):,.0f} effective judges")
    elif data is not None and doubtful_counts(data.weights):
        notes.append('the weights count judges, so sampling weights need weight_kind="survey"')
    return [f"Units: {'; '.join(notes)}"] if notes else []


def intervals_line(uncertainty: str) -> str:
    if uncertainty == "robust":
        return "Intervals: robust (they allow for judges who depart from the model)"
    return "Intervals: from the model (they assume that the judges follow it)"


def wald_table(estimates: np.ndarray, errors: np.ndarray | None, level: float, index: pd.Index) -> pd.DataFrame:
    """Estimates, plus or minus a multiple of their standard errors. Without `errors` the intervals are NaN."""
    errors = np.full(len(estimates), np.nan) if errors is None else errors
    lower, upper = estimates + ndtri(tail_chances(level))[:, None] * errors
    return pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper, "std_error": errors}, index)


def has_whole_counts(data: Rankings) -> bool:
    return data.weight_kind == "count" and bool((data.weights % 1 == 0).all())


def kept(data: Rankings | None) -> Rankings:
    if data is None:
        raise InputError(
            "This needs the rankings, which this result does not keep. A streamed fit (RankStream) never does, so "
            "fit Rankings held in memory."
        )
    return data


def check_rankings(data: Any, name: str = "data") -> Rankings:
    if not isinstance(data, Rankings):
        raise InputError(
            f"{name} must be Rankings, not {type(data).__name__}. Say what the numbers are with "
            "Rankings.from_ranks, from_orderings or from_scores, or load a file with anglejax.read."
        )
    return data


def aligned(rankings: Any, items: tuple) -> Rankings:
    """New rankings, with their columns matched by name to a fit's items."""
    return rankings if check_rankings(rankings, "rankings").items == items else rankings.reorder(items)


def item_number(items: tuple[Name, ...], name: Name) -> int:
    names = list(map(str, items))
    if str(name) not in names:
        raise InputError(f"There is no item {name!r}. The items are {listing(items)}.")
    return names.index(str(name))


def check_top(k: int, n_items: int) -> int:
    if check_count("k", k) > n_items:
        raise InputError(f"k={k} is more than the {n_items} items.")
    return k
