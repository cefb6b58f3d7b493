"""Figures of individual scores."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from anglejax._errors import InputError
from anglejax._runtime import check_count
from anglejax.plots._canvas import add_legend, axes, head, interval_rows, require, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The map names its judges up to this many, and colours up to this many kinds of them.
_MOST_NAMED, _MOST_COLOURS = 50, 10
# A row of the scores shows an evenly spaced sample of this many judges.
_MOST_DOTS = 500
_LONGEST_NAME = 24


def individuals(result: Any, *, ax: "Axes | None" = None, level: float = 0.9, top: int | None = None) -> "Axes":
    """Draw the judges' scores for each item as dots, under the population's mean score with its interval.

    Args:
        result: The result of `anglejax.fit_individuals`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        level: The probability that each interval holds the true mean.
        top: How many items to draw, best first. The default is all.

    Returns:
        The axes.

    Raises:
        InputError: If `result` is of another kind, or an option is out of range.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
        >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
        >>> ax = aj.plots.individuals(aj.fit_individuals(data))
    """
    require(result, "correlations", "individual scores")
    table = head(result.summary(level)[["score", "lower", "upper"]], top)
    scores = result.scores()[table.index].to_numpy()
    scores = scores[:: -(-len(scores) // _MOST_DOTS)]
    ax, heights = interval_rows(ax, [table]), np.arange(len(table)) + np.linspace(-0.3, 0.3, len(scores))[:, None]
    ax.scatter(scores, heights, s=5, color="0.55", alpha=min(0.8, 6 / len(scores) ** 0.5), linewidths=0, zorder=1)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    ax.set_xlabel(f"Score (higher is better): each judge's, and the mean with its {100 * level:g}% interval")
    return ax


def _kinds_of(labels: Any, judges: pd.Index) -> pd.Categorical:
    if isinstance(labels, pd.Series) and labels.index.is_unique and judges.isin(labels.index).all():
        labels = labels.reindex(judges)
    if isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != len(judges):
        raise InputError(
            f"labels needs a value for each of the {len(judges):,} judges, such as a Series indexed by them."
        )
    kinds = pd.Categorical(pd.Series(list(labels), dtype=object).fillna("no label").astype(str))
    if len(kinds.categories) > _MOST_COLOURS:
        raise InputError(
            f"labels has {len(kinds.categories):,} values, and the map has {_MOST_COLOURS} colours. Merge some."
        )
    return kinds


def _name(ax: "Axes", names: Any, points: np.ndarray, **style: Any) -> None:
    """Write each name just beyond its point, as seen from the origin."""
    for name, (x, y) in zip(names, points, strict=True):
        sides: dict[str, Any] = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
        ax.text(x, y, shortened(name, _LONGEST_NAME), parse_math=False, usetex=False, **sides, **style)


def preference_map(result: Any, *, ax: "Axes | None" = None, top: int | None = 15, labels: Any = None) -> "Axes":
    """Draw the judges as points and the items as arrows, along the two directions in which the judges differ most.

    This is a biplot of the principal components of the judges' scores. A judge who lies far along an item's arrow likes
    that item more than the average judge does. Items whose arrows point the same way appeal to the same judges.

    Args:
        result: The result of `anglejax.fit_individuals`, or the `population` of pooled groups.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        top: How many of the longest arrows to draw, or None for all.
        labels: A label for each judge to colour them by, in order or as a Series indexed by judge.

    Returns:
        The axes.

    Raises:
        InputError: If `result` is of another kind or has only two items, or `labels` do not match the judges.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
        >>> data = aj.Rankings.from_orderings(rows, judges=list("uvwxyz") * 12)
        >>> ax = aj.plots.preference_map(aj.fit_individuals(data), labels=["east", "west"] * 3)
    """
    require(result, "correlations", "individual scores")
    table = result.scores()
    if table.shape[1] < 3:
        raise InputError("With two items the judges differ in only one direction. Use plot('scores').")
    kinds = None if labels is None else _kinds_of(labels, table.index)
    deviations = (table - table.mean()).to_numpy()
    variances, directions = (part[..., ::-1] for part in np.linalg.eigh(deviations.T @ deviations))
    # An eigenvector's sign is arbitrary, so each axis is turned towards its strongest item.
    directions = directions[:, :2] * np.sign(directions[np.abs(directions[:, :2]).argmax(0), [0, 1]])
    points, lengths = deviations @ directions, np.linalg.norm(directions, axis=1)
    drawn = np.argsort(-lengths, kind="stable")[: None if top is None else check_count("top", top)]
    arrows = directions[drawn] * (np.abs(points).max() or 1) / lengths.max()

    is_new, ax = ax is None, axes(ax)
    if is_new:
        ax.figure.set_figheight(6.5)  # type: ignore[union-attr]
    style = {"s": 14, "linewidths": 0, "alpha": min(0.9, 12 / len(points) ** 0.5), "rasterized": len(points) > 2000}
    if kinds is None:
        ax.scatter(*points.T, color="C0", **style)
    else:
        numbers = range(len(kinds.categories))
        add_legend(
            ax,
            [ax.scatter(*points[kinds.codes == own].T, color=f"C{own}", **style) for own in numbers],
            kinds.categories,
        )
    if len(points) <= _MOST_NAMED:
        _name(ax, table.index, points, fontsize=8, color="C0" if kinds is None else "0.4")
    for tip in arrows:
        ax.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": "0.3", "shrinkA": 0, "shrinkB": 0})
    _name(ax, table.columns[drawn], arrows, fontsize=9, fontweight="bold")
    ax.update_datalim(1.2 * arrows)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    first, second = variances[:2].clip(0) / (variances.sum() or 1)
    ax.set(
        xlabel=f"First component ({first:.0%} of the variance of the scores)", ylabel=f"Second component ({second:.0%})"
    )
    return ax
