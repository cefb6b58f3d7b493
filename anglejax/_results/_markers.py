"""The items that mark each cluster, such as a cell type's genes, and the clusters written beside the judges' data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from anglejax._data import Rankings, is_unlabelled, listing
from anglejax._errors import InputError
from anglejax._results._predictive import each_expected_ranks
from anglejax._runtime import check_count, on_host, tail_chances
from anglejax.core import Normalizer, normalizer_named, rank_scale

if TYPE_CHECKING:
    from anglejax._results._mixture import Mixture

# With this many draws a 5% quantile is good to a tenth of a standard deviation.
_N_DRAWS = 400


def expected_ranks_elsewhere(ranks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For `ranks` of shape (..., clusters, items): the weighted mean over the other clusters, if there are any."""
    others = weights * (1 - np.eye(len(weights))) if len(weights) > 1 else np.ones((1, 1))
    return (others / others.sum(1, keepdims=True)) @ ranks


def _rank_errors(draws: np.ndarray, estimate: np.ndarray, normalizer: Normalizer) -> np.ndarray:
    """How far each draw moves the expected ranks. With many items that is to first order, which needs one solve."""
    n_items = normalizer.n_items
    normalizer = normalizer_named("auto", n_items) if normalizer.name == "sphere" else normalizer
    if not normalizer.has_hessian:
        ranks = each_expected_ranks(draws, normalizer)
        return ranks - ranks.mean(0)
    (own, factor), errors = normalizer.at(estimate).covariance(estimate), draws - draws.mean(0)
    direct = np.einsum("fi,nfi->ni", own[0], errors.reshape(len(draws), -1, n_items))
    return rank_scale(n_items) * (direct - errors @ factor.reshape(len(estimate), -1) @ factor[0].T)


def markers(mixture: "Mixture", n: int, level: float) -> pd.DataFrame:
    chances, count, n_items = tail_chances(level), check_count("n", n), len(mixture.items)
    if mixture.n_clusters < 2:
        raise InputError("Markers set a cluster apart from the others, and this mixture has only one.")
    ranks, draws = np.array([own._expected_ranks for own in mixture.clusters]), mixture._draws(_N_DRAWS, 0).coefficients
    with on_host():
        each = zip(draws.swapaxes(0, 1), mixture.clusters, strict=True)
        errors = np.stack([_rank_errors(own, fit._parameters, fit._normalizer) for own, fit in each], axis=1)
    drawn, elsewhere = (ranks + errors).clip(1, n_items), expected_ranks_elsewhere(ranks, mixture.weights)
    lower, upper = np.quantile(expected_ranks_elsewhere(drawn, mixture.weights) - drawn, chances, axis=0)
    columns = {"places_higher": elsewhere - ranks, "lower": lower, "upper": upper}
    columns |= {"expected_rank": ranks, "elsewhere": elsewhere}
    tables, items = {}, pd.Index(mixture.items, name="item")
    for number in range(mixture.n_clusters):
        table = pd.DataFrame({name: values[number] for name, values in columns.items()}, items)
        tables[number] = table.iloc[np.argsort(-lower[number], kind="stable")[:count]]
    return pd.concat(tables, names=["cluster"])


def write_obs(target: Any, data: Rankings, chances: np.ndarray, key: str) -> None:
    """Rows are matched by their labels, or by position if the rankings have none."""
    table = target if isinstance(target, pd.DataFrame) else getattr(target, "obs", None)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"to_obs takes an AnnData or a DataFrame, not a {type(target).__name__}.")
    if data.index.equals(table.index) or (is_unlabelled(data.index) and len(data) == len(table)):
        rows = np.arange(len(table))
    elif not (data.index.is_unique and table.index.is_unique) or is_unlabelled(data.index):
        raise InputError(
            f"The {len(data):,} rankings cannot be matched with the {len(table):,} rows of obs, because their labels "
            "are missing or repeated. Build the rankings from the AnnData, after obs_names_make_unique()."
        )
    elif len(missing := data.index.difference(table.index)):
        raise InputError(f"obs lacks the rows {listing(missing)}. For other cells, pass their own rankings.")
    else:
        rows = data.index.get_indexer(table.index)
    chances = np.where(rows[:, None] >= 0, chances[rows], np.nan)
    # scanpy takes categories of text for clusters.
    names = list(map(str, range(chances.shape[1])))
    table[key] = pd.Categorical.from_codes(np.where(rows >= 0, np.nan_to_num(chances).argmax(1), -1), names)
    table[f"{key}_probability"] = chances.max(1)
    if hasattr(target, "obsm") and table is not target:
        target.obsm[f"{key}_membership"] = chances
