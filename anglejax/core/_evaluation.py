"""How the public functions evaluate a formula under JAX: with enough nodes, and with its own gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import Array

from anglejax._runtime import dot, largest
from anglejax.core._normalizers import Normalizer

# From a normaliser, parameters of shape (..., p) and any traced data: values (..., rows) and gradients (..., rows, p).
Terms = Callable[[Normalizer, Array, Any], tuple[Array, Array]]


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
