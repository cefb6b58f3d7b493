"""Choose the penalty's strength by cross-validation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from anglejax._errors import InputError, warn
from anglejax.inference._loop import Status
from anglejax.inference._regression._objective import Objective

# The held-out likelihood is flat near a fold's estimate, so a rough one will do.
_FOLD_TOLERANCE = 1e-4
# The default path has this many strengths, and ends once so many in a row have each done worse than the last.
_PATH_LENGTH, _PATIENCE = 22, 4
# Beside an information near 1, these ridges leave 1% of an effect and nearly all of it.
_STRONGEST_RIDGE, _WEAKEST_RIDGE = 100, 1e-5
# A lasso's path ends at this share of the strength that first leaves every effect at zero (Friedman et al. 2010).
_WEAKEST_LASSO = 1e-3
# No standardised gradient comes near the first, and the second keeps the path positive if all of them vanish.
_CRUSHING_LASSO, _LEAST_GRADIENT = 1e6, 1e-6


def _fold_weights(objective: Objective, folds: int, seed: int) -> np.ndarray:
    """Each row's weight in each fold, of shape (folds, rows).

    The rows of a labelled judge stay together. Otherwise a row that counts several judges is split, as they would be.
    """
    rng, data, rows = np.random.default_rng(seed), objective.data, np.flatnonzero(objective.weights > 0)
    units, weights = (
        np.arange(len(rows)) if data.judges is None else pd.factorize(data.judges[rows])[0],
        objective.weights[rows],
    )
    n_units = units.max() + 1
    dealt = np.arange(folds)[:, None] == (rng.permutation(n_units) % folds)[units]
    are_counts = data.judges is None and data.weight_kind == "count" and (weights == np.round(weights)).all()
    if are_counts and weights.max() < 2**53:
        held = dealt + rng.multinomial(weights.astype(np.int64) - 1, np.ones(folds) / folds).T.astype(float)
    else:
        held = dealt * weights
    if not held.any(1).all():
        what = "rankings" if data.judges is None else "judges"
        raise InputError(f"folds={folds} is too many for {n_units} {what}. Use fewer, or give a strength.")
    by_row = np.zeros((folds, len(data)))
    by_row[:, rows] = held
    return by_row


def _default_strengths(objective: Objective, l1_ratio: float, max_steps: int) -> np.ndarray:
    """From a strength that leaves next to no effect, down to one that barely shrinks."""
    if not l1_ratio:
        return np.geomspace(_STRONGEST_RIDGE, _WEAKEST_RIDGE, _PATH_LENGTH)
    design = objective.design
    null = objective.maximize(objective.penalty(_CRUSHING_LASSO, 1), np.zeros(design.size), max_steps).value
    steepest = max(np.abs(null.gradient[design.is_penalised]).max() / objective.count, _LEAST_GRADIENT)
    # A little more than the steepest slope, so that rounding lets no effect in.
    return 1.001 * steepest / l1_ratio * np.geomspace(1, _WEAKEST_LASSO * l1_ratio, _PATH_LENGTH)


def cross_validate(
    objective: Objective, strengths: np.ndarray | None, l1_ratio: float, folds: int, seed: int, max_steps: int
) -> pd.DataFrame:
    """The held-out log-likelihood for each judge, and its standard error, from the strongest penalty down."""
    held = _fold_weights(objective, folds, seed)
    splits = [(replace(objective, weights=objective.weights - part), replace(objective, weights=part)) for part in held]
    points, shares = np.zeros((folds, objective.design.size)), held.sum(1) / held.sum()
    path = _default_strengths(objective, l1_ratio, max_steps) if strengths is None else np.unique(strengths)[::-1]
    means, errors, unfinished = [], [], set()
    for strength in path:
        values = np.zeros(folds)
        for fold, (train, test) in enumerate(splits):
            run = train.maximize(train.penalty(strength, l1_ratio), points[fold], max_steps, _FOLD_TOLERANCE)
            points[fold] = run.value.point
            values[fold] = test.accurate_at(points[fold]).log_posterior(points[fold])[2].value / test.count
            unfinished |= set() if int(run.status) == Status.CONVERGED else {strength}
        means.append(shares @ values)
        errors.append(np.sqrt(shares @ (values - means[-1]) ** 2 / (folds - 1)))
        is_falling = len(means) > _PATIENCE and (np.diff(means[-_PATIENCE - 1 :]) < 0).all()
        if strengths is None and is_falling:
            break
    if unfinished:
        warn(
            f"Cross-validation did not converge at {len(unfinished)} of {len(means)} strengths, so its "
            "choice may be poor. Raise max_steps."
        )
    index = pd.Index(path[: len(means)], name="strength")
    return pd.DataFrame({"log_likelihood": means, "std_error": errors}, index)


def chosen_strength(table: pd.DataFrame, rule: str) -> float:
    """The best strength, or the strongest within one standard error of it."""
    best = table.loc[table["log_likelihood"].idxmax()]
    least = best["log_likelihood"] - (best["std_error"] if rule == "one-se" else 0)
    return float(table.index[table["log_likelihood"] >= least][0])
