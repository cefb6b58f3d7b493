"""The commands that fit."""

import argparse
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import anglejax as aj
from anglejax._data import Rankings
from anglejax.cli._flags import MOST_CLUSTERS
from anglejax.cli._individuals import write_scores
from anglejax.cli._output import as_record, as_text
from anglejax.cli._questions import answers

_PLOT_DPI = 150


def run_fit(data: Rankings, given: argparse.Namespace, owns_process: bool) -> str | dict[str, Any]:
    """Fit, write the files that were asked for, and return the text or the record to print."""
    if owns_process:
        _keep_compiled_code(given)
    result, selection = _fit(data, given)
    output = (as_record if given.json else as_text)(data, result, selection, answers(result, given), given)
    if given.scores is not None:
        write_scores(result.population if given.pool else result, given)
    if given.save is not None:
        result.save(given.save)
    if given.plot is not None:
        kind = {"kind": "leaderboard"} if data._is_pairs and isinstance(result, aj.Fit) else {}
        result.plot(level=given.level, **kind).figure.savefig(Path(given.plot).expanduser(), dpi=_PLOT_DPI)
    return output


def _fit(data: Rankings, given: argparse.Namespace) -> tuple[Any, Any]:
    """The result, and the comparison that chose it, if any."""
    if given.individuals:
        return aj.fit_individuals(data, seed=given.seed), None
    settings = {"method": given.method, "normalizer": given.normalizer, "seed": given.seed}
    settings |= {"uncertainty": given.uncertainty, "polarization": given.polarization}
    if given.groups is not None:
        return aj.fit_groups(data, data.index.to_numpy(), pool=given.pool, **settings), None
    if given.clusters is None:
        return aj.fit(data, **settings), None
    if given.clusters != "auto":
        return aj.fit_mixture(data, int(given.clusters), **settings), None
    most = min(MOST_CLUSTERS, _count_distinct(data[data.weights > 0]))
    selection = aj.select_mixture(data, range(1, most + 1), **settings)
    return selection.best, selection


def _count_distinct(data: Rankings) -> int:
    if data._above_last is not None:  # So many rows are enough to tell, and need little memory.
        data = data[:: max(1, len(data) // 100)]
    rows = np.hstack(data._listed()) if data._is_sparse else data.ranks
    return len(np.unique(np.nan_to_num(rows), axis=0))


def _keep_compiled_code(given: argparse.Namespace) -> None:
    """Cache on disk what JAX compiles, unless the user has chosen a cache. The NumPy methods never import JAX."""
    is_compiled = given.method not in ("auto", "mle") or given.normalizer == "sphere"
    if is_compiled and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Without a private folder the command is merely slower.
        with suppress(OSError):
            aj.cache_compiled_code()
