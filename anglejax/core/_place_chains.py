"""The running sums of subset rankings over all t places, in NumPy.

These are the forward and backward recursions of a hidden Markov model whose states are the places (Rabiner 1989). All
their terms are positive, so even a very unlikely order keeps its relative accuracy.
"""

from collections.abc import Iterator

import numpy as np

from anglejax._runtime import chunks, scan
from anglejax.core._field import Field
from anglejax.core._running_sums import sum_after, sum_before

_CACHED_CELLS = 2**16


class PlaceChains:
    """`Chains` for any field and any orders.

    Attributes:
        joints: Each slot's chances of the places given the slots before it, of shape (slots, ..., places, chains).
    """

    def __init__(self, field: Field, slots: np.ndarray) -> None:
        self.field, self.slots, self.tiny = field, slots, float(np.finfo(field.chances.dtype).tiny)

        def place(before: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
            joint = field.columns_of(items)
            joint *= before
            total = joint.sum(-2) + self.tiny
            joint *= (1 / total)[..., None, :]
            return sum_before(joint), (joint, np.where(items >= 0, np.log(total), 0))

        self.joints, log_totals = scan(place, np.ones_like(field.columns_of(slots[0])), slots)[1]
        self.log_chances = log_totals.sum(0)

    def given_order(self) -> tuple[np.ndarray, np.ndarray]:
        field, tiny = self.field, self.tiny

        def place(state: tuple, given: tuple) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
            (after, occupancy), (items, joint) = state, given
            is_ranked, chances, own = items[..., None, :] >= 0, joint * after, field.columns_of(items)
            chances *= is_ranked / (chances.sum(-2, keepdims=True) + tiny)
            own *= after
            earlier = sum_after(own)
            earlier *= is_ranked / (earlier[..., :1, :] + tiny)
            earlier += (~is_ranked).astype(earlier.dtype)
            occupancy += chances
            return (earlier, occupancy), (field.features @ chances).mT

        start = np.ones_like(self.joints[0]), np.zeros_like(self.joints[0])
        (_, occupancy), means = scan(place, start, (self.slots, self.joints), reverse=True)
        return means, occupancy.mT

    def products(self) -> Iterator[np.ndarray]:
        """From the last slot to the first: given the order, the mean of its features times its own and later slots'.

        Each has shape (terms, terms, slots from that one on, chains). The field must have no leading axes.
        """
        field, slots, joints, features = self.field, self.slots, self.joints, self.field.features[..., None]
        # `later[s]` is the backward sum with the features of slot s put in; `after` is the one without.
        after, later = np.ones_like(joints[0]), np.empty((len(slots), len(features), *joints[0].shape))
        for slot in reversed(range(len(slots))):
            is_ranked = slots[slot] >= 0
            later[slot] = features * (after * is_ranked)
            scale = is_ranked / (np.einsum("tc,tc->c", joints[slot], after) + self.tiny)
            yield np.einsum("ftc,sgtc->fgsc", features * (joints[slot] * scale), later[slot:])
            chances = field.columns_of(slots[slot].clip(0))
            chances *= 1 / (np.einsum("tc,tc->c", chances, after) + self.tiny)
            # A few slots at a time stay in the cache.
            for some in chunks(len(slots) - slot, _CACHED_CELLS / later[0].size):
                later[slot:][some] = sum_after(later[slot:][some] * chances)
            after = np.where(is_ranked, sum_after(after * chances), 1)
