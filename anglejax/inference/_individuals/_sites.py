"""Gaussian stand-ins for the tasks' likelihoods, which are the *sites* of expectation propagation (Minka 2001).

A task's likelihood depends only on the k - 1 contrasts x between its offered items. Its site is exp(h . x - x' A x /
2), and a judge's posterior is the population's normal distribution times all the judge's sites. Let r(x) be the task's
log-likelihood less the log of its site. Weighting the posterior by exp(r) puts the true likelihood in the site's place.
By Stein's lemma that changes neither the mean nor the covariance if and only if, under those weights,

    E[grad r] = 0    and    E[grad r x'] = 0.

So a site is the weighted regression of the likelihood's gradient on x, and no Hessian is needed. Without the weights
this is the fixed point of the Gaussian variational posterior (Opper and Archambeau 2009), which is too narrow where the
likelihood is skewed. Everything here may be traced.
"""

from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, cholesky, dot, inverse, namespace, scatter_sum, softmax_with_log_sum, solve, times
from anglejax.core import Tasks, offered_scale
from anglejax.inference._curvature import helmert
from anglejax.inference._individuals._quadrature import MOST_RESOLVED, Rule

# This share of the identity joins the weighted covariance of the points, which is singular if few carry the weight.
_RIDGE = 0.1


class Sites(NamedTuple):
    """h, of shape (tasks, k - 1), and A, of shape (tasks, k - 1, k - 1), for one chunk of tasks."""

    shifts: Array
    precisions: Array

    @classmethod
    def flat(cls, tasks: Tasks) -> "Sites":
        count, size = len(tasks.items), tasks.items.shape[1] - 1
        return cls(np.zeros((count, size)), np.zeros((count, size, size)))


class Normals(NamedTuple):
    """A normal distribution for each judge or task."""

    means: Array
    covariances: Array


def _contrasts(tasks: Tasks, n_items: int, dtype: np.dtype) -> np.ndarray:
    """The matrix from x to the offered items' entries of eta. x is on the scale of the model of those items."""
    return (helmert(tasks.items.shape[1]) * offered_scale(tasks.items.shape[1], n_items)).astype(dtype)


def _between(basis: Array, matrices: Array) -> Array:
    """basis M basis' for each symmetric matrix M, as two large products."""
    (size, inner), count = basis.shape, len(matrices)
    half = (matrices.reshape(-1, inner) @ basis.T).reshape(count, inner, size)
    return (half.mT.reshape(-1, inner) @ basis.T).reshape(count, size, size)


def _cells(tasks: Tasks, n_items: int) -> tuple[Array, Array]:
    """Where each task's items, and pairs of items, are in the flat arrays of the judges' vectors and matrices."""
    singles = tasks.owners[:, None] * n_items + tasks.items
    return singles, singles[:, :, None] * n_items + tasks.items[:, None, :]


def summed(tasks: tuple[Tasks, ...], sites: tuple[Sites, ...], n_judges: int, n_items: int) -> Sites:
    """The product of each judge's sites, as a function of eta."""
    xp, parts = namespace(sites), []
    for own, (shifts, precisions) in zip(tasks, sites, strict=True):
        basis = _contrasts(own, n_items, shifts.dtype)
        parts.append([part.ravel() for part in (shifts @ basis.T, _between(basis, precisions), *_cells(own, n_items))])
    shifts, precisions, singles, pairs = map(xp.concatenate, zip(*parts, strict=True))
    return Sites(
        scatter_sum(shifts, singles, n_judges * n_items).reshape(n_judges, n_items),
        scatter_sum(precisions, pairs, n_judges * n_items**2).reshape(n_judges, n_items, n_items),
    )


def marginals(tasks: Tasks, judges: Normals) -> Normals:
    """The distribution of each task's contrasts, from that of its judge's eta."""
    n_items = judges.means.shape[1]
    basis, (singles, pairs) = _contrasts(tasks, n_items, judges.means.dtype), _cells(tasks, n_items)
    return Normals(judges.means.ravel()[singles] @ basis, _between(basis.T, judges.covariances.ravel()[pairs]))


def at_points(tasks: Tasks, means: Array, roots: Array, points: Array) -> tuple[Array, Array]:
    """`Tasks.terms` at the contrasts ``means + roots @ point``."""
    basis = helmert(tasks.items.shape[1]).astype(means.dtype)
    spreads = (basis @ roots).swapaxes(0, 1).reshape(-1, points.shape[1]) @ points.T
    return tasks.terms((basis @ means.T)[..., None] + spreads.reshape(len(basis), len(means), -1))


class Matched(NamedTuple):
    """What `match` finds for a chunk of tasks.

    Attributes:
        sites: The new sites.
        moves: Their change, in coordinates where the task's posterior is standard normal.
        log_scales: The log of the factor by which each old site must be multiplied to stand for its likelihood.
    """

    sites: Sites
    moves: Sites
    log_scales: Array


def residuals(tasks: Tasks, sites: Sites, means: Array, roots: Array, points: Array) -> tuple[Array, Array, Sites]:
    """At x = mean + root z for each point z: r, the likelihood's gradient in eta_offered, and the sites in z."""
    (values, gradients), size = at_points(tasks, means, roots, points), points.shape[1]
    pulls = times(sites.precisions, means)
    whitened = Sites(times(roots.mT, sites.shifts - pulls), roots.mT @ sites.precisions @ roots)
    products = (points[:, :, None] * points[:, None, :]).reshape(-1, size**2)
    logs = whitened.shifts @ points.T - whitened.precisions.reshape(-1, size**2) @ products.T / 2
    return values - logs - dot(sites.shifts - pulls / 2, means)[:, None], gradients, whitened


def match(tasks: Tasks, sites: Sites, posterior: Normals, rule: Rule, turns: Array, power: Array) -> Matched:
    """One update of the sites, given the `posterior` of the contrasts. The weights are exp(`power` r).

    Each task turns the rule by a rotation of its own, so that the rule's errors cancel between tasks. A rule of one
    radius sees nothing of the tails, so with it the points keep their own weights.
    """
    xp, (means, covariances) = namespace(sites), posterior
    points, weights = (part.astype(means.dtype) for part in rule)
    (n_points, size), roots = points.shape, cholesky(covariances) @ turns
    excess, gradients, (slopes, curvatures) = residuals(tasks, sites, means, roots, points)
    is_weighted = size <= MOST_RESOLVED
    shares, log_means = softmax_with_log_sum(is_weighted * power * excess + xp.log(weights))

    # The weighted means of (1, z) times z itself, and times the gradient of r in z.
    design = np.column_stack([np.ones(n_points, points.dtype), points])
    by_item = ((gradients * shares).reshape(-1, n_points) @ design).reshape(size + 1, -1, size + 1)
    of_points = (shares @ (points[:, :, None] * design[:, None, :]).reshape(n_points, -1)).reshape(-1, size, size + 1)
    of_excess = (helmert(size + 1).astype(means.dtype) @ roots).mT @ by_item.swapaxes(0, 1) + curvatures @ of_points

    centres, identity = of_points[:, None, :, 0], np.eye(size, dtype=means.dtype)
    crossed = of_excess[..., 1:] - of_excess[..., :1] * centres
    spread = (of_points[..., 1:] - centres.mT * centres + _RIDGE * identity) / (1 + _RIDGE)
    regression = solve(spread, crossed.mT)
    bend = -(regression + regression.mT) / 2
    moves = Sites(of_excess[..., 0] - slopes + times(bend, centres[:, 0]), bend)

    whitening = inverse(roots)
    added = whitening.mT @ bend @ whitening
    shifts = sites.shifts + times(whitening.mT, moves.shifts) + times(added, means)
    return Matched(Sites(shifts, sites.precisions + added), moves, log_means if is_weighted else excess @ weights)
