"""The running sums of subset rankings on a few Gauss nodes that stand in for the t places, in NumPy.

Under moderate agreement the chances are smooth in the place, and so are their running sums. Each is then held as a
polynomial, by its values at the nodes of the discrete uniform distribution's Gauss rule. A product is taken node by
node, and a running sum is one small matrix, as in spectral integration.

The error is small beside the largest term of a sum, so it can swamp the chance of a very unlikely order.
`CheckedChains` finds such chains in the way that is usual for quadrature, by comparing two rules.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from anglejax.core._field import Field, polynomials


class _Rule(NamedTuple):
    """A Gauss rule for the places.

    Attributes:
        masses: How many places each node stands for.
        interpolation: From values at the nodes to values at the places, of shape (nodes, places).
        later, earlier: From masses times values at the nodes, to the sums over the places after and before each node.
    """

    masses: np.ndarray
    interpolation: np.ndarray
    later: np.ndarray
    earlier: np.ndarray


@lru_cache(maxsize=32)
def _rule(n_places: int, n_nodes: int) -> _Rule:
    """The nodes are the eigenvalues of multiplication by the place, among polynomials (Golub and Welsch 1969)."""
    basis = polynomials(n_places)[:, :n_nodes]
    cardinal = basis @ np.linalg.eigh((basis.T * np.arange(n_places)) @ basis)[1]
    roots = cardinal.sum(0)
    masses, interpolation = roots**2, np.ascontiguousarray((cardinal * roots).T)
    at_nodes = interpolation / masses[:, None]
    later = (1 - np.cumsum(at_nodes, axis=1)) @ at_nodes.T
    return _Rule(masses, interpolation, later, later.T.copy())


class NodeChains:
    """`Chains` on `n_nodes` nodes. The field may have leading axes, and the slots may not.

    Nothing is rescaled, since a chance small enough to underflow would be far too small to be accurate.

    Attributes:
        own: Each slot's chances of the nodes, of shape (slots, ..., chains, nodes).
        tails: Those times the chance that the later slots follow in order.
        padded: For each slot, the chains that have ended before it.
    """

    def __init__(self, field: Field, slots: np.ndarray, n_nodes: int) -> None:
        self.rule = rule = _rule(field.n_items, n_nodes)
        self.features = field.features @ rule.interpolation.T / rule.masses
        by_item = field.chances @ rule.interpolation.T
        # Padding picks the last row, which gives it no chance of any place.
        by_item = np.concatenate([by_item, 0 * by_item[..., :1, :]], axis=-2)
        self.own = np.moveaxis(by_item.take(slots, axis=-2), -3, 0)
        self.padded = [np.flatnonzero(items < 0) for items in slots]
        self.tails = np.empty(self.own.shape)
        for slot in reversed(range(len(slots))):
            np.multiply(self.own[slot], self._after(slot), out=self.tails[slot])
        self.chances = self.tails[0] @ np.ones(n_nodes) + (slots[0] < 0)
        with np.errstate(all="ignore"):  # A chance that is not positive fails the comparison of two rules.
            self.log_chances = np.log(self.chances)

    def _after(self, slot: int) -> np.ndarray | float:
        """At each node, the chance that the slots after this one come in order after it."""
        if slot + 1 == len(self.tails):
            return 1.0
        after = self.tails[slot + 1] @ self.rule.later
        after[..., self.padded[slot + 1], :] = 1
        return after

    def _befores(self) -> Iterator[np.ndarray]:
        """For each slot, the chance that the earlier ones come in order before each node, over the chain's chance."""
        before = 1 / np.where(self.chances > 0, self.chances, 1)[..., None]
        yield before
        for own in self.own[:-1]:
            before = (own * before) @ self.rule.earlier
            yield before

    def given_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The occupancy is right in its sums against smooth functions, which are all that the potentials feel."""
        means, occupancy = [], np.zeros(self.own.shape[1:])
        for before, tail in zip(self._befores(), self.tails, strict=True):
            chances = before * tail
            means.append(chances @ self.features.T)
            occupancy += chances
        return np.array(means), occupancy @ (self.rule.interpolation / self.rule.masses[:, None])

    def products(self) -> Iterator[np.ndarray]:
        """See `PlaceChains.products`."""
        features = self.features[:, None, :]
        # For this slot and each later one, the tails with that one's features put in.
        marked: list[np.ndarray] = []
        for slot, before in reversed(list(enumerate(self._befores()))):
            marked = [self.tails[slot] * features, *((later @ self.rule.later) * self.own[slot] for later in marked)]
            weighted = before * features
            yield np.stack([np.einsum("fcn,gcn->fgc", weighted, later) for later in marked], axis=2)
