"""Choose the number of clusters."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Rankings, judge_numbers
from anglejax._data.covariates import judge_table
from anglejax._errors import InputError, part_of_many, warn
from anglejax._fitting._mixture._fit import fit_mixture
from anglejax._results import Selection, check_rankings
from anglejax._runtime import check_choice, check_count, progress_bar
from anglejax.inference import fitting_weights, informative


def select_mixture(
    data: Rankings,
    n_clusters: Iterable[int] = range(1, 6),
    criterion: str = "bic",
    *,
    folds: int = 5,
    seed: int = 0,
    **options: Any,
) -> Selection:
    """Choose the number of clusters, by fitting a mixture with each number and comparing them.

    Args:
        data: The rankings.
        n_clusters: The numbers of clusters to try.
        criterion: How to choose. "bic" is the Bayesian information criterion. "dic" is the deviance information
            criterion, which the paper uses and which penalises extra clusters less. "heldout" is cross-validation: each
            part of the judges is predicted from a fit to the others.
        folds: The number of parts for "heldout".
        seed: The seed of the random numbers. The same seed gives the same result.
        **options: Passed to `fit_mixture`, which explains them.

            - `method`, `normalizer`, `prior`, `uncertainty`: how to fit each mixture.
            - `restarts`, `max_steps`, `init`: how to search. `init` suits only its own number of clusters.
            - `dtype`, `devices`, `progress`: how to run.
            - `polarization`, `judge_covariates`: what each mixture holds besides its clusters' scores.

    Returns:
        A `Selection`. Its `best` is the chosen `Mixture`, and its `table` compares them all.

    Raises:
        InputError: If an argument is invalid, there are too few judges for `folds`, or `fit_mixture` refuses one of the
            numbers.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> selection = aj.select_mixture(data, [1, 2])
        >>> selection.best.n_clusters  # These judges were simulated from one population.
        1
    """
    check_choice("criterion", criterion, ("bic", "dic", "heldout"))
    if not isinstance(n_clusters, Iterable) or not (
        sizes := sorted({check_count("n_clusters", size) for size in n_clusters})
    ):
        raise InputError(f"n_clusters must list the sizes to try, such as range(1, 6), not {n_clusters!r}.")
    check_rankings(data)
    if options.get("judge_covariates") is not None:
        options["judge_covariates"] = judge_table(options["judge_covariates"], data.index, data.items)
    splits = (
        _splits(data, check_count("folds", folds, 2), check_count("seed", seed, 0)) if criterion == "heldout" else []
    )
    mixtures, rows, notes = {}, {}, {}
    for size in reversed(sizes):  # The largest is the one that may be refused.
        with part_of_many(f"n_clusters={size}") as notes[size], progress_bar(options.get("progress")):
            mixtures[size] = mixture = fit_mixture(data, size, seed=seed, **options)
        rows[size] = {
            "log_likelihood": mixture.log_likelihood,
            "n_parameters": mixture.n_parameters,
            "bic": mixture.bic,
            "dic": mixture.dic,
        }
        if splits:
            rows[size]["heldout"] = -2 * sum(_held_out(*split, size, seed, options) for split in splits)
        rows[size] |= {"converged": mixture.converged, "warnings": len(notes[size])}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("n_clusters")
    selection = Selection(table, criterion, dict(sorted(mixtures.items())))
    # Surplus clusters are expected to empty or collapse, so the losers' warnings are only counted.
    for note in notes[selection.best.n_clusters]:
        warn(f"n_clusters={selection.best.n_clusters}: {note}")
    if criterion == "bic" and not all(own.diagnostics.get("bic_is_reliable", True) for own in mixtures.values()):
        warn(
            "The sparse likelihood's error in the BIC is larger than the penalty for one more cluster, so the choice "
            "may be off. Choose on a sample of the rows, or with criterion='heldout'."
        )
    return selection


def _held_out(training: Rankings, test: Rankings, size: int, seed: int, options: dict[str, Any]) -> float:
    """The parts' labels are the numbers of their rows, which pick their covariates."""
    people = options.get("judge_covariates")
    of_training, of_test = (
        None if people is None else people.iloc[part.index].set_axis(part.index) for part in (training, test)
    )
    with part_of_many(f"n_clusters={size}, in a fold"):
        options = options | {"judge_covariates": of_training}
        return fit_mixture(training, size, seed=seed, **options)._total_log_prob(test, of_test)


def _splits(data: Rankings, folds: int, seed: int) -> list[tuple[Rankings, Rankings]]:
    """Deal the judges, not the rows, into folds. A row that counts several judges is split, as they would be.

    The held-out parts carry the weights of the likelihood, so that they add up to those of the whole.
    """
    data = data._replace(index=None)[informative(data, data.weights) > 0]
    generator, weights = np.random.default_rng(seed), fitting_weights(data)
    if data.judges is None and data.weight_kind == "count":
        judges = np.maximum(np.round(weights), 1).astype(int)
        shares = generator.multinomial(judges, np.full(folds, 1 / folds)) * (weights / judges)[:, None]
    else:
        judges, count = (np.arange(len(data)), len(data)) if data.judges is None else judge_numbers(data.judges)
        shares = weights[:, None] * (generator.permutation(count)[judges, None] % folds == np.arange(folds))
    if not shares.any(0).all():
        raise InputError(f"There are too few judges for folds={folds}. Use fewer folds, or criterion='bic'.")

    def part(own: np.ndarray) -> Rankings:
        return data[own > 0]._replace(weights=own[own > 0])

    return [(part(np.delete(shares, fold, 1).sum(1)), part(shares[:, fold])) for fold in range(folds)]
