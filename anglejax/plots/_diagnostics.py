"""Figures of how well a fit went."""

from typing import TYPE_CHECKING, Any

import numpy as np

from anglejax._errors import InputError
from anglejax._runtime import check_choice
from anglejax.inference import Samples, polar
from anglejax.plots._canvas import LONGEST_LABEL, axes, head, label_rows, require, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CHAINS = 8
_CHECKS = {"first_choices": "first choices", "pairwise": "pairwise preferences", "spread": "spread of places"}


def convergence(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how a fit progressed, to judge whether it ran for long enough.

    For a mixture it is the quantity being maximised, by iteration, which should level off. For a sampler it is kappa
    along the first eight Markov chains, which should overlap and show no trend.

    Args:
        result: A `Mixture`, or a `Fit` that was sampled, as by ``method="nuts"``.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        InputError: If the result keeps no record of its progress.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
        >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
        >>> aj.plots.convergence(aj.fit_mixture(data, 2)).get_xlabel()
        'Iteration'
    """
    if hasattr(result, "trace"):
        ax, trace = axes(ax), np.asarray(result.trace)
        ax.plot(np.arange(1, len(trace) + 1), trace, marker="." if len(trace) <= 50 else "")
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set(xlabel="Iteration", ylabel="Objective")
    elif isinstance(getattr(result, "_posterior", None), Samples):
        ax = axes(ax)
        ax.plot(polar(result._posterior.eta[:_MOST_CHAINS])[1].T, linewidth=0.6, alpha=0.7)
        ax.set(xlabel="Draw", ylabel="Concentration \u03ba", title=f"Largest R-hat {result.diagnostics['r_hat']:.3f}")
    else:
        raise InputError(
            "Only mixtures and fits by method='gibbs' or 'nuts' keep a trace to draw. For other fits, see "
            "their converged and diagnostics."
        )
    ax.locator_params(axis="x", integer=True)
    return ax


def selection(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the criterion against the number of clusters, with a ring round the chosen number. Lower is better.

    Args:
        result: The result of `anglejax.select_mixture`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        InputError: If `result` is of another kind.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> selection = aj.select_mixture(data, [1, 2])
        >>> aj.plots.selection(selection).get_ylabel()
        'BIC'
    """
    require(result, "criterion", "the result of select_mixture")
    values, best = result.table[result.criterion].sort_index(), len(result.best.weights)
    ax = axes(ax)
    ax.plot(values.index, values.to_numpy(), marker="o")
    ax.plot(best, values[best], "o", color="C3", markersize=14, fillstyle="none")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Number of clusters", ylabel=result.criterion.upper())
    return ax


def _pair_label(pair: tuple) -> str:
    return " > ".join(shortened(name, LONGEST_LABEL // 2 - 2) for name in pair)


def check(result: Any, *, ax: "Axes | None" = None, kind: str | None = None, top: int | None = 30) -> "Axes":
    """Draw the observed values against their range in data sets simulated from the fit.

    Args:
        result: The result of a `check` method, such as `Fit.check`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        kind: "first_choices", "pairwise" or "spread". The default is the one that fits worst.
        top: How many of the rows that depart most from the model to draw. None draws all.

    Returns:
        The axes.

    Raises:
        InputError: If `result` is of another kind, or `kind` is unknown or was not checked.

    Examples:
        >>> import anglejax as aj
        >>> fit = aj.fit(aj.datasets.load_example())
        >>> aj.plots.check(fit.check(n=50), kind="first_choices").get_xlabel()
        'Share of judges'
    """
    require(result, "p_values", "the result of check()")
    statistics = {kind: (name, result.p_values[name]) for kind, name in _CHECKS.items() if name in result.p_values}
    kind = min(statistics, key=lambda name: statistics[name][1]) if kind is None else kind
    name, p_value = statistics[check_choice("kind", kind, statistics)]
    whole = getattr(result, kind)
    table = whole[whole.index.isin(head(whole.sort_values("z", key=abs, ascending=False), top).index)]

    ax, rows = axes(ax, len(table) + 1), np.arange(len(table))
    label_rows(ax, list(map(_pair_label, table.index)) if kind == "pairwise" else table.index)
    ax.hlines(rows, table["lower"], table["upper"], color="C0", alpha=0.35, linewidth=6, label="Model, 95% range")
    outside = ((table["observed"] < table["lower"]) | (table["observed"] > table["upper"])).to_numpy()
    for chosen, style, label in ((~outside, "ko", "Observed"), (outside, "C3D", "Observed, outside")):
        if chosen.any():
            ax.plot(table["observed"].to_numpy()[chosen], rows[chosen], style, markersize=4, label=label)
    ax.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    some = "" if len(table) == len(whole) else f" (the {len(table)} of {len(whole):,} that depart most)"
    ax.set_title(f"{name.capitalize()}: p = {p_value:.3f}{some}", fontsize="medium", pad=24)
    ax.set_xlabel("Standard deviation of the place" if kind == "spread" else "Share of judges")
    return ax
