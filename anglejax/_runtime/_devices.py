"""Placing arrays on a mesh of devices, which may span processes, and fetching them back."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from anglejax._errors import InputError


def as_mesh(devices: Any) -> Any:
    """A one-axis mesh from a mesh or a list of devices; None means JAX's default device."""
    if devices is None:
        return None
    import jax
    from jax.sharding import AxisType, Mesh

    flat = np.ravel(np.array(devices.devices if isinstance(devices, Mesh) else devices, object))
    if not len(flat) or not all(isinstance(device, jax.Device) for device in flat):
        raise InputError(f"devices must be a jax Mesh or a list of devices such as jax.devices(), not {devices!r}.")
    return Mesh(flat, ("rows",), axis_types=(AxisType.Auto,))


def outside_any_mesh() -> AbstractContextManager:
    """A scope without the mesh of `jax.set_mesh`, which would clash with the one that a fit makes from `devices`."""
    import jax

    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def with_automatic_sharding(function: Callable[..., Any], arguments: tuple, keywords: dict) -> Any:
    """Call `function`, and leave it to the compiler to split the work if an argument lies on a mesh with explicit axes.

    `jax.make_mesh` gives such axes. Over them JAX wants to be told how the result of each reshape, gather and scatter
    is split. The results of this call are whole on every device, and so combine with arrays that are split in any way.
    """
    import jax
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    leaves, structure = jax.tree.flatten((arguments, keywords))
    arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    meshes = (jax.typeof(array).sharding.mesh for array in arrays.values())
    if (mesh := next((own for own in meshes if AxisType.Explicit in own.axis_types), None)) is None:
        return function(*arguments, **keywords)

    def of_arrays(arrays: dict[int, Any]) -> Any:
        merged = [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]
        arguments, keywords = jax.tree.unflatten(structure, merged)
        return function(*arguments, **keywords)

    axes = tuple(name for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind == AxisType.Explicit)
    return jax.sharding.auto_axes(of_arrays, axes=axes, out_sharding=NamedSharding(mesh, PartitionSpec()))(arrays)


def place(tree: Any, mesh: Any, split: bool = True) -> Any:
    """Put arrays on the mesh, split along their first axis or whole. Every process passes the same arrays."""
    import jax
    from jax.sharding import NamedSharding, PartitionSpec

    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec("rows") if split else PartitionSpec())

    def one(part: Any) -> Any:
        array = np.asarray(part)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(one, tree)


def over_batch(function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    """`function` of arrays with a leading batch axis, which is split over the mesh. Devices exchange nothing."""
    import jax

    if mesh is None:
        return function
    spec = jax.sharding.PartitionSpec(*mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


def fetch(tree: Any) -> Any:
    """Whole NumPy arrays, on every process."""
    import jax
    from jax.experimental import multihost_utils

    def one(part: Any) -> np.ndarray:
        if isinstance(part, jax.Array) and not (part.is_fully_addressable or part.is_fully_replicated):
            return multihost_utils.process_allgather(part, tiled=True)
        return np.asarray(part)

    return jax.tree.map(one, tree)


def padded_length(count: int, least: int = 16) -> int:
    """A length to pad `count` rows to, so that few shapes compile."""
    size = max(least, 1 << int(count - 1).bit_length())
    step = size if size <= 1024 else max(1024, size // 8)
    return -(-int(count) // step) * step
