"""``method="gibbs"``: the chains' set-up, warm-up and diagnostics."""

import math
from typing import Any

import jax
import numpy as np

from anglejax._errors import InputError, warn
from anglejax._fitting._outcome import Outcome, from_samples
from anglejax._fitting._plan import curvature_for
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import check_choice, check_count, key_of, padded_length, precision, progress_bar, tree_map
from anglejax.inference import (
    BLOCK,
    Evidence,
    Hyperparameters,
    Judges,
    Posterior,
    Tuning,
    begin,
    laplace_posterior,
    run_block,
    solve_laplace,
)

# The most ranks that the chains may hold: 1 GiB of integers.
_MOST_SLOTS = 2**28
# Warm-up steers the share of accepted trajectories to this, and its first half forgives this share of a loss.
_TARGET_ACCEPTANCE, _SLACK = 0.75, 0.1
# Chains with a larger R-hat, or fewer effective draws, get a warning.
_GOOD_R_HAT, _GOOD_SIZE = 1.05, 100
# With more items than this each iteration moves the completions less, so the default run is longer.
_FEW_ITEMS = 12


def _judges(prepared: Prepared, n_chains: int, dtype: str) -> tuple[Judges, np.ndarray]:
    """The judges, with a row of ranks for each one that needs completing."""
    total, count = np.asarray(prepared.complete_total, dtype), np.asarray(prepared.count, dtype)
    counts = np.round(prepared.weights)
    if not np.allclose(counts, prepared.weights, rtol=1e-9, atol=0):
        odd = prepared.weights[np.abs(counts - prepared.weights).argmax()]
        why = " (a tied pair is half a win for each item)" * getattr(prepared.data, "_is_pairs", False)
        raise InputError(
            "method='gibbs' completes each judge's ranking, so rows with ties or blanks need whole weights; "
            f"one has {odd:g}{why}. Use method='auto' or 'nuts'."
        )
    n_rows = int(counts.sum())
    if n_rows * n_chains * prepared.n_items > _MOST_SLOTS:
        raise InputError(
            f"method='gibbs' would hold {n_rows:,} rankings of {prepared.n_items:,} items in each of "
            f"{n_chains} chains, past its limit of {_MOST_SLOTS:,} ranks. Use method='auto' or 'nuts'."
        )
    ranks = np.repeat(prepared.table.dense().astype(dtype), counts.astype(int), axis=0)
    if not n_rows:
        return Judges(total, count), ranks  # type: ignore[arg-type]
    weights = (np.arange(padded_length(n_rows)) < n_rows).astype(dtype)
    padded = np.pad(ranks, ((0, len(weights) - n_rows), (0, 0)), mode="edge")
    return Judges(total, count, None, weights), padded  # type: ignore[arg-type]


def _conditional(prepared: Prepared, totals: Any, prior: Hyperparameters) -> Posterior:
    """The default posterior of eta, given the chains' average completions."""
    evidence = Evidence.of_complete(prepared.normalizer, np.asarray(totals, float).mean(0), np.asarray(prepared.count))
    return laplace_posterior(solve_laplace(evidence, prior, curvature_for(evidence)).value)


def _run_chains(
    prepared: Prepared,
    prior: Hyperparameters,
    seed: int,
    n_chains: int,
    n_warm: int,
    n_blocks: int,
    step: Any,
    bar: Any,
) -> np.ndarray:
    """The draws of the blocks after the first `n_warm`, of shape (chains, draws, items)."""
    with precision(prepared.dtype) as dtype:
        unranked, keys = prepared.table.unranked, jax.random.split(key_of(seed))
        normalizer = prepared.normalizer.for_sampler()
        judges, completed = begin(keys[0], *_judges(prepared, n_chains, dtype), unranked, n_chains)
        etas, tuning, length, kept = np.zeros((n_chains, prepared.n_items), dtype), None, 1.0, []
        for block in range(n_blocks):
            if step is None:
                if not block or (len(prepared.table) and block < 0.7 * n_warm):
                    conditional = _conditional(prepared, completed.totals, prior)
                if not block:
                    etas = conditional.draws(n_chains, seed).astype(dtype)
                if block <= n_warm:
                    normalizer = normalizer.covering(np.asarray(etas, float))
                tuning = Tuning(conditional.covariance(), length, _SLACK * (block < n_warm / 2))  # type: ignore[arg-type]
            given = tree_map(lambda part: np.asarray(part, dtype), (prior, tuning))
            state, draws, rate = run_block(
                keys[1], np.int32(block), (etas, completed), judges, *given, normalizer, step, unranked == "unknown"
            )
            etas, completed = state
            if block < n_warm:
                length = min(1.0, max(0.02, length * math.exp(1.5 * (float(rate) - _TARGET_ACCEPTANCE))))
            else:
                kept.append(np.asarray(draws))
            bar.update(BLOCK)
    return np.concatenate(kept).swapaxes(0, 1)


def fit_gibbs(
    prepared: Prepared,
    prior: Hyperparameters,
    seed: int,
    *,
    n_chains: int = 4,
    n_draws: int | None = None,
    n_warmup: int = 500,
    step: str | None = None,
    progress: bool | None = None,
) -> Outcome:
    """`n_draws` and `n_warmup` count iterations of each chain. `step` is for the sphere normaliser alone."""
    if n_draws is None:
        # The more there is to complete, the less each iteration moves.
        n_draws = 4000 if len(prepared.table) and prepared.n_items > _FEW_ITEMS else 1000
    n_chains, n_draws = check_count("n_chains", n_chains), check_count("n_draws", n_draws, 4)
    n_warm = math.ceil(check_count("n_warmup", n_warmup, 0) / BLOCK)
    if prepared.normalizer.name == "sphere":
        step = check_choice("step", "vi" if step is None else step, ("vi", "sir"))
    elif step is not None:
        raise InputError(f"step={step!r} is part of the paper's scheme. Pass normalizer='sphere' with it.")
    elif not prior.beta0:
        prior = prior._replace(beta0=None)  # That spares compiling a Bessel function.

    n_blocks = n_warm + math.ceil(n_draws / BLOCK)
    with progress_bar(progress, n_blocks * BLOCK, "iterations") as bar:
        etas = _run_chains(prepared, prior, seed, n_chains, n_warm, n_blocks, step, bar)[:, :n_draws]
    diagnostics: dict = {"step": step} if step else {}
    outcome = from_samples(etas, None, "gibbs", **diagnostics)
    if step and len(prepared.table):
        warn(
            "The paper's scheme completes rankings under the exact model but estimates under the sphere "
            "normaliser. That biases kappa, many times over for short lists. Use normalizer='auto'."
        )
    r_hat, size = outcome.diagnostics["r_hat"], outcome.diagnostics["effective_sample_size"]
    if r_hat > _GOOD_R_HAT or size < _GOOD_SIZE:
        warn(
            f"The chains mixed slowly (R-hat {r_hat:.3f}, effective sample size {size:.0f}), so the "
            "intervals are rough. Raise n_draws and n_warmup, or use method='auto' or 'nuts'."
        )
    return outcome
