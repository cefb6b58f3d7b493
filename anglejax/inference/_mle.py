"""Maximum likelihood under any normaliser."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from anglejax.core._scale import matmul, rank_scale
from anglejax.core._scheme import Scheme
from anglejax.inference._curvature import Curvature
from anglejax.inference._evidence import Evidence
from anglejax.inference._expansion import Expansion
from anglejax.inference._loop import Solution, Status
from anglejax.inference._newton import climb, first_estimate
from anglejax.inference.sphere._mle import Estimate
from anglejax.inference.sphere._vi import Variational
from anglejax.special import iv_ratio


def newton_step(eta: Array, expansion: Expansion, ridge: Array) -> tuple[Array, Array, None]:
    """Newton's step, with just enough damping to be finite along a flat direction."""
    curvature = expansion.curvature
    damping = curvature.values.max() * float(jnp.finfo(eta.dtype).eps) ** 0.7
    force = curvature.force(expansion.gradient, 0 * eta, ridge)
    return curvature.vectors(force / (curvature.values + damping)), damping, None


def is_on_boundary(evidence: Evidence) -> Array:
    """Whether complete rankings all put the same set of items first, so that eta can grow for ever."""
    n_items, dtype = len(evidence.total), evidence.total.dtype
    best = (jnp.arange(n_items, dtype=dtype) - (n_items - 1) / 2) / rank_scale(n_items)
    slack = jnp.cumsum(jnp.sort(evidence.total) / evidence.count - best)[:-1]
    return slack.min() <= 4 * jnp.finfo(dtype).eps


@partial(jax.jit, static_argnames=("scheme", "max_steps"))
def solve_mle(evidence: Evidence, scheme: Scheme, start: Array | None = None, max_steps: int = 100) -> Solution:
    """The maximum of the likelihood in eta, and the curvature there."""
    tolerance = float(jnp.finfo(evidence.total.dtype).eps) ** 0.33
    start = first_estimate(evidence, scheme) if start is None else start
    run = climb(evidence, scheme, newton_step, start, tolerance, max_steps)
    status = run.status
    if evidence.rows is None and scheme.normalizer != "sphere":
        status = jnp.where(is_on_boundary(evidence), jnp.int32(Status.NO_MAXIMUM), status)
    end = run.value
    eta = end.eta + jnp.where(run.status == Status.CONVERGED, end.step, 0)
    return Solution((eta, end.expansion.curvature), status, run.steps)


@jax.jit
def wald_quantiles(eta: Array, curvature: Curvature, chances: Array) -> Array:
    """Quantiles of kappa's asymptotic normal distribution, floored at 0."""
    kappa = jnp.linalg.norm(eta)
    theta = jnp.where(kappa > 0, eta / kappa, curvature.vectors(jnp.zeros_like(curvature.values).at[0].set(1)))
    ridge = 0 if curvature.ridge is None else curvature.ridge
    reach = curvature.force(theta, 0 * eta, 0 * kappa) / (curvature.values + ridge)
    return jnp.maximum(kappa + ndtri(chances) * jnp.sqrt(matmul(curvature.coordinates(theta), reach)), 0)


@jax.jit
def sampling_distribution(estimate: Estimate, count: Array) -> Variational:
    """The sphere estimate's sampling distribution, as a vMF and a Gamma with kappa's asymptotic variance."""
    dimension, kappa = len(estimate.theta) - 1, jnp.maximum(estimate.kappa, 1e-6)
    ratio = iv_ratio(dimension / 2 - 1, kappa)
    information = count * jnp.maximum(1 - ratio**2 - (dimension - 1) * ratio / kappa, 1e-3 / (1 + kappa**2))
    shape = jnp.maximum(kappa**2 * information, 1)
    return Variational(estimate.theta, count * ratio, shape, jnp.sqrt(shape * information))
