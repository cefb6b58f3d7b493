"""A heat map of the items that mark a mixture's clusters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from anglejax._runtime import optional_module
from anglejax.plots._canvas import axes, label_rows, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Expected ranks that span more than this factor are coloured by their logs, so that the first places stand apart.
_LOG_RANGE = 30


def markers(mixture: Any, *, ax: "Axes | None" = None, n: int = 5) -> "Axes":
    """Draw a heat map of the expected ranks of each cluster's markers, such as the genes that mark a type of cell.

    Args:
        mixture: The result of `anglejax.fit_mixture`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        n: How many of `Mixture.markers` to draw for each cluster. An item that marks several is drawn once.

    Returns:
        The axes, with a row for each item and a column for each cluster. Darker means nearer the first place.

    Raises:
        InputError: If `mixture` is another kind of result or has one cluster, or `n` is not a positive whole number.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
        >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
        >>> ax = aj.plots.markers(aj.fit_mixture(data, 2), n=1)
    """
    require(mixture, "markers", "a mixture")
    names = list(dict.fromkeys(mixture.markers(n).index.get_level_values("item")))
    columns = [mixture.items.index(name) for name in names]
    ranks = np.array([cluster._expected_ranks[columns] for cluster in mixture.clusters]).T
    ax, is_log = axes(ax, len(names)), ranks.max() > _LOG_RANGE * ranks.min()
    image = ax.imshow(ranks, "Blues_r", "log" if is_log else "linear", aspect="auto", interpolation="nearest")
    label_rows(ax, names)
    labels = [f"{number}\n{weight:.0%}" for number, weight in enumerate(mixture.weights)]
    ax.set_xticks(range(mixture.n_clusters), labels)
    ax.set_xlabel("Cluster, and its share of the judges")
    plain = optional_module("matplotlib.ticker", "plot", "Plotting").StrMethodFormatter("{x:,g}")
    ax.figure.colorbar(image, ax=ax, label="Expected rank (1 is first)", format=plain, aspect=40).ax.invert_yaxis()
    return ax
