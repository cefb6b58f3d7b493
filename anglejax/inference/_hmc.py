"""Hamiltonian Monte Carlo (Neal 2011) for any log-density of eta, with all chains stepping together.

These are the moves of the default fit's `_chains`, and of the Gibbs sampler's draw of eta.
`source` is a NumPy generator or a JAX key, to match the arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import Array, dot, namespace, normal, repeat, select, substream, times, uniform
from anglejax.core import centre
from anglejax.inference._curvature import Covariance
from anglejax.inference._prior import Hyperparameters, log_prior

# For positions of shape (chains, t): the log-density and its gradient.
LogDensity = Callable[[Array], tuple[Array, Array]]

# A trajectory whose energy rises by more than this has diverged. The threshold is Stan's.
_DIVERGENCE = 1000.0


class Point(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array


def with_prior(log_likelihood: LogDensity, prior: Hyperparameters, positions: Array) -> tuple[Array, Array]:
    """The log-density of the posterior, up to a constant, and its gradient."""
    (value, gradient), (prior_value, pull) = log_likelihood(positions), log_prior(positions, prior)
    return value + prior_value, gradient + pull


def metropolis(source: Any, log_ratio: Array, proposal: Point, current: Point) -> tuple[Point, Array]:
    is_accepted = namespace(log_ratio).log(uniform(source, log_ratio.shape, log_ratio.dtype)) < log_ratio
    return select(is_accepted, proposal, current), is_accepted


def trajectory(
    source: Any,
    start: Point,
    log_density: LogDensity,
    covariance: Covariance,
    step_sizes: Array,
    n_steps: int,
    slack: Array = 0.0,
) -> tuple[Point, Array, Array]:
    """One transition of each chain: the new point, whether it is new, and whether the trajectory diverged.

    `covariance`, a guess of the target's, is the inverse of the mass matrix. `slack` forgives that share of the
    change in log-density, which lets a distant start come in; it must be 0 for draws that are kept.
    """
    xp, (n_chains, n_items), sizes = namespace(start.position), start.position.shape, step_sizes[:, None]
    scales, factor = xp.sqrt(covariance.variances), covariance.factor

    def force(point: Point) -> Array:
        return xp.concatenate([scales * centre(point.gradient), times(factor.T, point.gradient)], axis=-1)

    def leapfrog(_: Any, state: tuple[Point, Array]) -> tuple[Point, Array]:
        momentum = state[1] + sizes / 2 * force(state[0])
        velocity = centre(scales * momentum[:, :n_items]) + times(factor, momentum[:, n_items:])
        position = state[0].position + sizes * velocity
        # A chain that has flown off is held at its start, where the density can be computed, and is rejected below.
        is_lost = ~(dot(momentum, momentum) < 2 * _DIVERGENCE + 4 * momentum.shape[1])
        position = select(is_lost, start.position, position)
        point = Point(position, *log_density(position))
        return point, select(is_lost, momentum, momentum + sizes / 2 * force(point))

    first = normal(substream(source, 0), (n_chains, n_items + factor.shape[1]), start.position.dtype)
    end, last = repeat(n_steps, leapfrog, (start, first))
    gain = end.log_density - start.log_density
    log_ratio = gain + slack * xp.abs(gain) + (dot(first, first) - dot(last, last)) / 2
    return *metropolis(substream(source, 1), log_ratio, end, start), ~(log_ratio > -_DIVERGENCE)


def rescale(
    source: Any, start: Point, log_density: LogDensity, widths: Array, is_scaled: np.ndarray | None = None
) -> tuple[Point, Array]:
    """Propose to multiply eta by a log-normal factor. Trajectories change kappa slowly where its posterior is wide.

    With two terms, `is_scaled` marks the entries of the one to multiply.
    """
    is_scaled = np.ones(start.position.shape[1], bool) if is_scaled is None else is_scaled
    log_factors = widths * normal(substream(source, 0), start.log_density.shape, start.position.dtype)
    position = start.position * namespace(log_factors).exp(log_factors[:, None] * is_scaled)
    proposal = Point(position, *log_density(position))
    log_ratio = proposal.log_density - start.log_density + (int(is_scaled.sum()) - 1) * log_factors
    return metropolis(substream(source, 1), log_ratio, proposal, start)
