"""The paper's normaliser, which treats rankings as spread evenly over a sphere."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from anglejax.core._observations import Blocks
from anglejax.special import log_hyp0f1


def log_partition(n_items: Float[ArrayLike, "..."], kappa_squared: Float[Array, "..."]) -> Float[Array, "..."]:
    """log t! + log 0F1(; (t - 1) / 2; kappa^2 / 4). It is exact for two items."""
    log_count = gammaln(jnp.asarray(n_items + 1, kappa_squared.dtype))
    return log_count + log_hyp0f1((n_items - 1) / 2, kappa_squared / 4)


def block_means(slopes: Float[Array, " t"], blocks: Blocks) -> Float[Array, " t"]:
    """`slopes`, with those of each block replaced by their mean."""
    means = jax.ops.segment_sum(slopes, blocks.label, len(blocks.size) + 1)[:-1] / blocks.size
    return jnp.where(blocks.label < len(blocks.size), jnp.append(means, 0)[blocks.label], slopes)


def block_log_partitions(slopes: Float[Array, " t"], blocks: Blocks) -> Float[Array, " blocks"]:
    """The log-normaliser of each block of one row; 0 for padding."""
    deviations = slopes - block_means(slopes, blocks)
    squares = jax.ops.segment_sum(deviations**2, blocks.label, len(blocks.size) + 1)[:-1]
    values = log_partition(jnp.maximum(blocks.size, 2), squares * blocks.spread)
    return jnp.where(blocks.size > 1, values, 0)
