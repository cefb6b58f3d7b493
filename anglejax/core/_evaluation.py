"""How the public functions evaluate a formula: within the floats' range, with enough nodes and its own gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from anglejax._runtime import dot, largest
from anglejax.core._normalizers import Normalizer

# The rounding error of the largest parameter that is used as it is: about 1e6 in float32, and 6e14 in float64.
_MOST_ROUNDING = 1 / 8
# From a normaliser, parameters of shape (..., p) and any traced data: values (..., rows) and gradients (..., rows, p).
Terms = Callable[[Normalizer, Array, Any], tuple[Array, Array]]


def within_range(function: Callable[[Array], Array], parameters: Array, n_items: int, n_axes: int = 0) -> Array:
    """`function`, a log Z or a log-probability, for parameters of any finite size. It adds `n_axes` to their batch.

    Once rounding alone moves the log-weights by a tenth of a nat, no assignment can be balanced. By then such a
    function is that of the likeliest rankings, which is proportional to the parameters, to within log t!. So it is
    taken as c f(parameters / c), where c brings them back to that size. Values past the largest float stop there.
    """
    fixed, limits = jax.lax.stop_gradient(parameters), jnp.finfo(parameters.dtype)
    by_term, most = fixed.reshape(*fixed.shape[:-1], fixed.shape[-1] // n_items, n_items), _MOST_ROUNDING / limits.eps
    middles = by_term.max(-1, keepdims=True) / 2 + by_term.min(-1, keepdims=True) / 2
    offsets = (by_term - jnp.where(abs(middles) > most, middles, 0)).reshape(fixed.shape)
    factors = jnp.maximum(abs(offsets).max(-1) / most, 1)
    # The factor cancels in the gradient. Keeping it out of the derivatives spares them an overflow.
    values = function(offsets / factors[..., None] + (parameters - fixed))
    known = jax.lax.stop_gradient(values)
    return jnp.clip(known * factors.reshape(factors.shape + (1,) * n_axes), limits.min, limits.max) + (values - known)


def with_enough_nodes(function: Callable[[Normalizer], Any], normalizer: Normalizer, parameters: Array) -> Any:
    """`function` of the coarsest refinement of the normaliser that is accurate at all these parameters."""
    choices = normalizer.refinements()
    if len(choices) == 1 or not parameters.size:
        return function(normalizer)
    wanted = largest(normalizer.nodes_wanted(jax.lax.stop_gradient(parameters)))
    n_too_coarse = sum((wanted > own.n_nodes).astype(int) for own in choices[:-1])
    return jax.lax.switch(n_too_coarse, [partial(function, own) for own in choices])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def evaluate(terms: Terms, normalizer: Normalizer, parameters: Array, data: Any) -> Array:
    """The values of `terms`, which must close over nothing that is traced.

    The formulas' own gradients are faster, and smaller to compile, than JAX's of their values.
    """
    return _values_and_gradients(terms, normalizer, parameters, data)[0]


@evaluate.defjvp
def _evaluate_jvp(terms: Terms, normalizer: Normalizer, primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, gradients = _values_and_gradients(terms, normalizer, *primals)
    return values, dot(gradients, tangents[0][..., None, :])


def _values_and_gradients(terms: Terms, normalizer: Normalizer, parameters: Array, data: Any) -> tuple[Array, Array]:
    return with_enough_nodes(lambda own: terms(own, parameters, data), normalizer, parameters)
