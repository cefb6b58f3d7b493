"""Measure the data and the replicates, and gather the comparisons into a `Check`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from anglejax._data import Rankings, as_names, judge_numbers
from anglejax._errors import InputError
from anglejax._results._check import _statistics
from anglejax._results._check._advice import CAMPS, FIRSTS, PAIRS, SPREADS, Checked, advice
from anglejax._results._check._replicates import Simulator, censor_like, row_width, sample_of_judges
from anglejax._results._check._result import LEVEL, Check
from anglejax._results._check._tied_pairs import with_ties_like
from anglejax._results._result import count_judges, item_number
from anglejax._runtime import check_count, tick
from anglejax.core import CHEAP_EXACT

_MOST_ITEMS = 100
# By default a replicate has about this many ranks, so that a check takes a few seconds, and at least this many rows.
_CELLS, _FEWEST_ROWS = 50_000, 20


class Simulation(NamedTuple):
    """What a model gives its check.

    Attributes:
        simulator_for: From a sample of the data and the numbers of its rows, the source of its replicates.
        order: The numbers of the items, best first.
        most_rows: The model's own limit on the default sample, where each row is costly to simulate.
    """

    simulator_for: Callable[[Rankings, np.ndarray], Simulator]
    order: Sequence[int]
    checked: Checked
    most_rows: float = np.inf


def _paired_items(data: Rankings, items: Any) -> list:
    names = [data.items[item_number(data.items, name)] for name in as_names(items)]
    if not 2 <= len(names) <= _MOST_ITEMS:
        raise InputError(f"items must name 2 to {_MOST_ITEMS} items to compare in pairs, not {len(names)}.")
    return names


def run_check(data: Rankings, simulation: Simulation, n: int, items: Any, max_judges: int | None, seed: int) -> Check:
    """Compare `data` with `n` replicates."""
    simulator_for, order, checked, most_rows = simulation
    names = pd.Index(data.items, name="item")
    followed = np.asarray(order)[np.linspace(0, len(names) - 1, min(len(names), _MOST_ITEMS)).round().astype(int)]
    paired = [data.items[number] for number in followed] if items is None else _paired_items(data, items)
    limits: tuple[float, float]  # On the judges and on the rows.
    if max_judges is None:
        # Exact draws are of all the items, however few a row shows.
        width = data.n_items if data.n_items <= CHEAP_EXACT else row_width(data)
        limits = np.inf, max(_FEWEST_ROWS, min(_CELLS // width, most_rows))
    else:
        limits = check_count("max_judges", max_judges), np.inf
    sample, rows = sample_of_judges(data, limits[0], limits[1], np.random.default_rng(seed))
    judges = np.arange(len(sample)) if sample.judges is None else judge_numbers(sample.judges)[0]

    simulator, censor = simulator_for(sample, rows), censor_like(sample)
    measures = [_statistics.measure(sample, judges, paired, followed)]
    for number in range(n):
        replicate = censor(*simulator(number, judges))
        if sample._is_pairs and sample.has_ties:
            replicate = with_ties_like(sample, replicate, censor(*simulator(number, judges)))
        measures.append(_statistics.measure(replicate, judges, paired, followed))
        tick()
    firsts, pairs, spreads, covariances = map(np.array, zip(*measures, strict=True))

    sides = [[paired[place] for place in side] for side in np.triu_indices(len(paired), 1)]
    found = {
        FIRSTS: _statistics.compare(firsts, names),
        PAIRS: _statistics.compare(pairs, pd.MultiIndex.from_arrays(sides, names=["item", "over"])),
    }
    # The order of two items is one share of wins, and has no spread or covariance apart from that.
    if has_middle := row_width(sample) > 2:
        found[SPREADS] = _statistics.compare(spreads[:, order], names[order])
    if has_middle or judges.max() + 1 < len(judges):
        found[CAMPS] = _statistics.compare_camps(covariances, names[followed])
    fails = _statistics.failing(np.array([own.distances for own in found.values()]), LEVEL)
    failures = tuple(name for name, has_failed in zip(found, fails, strict=True) if has_failed)
    single_share = _statistics.share_of_single_items(covariances, _statistics.overlap(sample, judges))
    is_whole = len(sample) < limits[1] and judges.max() + 1 < limits[0]
    return Check(
        p_values={name: _statistics.p_value(own.distances) for name, own in found.items()},
        first_choices=found[FIRSTS].table.iloc[order],
        pairwise=found[PAIRS].table,
        n_judges=count_judges(data),
        n_checked=count_judges(data if is_whole else sample),
        n_replicates=n,
        spread=found[SPREADS].table if SPREADS in found else None,
        camps=found[CAMPS].table if CAMPS in found else None,
        misfit={name: own.size for name, own in found.items()},
        advice=advice(failures, list(found), single_share, checked._replace(has_judges=data.judges is not None)),
        _failures=failures,
    )
