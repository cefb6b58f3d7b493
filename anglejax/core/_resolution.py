"""How many Gauss nodes some slopes call for, and which places need nodes of their own.

An item's slope is the change in its log-weight from one place to the next. With the items sorted by slope, item r sits
near place r, and its chance falls away at a rate equal to the difference between its slope and those of the items
that it passes. So the chances vary fast where the sorted slopes rise fast, as they do between an election's real
candidates and its write-ins. The likelihood multiplies any error of the rule by the number of judges, so the rule aims
at an error of about 1e-7 nats. tests/core/test_sinkhorn.py holds it within 1e-5 of sums over all the places.
"""

import math

import numpy as np

from anglejax._runtime import Array, is_jax, namespace
from anglejax.core._nodes import Rule, consecutive_rule, rule_with_ends
from anglejax.core._scale import features_at
from anglejax.core._wide_gaps import widening

# The nodes for nearly equal slopes. Up to twice as many places are simply their own nodes.
_SPARE_NODES = 8
# An item counts at a place until its log-chance has fallen by this much.
_DEPTH = 16.0
# Ends with nodes of their own are tried once the plain rule has more nodes than this, with these lengths.
_MANY_NODES, _END_LENGTHS = 20, (0, 4, 8, 12, 16, 24, 32, 48, 64)
# A solve takes items x nodes^2 operations. The nodes stop growing where that passes this, and a fit then warns.
_MOST_OPERATIONS = 2**29


def most_nodes(n_items: int) -> int:
    return max(64, math.isqrt(_MOST_OPERATIONS // n_items))


class _Profile:
    """Sorted slopes, of shape (cases, places), with wide gaps widened as the normaliser will widen them."""

    def __init__(self, ordered: Array) -> None:
        self.xp = xp = namespace(ordered)
        ordered = ordered.reshape(-1, ordered.shape[-1])
        gaps = xp.nan_to_num(xp.diff(ordered, prepend=ordered[:, :1]), posinf=0)
        self.slopes = xp.cumsum(gaps + widening(gaps)[0], axis=1)
        self.count = count = self.slopes.shape[1]
        # The chances near a place vary over the width w at which w times the rise in slope across w is 1.
        self.sharpness, places = np.zeros(count), np.arange(count)
        for width in 2 ** np.arange(count.bit_length()):
            rise = (
                self.slopes[:, (places + (width + 1) // 2).clip(0, count - 1)]
                - self.slopes[:, (places - width // 2).clip(0)]
            )
            product = rise.max(0) * width
            self.sharpness = xp.maximum(self.sharpness, xp.minimum(product, 1) / width)

    def _from_outside(self, slopes: Array, length: int) -> Array:
        """Nodes for the tails of the items before a run of `length` places, whose slopes and the first's are given."""
        rates = slopes[:, -1:] - slopes
        depths = slopes[:, ::-1].cumsum(1)[:, ::-1] - slopes * np.arange(slopes.shape[1], 0, -1) - rates
        # With n nodes a Gauss rule sums exp(-rate x) with an error of exp(-4 n^2 / (rate length)).
        return ((rates * (_DEPTH - depths)).max() * length) ** 0.5 / 2

    def nodes(self, head: int = 0, tail: int = 0) -> Array:
        """The Gauss nodes for the places between the ends. They lie pi sqrt(x (length - x)) / n apart."""
        length, inside = self.count - head - tail, slice(head, self.count - tail)
        places = np.arange(length) + 0.5
        needs = (
            ((self.slopes[:, inside.stop - 1] - self.slopes[:, head]).max() * length) ** 0.5,
            math.pi * (np.sqrt(places * (length - places)) * self.sharpness[inside]).max(),
            self._from_outside(self.slopes[:, : head + 1], length),
            self._from_outside(-self.slopes[:, inside.stop - 1 :][:, ::-1], length),
        )
        if (xp := self.xp) is np:
            return math.ceil(min(length, _SPARE_NODES + max(needs)))
        return xp.ceil(xp.fmin(length, _SPARE_NODES + xp.stack(needs).max())).astype(np.int32)


def nodes_needed(slopes: Array) -> Array:
    """The size of a plain Gauss rule that is accurate for all these slopes, of shape (..., items): an integer."""
    count = slopes.shape[-1]
    return count if count <= 2 * _SPARE_NODES else _Profile(namespace(slopes).sort(slopes, axis=-1)).nodes()


def rule_for(slopes: Array, count: int, n_nodes: int) -> Rule:
    """A rule for `count` consecutive places, accurate for any `count` of the items with these slopes.

    JAX's slopes cannot be inspected, so they get a plain rule of `n_nodes`.
    """
    if is_jax(slopes) or count <= 2 * _SPARE_NODES or not slopes.size:
        return consecutive_rule(count, n_nodes if is_jax(slopes) else count)
    ordered = np.sort(slopes, axis=-1)
    profile = _Profile(
        ordered if slopes.shape[-1] == count else np.stack([ordered[..., :count], ordered[..., -count:]])
    )
    head, tail = 0, 0
    if profile.nodes() > _MANY_NODES:
        lengths = [length for length in _END_LENGTHS if 3 * length < count]
        head = min(lengths, key=lambda own: own + profile.nodes(own, lengths[-1]))
        tail = min(lengths, key=lambda own: own + profile.nodes(head, own))
        head, tail = (head, tail) if head + tail + profile.nodes(head, tail) < profile.nodes() else (0, 0)
    return rule_with_ends(count, min(profile.nodes(head, tail), most_nodes(slopes.shape[-1])), head, tail)


def end_slopes(coefficients: Array, n_items: int) -> Array:
    """Each item's slope, of shape (..., terms, items). With polarisation: at the first place, and at the last."""
    n_terms = coefficients.shape[-2]
    features = features_at(np.array([1.0, 2, n_items - 1, n_items]), n_items, n_terms)
    steps = (features[:, 1::2] - features[:, ::2]).T[:n_terms]
    return steps.astype(coefficients.dtype) @ coefficients
