"""The Sinkhorn normaliser: a saddlepoint approximation to the permanent Z of the matrix exp(W).

Let P be the balanced assignment of `_balancing`, and let each of the n items draw a place from its row of P,
independently. Then Z is exactly exp(dual) times the chance that every place is drawn once. The counts of draws are
nearly Gaussian, with the Laplacian L of P'P as their covariance. Scaling their density so that the formula is exact
when all rankings are equally likely gives

    log Z ~ log n! + dual - 1/2 log(det L / det L_0) + a correction for small flows,

where L_0 is L for equal weights (McCullagh 2014, "An asymptotic approximation for the permanent of a doubly
stochastic matrix"). docs/mathematics.md derives the gradient.
"""

from functools import cached_property

import numpy as np

from anglejax._runtime import (
    Array,
    cholesky,
    diagonal_matrix,
    diagonal_of,
    dot,
    inverse,
    log_determinant,
    log_gamma,
    namespace,
)
from anglejax.core import _small_flows
from anglejax.core._balancing import balance, first_potentials


class Saddlepoint:
    """The approximation for sets of items that are to fill the same places.

    Args:
        coefficients: Of shape (..., terms, items).
        features: Those of the nodes, of shape (..., terms, nodes).
        masses: How many places each node stands for, of shape (..., nodes).
        members: Of shape (..., sets, items), with 1 for the items of each set.
    """

    def __init__(self, coefficients: Array, features: Array, masses: Array, members: Array) -> None:
        self.xp = xp = namespace(coefficients)
        self.features, self.members = features, members
        start = first_potentials(coefficients[..., 0, :], members.mean(-2), features[..., 0, :], masses)
        self.assignment = balance(coefficients.mT @ features, members, masses, start)
        self.masses, self.count = masses[..., None, :], masses.sum(-1)[..., None]
        self._is_cut, self._safe_masses = self.masses[..., 1:] > 0, xp.where(self.masses > 0, self.masses, 1)

    @cached_property
    def _cut_variances(self) -> Array:
        """For each cut, the variance of the number of items before it: the overlaps of the nodes on its two sides."""
        numbers = np.arange(self.masses.shape[-1])
        is_later = np.sign(numbers - numbers[:, None]).astype(self.masses.dtype)
        return self.xp.cumsum(dot(self.assignment.overlaps, is_later), axis=-1)[..., :-1]

    @cached_property
    def _crowding_scale(self) -> Array:
        count = self.count[..., None]
        return count / ((count - 1) * self._safe_masses**2)

    @cached_property
    def _small_flow_terms(self) -> tuple[Array, Array, Array]:
        crowding = self._crowding_scale * diagonal_of(self.assignment.overlaps) - 1 / (self.count[..., None] - 1)
        return _small_flows.correction(self._cut_variances, crowding, self.masses, self._is_cut)

    @cached_property
    def _floored_laplacian(self) -> Array:
        return self.assignment.laplacian(_small_flows.variance_floor(self._cut_variances)[0] * self._is_cut)

    def correction(self) -> Array:
        """What the items' competition for places adds to log n! + dual."""
        xp = self.xp
        log_ratio = log_determinant(self._floored_laplacian) + xp.log(self.count)
        return self._small_flow_terms[0] - (log_ratio - xp.log(self._safe_masses).sum(-1)) / 2

    def log_partition(self) -> Array:
        """log Z for each set, of shape (..., sets)."""
        return log_gamma(self.count + 1) + self.assignment.dual() + self.correction()

    def _correction_in_overlaps(self) -> Array:
        """The derivative of `correction` in P'P, as a symmetric matrix."""
        xp, n_nodes = self.xp, self.masses.shape[-1]
        # The derivative of log det L in an edge's weight is the effective resistance between its ends.
        inverted = inverse(self._floored_laplacian)
        resistances = diagonal_of(inverted)[..., :, None] + diagonal_of(inverted)[..., None, :] - 2 * inverted
        _, in_variances, in_crowding = self._small_flow_terms
        floor_slopes = _small_flows.variance_floor(self._cut_variances)[1] * self._is_cut
        in_variances = in_variances - floor_slopes * xp.diagonal(resistances, 1, -2, -1) / 2
        # The overlap of nodes j < l adds to the variance of every cut between them.
        before = xp.cumsum(xp.concatenate([xp.zeros_like(in_variances[..., :1]), in_variances], axis=-1), axis=-1)
        is_later = np.sign(np.arange(n_nodes) - np.arange(n_nodes)[:, None]).astype(before.dtype)
        crossings = (before[..., None, :] - before[..., :, None]) * is_later
        return crossings / 2 - resistances / 4 + diagonal_matrix(in_crowding * self._crowding_scale)

    def _by_term(self) -> list[Array]:
        return [self.features[..., term, None, :] for term in range(self.features.shape[-2])]

    def leading_gradient(self) -> Array:
        """The gradient of the dual: each member's mean features under P, of shape (..., sets, terms, items)."""
        return self.xp.stack([self.members * self.assignment.item_means(own) for own in self._by_term()], axis=-2)

    def gradient(self, in_chances: Array | None = None) -> Array:
        """The gradient of log Z in the coefficients, of shape (..., sets, terms, items).

        With C the derivative of the correction in P'P and a_i = 2 C P_i, the derivative in W[i, j] is
        P[i, j] (1 + (a_ij - P_i a_i) - (m_j - P_i m)). The multipliers m allow for the potentials moving to keep P
        balanced: they solve L m = sum_i P_i (a_i - P_i a_i). `in_chances`, the derivative in P of a further
        term of the caller's, is added to a.
        """
        plan, in_overlaps = self.assignment, 2 * self._correction_in_overlaps()
        by_item, by_node = plan.item_forms(in_overlaps), dot(plan.overlaps, in_overlaps)
        further: Array = 0
        if in_chances is not None:
            weighted = plan.chances() * in_chances
            by_item, by_node = by_item + weighted.sum(-1), by_node + weighted.sum(-2)
            further = (weighted @ self.features[..., None, :, :].mT).mT
        multipliers = plan.solve(by_node - plan.node_sums(by_item))
        factor = 1 - by_item + plan.item_means(multipliers)
        by_term = [
            factor * plan.item_means(own)
            - plan.item_means(own * multipliers)
            + plan.item_forms(own[..., None] * in_overlaps)
            for own in self._by_term()
        ]
        return self.members[..., None, :] * self.xp.stack(by_term, axis=-2) + further

    def couplings(self) -> tuple[Array, Array]:
        """Under P, the covariances of each item's features with each other and with taking each node.

        The shapes are (..., sets, terms, terms, items) and (..., sets, terms, items, nodes).
        """
        deviations = self.features[..., None, :, None, :] - self.leading_gradient()[..., None]
        with_nodes = self.assignment.chances()[..., None, :, :] * deviations
        return dot(with_nodes[..., :, None, :, :], deviations[..., None, :, :, :]), with_nodes

    def covariance(self) -> tuple[Array, Array]:
        """The Hessian of the dual, which is that of log Z with relative error 1 / n, as V - U U'.

        V holds the covariances of each item's own features, and U, of shape (..., sets, terms, items, nodes), takes
        away what the items' competition for places rules out.
        """
        own, with_nodes = self.couplings()
        whitening = inverse(cholesky(self.assignment.laplacian()))
        return own, with_nodes @ whitening.mT[..., None, :, :]
