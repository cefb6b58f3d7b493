"""Results as ArviZ data: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""

from types import ModuleType
from typing import Any

import numpy as np

from anglejax._errors import InputError, warn
from anglejax._results._draws import Variable
from anglejax._results._points import count_points, points_of
from anglejax._runtime import check_count, check_positive, on_host, optional_module, progress_bar


def to_arviz(
    result: Any,
    /,
    *,
    n_draws: int | None = None,
    seed: int = 0,
    log_likelihood: bool = True,
    max_gigabytes: float = 2.0,
) -> Any:
    """Posterior draws, `n_draws` for each chain, and each judge's log-likelihood under each draw."""
    arviz = optional_module("arviz", "arviz", "to_arviz")
    shape, draw, diverging = result._chains(None if n_draws is None else check_count("n_draws", n_draws))
    n_points = count_points(result.data) if log_likelihood else 0
    _check_memory(shape[0] * shape[1], n_points, result.n_parameters, max_gigabytes)
    variables = draw(check_count("seed", seed, 0)).items()
    posterior = {name: Variable(values.reshape(*shape, *values.shape[1:]), axes) for name, (values, axes) in variables}
    groups = {"posterior": posterior}
    if diverging is not None:
        groups["sample_stats"] = {"diverging": Variable(diverging, {})}
    if log_likelihood:
        groups["log_likelihood"] = {"ranks": _pointwise(result, shape, posterior)}
    return _assemble(arviz, groups)


def _check_memory(n_draws: int, n_points: float, n_parameters: int, max_gigabytes: float) -> None:
    needed = 8e-9 * n_draws * (n_points + n_parameters)
    if needed > check_positive("max_gigabytes", max_gigabytes):
        what = f" and {n_points:,.0f} pointwise log-likelihoods" if n_points else ""
        raise InputError(
            f"{n_draws:,} draws of {n_parameters:,} parameters{what} need {needed:,.3g} GB. "
            f"{'Pass log_likelihood=False, lower' if n_points else 'Lower'} n_draws, or raise max_gigabytes."
        )


def _pointwise(result: Any, shape: tuple[int, int], posterior: dict[str, Variable]) -> Variable:
    points = points_of(result.data)
    if points.weights is not None:
        warn(
            "The weights are not whole counts, so each point is a judge's log-likelihood times their weight, and "
            "az.loo leaves out whole rows with all their weight. Survey weights are first scaled as in the fit."
        )
    values = np.empty((*shape, len(points.labels)))
    with on_host(), progress_bar(None):
        for chain in range(len(values)):
            draws = {name: part.values[chain] for name, part in posterior.items()}
            values[chain] = result._judge_log_probs(draws)[points.judges].T
    if points.weights is not None:
        values *= points.weights
    is_named = points.labels.is_unique and points.labels.nlevels == 1
    return Variable(values, {"judge": points.labels.to_numpy() if is_named else np.arange(len(points.labels))})


def _assemble(arviz: ModuleType, groups: dict[str, dict[str, Variable]]) -> Any:
    variables = {name: part for group in groups.values() for name, part in group.items()}
    labels = {
        "dims": {name: list(part.axes) for name, part in variables.items()},
        "coords": {axis: names for part in variables.values() for axis, names in part.axes.items()},
    }
    values = {title: {name: part.values for name, part in group.items()} for title, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**values, **labels)
    return arviz.from_dict(values, **labels)
