"""Individual scores as the command writes and prints them."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd


def write_scores(individuals: Any, given: argparse.Namespace) -> None:
    """A row for each judge. With --intervals each item's bounds follow the scores."""
    tables = [individuals.scores()]
    if given.intervals:
        lower, upper = individuals.intervals(given.level)
        tables += [lower.add_suffix(" lower"), upper.add_suffix(" upper")]
    name = "group" if given.pool else individuals.judges.name or "judge"
    pd.concat(tables, axis=1).to_csv(Path(given.scores).expanduser(), index_label=name, float_format="%.6g")


def individuals_record(individuals: Any, level: float) -> dict[str, Any]:
    names = ["items", "n_judges", "converged", "log_likelihood", "n_factors"]
    tables = (table.to_numpy().tolist() for table in (individuals.scores(), *individuals.intervals(level)))
    columns = "judge", "scores", "lower", "upper"
    return {name: getattr(individuals, name) for name in names} | {
        "level": level,
        "subsets": individuals.diagnostics["plan"]["subsets"],
        "population": individuals.summary(level).reset_index().to_dict("records"),
        "correlations": individuals.correlations().to_numpy(),
        "individuals": [
            dict(zip(columns, own, strict=True))
            for own in zip(
                (own if isinstance(own, int | float) else str(own) for own in individuals.judges), *tables, strict=True
            )
        ],
    }
