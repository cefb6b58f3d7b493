"""Ranks on the paper's scale: centred, and of unit length."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# Accelerators multiply float32 at reduced precision unless told otherwise.
matmul = partial(jnp.matmul, precision="highest")


def rank_scale(n_items: int) -> float:
    """The length of a centred ranking of `n_items` items."""
    return math.sqrt(n_items * (n_items**2 - 1) / 12)


def as_float(values: ArrayLike) -> Array:
    """`values` as a JAX array; integers become JAX's default float."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def quick_log(values: Array) -> Array:
    """The log of values in float32's range. XLA vectorises only float32's on a CPU, so start there and correct it."""
    if values.dtype != jnp.float64:
        return jnp.log(values)
    rough = jax.lax.stop_gradient(jnp.log(values.astype(jnp.float32)).astype(values.dtype))
    error = values * jnp.exp(-rough) - 1
    return rough + error * (1 - error / 2)


def centre(values: Float[Array, "... t"]) -> Float[Array, "... t"]:
    """`values` less their mean over items."""
    return values - values.mean(-1, keepdims=True)


def slopes_of(eta: Float[Array, "... t"]) -> Float[Array, "... t"]:
    """The change in log-probability when an item moves down one place."""
    return centre(eta) / rank_scale(eta.shape[-1])


def standardize(ranks: Float[ArrayLike, "... t"]) -> Float[Array, "... t"]:
    """The standardised ranking y = (R - (t + 1) / 2) / sqrt(t (t^2 - 1) / 12) of Xu, Alvo and Yu, section 2.1.

    A complete ranking becomes a unit vector that sums to zero. NaN stays NaN.

    >>> [round(float(y), 3) for y in standardize([1, 2, 3])]
    [-0.707, 0.0, 0.707]
    """
    values = as_float(ranks)
    n_items = values.shape[-1]
    return (values - (n_items + 1) / 2) / rank_scale(n_items)
