"""The posterior of kappa = |eta|, for a Gaussian likelihood and the paper's prior.

The prior depends on eta through kappa, apart from a linear term that joins the likelihood. Multiplying the likelihood
by exp(-ridge |eta|^2 / 2) gives a Gaussian under which kappa^2 has known cumulants. The ridge that makes its mean
equal a given kappa^2 is the saddlepoint of the likelihood's integral over that sphere (Daniels 1954; Kuonen 1999).
So as the ridge runs over its range we trace out the density of kappa, and the prior only reweights that curve.

docs/mathematics.md derives every term. The grid is in the `level`, the log of the smallest precision, which maps the
ridge's range onto the whole line. Leading axes are a batch.
"""

from typing import NamedTuple

import numpy as np

from anglejax._runtime import (
    Array,
    dot,
    namespace,
    normal_quantile,
    softmax_with_log_sum,
    stop_gradient,
    take,
)
from anglejax.inference._loop import iterate
from anglejax.inference._prior import Hyperparameters, log_prior_of_length

# The nodes of the final grid, and of each of the coarse grids that find its centre.
_NODES, _SEARCH_NODES, _MOST_SEARCHES = 48, 13, 20
# A grid reaches this far in level, which is a factor of e^15 or more in kappa, or this many of its widths.
_REACH, _MOST_WIDTHS = 30.0, 100.0
# Quantiles stop this far into the tails.
_TAIL = 1e-6
# A step of more than this many of the likelihood's standard deviations lies beyond those tails.
_RESISTED_STEP = 6.0


class Quadratic(NamedTuple):
    """The log-likelihood ``gradient . s - curvatures . s^2 / 2`` of a step s from `anchor`, in its eigenbasis.

    Attributes:
        dimensions: How many dimensions each coordinate stands for.
        shortfall: How far the true log-likelihood at eta = 0 lies below this model of it.
    """

    anchor: Array
    gradient: Array
    curvatures: Array
    dimensions: Array
    shortfall: Array


class Tilt(NamedTuple):
    """The Gaussian at each level: its precisions and its mean's step, (..., levels, d), and its root mean kappa^2."""

    precisions: Array
    steps: Array
    kappas: Array


class Grid(NamedTuple):
    """Increasing levels, their values of kappa, which fall, and their posterior probabilities."""

    levels: Array
    kappas: Array
    weights: Array


def tilt(quadratic: Quadratic, levels: Array) -> Tilt:
    xp, (anchor, gradient, curvatures, dimensions) = namespace(levels), (part[..., None, :] for part in quadratic[:4])
    least, smallest = curvatures.min(-1, keepdims=True), xp.exp(levels)[..., None]
    precisions = curvatures - least + smallest
    steps = (gradient - (smallest - least) * anchor) / precisions
    means = anchor + steps
    return Tilt(precisions, steps, xp.sqrt(dot(means, means) + dot(dimensions, 1 / precisions)))


class _Terms(NamedTuple):
    log_density: Array
    kappas: Array
    mean_steps: Array
    width: Array


def _terms(quadratic: Quadratic, prior: Hyperparameters, levels: Array) -> _Terms:
    """At each level: its log posterior density, kappa, the step to the mean of eta given kappa, and a scale."""
    xp, (anchor, gradient, curvatures, dimensions) = namespace(levels), (part[..., None, :] for part in quadratic[:4])
    precisions, steps, kappas = tilt(quadratic, levels)
    means, smallest = anchor + steps, xp.exp(levels)[..., None]

    # The cumulants of kappa^2, a sum of noncentral chi-squares, in units of the largest variance.
    variances, squares = smallest / precisions, smallest * means**2
    spread, squared_variances = dimensions * variances, variances**2
    second = dot(variances, 2 * spread + 4 * squares)
    third = dot(squared_variances, 8 * spread + 24 * squares) / second
    fourth = dot(squared_variances * variances, 48 * spread + 192 * squares) / second

    # The log of the likelihood's integral over the sphere, times the Jacobian from kappa^2 to the level.
    fit = dot(steps, gradient - curvatures * steps / 2)
    volume = dot(dimensions, 1 - curvatures / precisions - xp.log(precisions)) / 2
    saddlepoint = fit + volume + xp.log(second) / 2 + (fourth / 8 - 5 * third**2 / 24) / second

    # Far from the anchor the quadratic is too high. The fourth power is the lowest that meets the true value at
    # eta = 0 while leaving the first three derivatives at the anchor as they are.
    # The way back is measured by the curvature, or else an item that the data do not hold would be barred from moving
    # in, wherever the anchor had put it.
    retreat = -dot(steps, curvatures * anchor) / (dot(anchor, curvatures * anchor) + 1e-20)
    # A strong favourite is held loosely and yet makes up most of kappa, so by that measure it could lose its whole lead
    # at little cost, and the prior would find a false mode there. A step that the data plainly resist is therefore
    # also measured by its length.
    is_resisted = xp.clip(dot(steps, curvatures * steps) / _RESISTED_STEP**2 - 1, 0, 1)
    retreat = xp.maximum(retreat, -is_resisted * dot(steps, anchor) / (dot(anchor, anchor) + 1e-20))
    tail = -quadratic.shortfall[..., None] * xp.clip(retreat, 0, 1) ** 4

    log_density = saddlepoint + tail + log_prior_of_length(kappas**2, prior)[0]
    mean_steps = steps + means * variances * ((third[..., None] - 4 * variances) / second[..., None])
    # The level's standard deviation if this were the mode: from the likelihood, and from a Gamma prior's shape.
    width = 1 / xp.sqrt(second / 4 + prior.a0 * (second / (4 * smallest[..., 0] * kappas**2)) ** 2)
    return _Terms(xp.where(xp.isnan(log_density), -np.inf, log_density), kappas, mean_steps, xp.minimum(width, 1))


def _spread_levels(centre: Array, width: Array, n_nodes: int) -> tuple[Array, Array]:
    """Levels that are even near the centre and spread out geometrically, and the span of each."""
    xp = namespace(centre)
    extent = xp.arcsinh(xp.minimum(_REACH / width, _MOST_WIDTHS))[..., None]
    even = extent * np.linspace(-1, 1, n_nodes).astype(centre.dtype)
    return centre[..., None] + width[..., None] * xp.sinh(even), width[..., None] * xp.cosh(even) * 2 * extent / (
        n_nodes - 1
    )


def _find_mode(quadratic: Quadratic, prior: Hyperparameters) -> tuple[Array, Array]:
    """A level within about a standard deviation of the likeliest, and that standard deviation."""
    xp, curvatures = namespace(quadratic.anchor), quadratic.curvatures
    # Start from the ridge that the prior has near the likelihood's own peak.
    peak = quadratic.anchor + quadratic.gradient / (curvatures + curvatures.mean(-1, keepdims=True))
    radius = xp.sqrt(dot(peak, peak) + 1e-12)
    ridge = (xp.maximum(prior.m0.shape[-1] - 1 - prior.a0, 0) / radius + prior.b0) / radius
    start = xp.log(curvatures.min(-1) + ridge)

    def recentre(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        levels = _spread_levels(*state, _SEARCH_NODES)[0]
        terms = _terms(quadratic, prior, levels)
        best = xp.argmax(terms.log_density, axis=-1, keepdims=True)
        centre, width = take(levels, best)[..., 0], take(terms.width, best)[..., 0]
        return (centre, width), (xp.abs(centre - state[0]) < 1.5 * width) & (state[1] < 2 * width)

    first = start, _terms(quadratic, prior, start[..., None]).width[..., 0]
    return iterate(recentre, first, _MOST_SEARCHES, start.shape).value


def integrate(quadratic: Quadratic, prior: Hyperparameters) -> tuple[Grid, Array]:
    """The posterior of kappa on a grid, and the step from the anchor to the posterior mean of eta."""
    xp = namespace(quadratic.anchor)
    levels, spans = _spread_levels(*_find_mode(*stop_gradient((quadratic, prior))), _NODES)
    terms = _terms(quadratic, prior, levels)
    # Beyond the last node kappa is all but 0, and the density falls as kappa^a0 = exp(-a0 level / 2).
    spans = spans + (np.arange(_NODES) == _NODES - 1) * (2 / prior.a0)
    weights = softmax_with_log_sum(terms.log_density + xp.log(spans))[0]
    step = xp.einsum("...k,...kd->...d", weights, xp.nan_to_num(terms.mean_steps))
    return Grid(levels, xp.nan_to_num(terms.kappas), weights), step


def covariance_of(quadratic: Quadratic, grid: Grid) -> np.ndarray:
    """The posterior's covariance in the eigenbasis: the mean of that given kappa, plus that of the mean given kappa.

    Given kappa, a level's Gaussian loses the part of its variance that kappa^2 explains.
    """
    is_used = grid.weights > _TAIL**2
    weights, (precisions, steps, _) = grid.weights[is_used], tilt(quadratic, grid.levels[is_used])
    with_squares = 2 * (quadratic.anchor + steps) / precisions
    of_squares = (2 / precisions**2 + with_squares**2 * precisions).sum(-1)
    deviations = steps - weights @ steps
    between = (deviations.T * weights) @ deviations
    return np.diag(weights @ (1 / precisions)) - (with_squares.T * (weights / of_squares)) @ with_squares + between


def quantiles(values: Array, weights: Array, chances: Array) -> Array:
    """Quantiles, counted from the grid's far end, of a smooth function with these values at the nodes.

    The interpolation is against normal quantiles, in which a nearly Gaussian posterior is a straight line.
    """
    xp, values, weights = namespace(values, chances), values[..., ::-1], weights[..., ::-1]
    edges = (values[..., 1:] + values[..., :-1]) / 2
    scores = normal_quantile(xp.clip(xp.cumsum(weights, axis=-1)[..., :-1], _TAIL / 10, 1 - _TAIL / 10))
    wanted = normal_quantile(xp.clip(chances, _TAIL, 1 - _TAIL))
    upper = xp.clip((scores[..., None, :] < wanted[..., None]).sum(-1), 1, edges.shape[-1] - 1)
    low, high = take(scores, upper - 1), take(scores, upper)
    share = xp.clip((wanted - low) / xp.maximum(high - low, 1e-12), 0, 1)
    return take(edges, upper - 1) * (1 - share) + take(edges, upper) * share


def kappa_quantiles(grid: Grid, chances: Array) -> Array:
    xp = namespace(grid.kappas)
    return xp.exp(quantiles(xp.log(grid.kappas + float(np.finfo(grid.kappas.dtype).tiny)), grid.weights, chances))
