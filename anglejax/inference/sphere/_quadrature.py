"""The exact posterior, by quadrature over kappa."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from anglejax.data._errors import InputError
from anglejax.inference._loop import Solution, Status
from anglejax.inference._prior import Hyperparameters
from anglejax.inference.sphere._marginal import (
    Marginal,
    bounds,
    condition,
    constant,
    baseline,
    log_density_around,
    mode,
)
from anglejax.inference.sphere._posterior import GRID_SIZE, Posterior

# The grid leaves out tails where the density is below exp(-_DEPTH) times its peak.
_DEPTH = 30.0
_FEWEST_NODES = 32


def grid(marginal: Marginal, size: int) -> Solution:
    """The mode, offsets in log kappa from it, and the log of each one's mass, less the `baseline`.

    The rule is the trapezoid in asinh(offset / scale), which resolves a sharp peak and yet reaches the far
    left tail of a small a0. A first pass over a range known to hold the mass finds where the mass is.
    """
    if size < _FEWEST_NODES:
        raise InputError(f"A grid of {size} nodes is too coarse; give a size of at least {_FEWEST_NODES}.")
    fixed = jax.lax.stop_gradient(marginal)
    peak = mode(fixed)
    centre, precision = peak.value
    scale, (least, most) = 2 * jax.lax.rsqrt(precision + 1), bounds(fixed)
    position = np.linspace(0, 1, size, dtype=centre.dtype)

    def spaced(ends: Array) -> Array:
        return ends[0] + (ends[1] - ends[0]) * position

    reach = jnp.stack([jnp.log(least / centre) - 1 - _DEPTH / fixed.a0, jnp.log(most / centre * _DEPTH * 2)])
    probes = spaced(jnp.arcsinh(reach / scale))
    heights = log_density_around(fixed, centre, scale * jnp.sinh(probes))
    held = heights > heights.max() - _DEPTH
    first, last = jnp.where(held, probes, 0).min(), jnp.where(held, probes, 0).max()
    spacing = probes[1] - probes[0]
    nodes = spaced(jnp.stack([first - spacing, last + spacing]))
    offsets, widths = (
        scale * jnp.sinh(nodes),
        scale * jnp.cosh(nodes) * (last - first + 2 * spacing) / (size - 1),
    )
    log_mass = log_density_around(marginal, centre, offsets) + jnp.log(widths)
    status = jnp.where(jnp.isfinite(log_mass.max()), peak.status, int(Status.NOT_FINITE))
    return Solution((centre, offsets, log_mass), status, peak.steps)


@partial(jax.jit, static_argnames="size")
def quadrature(
    total: ArrayLike, count: ArrayLike, prior: Hyperparameters, *, size: int = GRID_SIZE
) -> Solution:
    """The exact `Posterior` under the sphere normaliser, with kappa on a grid of `size` nodes.

    `total` is S, the weighted sum of the standardised rankings, and `count` is N. With
    beta m = beta0 m0 + S and F(x) = 0F1(; (t - 1) / 2; x^2 / 4), kappa's density is proportional to
    Gamma(kappa | a0, b0) F(beta kappa) / (F(beta0 kappa) F(kappa)^N) (Xu, Alvo and Yu, 2018, section 3.1).

    >>> import jax.numpy as jnp
    >>> from anglejax.inference import Hyperparameters, sphere
    >>> posterior = sphere.quadrature(jnp.array([-40.0, 10.0, 30.0]), 100.0, Hyperparameters.default(3)).value
    >>> round(float(sphere.kappa_mean(posterior)), 2), round(float(sphere.kappa_sd(posterior)), 2)
    (1.18, 0.18)
    """
    m, marginal = condition(total, count, prior)
    found = grid(marginal, size)
    centre, offsets, log_mass = found.value
    posterior = Posterior(m, marginal.beta, centre * jnp.exp(offsets), jax.nn.softmax(log_mass))
    return found._replace(value=posterior)


@partial(jax.jit, static_argnames="size")
def log_evidence(
    total: ArrayLike, count: ArrayLike, prior: Hyperparameters, *, size: int = GRID_SIZE
) -> Float[Array, ""]:
    """log p(Y), the integral that normalises `quadrature`'s density, with all its constants; else NaN.

    >>> import jax.numpy as jnp
    >>> from anglejax.inference import Hyperparameters, sphere
    >>> one_judge = jnp.array([-1.0, 0.0, 1.0]) / 2**0.5, 1.0
    >>> round(float(jnp.exp(-sphere.log_evidence(*one_judge, Hyperparameters.default(3)))), 2)  # 3!
    6.0
    """
    _, marginal = condition(total, count, prior)
    found = grid(marginal, size)
    centre, _, log_mass = found.value
    value = constant(marginal) + baseline(marginal, centre) + jax.nn.logsumexp(log_mass)
    return jnp.where(found.status == Status.CONVERGED, value, jnp.nan)
