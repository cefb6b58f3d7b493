"""Where an iteration runs: in NumPy, which compiles nothing, or on JAX devices."""

from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import device_dtype
from anglejax.inference._engine._data import Units
from anglejax.inference._engine._maximize import Climb
from anglejax.inference._engine._terms import Target


class Backend(NamedTuple):
    """A mesh of devices with the precision to use on it, or None for NumPy."""

    mesh: Any = None
    dtype: str | None = None

    @property
    def name(self) -> str:
        return "numpy" if self.mesh is None else "jax"

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the floats."""
        return float(np.finfo(float if self.mesh is None else device_dtype(self.dtype)).eps)

    def for_sums(self, units: Units) -> Units:
        """The same units, with their sums on the devices for an iteration that has to stay in NumPy."""
        return units if self.mesh is None else _devices().DeviceUnits.of(units, *self)

    def climb(self, target: Target) -> Climb:
        """The maximiser of `target`."""
        if self.mesh is None:
            return Climb(target)
        if target.units.pieces is not tuple:  # A stream is read again for each step.
            return Climb(replace(target, units=self.for_sums(target.units)), is_compiled=True)
        return _devices().DeviceClimb(target, mesh=self.mesh, dtype=self.dtype)


def _devices() -> Any:
    return import_module("anglejax.inference._engine._devices")
