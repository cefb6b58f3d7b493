"""The field that subset rankings and pairs share: each item's chance of taking each of the t places.

These chances are the balanced assignment P[i, p] ~ exp(W[i, p] + g[p]) of `_balancing`. Solving for all t potentials
g would take t^3 operations. They are smooth in the place, so the problem is solved on Gauss nodes, and one Sinkhorn
sweep carries the answer to every place (Nystrom's method). Likewise the change in g that follows a change in the
coefficients is sought among polynomials in the place (Galerkin's method). Both take t^2 operations for each node.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from anglejax._runtime import Array, epsilon, log_sum_exp, namespace, softmax_with_log_sum, solve, take
from anglejax.core._nodes import consecutive_rule
from anglejax.core._resolution import end_slopes, most_nodes, nodes_needed
from anglejax.core._scale import features_at, place_features
from anglejax.core._sinkhorn import Saddlepoint

# The field takes this many times the normaliser's nodes. Its errors are added up over all the rows, and at this
# multiple they are below 1e-8 a row: see tests/core/test_pairs.py.
_NODE_MULTIPLE = 2


def field_nodes(n_items: int, n_nodes: int) -> int:
    """How many nodes the field has when the normaliser has `n_nodes`."""
    return min(n_items, _NODE_MULTIPLE * n_nodes)


def least_chance(dtype: np.dtype) -> float:
    """The floor under P that keeps an all but impossible order finite. Its cube is still a normal float."""
    return float(np.finfo(dtype).tiny) ** 0.3


@lru_cache(maxsize=4)
def polynomials(n_places: int) -> np.ndarray:
    """The orthonormal discrete Chebyshev polynomials at each place, in columns (Golub and Welsch 1969)."""
    degree = np.arange(1.0, n_places)
    coupling = np.sqrt(degree**2 * (n_places**2 - degree**2) / (16 * degree**2 - 4))
    vectors = eigh_tridiagonal(np.zeros(n_places), coupling)[1]
    return (vectors * np.sign(vectors[0])).T


class Field:
    """P over all t places, and how it responds to the coefficients.

    Attributes:
        chances: P, of shape (..., items, places).
        solved: The problem on the nodes, which also gives log Z.
    """

    def __init__(self, coefficients: Array, n_nodes: int) -> None:
        self.xp = xp = namespace(coefficients)
        (n_terms, n_items), dtype = coefficients.shape[-2:], coefficients.dtype
        if xp is np:  # As in the normaliser, `n_nodes` serves only where the slopes cannot be inspected.
            n_nodes = min(nodes_needed(end_slopes(coefficients, n_items)), most_nodes(n_items))
        self.n_items, self.n_nodes = n_items, field_nodes(n_items, n_nodes)
        self.coefficients, self.features = coefficients, place_features(coefficients)
        nodes, masses = (xp.asarray(part, dtype) for part in consecutive_rule(n_items, self.n_nodes))
        self.solved = Saddlepoint(
            coefficients, features_at(nodes, n_items, n_terms), masses, xp.ones((1, n_items), dtype)
        )
        assignment = self.solved.assignment
        floor = least_chance(dtype)
        if self.n_nodes == n_items:
            self.chances = assignment.chances()[..., 0, :, :] + floor
            return
        chances = softmax_with_log_sum(self._scaled_by_item(), axis=-2)[0]
        chances += floor
        chances *= 1 / chances.sum(-1, keepdims=True)
        self.chances = chances

    def _scaled_by_item(self) -> Array:
        """W less the log of each item's sum over the nodes. Scaling its columns is the sweep that gives P."""
        assignment = self.solved.assignment
        log_sums = assignment.kernel.log_sums + self.xp.log(assignment.row_sums[..., 0, :])
        return self.coefficients.mT @ self.features - log_sums[..., None]

    @cached_property
    def log_chances(self) -> Array:
        """log P, with no floor."""
        if self.n_nodes == self.n_items:
            assignment = self.solved.assignment
            logs = self.coefficients.mT @ self.features + assignment.kernel.potentials + assignment.shifts
        else:
            logs = self._scaled_by_item()
            logs = logs - log_sum_exp(logs, axis=-2)[..., None, :]
        logs = logs - logs.max(-1, keepdims=True)
        return logs - log_sum_exp(logs)[..., None]

    @cached_property
    def _by_place(self) -> np.ndarray:
        """P', laid out so that NumPy gathers its columns quickly."""
        return np.ascontiguousarray(self.chances.mT)

    def columns_of(self, items: Array) -> Array:
        """The chances of each of `items`, of shape (..., k), as (..., places, k)."""
        return take(self._by_place if self.xp is np else self.chances.mT, items[..., None, :])

    @cached_property
    def means(self) -> Array:
        """Each item's mean features under P, of shape (..., terms, items)."""
        return self.features @ self.chances.mT

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the changes in the potentials. Adding a constant to them changes nothing."""
        columns = np.eye(self.n_items) if self.n_nodes == self.n_items else polynomials(self.n_items)
        return np.ascontiguousarray(columns[:, 1 : self.n_nodes], self.chances.dtype)

    @cached_property
    def response(self) -> Array:
        """The derivative of the potentials, in `basis`, in the flat coefficients: (..., basis, terms t).

        The potentials keep P balanced, so L dg = -sum_i Cov_i(taking each place, features) d coefficients_i, where
        L = I - P'P is the Laplacian.
        """
        basis = self.basis
        projected = self.chances @ basis
        with_features = self.chances[..., None, :, :] @ (self.features[:, :, None] * basis)
        couplings = with_features - self.means[..., None] * projected[..., None, :, :]
        if self.n_nodes == self.n_items:
            laplacian = self.solved.assignment.laplacian()[..., 0, 1:, 1:]
        else:  # The ridge keeps it regular at cuts that nothing crosses.
            own = (basis.T * (self.chances.sum(-2)[..., None, :] + epsilon(basis) ** 0.7)) @ basis
            laplacian = own - projected.mT @ projected
        return -solve(laplacian, couplings.reshape(*couplings.shape[:-3], -1, basis.shape[1]).mT)

    def through_potentials(self, gradients: Array) -> Array:
        """Gradients in the potentials, (..., rows, t), as gradients in the coefficients, (..., rows, terms, t)."""
        flat = (gradients @ self.basis) @ self.response
        return flat.reshape(*flat.shape[:-1], -1, self.n_items)
