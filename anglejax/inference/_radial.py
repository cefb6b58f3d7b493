"""The posterior of kappa = |eta|, for a Gaussian likelihood and the paper's prior.

Tilting the likelihood by exp(-ridge |eta|^2 / 2) gives a Gaussian that sits at one radius. As the ridge runs
over its range, the saddlepoint formula gives the density of that radius. The prior, which is singular at
eta = 0 and defeats a joint mode, then only reweights a curve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from anglejax.core._scale import matmul
from anglejax.inference._prior import Hyperparameters
from anglejax.special import log_hyp0f1

_NODES = 64
_ZOOM_NODES = 17
_ZOOMS = 7
_REACH = 30.0
_POOLED_VALUES = 512


class Quadratic(NamedTuple):
    """The log-likelihood ``force . s - values . s^2 / 2`` of a step s from `anchor`, in coordinates.

    `shortfall` is how far the true log-likelihood at eta = 0 lies below that model.
    """

    anchor: Float[Array, " d"]
    force: Float[Array, " d"]
    values: Float[Array, " d"]
    shortfall: Float[Array, ""]


class Tilt(NamedTuple):
    """The tilted Gaussians. A `level` is the log of the smallest precision, which fixes the ridge."""

    ridges: Float[Array, " k"]
    precisions: Float[Array, "k d"]
    steps: Float[Array, "k d"]
    kappas: Float[Array, " k"]


class Radial(NamedTuple):
    """Levels on a grid, in order of falling kappa, with their posterior weights."""

    levels: Float[Array, " nodes"]
    kappas: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]


def tilt(quadratic: Quadratic, levels: Float[Array, " k"], counts: Any = 1) -> Tilt:
    """The Gaussian at each level. A pooled coordinate stands for `counts` dimensions."""
    least, smallest = quadratic.values.min(), jnp.exp(levels)
    precisions = quadratic.values - least + smallest[:, None]
    steps = (quadratic.force - (smallest - least)[:, None] * quadratic.anchor) / precisions
    kappas = jnp.sqrt(((quadratic.anchor + steps) ** 2 + counts / precisions).sum(-1))
    return Tilt(smallest - least, precisions, steps, kappas)


def _pooled(quadratic: Quadratic) -> tuple[Quadratic, Array]:
    """A short quadratic with nearly the same density of levels, and the dimensions that its coordinates stand for.

    Coordinates of one curvature count only through their number and their sums of squares and products, which
    two coordinates can match. The grid is geometric, so that no curvature changes by more than a few percent.
    """
    anchor, force, values = quadratic[:3]
    least = values.min()
    places = jnp.log(values / least)
    spacing = jax.lax.stop_gradient(places.max() + 1e-3) / (_POOLED_VALUES - 1)
    cells = jnp.minimum(places // spacing, _POOLED_VALUES - 2).astype(jnp.int32)
    moments = jnp.stack([jnp.ones_like(anchor), anchor**2, anchor * force, force**2], axis=1)
    upper = moments * (places / spacing - cells)[:, None]
    sums = jnp.zeros((_POOLED_VALUES, 4), values.dtype).at[cells].add(moments - upper).at[cells + 1].add(upper)
    counts, anchors, products, forces = sums.T
    tiny, zeros = float(jnp.finfo(values.dtype).tiny) ** 0.5, jnp.zeros_like(counts)
    first_anchor = jnp.sqrt(jnp.maximum(anchors, tiny))
    first_force = products / first_anchor
    second_force = jnp.sqrt(jnp.maximum(forces - first_force**2, tiny))
    grid = least * jnp.exp(spacing * jnp.arange(_POOLED_VALUES, dtype=values.dtype))
    parts = jnp.append(first_anchor, zeros), jnp.append(first_force, second_force), jnp.tile(grid, 2)
    return Quadratic(*parts, quadratic.shortfall), jnp.append(counts, zeros)


@partial(jax.jit, static_argnames="dimension")
def _evaluate(
    levels: Array, quadratic: Quadratic, counts: Any, prior: Hyperparameters, dimension: int
) -> tuple[Array, Array, Array]:
    """The log-density of each level, and the second cumulant of its kappa^2 with the third's ratio to that."""
    tilted = tilt(quadratic, levels, counts)
    means, smallest = quadratic.anchor + tilted.steps, jnp.exp(levels)[:, None]
    # Cumulants of kappa^2, in units of the largest variance so that float32 does not overflow.
    ratio, signal = smallest / tilted.precisions, smallest * means**2
    second = (ratio * (2 * counts * ratio + 4 * signal)).sum(-1)
    third = (ratio**2 * (8 * counts * ratio + 24 * signal)).sum(-1) / second
    fourth = (ratio**3 * (48 * counts * ratio + 192 * signal)).sum(-1) / second
    fit = tilted.steps * (quadratic.force - quadratic.values * tilted.steps / 2)
    volume = jnp.log(tilted.precisions * tilted.kappas[:, None] ** 2 / dimension)
    density = (fit - counts * (volume + quadratic.values / tilted.precisions - 1) / 2).sum(-1) + jnp.log(second) / 2
    density += (fourth / 8 - 5 * third**2 / 24) / second
    # The model is too kind to small kappa, where the prior's spike could then raise a false mode.
    retreat = -matmul(tilted.steps, quadratic.anchor) / ((quadratic.anchor**2).sum() + 1e-20)
    density -= quadratic.shortfall * jnp.clip(retreat, 0, 1) ** 6
    density += prior.a0 * jnp.log(tilted.kappas) - prior.b0 * tilted.kappas
    if prior.beta0 is not None:
        density -= log_hyp0f1(dimension / 2, (prior.beta0 * tilted.kappas / 2) ** 2)
    return density, second, third


def _typical_precision(quadratic: Quadratic, prior: Hyperparameters) -> Array:
    """The smallest precision under the ridge that the prior has near the likelihood's own peak."""
    values = quadratic.values
    radius = jnp.sqrt(((quadratic.anchor + quadratic.force / (values + values.mean())) ** 2).sum() + 1e-12)
    return values.min() + (jnp.maximum(len(values) - prior.a0, 0) / radius + prior.b0) / radius


def _peak(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The likeliest level, by repeated bracketing, and the standard deviation that the fall beside it implies."""
    dtype = start.dtype
    offsets = jnp.linspace(-1, 1, _ZOOM_NODES, dtype=dtype)
    offsets *= jnp.abs(offsets)  # The first nodes crowd around the start.
    distances = jnp.geomspace(1e-6, 3, _ZOOM_NODES - 1, dtype=dtype)

    def zoom(state: tuple[Array, Array], is_last: Array) -> tuple[tuple[Array, Array], Array]:
        middle, half_width = state
        levels = middle + jnp.where(is_last, -jnp.append(0, distances), half_width * offsets)
        density = jnp.nan_to_num(log_density(levels), nan=-jnp.inf)
        best = jnp.where(is_last, 0, jnp.argmax(density))
        gaps = jnp.diff(levels)
        return (levels[best], jnp.maximum(gaps[jnp.maximum(best - 1, 0)], gaps[best])), density

    rounds = jnp.arange(_ZOOMS + 1) == _ZOOMS
    (middle, _), densities = jax.lax.scan(zoom, (start, jnp.asarray(_REACH, dtype)), rounds)
    falls = densities[-1, 0] - densities[-1, 1:]
    nearest = jnp.argmax(falls > 0.5)
    return middle, jnp.where(falls[nearest] > 0.5, distances[nearest] / jnp.sqrt(2 * falls[nearest]), 1).clip(1e-6, 1)


def solve_radial(quadratic: Quadratic, prior: Hyperparameters) -> tuple[Radial, Float[Array, " d"], Array]:
    """The grid, the step from the anchor to the posterior mean, and the typical ridge."""
    dimension, typical = len(quadratic.values), _typical_precision(quadratic, prior)
    given = (*(_pooled(quadratic) if dimension > 4 * _POOLED_VALUES else (quadratic, 1)), prior)
    fixed, start = jax.lax.stop_gradient((given, jnp.log(typical)))
    middle, width = _peak(lambda levels: _evaluate(levels, *fixed, dimension)[0], start)
    extent = jnp.arcsinh(jnp.minimum(_REACH / width, 300))
    spacing = 2 * extent / (_NODES - 1)
    grid = extent * jnp.linspace(-1, 1, _NODES, dtype=width.dtype)
    levels = middle + width * jnp.sinh(grid)
    density, second, third = _evaluate(levels, *given, dimension)
    # Move each Gaussian's step to the mean given the radius.
    tilted = tilt(quadratic, levels)
    ratio = jnp.exp(levels)[:, None] / tilted.precisions
    steps = tilted.steps + (quadratic.anchor + tilted.steps) * ratio * (third[:, None] - 4 * ratio) / second[:, None]
    # Beyond the last node kappa is all but 0, and the density falls as kappa^a0.
    cells = (width * spacing * jnp.cosh(grid)).at[-1].add(2 / prior.a0)
    weights = jax.nn.softmax(jnp.where(jnp.isnan(density), -jnp.inf, density) + jnp.log(cells))
    steps, kappas = (jnp.nan_to_num(part) for part in (steps, tilted.kappas))
    ridge = jnp.exp(matmul(weights, levels)) - quadratic.values.min()
    return Radial(levels, kappas, weights), matmul(weights, steps), ridge


def level_quantiles(radial: Radial, chances: Float[Array, " k"]) -> Float[Array, " k"]:
    """The levels at which kappa has these lower-tail probabilities."""
    levels, weights = radial.levels[::-1], radial.weights[::-1]
    below = jnp.clip(jnp.cumsum(weights)[:-1], 1e-6, 1 - 1e-6)
    return jnp.interp(ndtri(chances), ndtri(below), (levels[1:] + levels[:-1]) / 2)
