"""Points and weights for averages over a standard normal distribution."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_genlaguerre

# The rules, coarsest first: how many radii each has, and how many sets of axes at each radius. An *effort* is a
# position in this list.
_SIZES = ((2, 2), (3, 2), (3, 4), (4, 6), (5, 10), (6, 16))
EFFORTS = range(len(_SIZES))
# Past this many dimensions nearly all of a normal distribution lies near one radius, and each point costs a Sinkhorn
# solve. So one radius and one set of axes serve.
MOST_RESOLVED = 11


class Rule(NamedTuple):
    """`points` has shape (points, dimensions), and the `weights` sum to 1."""

    points: np.ndarray
    weights: np.ndarray


def rotations(generator: np.random.Generator, count: int, n_dimensions: int) -> np.ndarray:
    """Sets of orthogonal axes that point in uniformly random directions."""
    return np.linalg.qr(generator.standard_normal((count, n_dimensions, n_dimensions)))[0]


def rule_for(n_dimensions: int, effort: int) -> Rule:
    n_radii, n_frames = _SIZES[effort] if n_dimensions <= MOST_RESOLVED else (1, 1)
    # A line has only one axis, so all its points go to the radii.
    return spherical_radial(n_dimensions, *((n_radii, n_frames) if n_dimensions > 1 else (4 * n_radii, 1)))


@cache
def spherical_radial(n_dimensions: int, n_radii: int, n_frames: int) -> Rule:
    """Opposite pairs along randomly rotated axes, at the Gauss nodes of the radius (Genz and Monahan 1999).

    Each radius has `n_frames` sets of axes of its own. Means and covariances are exact, as are all odd moments.
    """
    # Half the squared radius has a gamma distribution. A single node is its mean, and SciPy's weight would overflow.
    halves, masses = ([n_dimensions / 2], [1]) if n_radii == 1 else roots_genlaguerre(n_radii, n_dimensions / 2 - 1)
    axes = rotations(np.random.default_rng([n_dimensions, n_radii, n_frames]), n_radii * n_frames, n_dimensions)
    points = np.sqrt(2 * np.repeat(halves, n_frames * n_dimensions))[:, None] * axes.mT.reshape(-1, n_dimensions)
    weights = np.tile(np.repeat(masses, n_frames * n_dimensions), 2)
    return Rule(np.vstack([points, -points]), weights / weights.sum())
