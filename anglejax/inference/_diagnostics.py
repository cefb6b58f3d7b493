"""Convergence diagnostics of Markov chains."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def split_r_hat(draws: Float[Array, "chains draws ..."]) -> Float[Array, "..."]:
    """Gelman and Rubin's potential scale reduction, with each chain cut in two. It is 1 for a constant."""
    half = draws.shape[1] // 2
    halves = draws[:, : 2 * half].reshape(-1, half, *draws.shape[2:])
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    return jnp.where(within + between > 0, jnp.sqrt((half - 1) / half + between / within), 1)
