"""The model's scale: standardised ranks, and the score of each place.

The model is log P(R) = sum_i W[i, R_i] - log Z(W), where W is a table of items by places. In the angle-based model
W = eta y', with y the standardised places. Polarisation adds xi q', with q the standardised squares of y.

Throughout `core`, `coefficients` has shape (..., terms, t) and holds eta, and xi if there are two terms. `features`
has shape (terms, places) and holds y, and q. So W = coefficients' features.
"""

import math
from typing import Any

from anglejax._runtime import Array, namespace


def rank_scale(n_items: int) -> float:
    """The length of a centred ranking: sqrt(t (t^2 - 1) / 12)."""
    return math.sqrt(n_items * (n_items**2 - 1) / 12)


def square_scale(n_items: int) -> float:
    """The length of y^2 over the t places, less its mean of 1 / t."""
    return math.sqrt(4 * (n_items**2 - 4) / (5 * n_items * (n_items**2 - 1)))


def centre(values: Array) -> Array:
    """`values` less their mean over the last axis."""
    return values - values.mean(-1, keepdims=True)


def slopes_of(eta: Array) -> Array:
    """How much each item's log-weight changes when it moves down one place."""
    return (eta - eta.mean(-1, keepdims=True)) / rank_scale(eta.shape[-1])


def standardized(ranks: Array, n_items: int | None = None) -> Array:
    """y = (R - (t + 1) / 2) / sqrt(t (t^2 - 1) / 12) (Xu, Alvo and Yu 2018, section 2.1)."""
    n_items = n_items or ranks.shape[-1]
    return (ranks - (n_items + 1) / 2) / rank_scale(n_items)


def features_at(ranks: Array, n_items: int, n_terms: int) -> Array:
    """y, and for two terms q, at any ranks from 1 to t. The terms go on a new axis before the last."""
    y = standardized(ranks, n_items)
    if n_terms == 1:
        return y[..., None, :]
    return namespace(ranks).stack([y, (y**2 - 1 / n_items) / square_scale(n_items)], axis=-2)


def place_features(coefficients: Array) -> Array:
    """The features of all t places, in the array library and dtype of `coefficients`."""
    n_terms, n_items = coefficients.shape[-2:]
    ranks = namespace(coefficients).arange(1, n_items + 1, dtype=coefficients.dtype)
    return features_at(ranks, n_items, n_terms)


def as_coefficients(parameters: Array, n_items: int) -> Array:
    """Flat parameters, eta followed by any xi, as centred coefficients. Adding a constant to a term changes nothing."""
    return centre(parameters.reshape(*parameters.shape[:-1], parameters.shape[-1] // n_items, n_items))


def flattened(coefficients: Array) -> Array:
    """The inverse of `as_coefficients`."""
    return coefficients.reshape(*coefficients.shape[:-2], math.prod(coefficients.shape[-2:]))


def as_float(values: Any) -> Array:
    """`values` as a JAX array. Integers become JAX's default float."""
    import jax.numpy as jnp

    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
