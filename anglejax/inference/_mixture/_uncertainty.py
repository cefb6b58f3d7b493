"""The joint covariance of a mixture's parameters, which allows for not knowing who belongs to which cluster.

The observed information is the information that known memberships would give, less the missing information: the
covariance, over each judge's possible memberships, of the judge's gradient (Louis 1982). The parameters are laid out
as in `Clusters`. NumPy only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from anglejax.core import centre, flattened
from anglejax.inference._curvature import Covariance, helmert
from anglejax.inference._engine._data import Block
from anglejax.inference._engine._judges import UnitTerms, sum_over_units, unit_sizes
from anglejax.inference._engine._model import ENDLESS_STEP, SLOPE_SCALE
from anglejax.inference._engine._terms import Normalized, Target, memberships, unit_log_probs
from anglejax.inference._mixture._model import Clusters
from anglejax.inference._posteriors import GaussianPosterior, Posterior, polar
from anglejax.inference._sandwich import GradientSums, RobustPosterior, matrix_root, stretched_to, variance_ratios

# Unknown memberships are taken to remove at most this share of the information in any direction.
MOST_LOST = 0.998


class Shares(NamedTuple):
    """Each cluster's share of the data.

    Attributes:
        totals, counts: Those of the complete rankings.
        of_rows: Its weight on each of the distinct tied or incomplete rows.
        of_patterns: The weight of all the judges of each pattern.
        doubt: The expected number of judges who would be put in another cluster by a second draw.
        log_likelihood: That of the mixture.
    """

    totals: np.ndarray
    counts: np.ndarray
    of_rows: np.ndarray
    of_patterns: np.ndarray
    doubt: float
    log_likelihood: float


def cluster_shares(target: Target, at: Normalized, n_rows: int, known: np.ndarray | None = None) -> Shares:
    """`known` holds the cells' log-probabilities, if there is one block and the caller has them."""
    totals, counts, of_rows = 0 * at.coefficients[:, 0], np.zeros(len(at.log_z)), np.zeros((len(at.log_z), n_rows))
    of_patterns, doubt, value = np.zeros(at.log_weights.shape[1]), 0.0, 0.0
    for block in target.units:
        values = unit_log_probs(block, target.normalizer, at) if known is None else block.to_units(known)
        chances, log_sums = memberships(values, at.log_weights, block.patterns)
        weights = block.weights.first
        of_patterns += (
            weights.sum() if block.patterns is None else np.bincount(block.patterns, weights, len(of_patterns))
        )
        doubt, value = doubt + (1 - (chances**2).sum(0)) @ weights, value + log_sums @ weights
        for rows, own in zip(block.chunks, block.by_chunk(block.to_cells(chances * weights)), strict=True):
            if rows.remainders:
                of_rows[:, rows.numbers] = own[:, 0]
            else:
                totals, counts = totals + own[:, 0] @ rows.scores, counts + own[:, 0].sum(1)
    return Shares(totals, counts, of_rows, of_patterns, float(doubt), float(value))


class JointRoots(NamedTuple):
    """Square roots, of shape (G, parameters, k), of the model's covariance and of the sandwich, if that was asked for.

    Attributes:
        lost: The largest share of the information that unknown memberships take away.
        is_separated: Whether the slopes' weak prior moves some judge's log-odds much, as it does only under separation.
    """

    model: np.ndarray
    robust: np.ndarray | None
    lost: float
    is_separated: bool

    @property
    def chosen(self) -> np.ndarray:
        return self.model if self.robust is None else self.robust


def _logit_information(log_weights: np.ndarray, design: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """That of a multinomial logit: the sum over patterns of size (diag(w) - w w') kron x x'."""
    weighted = np.exp(log_weights)[..., None] * design
    flat = flattened(weighted.swapaxes(0, 1))
    return block_diag(*((weighted * sizes[:, None]).mT @ design)) - (flat.T * sizes) @ flat


def _logit_precision(model: Clusters, intercepts: np.ndarray) -> np.ndarray:
    """What the priors add to `_logit_information`."""
    n_clusters, is_slope = len(intercepts), np.arange(model.design.shape[1]) > 0
    log_weights = (intercepts - np.logaddexp.reduce(intercepts))[:, None]
    of_weights = _logit_information(log_weights, 1.0 - is_slope[None], np.array([n_clusters * model.d0]))
    return of_weights + np.diag(np.tile(is_slope, n_clusters) * model.is_penalised / SLOPE_SCALE**2)


def joint_roots(
    target: Target,
    point: np.ndarray,
    at: Normalized,
    shares: Shares,
    known: Sequence[tuple[np.ndarray, np.ndarray]],
    is_robust: bool,
) -> JointRoots:
    """`known` holds each cluster's information and a root of its covariance, both given the memberships.

    If it is empty, the clusters' coefficients are taken as fixed, and the roots are those of the logits alone.
    """
    model, units = target.model, target.units
    assert isinstance(model, Clusters)
    (n_clusters, _), n_columns = at.log_weights.shape, model.design.shape[1]
    n_own = len(known[0][0]) if known else 0
    is_logit = np.tile(np.arange(n_own + n_columns) >= n_own, n_clusters)

    def sums_of(terms: UnitTerms) -> tuple:
        patterns = np.zeros(len(terms.sizes), int) if terms.patterns is None else terms.patterns
        chances, design = memberships(terms.log_probs, at.log_weights, patterns)[0], model.design[patterns]
        each = np.concatenate([terms.gradients[..., :n_own], np.broadcast_to(design, (n_clusters, *design.shape))], -1)
        means = each * chances[..., None]
        flat = flattened(means.swapaxes(0, 1))
        within = block_diag(*((means * terms.weights.first[:, None]).mT @ each))
        missing = within - (flat.T * terms.weights.first) @ flat
        if not is_robust:
            return (missing,)
        means[..., n_own:] -= np.exp(at.log_weights)[:, patterns, None] * design
        return missing, *GradientSums.of(flattened(means.swapaxes(0, 1)), *terms.weights[1:])

    def without_gradients(block: Block) -> tuple:
        values, sizes = unit_log_probs(block, target.normalizer, at), unit_sizes(block, slice(0, len(block)))
        return sums_of(UnitTerms(values, np.zeros((*values.shape, 0)), block.weights, sizes, block.patterns))

    missing, *sums = sum_over_units(sums_of, units, target.normalizer, at) if known else units.sum(without_gradients)

    # The columns of `root` whiten the information that known memberships would give.
    information, of_own = (
        np.zeros_like(missing),
        block_diag(*(root for _, root in known)) if known else np.zeros((0, 0)),
    )
    information[np.ix_(is_logit, is_logit)] = of_logits = _logit_information(
        at.log_weights, model.design, shares.of_patterns
    )
    if known:
        information[np.ix_(~is_logit, ~is_logit)] = block_diag(*(matrix for matrix, _ in known))
    basis = np.kron(helmert(n_clusters), np.eye(n_columns))
    values, vectors = np.linalg.eigh(
        basis.T @ (of_logits + _logit_precision(model, model.split(point)[1][:, 0])) @ basis
    )
    root = np.zeros((len(missing), of_own.shape[1] + len(values)))
    root[~is_logit, : of_own.shape[1]] = of_own
    root[is_logit, of_own.shape[1] :] = basis @ vectors / np.sqrt(np.maximum(values, 1e-12))
    of_slopes, logits = root[is_logit], model.split(point)[1]
    pull = (centre(logits.T).T * (np.arange(n_columns) > 0)).ravel() / SLOPE_SCALE**2
    is_separated = (
        np.ptp((of_slopes @ (pull @ of_slopes)).reshape(logits.shape) @ model.design.T, axis=0).max() > ENDLESS_STEP
    )
    lost, vectors = np.linalg.eigh(root.T @ missing @ root)
    root = root @ (vectors / np.sqrt(1 - np.clip(lost, 0, MOST_LOST)))

    robust = None
    if is_robust and lost.max() <= MOST_LOST:
        by_item = np.resize(units.informing, n_own)
        weights = np.exp(at.log_weights) @ shares.of_patterns / units.total_weight
        n_units = np.outer(weights, np.append(by_item, np.full(n_columns, units.effective_count))).ravel()
        robust = root @ matrix_root(variance_ratios(root, information - missing, GradientSums(*sums), n_units))
        robust = robust.reshape(n_clusters, n_own + n_columns, -1)
    return JointRoots(root.reshape(n_clusters, n_own + n_columns, -1), robust, float(lost.max(initial=0)), is_separated)


def _orthogonal_root(root: np.ndarray) -> np.ndarray:
    """A root of the same covariance of a centred vector, with t - 1 orthogonal columns."""
    values, vectors = np.linalg.eigh(root @ root.T)
    signs = np.where(np.sqrt(np.arange(1, len(root) + 1)) @ vectors < 0, -1, 1)
    return (vectors * signs * np.sqrt(np.maximum(values, 1e-14 * values.max())))[:, 1:]


def _moved_out(eta: np.ndarray, kappa: float, root: np.ndarray) -> np.ndarray:
    """The root about kappa theta. Errors across theta grow with the centre, or those of theta would shrink."""
    theta, length = polar(eta)
    along = np.outer(theta, theta @ root)
    return along + (root - along) * kappa / length


def marginal_posterior(eta: np.ndarray, kappa: float, root: np.ndarray) -> GaussianPosterior:
    """A cluster's Gaussian marginal, from its rows of a joint root, centred at kappa's posterior mean."""
    spread = Covariance(np.zeros(len(eta)), _orthogonal_root(_moved_out(eta, kappa, root)))
    return GaussianPosterior(kappa * polar(eta)[0], spread)


def robust_marginal(
    model: Posterior, mean: np.ndarray, kappa: float, root: np.ndarray, robust: np.ndarray, kappa_bias: float
) -> RobustPosterior:
    """`model`, stretched as a cluster's rows of the joint roots say."""
    own = _orthogonal_root(root)
    whitened = (own / (own**2).sum(0)).T @ robust
    return stretched_to(model, mean, kappa, own, whitened @ whitened.T, kappa_bias)
