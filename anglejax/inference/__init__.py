"""Solvers as pure JAX functions, for use under your own `jit`, `vmap` and `grad`.

`sphere` holds the paper's own methods, with their ELBOs and update steps.
"""

from anglejax.inference import sphere
from anglejax.inference._loop import Solution, Status
from anglejax.inference._prior import Hyperparameters
from anglejax.inference._solvers import Estimate, MixtureEstimate, laplace, mixture, mle

__all__ = [
    "Estimate",
    "Hyperparameters",
    "MixtureEstimate",
    "Solution",
    "Status",
    "laplace",
    "mixture",
    "mle",
    "sphere",
]
