"""Many items' slopes pooled on a grid, so that sums of smooth functions over the items take few terms."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Each slope is shared among this many grid points, by Lagrange's weights. Some of those are negative.
_STENCIL = 8


def pool(slopes: Float[Array, " t"], size: int) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """An even grid, and counts such that sum(counts f(grid)) = sum(f(slopes)) for any f that is smooth on it.

    Derivatives pass through the counts alone.
    """
    least, most = jax.lax.stop_gradient((slopes.min(), slopes.max()))
    # A floor keeps derivatives from drowning in rounding where the slopes are all but equal.
    spacing = jnp.maximum((most - least) / (size - _STENCIL), 0.05 / len(slopes))
    margin = _STENCIL // 2 - 1
    places = (slopes - least) / spacing + margin
    first = jnp.clip(jnp.floor(places).astype(jnp.int32) - margin, 0, size - _STENCIL)
    gaps = [places - first - point for point in range(_STENCIL)]
    shares = []
    for point in range(_STENCIL):
        others = [other for other in range(_STENCIL) if other != point]
        shares.append(math.prod(gaps[other] for other in others) / math.prod(point - other for other in others))
    by_cell = jax.ops.segment_sum(jnp.stack(shares, axis=1), first, size - _STENCIL + 1)
    counts = sum(jnp.pad(by_cell[:, point], (point, _STENCIL - 1 - point)) for point in range(_STENCIL))
    return least + spacing * (jnp.arange(size, dtype=slopes.dtype) - margin), jnp.asarray(counts)
