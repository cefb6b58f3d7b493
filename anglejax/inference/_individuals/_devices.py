"""The update of individual scores on JAX devices, with the judges and their tasks split over them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from anglejax._runtime import Array, compiled, fetch, precision, tree_map
from anglejax.core import Tasks
from anglejax.inference._engine._backend import Backend
from anglejax.inference._engine._devices import _placed, _unpadded, register_pytrees
from anglejax.inference._individuals._panel import Block
from anglejax.inference._individuals._population import Hierarchy
from anglejax.inference._individuals._update import State, update


@compiled(static_argnums=0)
def _update(model: Hierarchy, blocks: tuple[Block, ...], state: State, power: Array) -> Any:
    return update(model, _unpadded(blocks), _unpadded(state), power)


def on_devices(model: Hierarchy, blocks: tuple[Block, ...], backend: Backend) -> Callable[[State, float], Any]:
    """`update` as one compiled program that takes and gives NumPy arrays. The data stay on the devices."""
    register_pytrees(Tasks, Block)
    counts = {len(own) for block in blocks for own in (block.weights, *block.turns)}
    with precision(backend.dtype) as dtype:
        resident = _placed(blocks, backend.mesh, dtype, counts)

    def step(state: State, power: float) -> Any:
        with precision(backend.dtype) as dtype:
            given = _placed((state, power), backend.mesh, dtype, counts)
            return tree_map(partial(np.asarray, dtype=float), fetch(_update(model, resident, *given)))

    return step
