"""Branches of compiled code that are still skipped under `vmap`."""

from typing import Any

import jax
from jax.custom_batching import custom_vmap


@custom_vmap
def largest(values: jax.Array) -> jax.Array:
    """The largest of some integers or flags, over the axes of any enclosing `vmap` too.

    `vmap` runs every branch of a choice that differs within its batch. One that is made from this value does not.
    """
    return values.max()


@largest.def_vmap
def _largest_in_batch(size: int, is_batched: Any, values: jax.Array) -> tuple[jax.Array, bool]:
    return largest(values), False
