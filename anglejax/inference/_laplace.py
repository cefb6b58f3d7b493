"""The default posterior: a Gaussian likelihood around the posterior mean, times the exact prior."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from anglejax.core._scale import matmul
from anglejax.core._scheme import Scheme
from anglejax.inference._curvature import Curvature
from anglejax.inference._evidence import Evidence, null_value
from anglejax.inference._expansion import Expansion, alternating_skew, is_low_rank
from anglejax.inference._loop import Solution
from anglejax.inference._newton import climb, first_estimate
from anglejax.inference._prior import Hyperparameters
from anglejax.inference._radial import Quadratic, Radial, level_quantiles, solve_radial, tilt

_PROJECTION_STEPS = 4


class Laplace(NamedTuple):
    """An approximate posterior. `eta` and `kappa` are its means.

    `skewness` is the largest move, in standard deviations, that the likelihood's skew gave to an item's mean.
    The approximation is good where it is small.
    """

    eta: Float[Array, " t"]
    kappa: Float[Array, ""]
    skewness: Float[Array, ""]
    curvature: Curvature
    quadratic: Quadratic
    radial: Radial


def _quadratic(eta: Array, expansion: Expansion, ridge: Array, prior: Hyperparameters, null: Array) -> Quadratic:
    curvature = expansion.curvature
    pull = 0 * eta if prior.beta0 is None else prior.beta0 * prior.m0
    anchor, force = curvature.coordinates(eta), curvature.force(expansion.gradient + pull, eta, ridge)
    modelled = expansion.value + matmul(pull, eta) - matmul(anchor, force + curvature.values * anchor / 2)
    return Quadratic(anchor, force, curvature.values, jnp.maximum(modelled - null, 0))


def propose(
    eta: Array, expansion: Expansion, ridge: Array, prior: Hyperparameters, null: Array
) -> tuple[Array, Array, Array]:
    """The step to the posterior mean under the expansion, the ridge it implies, and the ridge it used."""
    _, step, next_ridge = solve_radial(_quadratic(eta, expansion, ridge, prior, null), prior)
    return expansion.curvature.vectors(step), next_ridge, ridge


def finish(
    eta: Array,
    expansion: Expansion,
    ridges: tuple[Array, Array],
    evidence: Evidence,
    prior: Hyperparameters,
    scheme: Scheme,
) -> Laplace:
    """Add the first-order effect of skew, which with many items would otherwise bias kappa by about 1 / N."""
    curvature, (used_ridge, ridge) = expansion.curvature, ridges
    variances, precisions = curvature.item_variances(ridge), curvature.values + ridge
    skew = expansion.skew
    if skew is None:
        skew = alternating_skew(eta, expansion.gradient, evidence, scheme, variances)
    moves = curvature.vectors(curvature.force(skew, 0 * eta, 0 * ridge) / precisions) / jnp.sqrt(variances)
    shift = curvature.coordinates(jnp.clip(moves, -1, 1) * jnp.sqrt(variances))
    quadratic = _quadratic(eta, expansion, used_ridge, prior, null_value(evidence, scheme))
    quadratic = quadratic._replace(force=quadratic.force + precisions * shift)
    radial, step, _ = solve_radial(quadratic, prior)
    kappa = matmul(radial.weights, radial.kappas)
    return Laplace(
        curvature.vectors(quadratic.anchor + step), kappa, jnp.abs(moves).max(), curvature, quadratic, radial
    )


@partial(jax.jit, static_argnames=("scheme", "max_steps"))
def solve_laplace(
    evidence: Evidence, prior: Hyperparameters, scheme: Scheme, start: Array | None = None, max_steps: int = 100
) -> Solution:
    """The `Laplace` posterior."""
    start = first_estimate(evidence, scheme) if start is None else start
    # The last step is still taken, so what is left is far below this, in posterior standard deviations.
    tolerance = min(0.15, 0.02 * max(1, len(start) / 3) ** 0.5)
    proposal = partial(propose, prior=prior, null=null_value(evidence, scheme))
    # A low-rank curvature is inverted with the ridge in it, so a guess of the prior's saves a step.
    ridge = len(start) / ((start**2).sum() + len(start) ** 2 / evidence.count)
    run = climb(evidence, scheme, proposal, start, tolerance, max_steps, ridge * is_low_rank(evidence, scheme))
    end = run.value
    return run._replace(value=finish(end.eta, end.expansion, (end.extra, end.ridge), evidence, prior, scheme))


@jax.jit
def kappa_quantiles(posterior: Laplace, chances: Float[Array, " k"]) -> Float[Array, " k"]:
    """Quantiles of kappa."""
    return tilt(posterior.quadratic, level_quantiles(posterior.radial, chances)).kappas


@partial(jax.jit, static_argnames="count")
def draw_eta(key: PRNGKeyArray, posterior: Laplace, count: int) -> Float[Array, "count t"]:
    """Draws of eta: a radius, then a draw from its Gaussian moved along the loosest directions onto it."""
    keys = jax.random.split(key)
    chances = jax.random.uniform(keys[0], (count,), jnp.float32, 1e-6, 1 - 1e-6).astype(posterior.eta.dtype)
    tilted = tilt(posterior.quadratic, level_quantiles(posterior.radial, chances))
    noise = posterior.curvature.white_noise(keys[1], count) / jnp.sqrt(tilted.precisions)
    looseness = tilted.precisions.min(-1, keepdims=True) / tilted.precisions

    def project(_: int, points: Array) -> Array:
        squares = (points**2).sum(-1)
        rate = 2 * (looseness * points**2).sum(-1) / squares
        return points * jnp.exp(looseness * jnp.clip(jnp.log(tilted.kappas**2 / squares) / rate, -2, 2)[:, None])

    points = jax.lax.fori_loop(0, _PROJECTION_STEPS, project, posterior.quadratic.anchor + tilted.steps + noise)
    return posterior.curvature.vectors(points)
