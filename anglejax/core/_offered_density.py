"""The public likelihood of the items offered, in JAX. `_offered` has the formula."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from anglejax._errors import InputError
from anglejax._runtime import compiled, is_traced, take
from anglejax.core._density import log_prob
from anglejax.core._evaluation import within_range
from anglejax.core._normalizers import normalizer_named
from anglejax.core._offered import ENUMERATED_ITEMS, every_order, offered_scale
from anglejax.core._patterns import are_rankings, pattern_of
from anglejax.core._scale import as_float, standardized


def offered_eta(eta: Float[ArrayLike, "... t"], offered: Int[ArrayLike, "... k"]) -> Float[Array, "... k"]:
    """Give the parameters of the model of k offered items, as when a judge sees only some of the t items at a time.

    The r-th of the offered items is put at its expected place among all t, which is r (t + 1) / (k + 1). The result is
    ``eta[offered] * (t + 1) / (k + 1) * sqrt(k (k^2 - 1) / (t (t^2 - 1)))``. Pass it to `sample` to simulate answers.

    Args:
        eta: The parameters of all t items, on the last axis. Lower means more preferred.
        offered: The numbers, from 0, of the k items on offer. The leading axes broadcast against those of `eta`.

    Returns:
        The parameters of the offered items, in the order of `offered`. Under `jit`, numbers that repeat or are out of
        range give NaN.

    Raises:
        InputError: If `offered` does not hold 2 to t different whole numbers from 0 to t - 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.core import offered_eta
        >>> [round(float(own), 2) for own in offered_eta(jnp.array([-3.0, -1.0, 1.0, 3.0]), [3, 0])]
        [1.58, -1.58]
    """
    eta = as_float(eta)
    numbers: Any = offered if is_traced(offered) else np.asarray(offered)
    n_items = eta.shape[-1] if eta.ndim else 0
    if not numbers.ndim or not np.issubdtype(numbers.dtype, np.integer) or not 2 <= numbers.shape[-1] <= n_items:
        raise InputError(
            f"offered must list 2 to {n_items} items by whole numbers on its last axis, but it holds {numbers.dtype} "
            f"of shape {numbers.shape}."
        )
    is_valid = ((numbers >= 0) & (numbers < n_items)).all(-1)
    is_valid &= (numbers[..., :, None] == numbers[..., None, :]).sum((-2, -1)) == numbers.shape[-1]
    if not is_traced(numbers) and not is_valid.all():
        raise InputError(
            f"offered must hold different numbers from 0 to {n_items - 1}, not {numbers[~is_valid][0].tolist()}. "
            "Rows that offer fewer items need a call of their own."
        )
    scale = jnp.where(is_valid, offered_scale(numbers.shape[-1], n_items), jnp.nan).astype(eta.dtype)
    return take(eta, numbers.clip(0, n_items - 1)) * scale[..., None]


def offered_log_prob(
    ranks: Float[ArrayLike, "... k"],
    eta: Float[ArrayLike, "... t"],
    offered: Int[ArrayLike, "... k"],
    normalizer: str = "auto",
    unranked: str | None = None,
) -> Float[Array, "..."]:
    """Compute the log-probability of rankings of the items offered, at a cost that does not grow with the other items.

    This is `log_prob` at `offered_eta`, and the likelihood of `anglejax.fit_individuals`. It is the full model if all
    the items are offered, and the Bradley-Terry model for two. A best-worst task is a row whose middle is tied.
    `log_prob` with ``unranked="unknown"`` instead sums over the places of all the items that were not offered.

    Args:
        ranks: The rank of each offered item among those offered, from 1. Equal ranks are tied, and NaN is a blank.
        eta: The parameters of all t items, on the last axis. Lower means more preferred.
        offered: The numbers, from 0, of the k items on offer. The leading axes of the three arrays broadcast, so
            etas of shape (judges, 1, t) serve tasks of shape (judges, tasks, k).
        normalizer: As in `log_prob`, for k items.
        unranked: What a NaN among the offered items means, as in `log_prob`. With "last" a row may name only the best.

    Returns:
        The log-probability of each row. An invalid row gives NaN.

    Raises:
        InputError: If `ranks` and `offered` differ on their last axes, or `offered_eta` refuses `offered`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.core import offered_log_prob
        >>> best_and_worst = [1, 2.5, 2.5, 4]
        >>> round(1 / float(jnp.exp(offered_log_prob(best_and_worst, jnp.zeros(30), [7, 0, 21, 4]))))
        12
    """
    own, ranks = offered_eta(eta, offered), ranks if is_traced(ranks) else np.asarray(ranks, float)
    if np.shape(ranks)[-1:] != own.shape[-1:]:
        raise InputError(
            f"ranks have shape {np.shape(ranks)} and offered has shape {np.shape(offered)}. Both need one entry for "
            "each offered item on their last axis."
        )
    return few_items_log_prob(ranks, own, normalizer, unranked)


def few_items_log_prob(ranks: ArrayLike, eta: Array, normalizer: str, unranked: str | None) -> Array:
    """`log_prob` for rows that each have their own eta. Few items take a sum over all their orders."""
    n_items = eta.shape[-1]
    if (
        normalizer_named(normalizer, n_items, unranked).name != "exact"
        or n_items > ENUMERATED_ITEMS
        or unranked == "unknown"
    ):
        return log_prob(ranks, eta, normalizer, unranked)
    ranks = jax.lax.stop_gradient(ranks) if is_traced(ranks) else np.asarray(ranks, float)
    first, last, blank = (part[..., None, :] for part in pattern_of(ranks, unranked)[:3])
    every = every_order(n_items)
    return _enumerated(eta, (blank | (first <= every) & (every <= last)).all(-1), are_rankings(ranks, unranked))


@compiled
def _enumerated(eta: Array, is_compatible: Array, is_valid: Array) -> Array:
    orders = standardized(every_order(eta.shape[-1])).astype(eta.dtype)

    def log_shares(eta: Array) -> Array:
        energies = eta @ orders.T
        seen = jnp.where(is_compatible | ~is_valid[..., None], energies, -jnp.inf)
        return jax.nn.logsumexp(seen, -1) - jax.nn.logsumexp(energies, -1)

    return jnp.where(is_valid, within_range(log_shares, eta, eta.shape[-1]), jnp.nan)
