"""Figures of results, drawn with Matplotlib.

Each function takes `ax=` and returns the axes, so you can change the figure, or save it with ``ax.figure.savefig``.
Without Matplotlib, which the extra `plot` installs, they raise `ImportError`.
"""

from anglejax.plots._diagnostics import check, convergence, selection
from anglejax.plots._estimates import batch, clusters, coefficients, groups, kappa, rank_intervals, ranks, scores
from anglejax.plots._individuals import individuals, preference_map
from anglejax.plots._markers import markers
from anglejax.plots._pairs import leaderboard, win_probabilities
from anglejax.plots._polarization import places, polarization

__all__ = [
    "batch",
    "check",
    "clusters",
    "coefficients",
    "convergence",
    "groups",
    "individuals",
    "kappa",
    "leaderboard",
    "markers",
    "places",
    "polarization",
    "preference_map",
    "rank_intervals",
    "ranks",
    "scores",
    "selection",
    "win_probabilities",
]
