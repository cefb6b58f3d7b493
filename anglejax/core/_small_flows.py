"""Corrections to the Sinkhorn normaliser where few items cross a cut between two places.

The saddlepoint formula treats the net flow across a cut as Gaussian, and diverges as its variance v goes to
0. Flows are whole numbers, so the true log-chance of none is -v + v^2 / 4 - 3/2 sum_i q_i^2 + ..., where q_i
is item i's chance of crossing. These terms vanish for v >= 1/2. Their leading coefficients match that series,
which keeps the likelihood monotone near unanimity; the others are fitted to exact values and slopes for 8 and
13 items.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

# Stirling's formula understates the chance that a settled place gets exactly one item by this much, in nats.
_STIRLING_ERROR = 1 - math.log(2 * math.pi) / 2
_FLOOR_SLOPE = 8 - 2 * math.pi
_FLOOR = (1, _FLOOR_SLOPE, 6 * _FLOOR_SLOPE - 10.5, 43.3)
_SINGLES = (1, -54.0, 43.5)
_SETTLED = (1, 2, 1.46, -2.14, 0.28)


def _series(coefficients: tuple[float, ...], x: Array) -> Array:
    value = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        value = coefficient + x * value
    return value


def _fade(variances: Array) -> Array:
    return jnp.maximum(1 - 2 * variances, 0) ** 3


def variance_floor(variances: Float[Array, " cuts"]) -> Float[Array, " cuts"]:
    """What to add to each flow's variance so that its Gaussian density at 0 tends to 1."""
    return _fade(variances) * _series(_FLOOR, variances) / (2 * math.pi)


def single_crossings(variances: Float[Array, " cuts"], squares: Float[Array, " cuts"]) -> Float[Array, ""]:
    """The correction for flows carried by single items. `squares` sums the squares of the items' variances."""
    return -(squares * _fade(variances) * _series(_SINGLES, variances)).sum()


def settled_places(crowding: Float[Array, " m"], masses: Float[Array, " m"]) -> Float[Array, ""]:
    """The correction for places whose `crowding`, from 0 to 1, shows that one item all but owns them."""
    return _STIRLING_ERROR * (masses * crowding**2 * _series(_SETTLED, 1 - crowding)).sum()
