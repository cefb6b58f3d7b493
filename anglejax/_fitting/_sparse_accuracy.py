"""A fit under the sparse likelihood measures its error against the likelihood that solves for every tie.

That one costs a hundredth of a second or more for each row, so it is evaluated on a sample of the largest population's
rows. The errors of the estimates grow as the root of the number of judges, so they are largest there.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from anglejax._errors import warn
from anglejax._fitting import _plan
from anglejax._fitting._outcome import Outcome
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import chunks, n_threads
from anglejax.core import Normalizer, Sinkhorn, Table
from anglejax.inference import polar, row_gradients

# An error of kappa counts only by as much as it exceeds this many of the sample's own standard errors.
_NOISE_MULTIPLE = 2.0


def _terms(normalizer: Normalizer, table: Table, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, gradients, found = np.empty(len(table)), np.empty((len(table), table.n_items)), []
    for part in chunks(len(table), -(-len(table) // n_threads())):
        found += [replace(rows, numbers=part.start + rows.numbers) for rows in normalizer.rows(table[part])]
    for rows, own, slopes in row_gradients(normalizer, eta, found):
        values[rows.numbers], gradients[rows.numbers] = own, slopes
    return values, gradients


def measure_errors(prepared: Prepared, outcomes: list[Outcome], weights: np.ndarray, seed: int) -> list[Outcome]:
    """The outcomes with the errors among their diagnostics. `weights` are each population's on the distinct rows."""
    sizes, n_items = weights.sum(1), prepared.n_items
    largest, count, own = outcomes[sizes.argmax()], sizes.max(), weights[sizes.argmax()]
    n_rows = _plan.rows_to_measure(n_items)
    sample = prepared.table[np.random.default_rng([seed, 6]).choice(len(own), n_rows, p=own / count)]
    values, gradients = _terms(prepared.normalizer, sample, largest.eta)
    accurate, accurate_gradients = _terms(Sinkhorn(n_items), Table(sample.dense(), n_items, None), largest.eta)

    # If every row erred as one of the sample does, the estimate would move by this many standard deviations.
    covariance, theta = largest.for_predictions.covariance(), polar(largest.eta)[0]  # type: ignore[union-attr]
    steps = count * covariance.times(accurate_gradients - gradients)
    moves = steps / np.sqrt(covariance.diagonal())
    of_items = np.mean(moves.mean(0) ** 2 - moves.var(0, ddof=1) / n_rows)
    lower, upper = largest.posterior.kappa_quantiles(_plan.ONE_DEVIATION)
    of_kappa = steps @ theta / ((upper - lower) / 2)
    noise = _NOISE_MULTIPLE * of_kappa.std(ddof=1) / math.sqrt(n_rows)

    error = float(np.mean(values - accurate))
    bic_error = 2 * sizes.sum() * abs(error)
    figures = {
        "log_prob_error": error,
        "score_error": math.sqrt(max(of_items, 0)),
        "kappa_error": float(max(abs(of_kappa.mean()) - noise, 0)),
        "bic_error": float(bic_error),
        "bic_is_reliable": bool(bic_error < (n_items - 1) * math.log(max(sizes.sum(), 1))),
    }
    return [replace(outcome, diagnostics=outcome.diagnostics | figures) for outcome in outcomes]


def report_errors(diagnostics: dict[str, Any]) -> None:
    errors = {"the scores": diagnostics["score_error"], "kappa": diagnostics["kappa_error"]}
    if large := [f"{name} by about {error:.2g}" for name, error in errors.items() if not error <= _plan.ERROR_LIMIT]:
        warn(
            f"The sparse likelihood is an approximation, and here it moves {' and '.join(large)} standard deviations, "
            "so those intervals are too narrow. normalizer='sinkhorn' solves for every tie instead, but is far slower."
        )
