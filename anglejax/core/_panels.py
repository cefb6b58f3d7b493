"""Panels: runs of consecutive places, each of which two Gauss nodes stand for. NumPy only.

Unlike one Gauss rule for all the places, they also give sums over a part of the places. Each half of a panel is a
*bin*. The straight line through a panel's two nodes gives the mean over either bin with an error of fourth order, and
with positive weights.
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

# Near the top an item's place varies in proportion to the place, so a panel is this share of its distance from the top.
# No panel is wider than the second share of the places. benchmarks/sparse_accuracy.py measures the error that is left.
_GROWTH, _WIDEST = 0.7, 1 / 6
# Ties hide the order near the bottom, so there each panel may be this many times as wide as the one below it.
_BOTTOM_GROWTH = 6
# Each fineness divides the widths above.
FINENESSES = (1, 2, 4, 8)
# Two nodes sum a Gaussian to 1% over a panel whose width is the root of this many of its standard deviations.
_MOST_SQUARED_WIDTH = 2.0


class Panels(NamedTuple):
    """The nodes and bins of some places.

    Attributes:
        nodes, masses: As in a `Rule`.
        edges: How many places lie before each bin, and last all of them.
        to_bins: Of shape (nodes, bins). It takes a function's values at the nodes to its means over the bins.
    """

    nodes: np.ndarray
    masses: np.ndarray
    edges: np.ndarray
    to_bins: np.ndarray


def _panel_edges(n_items: int, fineness: int) -> np.ndarray:
    widest = max(_WIDEST * n_items / fineness, 2)
    top, bottom = [0], [0, 1]
    while (width := _GROWTH * top[-1] / fineness) < widest and top[-1] < n_items / 2:
        top.append(top[-1] + max(1, 2 * int(width / 2 + 0.25)))
    while (width := _BOTTOM_GROWTH * (bottom[-1] - bottom[-2])) < widest:
        bottom.append(bottom[-1] + width)
    count = math.ceil((n_items - bottom[-1] - top[-1]) / widest)
    middle = np.linspace(top[-1], n_items - bottom[-1], count + 1).round()
    return np.unique(np.concatenate([top, middle, n_items - np.array(bottom)]))


@cache
def panels_of(n_items: int, fineness: int) -> Panels:
    """The nodes of w places lie one standard deviation, sqrt((w^2 - 1) / 12), either side of their middle."""
    nodes, masses, edges, to_bins = [], [], [0.0], []
    for start, end in pairwise(_panel_edges(n_items, fineness)):
        width, middle = end - start, (start + end + 1) / 2
        count = int(min(width, 2))
        deviation = math.sqrt((width**2 - 1) / 12)
        nodes += [middle - deviation, middle + deviation][:count]
        masses += [width / count] * count
        edges += [start + width / 2, end][-count:]
        near = 1 if count == 1 else 1 / 2 + width / (8 * deviation)
        to_bins.append(np.array([[near, 1 - near], [1 - near, near]])[:count, :count])
    return Panels(np.array(nodes), np.array(masses), np.array(edges), block_diag(*to_bins))


def fineness_for(slopes: np.ndarray, n_seen: float) -> int:
    """The least fineness that suits these slopes, of shape (..., items), over the first `n_seen` places.

    An item's place has a variance of about one over the rise in the sorted slopes from place to place.
    """
    ordered, n_items = np.sort(slopes), slopes.shape[-1]
    for fineness in FINENESSES:
        edges = _panel_edges(n_items, fineness).astype(int)
        edges = edges[: np.searchsorted(edges, n_seen) + 1].clip(max=n_items - 1)
        widths = np.diff(edges)
        if (np.diff(ordered[..., edges]) @ widths**2).max() <= _MOST_SQUARED_WIDTH * widths.sum():
            break
    return fineness
