"""Figures of what was estimated."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from anglejax._runtime import check_count, optional_module
from anglejax.plots._canvas import add_legend, axes, head, interval_rows, label_rows, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 100


def _interval(level: float) -> str:
    return f"{100 * level:g}% interval"


def _score_rows(
    fits: Sequence, names: Sequence, weights: Any, ax: "Axes | None", level: float, top: int | None
) -> "Axes":
    """The items in order of their weighted mean score, over the fits that have them."""
    tables = [fit.summary(level)[["score", "lower", "upper"]] for fit in fits]
    side_by_side = pd.concat([table["score"] for table in tables], axis=1, sort=False)
    overall = side_by_side.fillna(0).to_numpy() @ weights / (side_by_side.notna().to_numpy() @ weights)
    items = head(side_by_side.iloc[np.argsort(-overall, kind="stable")], top).index
    ax = interval_rows(ax, [table.reindex(items) for table in tables], names)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    ax.set_xlabel(f"Score (higher is better), with {_interval(level)}")
    return ax


def scores(fit: Any, *, ax: "Axes | None" = None, level: float = 0.9, top: int | None = None) -> "Axes":
    """Draw each item's score with its interval, best first.

    Args:
        fit: The result of `anglejax.fit`, or the `Fit` of one cluster or group.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true value.
        top: How many items to draw, best first. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is another kind of result, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> aj.plots.scores(aj.fit(aj.datasets.load_example())).get_yticklabels()[0].get_text()
        'mango'
    """
    require(fit, "kappa_interval", "one population's fit")
    return _score_rows([fit], (), np.ones(1), ax, level, top)


def groups(result: Any, *, ax: "Axes | None" = None, level: float = 0.9, top: int | None = None) -> "Axes":
    """Draw the scores of several groups side by side, with their intervals.

    Args:
        result: The result of `anglejax.fit_groups` or `anglejax.fit_classifier`, or a dict from labels to fits.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true value.
        top: How many items to draw, best first. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `result` is of another kind, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> ax = aj.plots.groups({"first": aj.fit(data[:100]), "second": aj.fit(data[100:])})
    """
    if not isinstance(result, Mapping) or not result:
        require(result, "fits", "fitted groups, a classifier or a dict of fits")
    fits = result if isinstance(result, Mapping) else result.fits
    return _score_rows(list(fits.values()), list(fits), np.ones(len(fits)), ax, level, top)


def clusters(mixture: Any, *, ax: "Axes | None" = None, level: float = 0.9, top: int | None = None) -> "Axes":
    """Draw the scores of a mixture's clusters side by side. The legend gives their shares and concentrations.

    Args:
        mixture: The result of `anglejax.fit_mixture`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true value.
        top: How many items to draw, best first. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `mixture` is another kind of result, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
        >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
        >>> ax = aj.plots.clusters(aj.fit_mixture(data, 2))
    """
    require(mixture, "clusters", "a mixture")
    names = [
        f"Cluster {number}: {weight:.0%}, \u03ba = {value:.3g}"
        for number, (weight, value) in enumerate(zip(mixture.weights, mixture.kappa, strict=True))
    ]
    return _score_rows(mixture.clusters, names, mixture.weights * mixture.kappa + 1e-12, ax, level, top)


def ranks(
    fit: Any,
    *,
    ax: "Axes | None" = None,
    of: str = "judge",
    top: int | None = None,
    n: int | None = None,
    seed: int = 0,
) -> "Axes":
    """Draw a heat map of each item's probability of taking each place.

    Past 100 items, 100 evenly spaced ones are drawn, and the places are pooled into 100 ranges.

    Args:
        fit: The result of `anglejax.fit`, or the `Fit` of one cluster or group.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        of: "judge" for the ranking of one new judge, or "consensus" for the true order of the items.
        top: How many items to draw, best first. The default is all.
        n: The number of simulated rankings, as in `Fit.rank_probabilities`.
        seed: The seed of the simulation.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is another kind of result, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> fit = aj.fit(aj.datasets.load_example())
        >>> aj.plots.ranks(fit, of="consensus").get_xlabel()
        'Place in the consensus'
    """
    require(fit, "rank_probabilities", "one population's fit")
    best_first = fit.consensus[: None if top is None else check_count("top", top)]
    places = np.linspace(0, len(best_first) - 1, min(len(best_first), _MOST_CELLS)).round().astype(int)
    names, n_items = [best_first[place] for place in places], len(fit.items)
    table = fit.rank_probabilities(of=of, items=names, n=n, seed=seed).loc[names].to_numpy()
    edges = np.linspace(0, n_items, min(n_items, _MOST_CELLS) + 1).round().astype(int)
    chances = np.add.reduceat(table, edges[:-1], axis=1) / np.diff(edges)

    ax = axes(ax, len(names))
    # With many places a few near-certain cells would wash out the rest.
    norm = optional_module("matplotlib.colors", "plot", "Plotting").PowerNorm(1 if n_items <= 10 else 0.5, 0)
    mesh = ax.pcolormesh(edges + 0.5, np.arange(len(names) + 1) - 0.5, chances, cmap="Blues", norm=norm)
    label_rows(ax, names, None if len(names) == len(best_first) else places)
    ax.figure.colorbar(mesh, ax=ax, label="Chance of the place", aspect=max(20, len(names) / 2))
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Place in a new judge's ranking" if of == "judge" else "Place in the consensus")
    if n_items <= 10:
        for (row, column), chance in np.ndenumerate(chances):
            color = "white" if chance > 0.6 * chances.max() else "black"
            ax.text(column + 1, row, f"{chance:.2f}", ha="center", va="center", fontsize=8, color=color)
    return ax


def rank_intervals(
    fit: Any, *, ax: "Axes | None" = None, level: float = 0.9, simultaneous: bool = False, top: int | None = None
) -> "Axes":
    """Draw each item's place in the consensus, with the interval of places that it may truly hold.

    Args:
        fit: The result of `anglejax.fit`, or the `Fit` of one cluster or group.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true value.
        simultaneous: If True, `level` is the probability that the intervals of all the places hold at once.
        top: How many items to draw, best first. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is another kind of result, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> fit = aj.fit(aj.datasets.load_example())
        >>> aj.plots.rank_intervals(fit).get_xlabel()
        'Place in the consensus (1 is best), with 90% interval'
    """
    require(fit, "rank_intervals", "one population's fit")
    ax = interval_rows(ax, [head(fit.rank_intervals(level, simultaneous), top)])
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(f"Place in the consensus (1 is best), with {'simultaneous ' * simultaneous}{_interval(level)}")
    return ax


def kappa(fit: Any, *, ax: "Axes | None" = None, level: float = 0.9) -> "Axes":
    """Draw a histogram of the plausible values of the concentration kappa, with its estimate and interval.

    Args:
        fit: The result of `anglejax.fit`, or the `Fit` of one cluster or group.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true value.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is another kind of result, or `level` is not between 0 and 1.

    Examples:
        >>> import anglejax as aj
        >>> fit = aj.fit(aj.datasets.load_example())
        >>> aj.plots.kappa(fit).get_ylabel()
        'Posterior density'
    """
    require(fit, "kappa_interval", "one population's fit")
    lower, upper = fit.kappa_interval(level)
    values = fit.draws(4096 if len(fit.items) <= 2000 else 512)["kappa"]
    ax = axes(ax)
    band = ax.axvspan(lower, upper, color="C0", alpha=0.12, linewidth=0)
    ax.hist(values, bins=int(len(values) ** 0.5 * 0.7), density=True, color="C0", alpha=0.7)
    line = ax.axvline(fit.kappa, color="black", linewidth=1)
    names = [f"Estimate {fit.kappa:.4g}", f"{_interval(level)} {lower:.4g} to {upper:.4g}"]
    ax.legend([line, band], names, fontsize="small", loc="upper right")
    ax.margins(y=0.2)
    ax.set_xlabel("Concentration \u03ba")
    ax.set_ylabel("Sampling density" if fit.method == "mle" else "Posterior density")
    return ax


def batch(result: Any, *, ax: "Axes | None" = None, top: int | None = None) -> "Axes":
    """Draw each data set's concentration with its interval, largest first. A cross marks a fit that did not converge.

    Args:
        result: The result of `anglejax.fit_many`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        top: How many data sets to draw. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `result` is of another kind.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> ax = aj.plots.batch(aj.fit_many([data[:100], data[100:]]))
    """
    require(result, "status", "the result of fit_many")
    table = head(result.summary().sort_values("kappa", ascending=False, kind="stable"), top)
    ax = interval_rows(ax, [table[["kappa", "kappa_lower", "kappa_upper"]]])
    if len(failed := np.flatnonzero(~table["converged"].to_numpy())):
        # A fit with no estimate is marked at zero.
        crosses = ax.plot(table["kappa"].fillna(0).to_numpy()[failed], failed, "x", color="C3")
        add_legend(ax, crosses, ["Not converged"])
    ax.set_xlabel("Concentration \u03ba, with its interval")
    return ax


def coefficients(regression: Any, *, ax: "Axes | None" = None, level: float = 0.9, top: int | None = None) -> "Axes":
    """Draw a regression's coefficients with their intervals, highest first.

    Polarisation is no preference, and is left out. ``regression.at().plot("polarization")`` draws it.

    Args:
        regression: The result of `anglejax.fit_regression`, or of `anglejax.fit_individuals` with covariates.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true value.
        top: How many of the coefficients furthest from zero to draw. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `regression` is another kind of result, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[30, 10, 10, 30])
        >>> fit = aj.fit_regression(data, {"early": [0, 0, 1, 1]})
        >>> ax = aj.plots.coefficients(fit)
    """
    require(regression, "coefficients", "a regression")
    table = regression.coefficients(level)
    table = (table[table["kind"] != "polarization"] if "kind" in table else table)[["estimate", "lower", "upper"]]
    table = head(table.sort_values("estimate", key=abs, ascending=False, kind="stable"), top)
    ax = interval_rows(ax, [table.sort_values("estimate", ascending=False, kind="stable")])
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    interval = f", with {_interval(level)}" if table["lower"].notna().any() else ""
    ax.set_xlabel(f"Coefficient (positive is preferred){interval}")
    return ax
