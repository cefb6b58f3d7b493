"""Format 2: every record that a file may hold, with the kind and shape of each field.

A file is checked against this when it is written and when it is read. Once released, a field keeps its name and
meaning. A new one is `Added`, with the value that it has in earlier files. Vectors follow the order of `items`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from anglejax._io.saved._kinds import (
    Added,
    Kind,
    Record,
    apart,
    array,
    choice,
    either,
    flag,
    index,
    label,
    mapping,
    number,
    of_type,
    optional,
    plain,
    record,
    sequence,
    table,
    text,
    whole,
)

RESULT = record(
    "fit",
    "groups",
    "classifier",
    "check",
    "mixture",
    "selection",
    "batch",
    "regression",
    "individuals",
    "individual",
    "pooled groups",
)
_RANKINGS = record("rankings", "listed rankings", "sparse rankings")
_MODEL_POSTERIOR = record("radial posterior", "gaussian posterior", "samples", "sphere posterior")
_POSTERIOR = either(_MODEL_POSTERIOR, record("robust posterior"))
_FIT_POSTERIOR = either(_POSTERIOR, record("polarized posterior", "polarized samples"))
_NORMALIZER = choice("exact", "sinkhorn", "sphere")
_ITEMS = sequence(of_type(str, int), "items")
_FIGURES = mapping(text, plain)
_SHARES = table("observed", "expected", "lower", "upper", "z")
_SCALAR = either(number, array(""))
_COLUMNS = sequence(record("regression column"))
_BY_DATA_SET = either(
    array("sets any"), array("sets clusters any"), sequence(either(array("any"), array("clusters any")), "sets", list)
)
_ROWS: dict[str, Kind] = {
    "items": _ITEMS,
    "weights": array("rows"),
    "index": index("rows"),
    "weight_kind": Added(choice("count", "survey"), "count"),
    "judges": Added(optional(array("rows", "biufmMUO")), None),
}

SCHEMA: dict[str, dict[str, Kind]] = {
    # What the result printed when it was saved.
    "shown": {"headlines": sequence(text, container=list), "table": table(), "summary": optional(table())},
    # Data.
    "rankings": {**_ROWS, "ranks": array("rows items"), "unranked": choice(None, "last", "unknown", "gaps")},
    # Each row's columns, best first and padded with -1, and their ranks.
    "listed rankings": {
        **_ROWS,
        "columns": array("rows places", "i"),
        "ranks": array("rows places"),
        "is_pairs": flag,
        "shown_first": optional(array("rows", "i")),
    },
    # The columns and the midranks of the items above each row's last tie, row after row, and how many each row has.
    "sparse rankings": {
        **_ROWS,
        "columns": array("entries", "i"),
        "ranks": array("entries"),
        "lengths": array("rows", "i"),
        "unranked": choice(None, "last"),
    },
    # What was asked for.
    "prior": {
        "a0": number,
        "b0": optional(number),
        "m0": optional(either(sequence(number), mapping(text, number))),
        "beta0": number,
        "d0": number,
    },
    "settings": {
        "method": text,
        "normalizer": either(choice("auto"), _NORMALIZER),
        "prior": record("prior"),
        "seed": of_type(int, np.integer),
        "dtype": choice(None, "float32", "float64"),
        "options": _FIGURES,
        "uncertainty": Added(choice("robust", "model"), "model"),
        "polarization": Added(flag, False),
    },
    # Distributions of eta. docs/mathematics.md defines their terms.
    "radial posterior": {"basis": array("items any"), "quadratic": record("quadratic"), "grid": record("grid")},
    "quadratic": {
        "anchor": array("axes"),
        "gradient": array("axes"),
        "curvatures": array("axes"),
        "dimensions": array("axes"),
        "shortfall": _SCALAR,
    },
    "grid": {"levels": array("nodes"), "kappas": array("nodes"), "weights": array("nodes")},
    "gaussian posterior": {"mean": array("items"), "spread": record("covariance"), "grid": optional(record("grid"))},
    "covariance": {"variances": array("items"), "factor": array("items any")},
    "samples": {"eta": array("chains draws items"), "diverging": optional(array("chains draws", "b"))},
    "sphere posterior": {"m": array("items"), "beta": _SCALAR, "kappa": array("nodes"), "weights": array("nodes")},
    "robust posterior": {
        "model": _MODEL_POSTERIOR,
        "mean": array("items"),
        "stretch": either(array("items"), array("items items")),
        "kappa_stretch": record("kappa stretch"),
    },
    # With polarisation, "parameters" are eta followed by xi.
    "polarized posterior": {"scores": _POSTERIOR, "mean": array("parameters"), "root": array("parameters any")},
    "polarized samples": {
        "eta": array("chains draws items"),
        "diverging": optional(array("chains draws", "b")),
        "xi": array("chains draws items"),
    },
    "kappa stretch": {"origin": _SCALAR, "centre": _SCALAR, "ratio": _SCALAR},
    "variational": {"m": array("items"), "beta": number, "a": number, "b": number},
    "mixture variational": {"m": array("clusters items"), **dict.fromkeys(("beta", "a", "b", "d"), array("clusters"))},
    # Results.
    "fit": {
        "items": _ITEMS,
        "n_judges": number,
        "theta": array("items"),
        "kappa": number,
        "eta": array("items"),
        "converged": flag,
        "diagnostics": _FIGURES,
        "variational": optional(record("variational")),
        "normalizer": _NORMALIZER,
        "settings": record("settings"),
        "posterior": optional(_FIT_POSTERIOR),
        "data": optional(_RANKINGS),
        "total": optional(array("parameters")),
        "for_predictions": optional(_FIT_POSTERIOR),
        "polarization": Added(optional(array("items")), None),
        "part_of": Added(choice(None, "mixture", "regression"), None),
    },
    "groups": {"fits": mapping(label, record("fit"))},
    "classifier": {"fits": mapping(label, record("fit"))},
    "check": {
        "p_values": mapping(text, number),
        "first_choices": _SHARES,
        "pairwise": _SHARES,
        "n_judges": number,
        "n_checked": number,
        "n_replicates": whole,
        "spread": Added(optional(_SHARES), None),
        "camps": Added(optional(table("loading")), None),
        "misfit": Added(mapping(text, number), {}),
        "advice": Added(sequence(text), ()),
        "failures": Added(optional(sequence(text)), None),
    },
    "mixture": {
        "clusters": sequence(record("fit"), "clusters", list),
        "weights": array("clusters"),
        "log_likelihood": number,
        "converged": flag,
        "trace": array("any"),
        "variational": optional(record("mixture variational")),
        "weight_draws": array("any clusters"),
        "data": optional(_RANKINGS),
        "root": optional(array("clusters any any")),
        "diagnostics": Added(_FIGURES, {}),
        "membership": Added(optional(record("membership")), None),
    },
    # A multinomial logit. Its "coefficients" are an intercept followed by a slope for each of the "terms".
    "membership": {
        "columns": _COLUMNS,
        "origin": array("terms"),
        "covariates": array("rows terms"),
        "coefficients": array("clusters coefficients"),
        "root": optional(array("clusters coefficients any")),
    },
    "selection": {"table": table(), "criterion": text, "mixtures": mapping(whole, record("mixture"))},
    "batch": {
        "eta": _BY_DATA_SET,
        "kappa": either(array("sets"), array("sets clusters")),
        "status": array("sets", "UO"),
        "weights": optional(array("sets clusters")),
        "bounds": either(array("sets ends"), array("sets clusters ends")),
        "notes": mapping(whole, text),
        "sources": record("sources"),
        "settings": record("settings"),
        "fits": mapping(whole, apart(record("fit", "mixture"))),
        "polarization": Added(optional(_BY_DATA_SET), None),
    },
    # A batch's data sets by position: in `singles`, or else as complete rows of `ranks`.
    "sources": {
        "keys": either(of_type(range), sequence(label, container=list)),
        "singles": mapping(whole, apart(_RANKINGS)),
        "ranks": optional(array("any any items", "iuf")),
        "items": _ITEMS,
    },
    "regression": {
        "data": _RANKINGS,
        "log_likelihood": number,
        "converged": flag,
        "normalizer": _NORMALIZER,
        "penalty": choice(None, "ridge", "lasso", "elastic-net"),
        "strength": number,
        "l1_ratio": number,
        "cross_validation": optional(table()),
        "diagnostics": _FIGURES,
        "model": record("regression model"),
        "covariates": record("regression covariates"),
        "root": optional(array("any any")),
        "uncertainty": Added(choice("robust", "model"), "model"),
        "polarization": Added(optional(array("items")), None),
    },
    "regression model": {
        "terms": record("regression terms"),
        "effects": record("regression effects"),
        "origin": array("any"),
        "item_values": array("items any"),
    },
    "regression terms": {
        "items": _ITEMS,
        "has_intercepts": flag,
        "judge": _COLUMNS,
        "item": _COLUMNS,
        "pair": _COLUMNS,
        "has_first_effect": Added(flag, False),
    },
    "regression column": {"name": text, "levels": optional(sequence(text))},
    "regression effects": {
        "intercepts": array("items"),
        "judge": array("any items"),
        "item": array("any"),
        "pair": array("any"),
        "first": Added(array("any"), np.zeros(0)),
    },
    "regression covariates": {"judge": array("rows any"), "item": array("items any"), "pair": array("rows items any")},
    # "units" gives each judge's place among the posterior's distinct judges.
    "individuals": {
        "data": _RANKINGS,
        "log_likelihood": number,
        "converged": flag,
        "n_factors": optional(whole),
        "diagnostics": _FIGURES,
        "posterior": record("hierarchical posterior"),
        "units": array("any", "i"),
        "coding": record("covariate coding"),
    },
    "hierarchical posterior": {
        "coefficients": array("terms items"),
        "coefficient_root": array("coefficients coefficients"),
        "coefficient_drifts": array("terms items"),
        "covariance": array("items items"),
        "factors": array("any"),
        "design": array("units terms"),
        "means": array("units items"),
        "roots": array("units items axes"),
        "drifts": array("units items"),
    },
    "covariate coding": {"columns": _COLUMNS, "means": array("terms"), "scales": array("terms")},
    "normal posterior": {"mean": array("items"), "root": array("items any")},
    "pooled groups": {"fits": mapping(label, record("individual")), "population": record("individuals")},
}
# One judge of individual scores, or one pooled group.
SCHEMA["individual"] = SCHEMA["fit"] | {"posterior": record("normal posterior"), "part_of": choice("population")}


def _are_rankings(data: Record) -> bool:
    items, weights, ranks = data["items"], data["weights"], data["ranks"]
    if len(set(map(str, items))) < max(len(items), 2) or not ranks.size:
        return False
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        return False
    if not 1 <= np.fmin.reduce(ranks, None, initial=1) <= np.fmax.reduce(ranks, None, initial=1) <= len(items):
        return False
    if data.name == "rankings":
        return data["unranked"] is not None or not np.isnan(ranks.max())
    if data.name == "sparse rankings":
        columns, lengths = data["columns"], data["lengths"]
        is_laid_out = 0 <= lengths.min() <= lengths.max() < len(items) and lengths.sum() == len(ranks)
        return bool(
            is_laid_out
            and 0 <= columns.min() <= columns.max() < len(items)
            and (ranks <= lengths.repeat(lengths)).all()
        )
    columns, first = data["columns"], data["shown_first"]
    return bool(
        -1 <= columns.min() <= columns.max() < len(items)
        and np.array_equal(columns < 0, np.isnan(ranks))
        and (first is None or (columns == first[:, None]).any(1).all())
    )


def _share_items(parts: Any) -> bool:
    return len({part["items"] for part in parts if part is not None}) == 1


def _is_check(check: Record) -> bool:
    tables = {"first choices": "first_choices", "pairwise preferences": "pairwise"}
    tables |= {"spread of places": "spread", "camps": "camps"}
    return (
        bool(check["p_values"])
        and check["pairwise"].index.nlevels == 2
        and all(name in tables and check[tables[name]] is not None for name in check["p_values"])
        and all(name in check["misfit"] and name in check["p_values"] for name in check["failures"] or ())
    )


def _is_fit(fit: Record) -> bool:
    n_items, is_polarized = len(fit["items"]), fit["polarization"] is not None
    posteriors = [own for own in (fit["posterior"], fit["for_predictions"]) if own is not None]
    test = found if isinstance(found := fit["diagnostics"].get("polarization_test"), dict) else {}
    has_test = all(isinstance(test.get(name), float) for name in ("statistic", "p_value", "n_units"))
    # Part of a larger model may leave the test to be worked out from its posterior.
    has_test |= found is None and fit["part_of"] is not None
    return (
        n_items > 1 + is_polarized
        and (fit["posterior"] is not None or (fit["part_of"], fit["settings"]["method"]) == ("regression", "mle"))
        and _share_items([fit, fit["data"]])
        and (fit["total"] is None or len(fit["total"]) == n_items * (1 + is_polarized))
        and all(own.name.startswith("polarized") == is_polarized for own in posteriors)
        and all(own["root"].shape == (2 * n_items, 2 * n_items - 2) for own in posteriors if "root" in own.fields)
        and (not is_polarized or has_test)
    )


def _count_terms(columns: tuple[Record, ...]) -> int:
    return sum(1 if column["levels"] is None else len(column["levels"]) - 1 for column in columns)


def _explains(membership: Record, mixture: Record) -> bool:
    n_terms, roots = _count_terms(membership["columns"]), (membership["root"], mixture["root"])
    return (
        mixture["data"] is not None
        and membership["covariates"].shape == (len(mixture["data"]["weights"]), n_terms)
        and membership["coefficients"].shape == (len(mixture["clusters"]), 1 + n_terms)
        and len({root.shape[-1] for root in roots if root is not None}) < 2
    )


def _is_mixture(mixture: Record) -> bool:
    clusters, root, factors = mixture["clusters"], mixture["root"], mixture["variational"]
    n_terms = {1 if cluster["polarization"] is None else 2 for cluster in clusters}
    return (
        _share_items([*clusters, mixture["data"]])
        and len(n_terms) == 1
        and mixture["weight_draws"].size > 0
        and (root is None or root.shape[1] == max(n_terms) * len(clusters[0]["items"]) + 1)
        and (factors is None or len(factors["d"]) == len(clusters))
        and (mixture["membership"] is None or _explains(mixture["membership"], mixture))
    )


def _is_selection(selection: Record) -> bool:
    rows = selection["table"]
    return selection["criterion"] in rows and set(rows.index) >= set(selection["mixtures"]) != set()


def _is_batch(batch: Record) -> bool:
    sources, kappa, xi = batch["sources"], batch["kappa"], batch["polarization"]
    singles, ranks, positions = sources["singles"], sources["ranks"], range(len(kappa))
    return (
        len(sources["keys"]) == len(singles if ranks is None else ranks) == len(kappa)
        and all(position in positions for position in (*singles, *batch["notes"], *batch["fits"]))
        and batch["bounds"].shape == (*kappa.shape, 2)
        and (batch["weights"] is None) == (kappa.ndim == 1)
        and (xi is None or [own.shape for own in xi] == [own.shape for own in batch["eta"]])
        and all(
            eta.shape == (*kappa.shape[1:], len(singles.get(position, sources)["items"]))
            for position, eta in enumerate(batch["eta"])
        )
    )


def _is_regression(regression: Record) -> bool:
    model, covariates, root = regression["model"], regression["covariates"], regression["root"]
    effects = model["effects"]
    estimates = [*effects.fields.values(), regression["polarization"]]
    counts = {kind: _count_terms(model["terms"][kind]) for kind in ("judge", "item", "pair")}
    return (
        all(len(effects[kind]) == covariates[kind].shape[-1] == count for kind, count in counts.items())
        and (len(model["origin"]), model["item_values"].shape[1]) == (counts["judge"], counts["item"])
        and len(effects["first"]) == model["terms"]["has_first_effect"]
        and len(covariates["judge"]) == len(regression["data"]["weights"])
        and _share_items([model["terms"], regression["data"]])
        and (root is None or root.shape[1] == sum(part.size for part in estimates if part is not None))
    )


def _is_hierarchical(posterior: Record) -> bool:
    n_terms, n_items = posterior["coefficients"].shape
    return (
        len(posterior["coefficient_root"]) == n_terms * n_items
        and posterior["roots"].shape[2] == n_items - 1
        and posterior["factors"].size > 0
    )


def _names_subsets(result: Record) -> bool:
    return isinstance(plan := result["diagnostics"].get("plan"), dict) and "subsets" in plan


def _is_individual(fit: Record) -> bool:
    is_plain = all(fit[name] is None for name in ("polarization", "for_predictions", "total"))
    return len(fit["items"]) > 1 and is_plain and _share_items([fit, fit["data"]]) and _names_subsets(fit)


def _is_individuals(individuals: Record) -> bool:
    data, posterior, units, coding = (individuals[name] for name in ("data", "posterior", "units", "coding"))
    return (
        len(units) == len(data["weights"] if data["judges"] is None else pd.unique(data["judges"]))
        and 0 <= units.min() <= units.max() < len(posterior["means"])
        and len(coding["means"]) == _count_terms(coding["columns"]) == len(posterior["coefficients"]) - 1
        and individuals["diagnostics"].keys() >= {"steps", "without_rows"}
        and _names_subsets(individuals)
    )


# What the shapes alone cannot say. A record is refused unless its rule holds.
RULES: dict[str, Callable[[Record], Any]] = {
    "rankings": _are_rankings,
    "listed rankings": _are_rankings,
    "sparse rankings": _are_rankings,
    "radial posterior": lambda own: own["basis"].shape[1] == len(own["quadratic"]["anchor"]) > 0,
    "grid": lambda own: len(own["levels"]) > 2,
    "samples": lambda own: own["eta"].size,
    "polarized samples": lambda own: own["eta"].size,
    "sphere posterior": lambda own: own["kappa"].size,
    "fit": _is_fit,
    "groups": lambda own: _share_items(own["fits"].values()),
    "classifier": lambda own: _share_items(own["fits"].values()),
    "check": _is_check,
    "mixture": _is_mixture,
    "selection": _is_selection,
    "batch": _is_batch,
    "regression": _is_regression,
    "hierarchical posterior": _is_hierarchical,
    "individuals": _is_individuals,
    "individual": _is_individual,
    "pooled groups": lambda own: _share_items([*own["fits"].values(), own["population"]["data"]]),
}
