"""The running sums of subset rankings in logarithms, for JAX.

The chances in the field have a floor. In NumPy's float64 it is far below anything that a fit meets. In float32 it is
only exp(-26), and a sampler's warm-up meets orders far less likely than that. In logarithms they keep their value and
their gradient, at the cost of an exponential and a logarithm for each addition.

These are the forward and backward recursions of a hidden Markov model whose states are the places (Rabiner 1989).
"""

from anglejax._runtime import Array, cumulative_log_sum, log_sum_exp, run_if_any, scan, softmax_with_log_sum, take
from anglejax.core._field import Field

# The logarithm of an empty sum. It is finite so that derivatives stay free of NaN.
_EMPTY = -1e30


def _log_sum_before(field: Field, logs: Array) -> Array:
    """For each place, on the last axis but one, the log of the sum over the earlier places."""
    shifted = field.xp.concatenate([field.xp.full_like(logs[..., :1, :], _EMPTY), logs[..., :-1, :]], axis=-2)
    return cumulative_log_sum(shifted, axis=-2)


def _forward(field: Field, slots: Array) -> tuple[Array, Array]:
    """For each slot, given the slots before it: its log-chances of the places, and its log-chance of following them."""
    xp, by_place = field.xp, field.log_chances.mT

    def place(before: Array, items: Array) -> tuple[Array, tuple[Array, Array]]:
        def ranked() -> tuple[Array, tuple[Array, Array]]:
            joint = take(by_place, items[..., None, :]) + before
            total = log_sum_exp(joint, axis=-2)
            joint = joint - total[..., None, :]
            return _log_sum_before(field, joint), (joint, xp.where(items >= 0, total, 0))

        return run_if_any(items >= 0, ranked, (before, (before, xp.zeros_like(before[..., 0, :]))))

    return scan(place, xp.zeros_like(take(by_place, slots[0][..., None, :])), slots)[1]


def _backward(field: Field, slots: Array, joints: Array) -> tuple[Array, Array]:
    """Given the whole order: each slot's mean features, (slots, ..., chains, terms), and each place's occupancy."""
    xp, by_place = field.xp, field.log_chances.mT

    def place(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (after, occupancy), (items, joint) = state, given
        is_ranked = items[..., None, :] >= 0

        def ranked() -> tuple[tuple[Array, Array], Array]:
            chances = softmax_with_log_sum(joint + after, axis=-2)[0] * is_ranked
            own = take(by_place, items[..., None, :]) + after
            earlier = _log_sum_before(field, own[..., ::-1, :])[..., ::-1, :]
            earlier = xp.where(is_ranked, earlier - earlier[..., :1, :], 0)
            return (earlier, occupancy + chances), (field.features @ chances).mT

        return run_if_any(is_ranked, ranked, (state, xp.zeros_like(after[..., : len(field.features), :]).mT))

    zeros = xp.zeros_like(joints[0])
    (_, occupancy), means = scan(place, (zeros, zeros), (slots, joints), reverse=True)
    return means, occupancy.mT


class LogChains:
    """`Chains` under a field that may be traced."""

    def __init__(self, field: Field, slots: Array) -> None:
        self.field, self.slots = field, slots
        self.joints, log_totals = _forward(field, slots)
        self.log_chances = log_totals.sum(0)

    def given_order(self) -> tuple[Array, Array]:
        return _backward(self.field, self.slots, self.joints)
