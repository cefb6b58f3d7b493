"""Results as ArviZ data: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""

from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from anglejax._front import predictive
from anglejax._front.options import check_count, check_positive, precision
from anglejax._front.posteriors import Samples, polar
from anglejax._front.single import Fit
from anglejax.core._scheme import Scheme
from anglejax.data import InputError, Rankings
from anglejax.data._errors import warn

# ArviZ's diagnostics need chains, so independent draws are dealt into this many.
_CHAINS = 4
_DRAWS = 1000
_CHUNK_VALUES = 2**22


class _Variable(NamedTuple):
    """Draws of shape (chains, draws, ...), and the labels along each further axis."""

    values: np.ndarray
    axes: dict[str, Any]


class _Source(NamedTuple):
    """How to export one kind of result. `log_probs` maps one chain's variables to (rows, draws)."""

    n_parameters: int
    draw: Callable[[int, int], dict[str, _Variable]]
    log_probs: Callable[..., np.ndarray]


def to_arviz(
    result: Any,
    *,
    n_draws: int | None = None,
    seed: int = 0,
    log_likelihood: bool = True,
    max_gigabytes: float = 2.0,
) -> Any:
    """Posterior draws, `n_draws` for each chain, and each judge's log-likelihood under each draw."""
    arviz, source = _import_arviz(), _population(result) if isinstance(result, Fit) else _mixture(result)
    n_chains, n_draws = _shape(result, n_draws)
    n_points = _count_points(result.data) if log_likelihood else 0
    _check_memory(n_chains * n_draws, n_points, source.n_parameters, max_gigabytes)
    posterior = source.draw(n_draws, check_count("seed", seed, 0))
    groups = {"posterior": posterior}
    if log_likelihood:
        groups["log_likelihood"] = {"ranks": _pointwise(result.data, source, posterior)}
    return _assemble(arviz, groups)


def _import_arviz() -> ModuleType:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Run: pip install 'anglejax[arviz]'") from error
    return arviz


def _shape(result: Any, n_draws: int | None) -> tuple[int, int]:
    n_draws = None if n_draws is None else check_count("n_draws", n_draws)
    if not isinstance(chains := getattr(result, "_posterior", None), Samples):
        return _CHAINS, n_draws or _DRAWS
    n_chains, kept = chains.eta.shape[:2]
    if n_draws and n_draws > kept:
        raise InputError(f"n_draws is {n_draws:,}, but each chain kept {kept:,}. Leave it out, or sample longer.")
    return n_chains, n_draws or kept


def _has_whole_weights(data: Rankings) -> bool:
    return bool((data.weights == np.round(data.weights)).all())


def _count_points(data: Rankings) -> float:
    return data.n_judges if _has_whole_weights(data) else len(data)


def _check_memory(n_draws: int, n_points: float, n_parameters: int, max_gigabytes: float) -> None:
    needed = 8e-9 * n_draws * (n_points + n_parameters)
    if needed > check_positive("max_gigabytes", max_gigabytes):
        what = f" and {n_points:,.0f} pointwise log-likelihoods" if n_points else ""
        raise InputError(
            f"{n_draws:,} draws of {n_parameters:,} parameters{what} need {needed:,.3g} GB. "
            f"{'Pass log_likelihood=False, lower' if n_points else 'Lower'} n_draws, or raise max_gigabytes."
        )


def _pointwise(data: Rankings, source: _Source, posterior: dict[str, _Variable]) -> _Variable:
    if is_whole := _has_whole_weights(data):
        rows = np.repeat(np.arange(len(data)), data.weights.astype(int))
    else:
        rows = np.flatnonzero(data.weights)
        warn(
            "Some weights are not whole numbers, so each point is a row, with its weight times its "
            "log-likelihood. az.loo then leaves out whole rows, not single judges."
        )
    n_chains, n_draws = next(iter(posterior.values())).values.shape[:2]
    values = np.empty((n_chains, n_draws, len(rows)))
    with precision():
        for chain in range(n_chains):
            values[chain] = source.log_probs(**{name: part.values[chain] for name, part in posterior.items()}).T[
                :, rows
            ]
    if not is_whole:
        values *= data.weights[rows]
    labels = data.index[rows]
    is_named = labels.is_unique and labels.nlevels == 1
    return _Variable(values, {"judge": labels.to_numpy() if is_named else np.arange(len(rows))})


def _assemble(arviz: ModuleType, groups: dict[str, dict[str, _Variable]]) -> Any:
    variables = {name: part for group in groups.values() for name, part in group.items()}
    labels = {
        "dims": {name: list(part.axes) for name, part in variables.items()},
        "coords": {axis: names for part in variables.values() for axis, names in part.axes.items()},
    }
    values = {title: {name: part.values for name, part in group.items()} for title, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**values, **labels)
    return arviz.from_dict(values, **labels)


def _item_labels(items: tuple) -> list:
    """The names, as text unless all are numbers: an axis holds one type."""
    return list(items) if len(set(map(type, items))) == 1 else list(map(str, items))


def _log_probs(data: Rankings, etas: np.ndarray, scheme: Scheme) -> np.ndarray:
    """log P(row | eta), in batches of draws of one size, whose normalisers fit in memory."""
    size = predictive.draws_to_average(data.n_items, scheme)
    size = min(size, _CHUNK_VALUES >> data.n_items) if scheme.normalizer == "exact" else size
    values = np.empty((len(data), len(etas)))
    for start in range(0, len(etas), size):
        batch = np.resize(etas[start : start + size], (size, data.n_items))
        values[:, start : start + size] = predictive.log_probs(data, batch, scheme)[:, : len(etas) - start]
    return values


def _population(fit: Fit) -> _Source:
    def draw(n_draws: int, seed: int) -> dict[str, _Variable]:
        if isinstance(fit._posterior, Samples):
            kept = fit._posterior.eta.shape[1]
            etas = fit._posterior.eta[:, np.arange(n_draws) * kept // n_draws][..., np.argsort(fit._order)]
        else:
            etas = fit._eta_draws(_CHAINS * n_draws, seed).reshape(_CHAINS, n_draws, -1)
        theta, kappa = polar(etas.astype(float))
        return {"theta": _Variable(theta, {"item": _item_labels(fit.items)}), "kappa": _Variable(kappa, {})}

    def log_probs(theta: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        return _log_probs(fit.data, kappa[:, None] * theta, fit._scheme)

    return _Source(len(fit.items) + 1, draw, log_probs)


def _mixture(mixture: Any) -> _Source:
    clusters = {"cluster": np.arange(mixture.n_clusters)}

    def draw(n_draws: int, seed: int) -> dict[str, _Variable]:
        parts = mixture._parameter_draws(_CHAINS * n_draws, seed)
        etas, weights = (part.reshape(_CHAINS, n_draws, *part.shape[1:]) for part in parts)
        theta, kappa = polar(etas)
        return {
            "weights": _Variable(weights, clusters),
            "theta": _Variable(theta, clusters | {"item": _item_labels(mixture.items)}),
            "kappa": _Variable(kappa, clusters),
        }

    def log_probs(weights: np.ndarray, theta: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        etas, log_weights = (
            kappa[..., None] * theta,
            np.log(np.maximum(weights, np.finfo(weights.dtype).tiny)),
        )
        terms = (
            _log_probs(mixture.data, etas[:, number], cluster._scheme) + log_weights[:, number]
            for number, cluster in enumerate(mixture.clusters)
        )
        return reduce(np.logaddexp, terms)

    return _Source(mixture.n_clusters * (len(mixture.items) + 2), draw, log_probs)
