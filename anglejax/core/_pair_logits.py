"""The public function that lets a JAX or NumPyro model observe pairwise comparisons."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from anglejax._errors import InputError
from anglejax._runtime import compiled
from anglejax.core._density import log_prob
from anglejax.core._evaluation import with_enough_nodes, within_range
from anglejax.core._normalizers import Normalizer, normalizer_named
from anglejax.core._pairs import pair_chances
from anglejax.core._scale import as_coefficients, as_float


def pair_logits(eta: Float[ArrayLike, "... t"], normalizer: str = "auto") -> Float[Array, "... t t"]:
    """Compute the log-odds that a judge ranks item i before item j, for all i and j.

    Index it by the items of each comparison, and give the result to a Bernoulli or binomial distribution. Its cost does
    not depend on the number of comparisons. Under "sinkhorn" the log-odds level off at about 25 in float32, and at
    about 210 in float64. `log_prob` has no such limit.

    Args:
        eta: The parameters kappa * theta, with an entry for each item on the last axis. Lower means more preferred, and
            larger gaps mean more agreement.
        normalizer: "exact", "sinkhorn" (an approximation for many items), or "auto", which is exact up to 10 items.

    Returns:
        An items-by-items table for each eta. Entry (j, i) is minus entry (i, j).

    Raises:
        InputError: If the normaliser is not one of those, or cannot take this many items.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.core import pair_logits
        >>> [round(float(logit), 2) for logit in pair_logits(jnp.array([-1.0, 1.0]))[0]]
        [0.0, 2.83]
    """
    eta = as_float(eta)
    if not eta.ndim:
        raise InputError("eta is a single number. Give one entry for each item.")
    chosen = normalizer_named(normalizer, eta.shape[-1], "unknown")
    if chosen.name == "sphere":
        raise InputError("The sphere normaliser has no formula for pairs. Use normalizer='auto'.")
    return _logits(eta, chosen)


def _log_table(normalizer: Normalizer, eta: Array) -> Array:
    coefficients = as_coefficients(eta, normalizer.n_items)
    return jnp.log(with_enough_nodes(lambda own: pair_chances(coefficients, own.n_nodes), normalizer, eta))


@compiled(static_argnums=1)
def _logits(eta: Array, normalizer: Normalizer) -> Array:
    n_items = normalizer.n_items
    if normalizer.has_hessian:
        log_chances = within_range(partial(_log_table, normalizer), eta, n_items, n_axes=2)
    else:
        winners, losers = np.nonzero(~np.eye(n_items, dtype=bool))
        rows, ranks = np.arange(len(winners)), np.full((len(winners), n_items), np.nan)
        ranks[rows, winners], ranks[rows, losers] = 1, 2
        values = log_prob(ranks, eta[..., None, :], "exact", "unknown")
        log_chances = jnp.zeros((*eta.shape, n_items), eta.dtype).at[..., winners, losers].set(values)
    return log_chances - log_chances.mT
