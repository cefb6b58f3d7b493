"""The Gamma distribution in terms of log(kappa / mean), accurate from tiny shapes to huge ones."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

# A rule ignores tails where the density is below exp(-_DEPTH) times its peak.
_DEPTH = 20.0


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    small = jnp.abs(x) < 0.03
    y = jnp.where(small, x, 0)
    series = y**2 * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y / 5040)))))
    return jnp.where(small, series, jnp.expm1(x) - x)


def log_peak(a: Array) -> Array:
    """a log a - a - log Gamma(a). The log density of an offset x is this, less a * exp_remainder(x)."""
    large, small = jnp.maximum(a, 10), jnp.minimum(a, 20)
    w = large**-2
    stirling = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / large
    direct = small * jnp.log(small) - small - gammaln(small)
    return jnp.where(a > 15, jnp.log(large / (2 * math.pi)) / 2 - stirling, direct)


def mean_offset(a: Array) -> Array:
    """E[log(kappa / mean)] = digamma(a) - log a."""
    large = jnp.maximum(a, 10)
    w = large**-2
    series = -0.5 / large - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    return jnp.where(a > 15, series, digamma(a) - jnp.log(a))


def gamma_kl(a: Array, b: Array, a0: Array, b0: Array) -> Array:
    """KL(Gamma(a, b) || Gamma(a0, b0))."""
    shift = jnp.log(a / b * b0 / a0)
    return log_peak(a) - log_peak(a0) + (a - a0) * mean_offset(a) + a0 * exp_remainder(shift)


def tail_bounds(a: Array, depth: float) -> tuple[Array, Array]:
    """Offsets beyond which the density is below about exp(-depth) times its peak."""
    reach = depth / a + jnp.sqrt(2 * depth / a)
    return -reach, jnp.log1p(reach)


def gamma_rule(a: Float[Array, ""], size: int) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """Increasing offsets and their probabilities: a trapezoid rule that is stretched into the left tail."""
    left, right = tail_bounds(a, _DEPTH)
    tail = -left - right
    even = 2 * right + jnp.log1p(tail) / 4
    rate = 3 + 1.5 * jnp.log1p(tail)
    position = np.linspace(1, 0, size, dtype=a.dtype)
    stretch = tail * jnp.exp(rate * (position - 1))
    offsets = right - even * position - stretch
    mass = (even + rate * stretch) * jnp.exp(-a * exp_remainder(offsets))
    return offsets, mass / mass.sum()
