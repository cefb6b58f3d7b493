"""Solvers as pure JAX functions, for use under your own `jit`, `vmap` and `grad`."""

from anglejax.inference import sphere
from anglejax.inference._loop import Solution, Status
from anglejax.inference._prior import Hyperparameters

__all__ = ["Hyperparameters", "Solution", "Status", "sphere"]
