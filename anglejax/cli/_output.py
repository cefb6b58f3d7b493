"""A result as the command prints it: text, or JSON."""

import argparse
import math
from typing import Any

from anglejax._data import Rankings
from anglejax.cli._individuals import individuals_record

_MOST_ROWS = 100
_MOST_IN_ORDER = 12
_MARKERS = 5
_SIMULATED = "These data are simulated: 200 made-up judges, drawn from the model with kappa = 3."


def _table(frame: Any) -> str:
    text = frame.to_string(max_rows=_MOST_ROWS, min_rows=40, float_format="{:.3f}".format)
    return "\n".join(line.rstrip() for line in text.split("\n"))


def _order_text(order: list[Any]) -> str:
    """Items best first, shortened in the middle."""
    shown = order if len(order) <= _MOST_IN_ORDER else [*order[: _MOST_IN_ORDER - 3], "...", *order[-2:]]
    return " > ".join(map(str, shown))


def reading_record(data: Rankings) -> dict[str, Any]:
    return {"items": data.items, "n_judges": data.n_judges, "read": vars(data.report)}


def _population_text(fit: Any, level: float) -> str:
    lower, upper = fit.kappa_interval(level)
    title = "Leaderboard: places, and scores (higher is better)," if fit._is_of_pairs else "Scores (higher is better)"
    table = fit.leaderboard(level) if fit._is_of_pairs else fit.summary(level)
    divisive = "" if fit.polarization is None else f"{fit._polarization_line()}\n"
    return (
        f"Consensus: {_order_text(fit.consensus)}\n"
        f"Concentration: kappa = {fit.kappa:.4g}, {100 * level:g}% interval {lower:.4g} to {upper:.4g}\n"
        f"{divisive}{title} with {100 * level:g}% intervals:\n\n{_table(table)}"
    )


def _cluster_texts(mixture: Any, level: float) -> list[str]:
    """Each cluster's scores, or its markers if the items are too many to list."""
    if len(mixture.items) > _MOST_ROWS and mixture.n_clusters > 1:
        title = f"The items that each cluster ranks higher than the others do, with {100 * level:g}% intervals:"
        return [_table(mixture.summary(level)), title, _table(mixture.markers(_MARKERS, level))]
    return [
        f"Cluster {number}: {weight:.1%} of the judges\n{_population_text(cluster, level)}"
        for number, (weight, cluster) in enumerate(zip(mixture.weights, mixture.clusters, strict=True))
    ]


def as_text(data: Rankings, result: Any, selection: Any, answers: dict[str, Any], given: argparse.Namespace) -> str:
    parts = [_SIMULATED] if given.command == "example" else []
    parts.append(repr(data.report))
    if data._is_pairs:
        parts.append("\n".join(data.comparisons()._lines()))
    if selection is not None:
        parts.append(f"The number of clusters was chosen by {selection.criterion}:\n{_table(selection.table)}")
    headlines = result._headlines()
    headline = "\n".join(
        [headlines[0], *(line for line in headlines if line.startswith(("Likelihood:", "Intervals:", "Units:")))]
    )
    if given.individuals:
        title = f"The population's mean scores (higher is better) with {100 * given.level:g}% intervals:"
        where = "Add --scores FILE.csv for each judge's scores." if given.scores is None else f"Wrote {given.scores}."
        parts += ["\n".join([*headlines[:-1], title]), _table(result.summary(given.level)), where]
    elif given.groups is not None:
        parts.append("\n".join(headlines) if given.pool else headline)
        for label, fit in result.fits.items():
            parts.append(f"Group {label}: {fit.n_judges:,.10g} judges\n{_population_text(fit, given.level)}")
    elif given.clusters is not None:
        parts.append(headline)
        parts += _cluster_texts(result, given.level)
    else:
        parts.append(f"{headline}\n{_population_text(result, given.level)}")
    for text, table, _ in answers.values():
        parts += [text] if table is None else [text, _table(table)]
    return "\n\n".join(parts)


def plain(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN or infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_record(
    data: Rankings, result: Any, selection: Any, answers: dict[str, Any], given: argparse.Namespace
) -> dict[str, Any]:
    if given.individuals:
        record = individuals_record(result, given.level)
    elif given.groups is None:
        record = _fit_record(data, result, selection, given)
    else:
        groups = [{"group": label} | _fit_record(data, fit, None, given) for label, fit in result.fits.items()]
        record = {"items": result.items, "groups": groups}
    record |= {"read": vars(data.report)} | {name: answer.record for name, answer in answers.items()}
    return record | ({"simulated": True} if given.command == "example" else {})


def _fit_record(data: Rankings, result: Any, selection: Any, given: argparse.Namespace) -> dict[str, Any]:
    def each(part: Any) -> Any:
        return part(result) if given.clusters is None else [part(cluster) for cluster in result.clusters]

    names = ["items", "consensus", "theta", "kappa", "n_judges"]
    names += ["method", "normalizer", "uncertainty", "converged", "log_likelihood"]
    record = {name: getattr(result, name) for name in names + ["weights", "bic"] * (given.clusters is not None)}
    record |= {
        "level": given.level,
        "kappa_interval": each(lambda fit: fit.kappa_interval(given.level)),
        "scores": each(lambda fit: fit.summary(given.level).reset_index().to_dict("records")),
    }
    if data._is_pairs and given.clusters is None:
        record["leaderboard"] = result.leaderboard(given.level).reset_index().to_dict("records")
    if given.polarization:
        record["polarization"] = result.polarization
        record["polarization_test"] = each(lambda fit: fit._polarization_figures)
    if selection is not None:
        record["selection"] = selection.table.reset_index().to_dict("records")
    return record
