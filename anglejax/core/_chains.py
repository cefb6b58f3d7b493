"""The chance that items, drawing places independently from their rows of the field, draw them in a given order.

A chain is one strict order of some items, and a slot is a position in it. `slots` has shape (slots, ..., chains), and
holds each chain's items from best to worst, padded with -1.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from anglejax._runtime import Array
from anglejax.core._field import Field
from anglejax.core._log_chains import LogChains
from anglejax.core._node_chains import NodeChains
from anglejax.core._place_chains import PlaceChains

# The nodes repay their two rules with so many chains, and while there are at most this many of them for each place.
_MANY_CHAINS, _NODE_SHARE = 256, 0.5
# Rounding errs on the nodes by about 2^k times the machine's precision for k slots, and by more for unlikely orders.
MOST_SLOTS = 16
# Rules have a multiple of this many nodes, which suits the processor's vector instructions. A chain's log-chance is
# accepted if the next smaller rule agrees with it this well. Each step typically gains two digits.
_NODE_STEP, _TOLERANCE = 4, 1e-8


class Chains(Protocol):
    """Chains under one field.

    Attributes:
        log_chances: The log of each chain's chance of increasing draws, of shape (..., chains).
    """

    log_chances: Array

    def given_order(self) -> tuple[Array, Array]:
        """Each slot's mean features, (slots, ..., chains, terms), and each place's occupancy, (..., chains, t)."""


class CheckedChains:
    """`Chains` on the nodes, and on all the places for those chains on which two rules disagree."""

    def __init__(self, field: Field, slots: np.ndarray) -> None:
        n_nodes = field.n_nodes // _NODE_STEP * _NODE_STEP
        rough = NodeChains(field, slots, n_nodes - _NODE_STEP).log_chances
        self.on_nodes = NodeChains(field, slots, n_nodes)
        self.log_chances = self.on_nodes.log_chances.copy()
        agrees = np.abs(self.log_chances - rough) <= _TOLERANCE
        self.doubtful = np.flatnonzero(~agrees.reshape(-1, slots.shape[-1]).all(0))
        self.on_places = PlaceChains(field, slots[:, self.doubtful]) if self.doubtful.size else None
        if self.on_places:
            self.log_chances[..., self.doubtful] = self.on_places.log_chances

    def given_order(self) -> tuple[np.ndarray, np.ndarray]:
        means, occupancy = self.on_nodes.given_order()
        if self.on_places:
            means[..., self.doubtful, :], occupancy[..., self.doubtful, :] = self.on_places.given_order()
        return means, occupancy

    def products(self) -> Iterator[np.ndarray]:
        """See `PlaceChains.products`."""
        accurate = self.on_places and self.on_places.products()
        for products in self.on_nodes.products():
            if accurate:
                products[..., self.doubtful] = next(accurate)
            yield products


def numpy_chains(field: Field, slots: np.ndarray) -> CheckedChains | PlaceChains:
    """The chains, by the quicker of the two sums."""
    are_many = slots.ndim == 2 and slots.shape[1] >= _MANY_CHAINS and len(slots) <= MOST_SLOTS
    is_smooth = field.n_nodes <= _NODE_SHARE * field.n_items and field.chances.dtype == np.float64
    return CheckedChains(field, slots) if are_many and is_smooth else PlaceChains(field, slots)


def chains_in(field: Field, slots: Array) -> Chains:
    return numpy_chains(field, slots) if field.xp is np else LogChains(field, field.xp.asarray(slots))
