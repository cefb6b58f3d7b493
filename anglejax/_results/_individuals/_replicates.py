"""Simulated answers to the tasks of a data set, for a check."""

from collections.abc import Callable
from itertools import count

import numpy as np

from anglejax._data import Rankings
from anglejax._results._check import Checked, Simulation, Simulator
from anglejax.core import CHEAP_EXACT, offered_scale, simulate

# Each row has an eta of its own, and so a table of 2^k sets or a Markov chain. By default a replicate has about this
# many of those sets, or this many ranks from chains, so that a check takes a few seconds.
_TABLE_CELLS, _CHAIN_CELLS = 2**16, 2000


def offered_simulation(
    data: Rankings,
    etas_of: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    mean: np.ndarray,
    checked: Checked,
    seed: int,
) -> Simulation:
    """`etas_of` gives each row's eta, from the replicate's number, the rows' numbers in `data`, and their judges."""
    are_subsets = data.unranked == "unknown" and data.has_blanks
    width = data._listed().items.shape[1] if are_subsets else data.n_items

    def simulator_for(sample: Rankings, rows: np.ndarray) -> Simulator:
        items = sample._listed().items if are_subsets else np.tile(np.arange(width), (len(rows), 1))
        sizes = (items >= 0).sum(1)

        def simulator(number: int, judges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A check reads only the order of a row's offered items, so the others need no rank.
            etas, ranks = etas_of(number, rows, judges), np.zeros((len(rows), data.n_items))
            for size in np.unique(sizes).tolist():
                cells = np.flatnonzero(sizes == size)[:, None], items[sizes == size, :size]
                offered = etas[cells] * offered_scale(size, data.n_items)
                ranks[cells] = simulate(offered, size, 1, [seed, next(calls)])[:, 0]
            return ranks, np.arange(len(rows))

        calls = count()
        return simulator

    most_rows = _TABLE_CELLS >> width if width <= CHEAP_EXACT else _CHAIN_CELLS // width
    return Simulation(simulator_for, np.argsort(mean, kind="stable").tolist(), checked, most_rows)
