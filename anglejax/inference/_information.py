"""The log-likelihood's second and third derivatives, and the covariance of the judges' gradients."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, diagonal_matrix, dot, epsilon, is_jax, namespace, parallel_map, tick
from anglejax.core import Normalizer, Rows, as_coefficients, centre, flattened, log_probs_with_gradients, rank_scale
from anglejax.inference._curvature import Covariance, Curvature, LowRank, Spectrum, helmert
from anglejax.inference._target import Evidence, gradients_at, log_likelihood

# The kinds of curvature. `_fitting/_plan.py` chooses among them.
FINITE_DIFFERENCES, ANALYTIC, LOW_RANK = "finite differences", "analytic", "low rank"

# The potentials of subset rankings respond to changes of eta that are smooth in the items' order. Polynomials up to
# this degree span them: tests/inference/test_information.py compares the result with finite differences.
_SMOOTH_DEGREE = 8
# The formula overstates the curvature of an item whose place has a variance below this. So many are measured.
_SETTLED_VARIANCE, _MOST_SETTLED = 2.0, 12
# The formula is poor if it misses some item's curvature by more than this share, which is 5% of its interval. Items
# whose places vary by less than this share of the median item's are then measured too.
_GOOD_SHARE, _IMMOBILE_SHARE = 0.1, 0.25
# With polarisation the posterior is far wider in some directions than in others, so second differences need this
# longer step, as a share of one judge's scale, for the narrow directions to stand out from the normaliser's noise.
_TWO_TERM_STEP = 0.1
# Ties and blanks are taken to leave each item at least this share of the information of complete rankings.
_LEAST_SHARE = 1e-4
# A slope must level off within kappa + t. With one term it gets this many times as far, so that at the posterior mean
# no direction gains more than a tenth of the prior's precision.
_REACH_OF_ONE_TERM = 10


class Expansion(NamedTuple):
    """The log-likelihood to second order around `point`."""

    point: Array
    value: Array
    gradient: Array
    curvature: Curvature


def free_directions(evidence: Evidence) -> np.ndarray:
    """An orthonormal basis, in columns, of the changes in the parameters that change the model."""
    return np.kron(np.eye(evidence.n_terms), helmert(evidence.n_items)).astype(evidence.total.dtype)


def expand(evidence: Evidence, point: Array, kind: str) -> Expansion:
    """The log-likelihood, its gradient and the observed information, by the `kind` of curvature."""
    evidence = evidence.at(point)
    value, gradient = log_likelihood(evidence, point)
    if kind == LOW_RANK:
        return Expansion(point, value, gradient, _low_rank_information(evidence, point))
    basis = free_directions(evidence)
    if kind == FINITE_DIFFERENCES:
        matrix = _information_along(evidence, point, gradient, basis) @ basis
    else:
        matrix = basis.T @ _corrected(_analytic_information(evidence, point), evidence, point, gradient) @ basis
    length = namespace(point).sqrt(dot(point, point) + epsilon(point)) + evidence.n_items
    reach = length * (_REACH_OF_ONE_TERM if evidence.n_terms == 1 else 1)
    return Expansion(point, value, gradient, Spectrum.of(matrix, basis).levelled(gradient, reach))


def approximate_curvature(evidence: Evidence, point: Array, kind: str) -> Curvature:
    """The information from its formula alone, which is good enough to steer by."""
    evidence = evidence.at(point)
    if kind == LOW_RANK:
        return _low_rank_information(evidence, point)
    basis = free_directions(evidence)
    return Spectrum.of(basis.T @ _analytic_information(evidence, point) @ basis, basis)


def by_differences(gradients: Callable, point: Array, gradient: Array, directions: Array, step: float) -> Array:
    """Any model's information times each column of `directions`, of shape (..., directions, parameters).

    `gradients` takes points listed on the first axis. The step must be large enough to drown the rounding and the
    normaliser's tolerance, and it leaves a relative error of about its own size.
    """
    offsets = (step * directions.T).reshape(-1, *(1,) * (point.ndim - 1), point.shape[-1])
    return namespace(point).moveaxis(gradient - gradients(point + offsets), 0, -2) / step


def _information_along(evidence: Evidence, point: Array, gradient: Array, directions: Array) -> Array:
    """The step is a small share of sqrt(t), the scale in eta on which one judge's log-likelihood changes."""
    step = epsilon(point) ** 0.3 * evidence.n_items**0.5
    return by_differences(partial(gradients_at, evidence), point, gradient, directions, step)


def _remainder_hessians(evidence: Evidence, point: np.ndarray, shape: tuple[int, ...]) -> Array:
    coefficients = as_coefficients(point, evidence.n_items)

    def of_chunk(chunk: tuple[Rows, np.ndarray]) -> np.ndarray:
        total = np.zeros(shape)
        for remainder in chunk[0].remainders:
            remainder.add_hessian(total, coefficients, evidence.normalizer.n_nodes, chunk[1])
        return total

    total = 0
    for part in parallel_map(of_chunk, evidence.partial):
        total += part
        tick()
    return total


def _analytic_information(evidence: Evidence, point: Array) -> Array:
    """The covariance of complete rankings' features, less what each row leaves unobserved (Louis 1982).

    The factor t / (t - 1) makes it exact for complete rankings at eta = 0.
    """
    xp, size, n_items = namespace(point), point.shape[-1], evidence.n_items
    own, factor = evidence.normalizer.covariance(point)
    factor = factor.reshape(*point.shape, -1)
    complete = xp.swapaxes(diagonal_matrix(own), -2, -3).reshape(*point.shape, size) - factor @ factor.mT
    information = evidence.count[..., None, None] * complete - _remainder_hessians(evidence, point, (size, size))
    return information * n_items / (n_items - 1)


def _low_rank_information(evidence: Evidence, point: Array) -> LowRank:
    """`_analytic_information`, where ties and blanks only scale each item's row and column."""
    xp, (own, factor) = namespace(point), evidence.normalizer.covariance(point)
    count, factor = evidence.count[..., None], factor[..., 0, :, :]
    diagonal = count * own[..., 0, 0, :] + float(np.finfo(point.dtype).tiny)
    hidden = _remainder_hessians(evidence, point, point.shape)
    kept = xp.clip(1 - hidden / diagonal, _LEAST_SHARE, 1) * evidence.n_items / (evidence.n_items - 1)
    return LowRank(diagonal * kept, factor * xp.sqrt(count * kept)[..., None])


def _alternating_signs(point: Array, n_items: int) -> Array:
    """+1 and -1 in turn along the ranking. The couplings between neighbours then cancel, since they are smooth."""
    xp = namespace(point)
    places = xp.argsort(xp.argsort(as_coefficients(point, n_items), axis=-1), axis=-1)
    return flattened(1 - 2 * (places % 2)).astype(point.dtype)


def _doubtful_directions(evidence: Evidence, point: np.ndarray, is_poor: bool) -> np.ndarray:
    """Orthonormal columns along which to measure the information: the least mobile items, and smooth changes."""
    n_items, n_terms, normalizer = evidence.n_items, len(point) // evidence.n_items, evidence.normalizer
    variances = normalizer.covariance(point)[0][0, 0] * rank_scale(n_items) ** 2
    is_doubtful = variances < (_IMMOBILE_SHARE * np.median(variances) if is_poor else 0)
    count = min(_MOST_SETTLED, (is_doubtful | (variances < _SETTLED_VARIANCE)).sum())
    columns = [np.eye(n_items)[:, np.argsort(variances)[:count]]]
    if is_poor or evidence.has_approximate_subsets:
        mean_ranks = normalizer.moments(point)[1][:n_items]
        spread = mean_ranks / max(np.abs(mean_ranks).max(), 1e-300)
        columns += [np.polynomial.legendre.legvander(spread, _SMOOTH_DEGREE)[:, 1:], point[:n_items, None]]
    vectors, sizes, _ = np.linalg.svd(centre(np.hstack(columns).T).T, full_matrices=False)
    return np.kron(np.eye(n_terms), vectors[:, sizes > 1e-9 * sizes.max(initial=0)])


def _corrected(matrix: Array, evidence: Evidence, point: Array, gradient: Array) -> Array:
    """The formula's `matrix`, made to agree with finite differences where it is doubtful.

    The formula errs by about 1 / t of the information of complete rankings. That is much for an item that ties and
    blanks leave with little information, such as a write-in candidate. One probe measures every item's own error.
    """
    # An item's eta and xi can be nearly collinear, and measuring a few items would then leave the matrix indefinite.
    if is_jax(point) or point.ndim > 1 or (evidence.n_terms > 1 and not evidence.has_approximate_subsets):
        return matrix
    is_poor = False
    if evidence.partial and evidence.n_terms == 1:
        signs = _alternating_signs(point, evidence.n_items)
        probe = signs[:, None] / len(point) ** 0.5
        errors = (_information_along(evidence, point, gradient, probe)[0] - matrix @ probe[:, 0]) / probe[:, 0]
        if is_poor := (np.abs(errors) > _GOOD_SHARE * np.diag(matrix)).any():
            matrix = matrix + np.diag(errors)
    if not (directions := _doubtful_directions(evidence, point, is_poor)).size:
        return matrix
    errors = (
        _information_along(evidence, point, gradient, directions).T
        - flattened(as_coefficients(directions.T @ matrix, evidence.n_items)).T
    )
    return matrix + errors @ directions.T + directions @ (errors.T - (errors.T @ directions) @ directions.T)


def skew_of(evidence: Evidence, expansion: Expansion, covariance: Covariance, kind: str) -> Array:
    """By how much the gradient's mean over the posterior exceeds its value at the centre: T[covariance] / 2.

    T holds the third derivatives. Any small set of points with the posterior's covariance measures it, and the
    fewest are the corners of a regular simplex. Where those are too many, one pair of points moves every item by its
    own standard deviation, with signs that alternate along the ranking so that the smooth couplings cancel.
    """
    xp, point, n_items = namespace(expansion.point), expansion.point, evidence.n_items
    if kind == FINITE_DIFFERENCES:
        size = covariance.factor.shape[-1] + 1
        corners = (size**0.5 * helmert(size)).astype(point.dtype)
        offsets = xp.moveaxis(covariance.factor @ corners.T, -1, 0)
    else:
        signs = _alternating_signs(point[..., :n_items], n_items)
        if evidence.n_terms == 1:
            offsets = (xp.sqrt(covariance.diagonal()) * signs)[None]
        else:  # Two pairs of points give each item's eta and xi their own covariance.
            by_item = covariance.factor.reshape(2, n_items, -1).swapaxes(0, 1)
            variances, axes = np.linalg.eigh(by_item @ by_item.mT)
            axes *= np.where(axes[:, :1] < 0, -1, 1) * np.sqrt(2 * variances.clip(0))[:, None]
            offsets = flattened(axes.T * signs)
        offsets = xp.concatenate([offsets, -offsets])
    # The offsets shrink to a share of the scale of one judge's log-likelihood that suits second differences.
    longest = xp.abs(offsets).max((0, -1))[..., None]
    shrinkage = (epsilon(point) ** 0.18 if evidence.n_terms == 1 else _TWO_TERM_STEP) * n_items**0.5 / longest
    gradients = gradients_at(evidence.at(point), point + shrinkage * offsets)
    return (gradients.mean(0) - expansion.gradient) / shrinkage**2


def row_gradients(
    normalizer: Normalizer, point: np.ndarray, chunks: Sequence[Rows]
) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
    """Each chunk of rows, with its rows' log-probabilities and their gradients. These are the terms of J."""
    normalizer = normalizer.at(point)
    log_z, mean = normalizer.moments(point)
    return parallel_map(lambda rows: (rows, *log_probs_with_gradients(normalizer, point, rows, log_z, mean)), chunks)


def sphere_step(eta: Array, gradient: Array, ridge: Array = 0.0) -> Array:
    """The gradient times the inverse of one judge's information under the sphere model, plus a ridge.

    That information has one value along eta and another across it. Both follow from Amos's (1974) bound on the
    Bessel ratio, 2 kappa / (d + sqrt(d^2 + 4 kappa^2)).
    """
    xp, dimension = namespace(eta), eta.shape[-1] - 1
    squares = dot(eta, eta)[..., None] + 1e-12
    root = xp.sqrt(dimension**2 + 4 * squares)
    across, radial = 2 / (dimension + root), eta * dot(eta, gradient)[..., None] / squares
    return (gradient - radial) / (across + ridge) + radial / (across * dimension / root + ridge)
