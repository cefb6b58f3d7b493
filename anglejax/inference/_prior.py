"""The paper's prior, as arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float


class Hyperparameters(NamedTuple):
    """kappa ~ Gamma(a0, rate b0) and theta | kappa ~ vMF(m0, beta0 * kappa).

    `m0` is a unit vector that sums to zero; it may be all zeros where `beta0` is 0.
    """

    a0: Float[Array, ""]
    b0: Float[Array, ""]
    m0: Float[Array, " t"]
    beta0: Float[Array, ""]

    @classmethod
    def default(cls, n_items: int, dtype: DTypeLike = float) -> "Hyperparameters":
        """A uniform direction, and an exponential concentration with mean 10 t."""
        one = jnp.ones((), dtype)
        return cls(one, one / (10 * n_items), jnp.zeros(n_items, dtype), 0 * one)
