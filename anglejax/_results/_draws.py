"""Draws of a result's parameters: in the form that the questions read, and by name as users get them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from anglejax._data import Name
from anglejax.inference import polar


class Draws(NamedTuple):
    """Draws of a model in which a judge belongs to one of K populations, and ranks by its coefficients.

    Attributes:
        coefficients: Of shape (draws, K, t or 2 t): each population's eta, followed by any xi.
        log_weights: Of shape (draws, K): the log of each population's share of the judges.
        logits: Where covariates explain who belongs to which, their coefficients. See `_membership`.
    """

    coefficients: np.ndarray
    log_weights: np.ndarray
    logits: np.ndarray | None = None


class Variable(NamedTuple):
    """Draws, and the name and labels of each axis that follows those of the draws."""

    values: np.ndarray
    axes: dict[str, Any]


class Chains(NamedTuple):
    """`shape` is (chains, draws). `draw` takes a seed, and gives the draws of one chain after another."""

    shape: tuple[int, int]
    draw: Callable[[int], dict[str, Variable]]
    diverging: np.ndarray | None = None


def categories(chances: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """A category for each uniform number, by inverting the distribution function of its row of `chances`."""
    running = chances.cumsum(-1)
    return (uniforms[:, None] * running[:, -1:] >= running[:, :-1]).sum(1)


def _axis_labels(labels: Any) -> list:
    """The labels, as text unless all are numbers of one type, since an axis holds one type."""
    kinds = set(map(type, labels))
    return list(labels) if kinds in ({int}, {float}, {bool}) else list(map(str, labels))


def named(coefficients: np.ndarray, items: tuple[Name, ...], parts: dict[str, Any]) -> dict[str, Variable]:
    """theta, kappa and any polarisation. `parts` names and labels the axis of populations, if there is one."""
    eta, xi = np.split(coefficients.astype(float), [len(items)], axis=-1)
    (theta, kappa), axes = polar(eta), {name: _axis_labels(labels) for name, labels in parts.items()}
    by_item = axes | {"item": _axis_labels(items)}
    more = {"polarization": Variable(xi, by_item)} if xi.size else {}
    return {"theta": Variable(theta, by_item), "kappa": Variable(kappa, axes), **more}


def coefficients_of(draws: dict[str, np.ndarray]) -> np.ndarray:
    """The inverse of `named`, with an axis of populations even where there is only one."""
    terms = [draws["kappa"][..., None] * draws["theta"], *([draws["polarization"]] if "polarization" in draws else [])]
    coefficients = np.concatenate(terms, axis=-1)
    return coefficients.reshape(len(coefficients), -1, coefficients.shape[-1])
