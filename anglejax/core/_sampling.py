"""Draws of complete rankings."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from anglejax.core import _exact
from anglejax.core._batching import batched_map
from anglejax.core._scale import as_float, slopes_of
from anglejax.core._scheme import resolve_normalizer

_SWEEPS_PER_OCTAVE = 40
_CHUNK_FLOATS = 2**20


def sample(key: PRNGKeyArray, eta: Float[ArrayLike, "... t"], shape: tuple[int, ...] | int = ()) -> Array:
    """Rankings from P(R) ~ exp(eta . y), as floats from 1, of shape ``shape + eta.shape``.

    Draws are exact up to 12 items. Above that, each is the end of its own Markov chain of swaps at every
    distance, run for 40 log2(t) sweeps.

    >>> sample(jax.random.key(0), jnp.array([50.0, -50.0, 0.0])).tolist()
    [3.0, 1.0, 2.0]
    """
    return _sample(key, as_float(eta), (shape,) if isinstance(shape, int) else tuple(shape))


@partial(jax.jit, static_argnames="shape")
def _sample(key: PRNGKeyArray, eta: Array, shape: tuple[int, ...]) -> Array:
    n_items, count = eta.shape[-1], math.prod(shape)
    slopes = slopes_of(eta).reshape(-1, n_items)
    is_exact = resolve_normalizer("auto", n_items) == "exact"

    def draw(pair: tuple[Array, Array]) -> Array:
        keys, row = pair
        one = partial(_walk, table=_exact.block_table(row)) if is_exact else _chain
        return batched_map(partial(one, slopes=row), keys, max(1, _CHUNK_FLOATS // n_items))

    floats = count * n_items + (n_items << n_items if is_exact else 0)
    keys = jax.random.split(key, (len(slopes), count))
    orders = batched_map(draw, (keys, slopes), max(1, _CHUNK_FLOATS // max(floats, 1)))
    ranks = (jnp.argsort(orders, axis=-1) + 1).astype(eta.dtype).swapaxes(0, 1).reshape(shape + eta.shape)
    return jnp.where(jnp.isfinite(eta).all(-1, keepdims=True), ranks, jnp.nan)


def _walk(key: PRNGKeyArray, slopes: Float[Array, " t"], table: Float[Array, " sets"]) -> Int[Array, " t"]:
    """Fill the places from the last, weighing each item by the normaliser of those that are left."""
    n_items = len(slopes)
    bits = 1 << jnp.arange(n_items, dtype=jnp.int32)

    def fill(left: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        size, noise = given
        logits = jnp.where(left & bits > 0, table[left & ~bits] + slopes * size / 2, -jnp.inf)
        item = jnp.argmax(logits + noise)
        return left ^ bits[item], item

    sizes = jnp.arange(1, n_items + 1, dtype=slopes.dtype)
    noise = jax.random.gumbel(key, (n_items, n_items), slopes.dtype)
    return jax.lax.scan(fill, jnp.int32(2**n_items - 1), (sizes, noise), reverse=True)[1]


def pairing(key: PRNGKeyArray, length: int) -> Int[Array, " length"]:
    """A partner for each slot, at one distance drawn evenly on a log scale. A slot with none gets itself."""
    scale, phase = jax.random.uniform(key, (2,), jnp.float32)
    distance = jnp.clip(jnp.exp(scale * math.log(length)).astype(jnp.int32), 1, length - 1)
    slots = jnp.arange(length, dtype=jnp.int32)
    leads = (slots + (2 * phase * distance).astype(jnp.int32)) // distance % 2 == 0
    partner = slots + jnp.where(leads, distance, -distance)
    return jnp.where((partner >= 0) & (partner < length), partner, slots)


def swap_pairs(
    key: PRNGKeyArray,
    order: Int[Array, " t"],
    slopes: Float[Array, " t"],
    partner: Int[Array, " t"],
    positions: Float[Array, " t"],
    allowed: Bool[ArrayLike, "#t"] = True,
) -> Int[Array, " t"]:
    """Draw the order of each allowed pair from its conditional law. `order` holds the item in each slot."""
    held = slopes[order]
    gain = (held - held[partner]) * (positions[partner] - positions)
    uniform = jax.random.uniform(key, order.shape, jnp.float32)[jnp.minimum(jnp.arange(len(order)), partner)]
    return jnp.where(allowed & (uniform < jax.nn.sigmoid(gain.astype(jnp.float32))), order[partner], order)


def _chain(key: PRNGKeyArray, slopes: Float[Array, " t"]) -> Int[Array, " t"]:
    n_items = len(slopes)
    positions = jnp.arange(n_items, dtype=slopes.dtype)

    def sweep(order: Array, keys: Array) -> tuple[Array, None]:
        return swap_pairs(keys[0], order, slopes, pairing(keys[1], n_items), positions), None

    keys = jax.random.split(key, (math.ceil(_SWEEPS_PER_OCTAVE * math.log2(n_items)), 2))
    return jax.lax.scan(sweep, jnp.argsort(slopes).astype(jnp.int32), keys)[0]
