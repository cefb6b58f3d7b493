"""The probabilities of new judges' rows, and their expected ranks."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from anglejax._data import Rankings
from anglejax._errors import InputError, warn
from anglejax._runtime import chunks, padded_length, precision, tree_map
from anglejax.core import (
    Normalizer,
    Rows,
    features_at,
    flattened,
    moments,
    normalizer_named,
    rank_scale,
    standardized,
    table_log_probs,
)
from anglejax.inference import Covariance, SpherePosterior, averaged_log_probs, distinct_rows_of, gaussian_log_probs

# Complete rows go through in pieces of about this many ranks.
_CHUNK_VALUES = 2**22
# A fit to fewer judges than this, of more items than this, is sure of a kappa that the next judge need not share.
_FEW_JUDGES, _MANY_ITEMS = 10, 12


def draws_to_average(normalizer: Normalizer) -> int:
    """How many draws of eta a predictive average uses: fewer where each one's normaliser costs more."""
    cells = normalizer.cells()
    return 256 if cells <= 2**8 else 64 if cells <= 2**12 else 32 if cells <= 2**16 else 8


def _by_row(rankings: Rankings, normalizer: Normalizer, n_terms: int, compute: Callable[..., np.ndarray]) -> np.ndarray:
    """``compute(chunks, shares, alone)`` for every row.

    `shares` is each distinct row's share of the information, and `alone` gives one of those rows by its number.
    """
    normalizer_named(normalizer.name, rankings.n_items, rankings.unranked if rankings.has_blanks else None)
    distinct, n_items = distinct_rows_of(rankings, normalizer=normalizer), rankings.n_items
    found: Any = None
    if len(distinct.table):
        alone = lambda number: normalizer.rows(distinct.table[[number]], n_terms)[0]  # noqa: E731
        found = distinct.incidence @ compute(normalizer.rows(distinct.table, n_terms), distinct.table.worths(), alone).T
    for piece in chunks(len(distinct.complete), _CHUNK_VALUES / n_items):
        numbers = distinct.complete[piece]
        rows = Rows(np.arange(len(numbers)), flattened(features_at(rankings.ranks[numbers], n_items, n_terms)))
        values = compute(
            [rows], np.ones(len(numbers)), lambda number, rows=rows: Rows(np.arange(1), rows.scores[[number]])
        ).T
        found = np.zeros((len(rankings), *values.shape[1:])) if found is None else found
        found[numbers] = values
    return np.zeros(len(rankings)) if found is None else found


def log_probs(rankings: Rankings, normalizer: Normalizer, etas: np.ndarray) -> np.ndarray:
    """log P(row | eta), of shape (rows, etas)."""
    own, n_terms = normalizer.at(etas), etas.shape[-1] // rankings.n_items
    found = _by_row(rankings, own, n_terms, lambda rows, shares, _: table_log_probs(own, etas, rows, len(shares)))
    return np.broadcast_to(found.reshape(len(rankings), -1), (len(rankings), len(etas)))


def mean_log_probs(rankings: Rankings, normalizer: Normalizer, etas: np.ndarray) -> np.ndarray:
    """The log of each row's mean probability under the draws `etas`."""
    n_terms = etas.shape[-1] // rankings.n_items
    return _by_row(
        rankings, normalizer, n_terms, lambda rows, shares, _: averaged_log_probs(normalizer, etas, rows, len(shares))
    )


def laplace_log_probs(rankings: Rankings, normalizer: Normalizer, eta: np.ndarray, spread: Covariance) -> np.ndarray:
    """The log of each row's mean probability under a Gaussian posterior."""
    n_terms = len(eta) // rankings.n_items
    return _by_row(rankings, normalizer, n_terms, partial(gaussian_log_probs, normalizer, eta, spread))


def report_worse_than_uniform(rankings: Rankings, values: np.ndarray, normalizer: Normalizer, n_judges: float) -> None:
    """Warn if a fit to a few judges gives `rankings`, whose log-probabilities are `values`, less than chance does."""
    if n_judges >= _FEW_JUDGES or rankings.n_items <= _MANY_ITEMS:
        return
    uniform = mean_log_probs(rankings, normalizer, np.zeros((1, rankings.n_items)))
    if (loss := np.average(uniform - values, weights=rankings.weights)) > np.log(rankings.n_items):
        warn(
            f"These rankings are predicted worse than by a uniform guess, by {loss:,.0f} nats each. The fit rests on "
            f"only {n_judges:.3g} judges, and takes every new judge to agree with them as closely as they do with "
            "each other. Add judges before relying on its probabilities."
        )


def sphere_log_probs(ranks: np.ndarray, posterior: SpherePosterior, variational: Any) -> np.ndarray:
    """For complete rankings: by quadrature, or given `variational` by the paper's closed form."""
    sphere, dtype = import_module("anglejax.inference.sphere"), posterior.m.dtype.name
    y = np.pad(standardized(ranks), ((0, padded_length(len(ranks)) - len(ranks)), (0, 0)), mode="edge").astype(dtype)
    with precision(dtype):
        if variational is None:
            values = sphere.predictive_log_prob(y, posterior.in_jax())
        else:
            values = sphere.published_predictive_log_prob(
                y, tree_map(lambda part: np.asarray(part, dtype), variational)
            )
        values = np.asarray(values, float)[: len(ranks)]
    if np.isnan(values).any():
        raise InputError("The closed form's integral diverges for these rankings. Leave out closed_form.")
    return values


def expected_ranks(normalizer: Normalizer, etas: np.ndarray) -> np.ndarray:
    """Each item's expected rank, averaged over the draws. The sphere's formula would put some outside 1 to t."""
    n_items = normalizer.n_items
    accurate = normalizer_named("auto", n_items) if normalizer.name == "sphere" else normalizer
    return each_expected_ranks(etas[: draws_to_average(accurate)], accurate).mean(0)


def each_expected_ranks(coefficients: np.ndarray, normalizer: Normalizer) -> np.ndarray:
    """Each item's expected rank under each row of coefficients."""
    n_items = normalizer.n_items
    return moments(normalizer.at(coefficients), coefficients)[1][:, :n_items] * rank_scale(n_items) + (n_items + 1) / 2
