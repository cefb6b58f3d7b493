"""Draws of complete rankings. `source` is a NumPy generator or a JAX key, to match the parameters."""

import math
from typing import Any

import numpy as np

from anglejax._runtime import Array, chunks, namespace, parallel_map, repeat, scan, substream, tick, uniform
from anglejax.core._exact import Chains, lattice
from anglejax.core._normalizers import CHEAP_EXACT, Sinkhorn
from anglejax.core._scale import as_coefficients, features_at, flattened, place_features

# A chain takes this many sweeps for each doubling of the number of items. tests/core/test_sampling.py checks that
# the mean ranks are then exact to within Monte Carlo error, from uniform to nearly unanimous judges.
SWEEPS_PER_OCTAVE = 40
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# The log-weight of taking out an item that a set does not hold.
_ABSENT = -1e30
# The ranks in one piece of a simulation, chosen to stay in the cache.
_PIECE_CELLS = 2**17


def draw_rankings(source: Any, parameters: Array, n_items: int, count: int) -> Array:
    """`count` rankings for each row of `parameters`, as whole numbers from 1, of shape (rows, count, t)."""
    coefficients = as_coefficients(parameters, n_items)
    draw = _exact_orders if n_items <= CHEAP_EXACT else orders_by_swaps
    return namespace(parameters).argsort(draw(source, coefficients, count), axis=-1) + 1


def simulate(etas: np.ndarray, n_items: int, count: int, seed: Any) -> np.ndarray:
    """`draw_rankings` in NumPy, in pieces of bounded size that are shared between threads."""
    table_cells = n_items << n_items if n_items <= CHEAP_EXACT else 0
    pieces = [
        (rows, draws)
        for rows in chunks(len(etas), _PIECE_CELLS / (count * n_items + table_cells / 4))
        for draws in chunks(count, _PIECE_CELLS / n_items)
    ]

    def draw(task: tuple[tuple[slice, slice], np.random.Generator]) -> np.ndarray:
        (rows, draws), generator = task
        return draw_rankings(generator, etas[rows], n_items, draws.stop - draws.start)

    ranks, tasks = (
        np.empty((len(etas), count, n_items)),
        zip(pieces, np.random.default_rng(seed).spawn(len(pieces)), strict=True),
    )
    for piece, drawn in zip(pieces, parallel_map(draw, tasks), strict=True):
        ranks[piece] = drawn
        tick()
    return ranks


def _exact_orders(source: Any, coefficients: Array, count: int) -> Array:
    """Fill the places from the last. The item to take out of a set A has a chance proportional to F(A - item)."""
    xp, n_items = namespace(coefficients), coefficients.shape[-1]
    log_sums = Chains(coefficients, place_features(coefficients), needs_every_set=True).log_sums()
    masks, bits = np.arange(2**n_items), 1 << np.arange(n_items)[:, None]
    # For each item and set, by bit mask: the chance of taking out that item or an earlier one.
    logits = xp.where((masks & bits > 0)[..., None], log_sums[lattice(n_items).position[masks & ~bits]], _ABSENT)
    running = xp.cumsum(xp.exp(logits - logits.max(0)), axis=0)
    running = (running[:-1] / running[-1]).astype(np.float32).reshape(n_items - 1, -1)
    columns = xp.arange(len(coefficients), dtype=np.int32)[:, None]

    def fill(left: Array, chance: Array) -> tuple[Array, Array]:
        item = (xp.take(running, left * len(columns) + columns, axis=1) <= chance).sum(0, dtype=np.int32)
        return left ^ (1 << item), item

    everyone = xp.full((len(coefficients), count), 2**n_items - 1, np.int32)
    chances = uniform(source, (n_items, *everyone.shape), np.float32)
    return xp.moveaxis(scan(fill, everyone, chances, reverse=True)[1], 0, -1)


def pairing(source: Any, length: int) -> Array:
    """A partner for each slot, at one distance drawn evenly on a log scale. A slot with none gets itself."""
    scale, phase = uniform(source, (2,), np.float32)
    xp = namespace(scale)
    distance = xp.clip(xp.exp(scale * math.log(length)).astype(np.int32), 1, length - 1)
    slots = xp.arange(length, dtype=np.int32)
    leads = (slots + (2 * phase * distance).astype(np.int32)) // distance % 2 == 0
    partner = slots + xp.where(leads, distance, -distance)
    return xp.where((partner >= 0) & (partner < length), partner, slots)


def orders_by_swaps(source: Any, coefficients: Array, count: int) -> Array:
    """The ends of `count` chains that start from the mode.

    With polarisation there is no simple mode, so the chains start from the order of the expected ranks.
    """
    xp, (n_rows, n_terms, n_items) = namespace(coefficients), coefficients.shape
    keys = coefficients[:, 0] if n_terms == 1 else Sinkhorn(n_items).moments(flattened(coefficients))[1][:, :n_items]
    start = xp.broadcast_to(xp.argsort(keys, axis=-1).astype(np.int32)[:, None], (n_rows, count, n_items))
    return swept(source, coefficients, start, math.ceil(SWEEPS_PER_OCTAVE * math.log2(n_items)))


def swept(source: Any, coefficients: Array, orders: Array, n_sweeps: int) -> Array:
    """`orders`, of shape (rows, chains, t), after Gibbs sweeps that pair up the places and draw the order of each pair.

    The places are on the first axis and all chains share each pairing, so that a sweep moves whole rows. A divisive
    item cannot cross the middle by swaps, so with polarisation each sweep also lifts one item out and draws its place.
    """
    xp, (n_rows, n_terms, n_items) = namespace(coefficients), coefficients.shape
    features = features_at(xp.arange(1, n_items + 1, dtype=np.float32), n_items, n_terms)[:, :, None, None]
    by_item = xp.moveaxis(coefficients, 1, 0).reshape(n_terms, -1).astype(np.float32)
    offsets, slots = n_items * xp.arange(n_rows, dtype=np.int32)[:, None], xp.arange(n_items)
    if n_terms > 1:
        most_divisive = xp.argsort(-coefficients[:, 1], axis=-1).astype(np.int32) + offsets

    def sweep(number: Array, order: Array) -> Array:
        partner = pairing(substream(source, 2 * number), n_items)
        held = xp.take(by_item, order, axis=1)
        log_odds = ((held - held[:, partner]) * (features[:, partner] - features)).sum(0)
        chances = uniform(substream(source, 2 * number + 1), order.shape, np.float32)[xp.minimum(slots, partner)]
        order = order + (order[partner] - order) * (2 * chances - 1 < xp.tanh(log_odds / 2))
        if n_terms == 1:
            return order
        # The golden ratio spreads the turns evenly, and the square gives most of them to the most divisive items.
        turn = xp.asarray(n_items * (number * _GOLDEN_RATIO % 1) ** 2).astype(np.int32)
        return _reinserted(substream(source, 2 * n_sweeps + number), order, most_divisive[:, turn], by_item, features)

    start = xp.moveaxis(orders, -1, 0).copy() + offsets
    return xp.moveaxis(repeat(n_sweeps, sweep, start) - offsets, 0, -1)


def _reinserted(source: Any, order: Array, items: Array, by_item: Array, features: Array) -> Array:
    """`order`, with the place of each row's item of `items` drawn given the order of the others."""
    xp, items = namespace(order), items[:, None]
    slots = xp.arange(len(order), dtype=np.int32)[:, None, None]
    old = ((order == items) * slots).sum(0)
    others = xp.where(slots[:-1] < old, order[:-1], order[1:])
    # Moving the item down one place moves the one that it passes up.
    gains = ((by_item[:, None, items] - xp.take(by_item, others, axis=1)) * xp.diff(features, axis=1)).sum(0)
    log_weights = xp.cumsum(xp.concatenate([0 * gains[:1], gains]), axis=0)
    running = xp.cumsum(xp.exp(log_weights - log_weights.max(0)), axis=0)
    new = (running[:-1] <= running[-1] * uniform(source, old.shape, np.float32)).sum(0)
    before, after = xp.concatenate([others, others[-1:]]), xp.concatenate([others[:1], others])
    return xp.where(slots < new, before, xp.where(slots == new, items, after))
