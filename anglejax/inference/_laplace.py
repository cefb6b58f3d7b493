"""The default posterior: a Gaussian likelihood around the posterior mean, times the exact prior.

1. Expand the log-likelihood to second order.
2. Integrate that against the prior (`_radial`), which gives the posterior mean of eta.
3. Move to that mean, and repeat until it stays put.
4. Correct the mean for the likelihood's third derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, dot, namespace, times
from anglejax.core import centre
from anglejax.inference._curvature import Covariance, Curvature, LowRank, Spectrum
from anglejax.inference._information import Expansion, skew_of
from anglejax.inference._loop import Solution
from anglejax.inference._newton import newton
from anglejax.inference._population import approach, typical_ridge
from anglejax.inference._prior import Hyperparameters, polarization_prior, prior_pull
from anglejax.inference._radial import Grid, Quadratic, covariance_of, integrate
from anglejax.inference._target import Evidence, null_log_likelihood
from anglejax.inference._two_terms import Elimination, triangular_root, xi_errors

MAX_STEPS = 60
# The expansion may be this many standard deviations from the mean, in each ten dimensions. The last step is still
# taken, so the mean's own error is far smaller.
_TOLERANCE = 0.1
_LOOSEST_TOLERANCE = 0.5
# With polarisation, step 4 is left out if it moves the mean by more than this many standard deviations.
_LONGEST_CORRECTION = 1.5
# Against importance sampling and long chains, kappa's mean errs by up to about this multiple of either term of
# `_error_of_kappa`. tests/fitting/test_accuracy.py checks it.
_ERROR_PER_TERM = 2.5


class Laplace(NamedTuple):
    """The approximate posterior. `eta` and `kappa` are its means.

    Attributes:
        ridge: The precision that the prior typically adds to the likelihood's.
        skewness: The larger of `largest_move` and `_error_of_kappa`. The approximation is good where this is small.
        expansion: That of the log-likelihood, with step 4 in its gradient.
        root, basis: With polarisation, `eta` and `expansion` are of both terms, `root` is the `triangular_root` of
            their covariance, and `quadratic` is of eta alone, in this `basis`. Otherwise None.
        kappa_bias: See `kappa_bias`. None before step 4, and with polarisation.
        largest_move: In standard deviations, the largest that step 4 gave to an item. None where `kappa_bias` is.
    """

    eta: Array
    kappa: Array
    ridge: Array
    skewness: Array
    expansion: Expansion
    quadratic: Quadratic
    grid: Grid
    root: Array | None = None
    basis: Array | None = None
    kappa_bias: Array | None = None
    largest_move: Array | None = None


def _quadratic(parts: tuple[Array, Array, Array, Array], value: Array, null_value: Array) -> Quadratic:
    anchor, gradient, curvatures, _ = parts
    at_zero = value - dot(anchor, gradient + curvatures * anchor / 2)
    return Quadratic(*parts, namespace(value).maximum(at_zero - null_value, 0))


def posterior_given(expansion: Expansion, ridge: Array, prior: Hyperparameters, null_value: Array) -> Laplace:
    """Step 2. `ridge` is the last estimate of the prior's precision, and `null_value` the log-likelihood at 0."""
    if expansion.point.shape[-1] > prior.m0.shape[-1]:
        return _posterior_of_both_terms(expansion, ridge, prior, null_value)
    xp, (point, value, gradient, curvature) = namespace(ridge, expansion.point), expansion
    value, gradient = value + dot(prior_pull(prior), point), gradient + prior_pull(prior)
    if isinstance(curvature, Spectrum):
        coordinates = (times(curvature.basis.mT, vector) for vector in (point, gradient))
        quadratic = _quadratic((*coordinates, curvature.values, xp.ones_like(curvature.values)), value, null_value)
        grid, step = integrate(quadratic, prior)
        eta = times(curvature.basis, quadratic.anchor + step)
        ridge = xp.exp(dot(grid.weights, grid.levels)) - curvature.values.min(-1)
    else:
        quadratic = _quadratic(_along_the_mean(point, gradient, curvature, ridge), value, null_value)
        grid, step = integrate(quadratic, prior)
        # The ridge that puts the Gaussian's mean where the posterior's is.
        length, own = quadratic.anchor[..., 0], quadratic.curvatures[..., 0]
        ridge = xp.maximum((own + ridge) * length / (length + step[..., 0] + 1e-300) - own, 0)
        eta = _tilted_mean(point, gradient, curvature, ridge)
    return Laplace(eta, dot(grid.weights, grid.kappas), ridge, 0 * ridge, expansion, quadratic, grid)


def _posterior_of_both_terms(expansion: Expansion, ridge: Array, prior: Hyperparameters, null_value: Array) -> Laplace:
    """Step 2 for each term in turn, with the other's posterior taken as Gaussian, as in expectation propagation."""
    (point, value, gradient, curvature), zero = expansion, np.zeros(())
    shortfall = value - point @ (gradient + curvature.times(point, zero) / 2) - null_value

    def of_one(own: np.ndarray, slope: np.ndarray, spectrum: Spectrum, own_prior: Hyperparameters) -> Laplace:
        # The quadratic's error at 0 grows as the fourth power of the distance, of which this term covers a part.
        at_zero = shortfall * (own @ own / (point @ point + 1e-300)) ** 2
        height = at_zero + own @ (slope + spectrum.times(own, zero) / 2)
        return posterior_given(Expansion(own, height, slope, spectrum), ridge, own_prior, zero)

    (eta, xi), reduced = np.split(point, 2), Elimination.of(expansion, ridge, prior_pull(prior))
    spectrum = reduced.curvature()
    of_xi = of_one(xi, reduced.gradient, spectrum, polarization_prior(prior))
    spread = spectrum.basis @ covariance_of(of_xi.quadratic, of_xi.grid) @ spectrum.basis.T
    root, step = triangular_root(reduced.joint_covariance(spread)), reduced.step - reduced.coupling @ (of_xi.eta - xi)

    # Taking the ridge off eta's Gaussian marginal leaves its likelihood, to which the exact prior is then applied.
    axes = root[: len(eta), : len(eta) - 1]
    precisions = 1 / dot(axes.T, axes.T)
    spectrum = Spectrum(axes * np.sqrt(precisions), np.maximum(precisions - reduced.ridge, 1e-6 * precisions))
    slope = spectrum.times(step, np.asarray(reduced.ridge)) + reduced.ridge * eta - prior_pull(prior)
    found = of_one(eta, slope, spectrum.levelled(slope, np.linalg.norm(eta) + len(eta) ** 0.5), prior)
    mean = np.append(found.eta, of_xi.eta + xi_errors(root, found.eta - eta - step))
    return found._replace(eta=mean, expansion=expansion, root=root, basis=spectrum.basis)


def _tilted_mean(point: Array, gradient: Array, curvature: Curvature, ridge: Array) -> Array:
    return centre(point + curvature.covariance(ridge).times(gradient - ridge[..., None] * point))


def _along_the_mean(point: Array, gradient: Array, curvature: LowRank, ridge: Array) -> tuple[Array, ...]:
    """A diagonal model for the length of eta, without an eigenbasis.

    The first coordinate lies along the mean, with its exact variance. The rest have mean zero and the items' own
    variances. That matches the mean of kappa^2, and the leading term of its variance.
    """
    xp, n_items, covariance = namespace(point), point.shape[-1], curvature.covariance(ridge)
    mean = _tilted_mean(point, gradient, curvature, ridge)
    length = xp.sqrt(dot(mean, mean))[..., None]
    direction = xp.where(length > 0, mean / length, centre(xp.arange(n_items) == 0))
    along, items = dot(direction, covariance.times(direction))[..., None], covariance.diagonal()
    # The items' variances include their share of the first coordinate's, and of the one lost to centring.
    across = items * (1 - along / items.sum(-1, keepdims=True)) * n_items / (n_items - 2)
    precisions = 1 / xp.concatenate([along, across], axis=-1)
    anchor = xp.concatenate([length, 0 * items], axis=-1)
    dimensions = xp.concatenate([1 + 0 * along, (n_items - 2) / n_items + 0 * items], axis=-1)
    return anchor, ridge[..., None] * anchor, xp.maximum(precisions - ridge[..., None], 1e-6 * precisions), dimensions


def step_to_mean(expansion: Expansion, ridge: Array, prior: Hyperparameters, null_value: Array) -> tuple[Array, Array]:
    found = posterior_given(expansion, ridge, prior, null_value)
    return found.eta - expansion.point, found.ridge


def with_skew(
    evidence: Evidence,
    expansion: Expansion,
    ridge: Array,
    prior: Hyperparameters,
    null_value: Array,
    kind: str,
    step: Array = 0.0,
) -> Laplace:
    """Step 4. Without it kappa is low by about one part in N, which is many standard deviations if t exceeds N.

    `step` leads from the expansion's point to the mean that step 2 gives.
    """
    return _skewed(expansion, step, ridge, prior, null_value, partial(skew_of, evidence, expansion, kind=kind))


def skewed_posterior(
    expansion: Expansion,
    ridge: Array,
    prior: Hyperparameters,
    null_value: Array,
    skew_given: Callable[[Covariance], Array],
) -> Laplace:
    """Steps 2 and 4, where `skew_given` takes the posterior's covariance and gives what `skew_of` would."""
    return _skewed(expansion, *step_to_mean(expansion, ridge, prior, null_value), prior, null_value, skew_given)


def _skewed(
    expansion: Expansion, step: Array, ridge: Array, prior: Hyperparameters, null_value: Array, skew_given: Callable
) -> Laplace:
    xp, n_terms = namespace(expansion.point), expansion.point.shape[-1] // prior.m0.shape[-1]
    if n_terms == 1:
        covariance = expansion.curvature.covariance(ridge)
    else:
        joint = posterior_given(expansion, ridge, prior, null_value)
        covariance, ridge = Covariance(0 * expansion.point, joint.root), joint.ridge
    deviations, skew = xp.sqrt(covariance.diagonal()), skew_given(covariance)
    moves = covariance.times(skew) / deviations
    # A first-order correction of over a standard deviation is not to be trusted, and the fit will say so.
    if n_terms == 1:
        push = expansion.curvature.times(centre(xp.clip(moves, -1, 1) * deviations), ridge)
    else:  # An item's two terms may be nearly collinear, so both are cut by the same share.
        push = centre(skew.reshape(2, -1) / np.abs(moves).reshape(2, -1).max(0).clip(1)).ravel()
    found = posterior_given(expansion._replace(gradient=expansion.gradient + push), ridge, prior, null_value)
    if n_terms > 1 and not (moved := np.abs((found.eta - joint.eta) / deviations).max()) < _LONGEST_CORRECTION:
        # Where the likelihood is flat only the prior's long tail resists the push, and the mean runs away.
        return joint._replace(skewness=np.fmax(np.abs(moves).max(), min(_LONGEST_CORRECTION, moved)))
    largest = xp.abs(moves).max(-1)
    if n_terms > 1:
        return found._replace(skewness=largest)
    skewness = xp.maximum(largest, _error_of_kappa(found, expansion.point + step))
    return found._replace(skewness=skewness, kappa_bias=kappa_bias(found.eta, covariance, push), largest_move=largest)


def _error_of_kappa(found: Laplace, before: Array) -> Array:
    """About how many standard deviations of error are left in kappa once step 4 has moved the mean from `before`.

    The information falls as kappa grows, on the scale of t or of kappa itself. A posterior that is not narrow on that
    scale has a long tail, which third derivatives do not foretell: at eta = 0 they vanish. And if step 4 lengthens
    kappa by the share s, the next term of the series is of order s^2, which matters when t far exceeds N.
    """
    xp, grid = namespace(found.eta), found.grid
    deviation = xp.sqrt(dot(grid.weights, (grid.kappas - found.kappa[..., None]) ** 2))
    width = deviation / xp.maximum(found.kappa, before.shape[-1])
    share = (xp.sqrt(dot(found.eta, found.eta)) - xp.sqrt(dot(before, before))) / found.kappa
    return _ERROR_PER_TERM * xp.maximum(width, share**2 * found.kappa / deviation)


def kappa_deviation(eta: Array, covariance: Covariance) -> Array:
    """To first order, the standard deviation of kappa."""
    return namespace(eta).sqrt(dot(eta, covariance.times(eta)) / (dot(eta, eta) + 1e-300) + 1e-300)


def kappa_bias(eta: Array, covariance: Covariance, skew: Array) -> Array:
    """To first order, how far kappa's posterior mean lies above the truth in repeated samples from one population.

    A uniform direction acts as a ridge r = (t - 1) / kappa^2. With S the covariance, that shortens kappa by
    r eta' S eta / kappa, and the posterior gives back tr(S - r S^2) / kappa, which is the average of that over all
    directions. The `skew` b lengthens it by theta' S b, once in step 4 and once as the bias of maximum likelihood (Cox
    and Snell 1968). The terms cancel unless much of eta lies in a few items that the data hold loosely.
    """
    variance, image = covariance.diagonal().sum(-1), covariance.times(eta)
    squared_kappa = dot(eta, eta) + variance
    ridge = (eta.shape[-1] - 1) / squared_kappa
    given_back = variance - ridge * covariance.diagonal_of_square().sum(-1)
    return (2 * dot(image, skew) - ridge * dot(image, eta) + given_back) / namespace(eta).sqrt(squared_kappa)


def _tolerance(n_items: int) -> float:
    return min(_LOOSEST_TOLERANCE, _TOLERANCE * max(1, n_items / 10) ** 0.5)


def approach_mean(evidence: Evidence, prior: Hyperparameters, kind: str, start: Array | None = None) -> Solution:
    """A point near the posterior mean, found without the true curvature."""
    return approach(evidence, prior, kind, _tolerance(evidence.n_items), start)


def find_centre(
    evidence: Evidence, prior: Hyperparameters, kind: str, null_value: Array, tolerance: float, near: Solution
) -> Solution:
    """Steps 1 to 3, from a point `near` the answer. The value is Newton's last `Iterate`."""
    propose = partial(step_to_mean, prior=prior, null_value=null_value)
    run = newton(evidence, kind, propose, near.value, typical_ridge(evidence, near.value), tolerance, MAX_STEPS)
    return run._replace(steps=run.steps + near.steps)


def solve_laplace(
    evidence: Evidence, prior: Hyperparameters, kind: str, start: Array | None = None, near: Solution | None = None
) -> Solution:
    """The `Laplace` posterior, with the `kind` of curvature. `near` is `approach_mean`, if the caller has it."""
    null_value, near = null_log_likelihood(evidence), near or approach_mean(evidence, prior, kind, start)
    run = find_centre(evidence, prior, kind, null_value, _tolerance(evidence.n_items), near)
    expansion, step, _, ridge = run.value
    return run._replace(value=with_skew(evidence, expansion, ridge, prior, null_value, kind, step))
