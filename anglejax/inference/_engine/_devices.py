"""The engine on JAX devices. The rows are split over the devices, and the compiler adds what they must exchange."""

from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from functools import cached_property, partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from anglejax._runtime import Array, compiled, fetch, is_jax, precision, tick, tree_map
from anglejax.core import Normalizer, PairTable, Rows, SparseMap, Table
from anglejax.inference._engine._data import Block, Incidence, Units, added
from anglejax.inference._engine._maximize import HEADROOM, STRETCH, Climb, step
from anglejax.inference._engine._model import Model
from anglejax.inference._engine._terms import Target
from anglejax.inference._lbfgs import Ascent
from anglejax.inference._loop import Solution, Status, iterate
from anglejax.inference._target import Evidence

_STATIC_TYPES = (int, bool, str, str | None, Normalizer)
_REGISTERED: set[Any] = set()


@dataclass(frozen=True)
class _Split:
    """An array that is split along `axis`, which is padded from `length` to a multiple of the number of devices."""

    array: Array
    axis: int
    length: int


def _is_static(part: Field) -> bool:
    """Whether a field is part of a compiled program, as a function is. Any other holds arrays."""
    return part.type in _STATIC_TYPES or "Callable" in str(part.type) or part.metadata.get("static", False)


def _family(base: type) -> list[Any]:
    return [base, *chain.from_iterable(map(_family, base.__subclasses__()))]


def register_pytrees(*more: type) -> None:
    """Tell JAX of the engine's classes. They are plain dataclasses, so that NumPy can use them without JAX."""
    bases = (
        Rows,
        Table,
        SparseMap,
        PairTable.__mro__[1],
        Evidence,
        Incidence,
        Block,
        Units,
        Model,
        Target,
        _Split,
        *more,
    )
    for own in set(chain.from_iterable(map(_family, bases))) - _REGISTERED:
        if "__dataclass_fields__" not in vars(own):
            continue
        static = [part.name for part in fields(own) if _is_static(part)]
        jax.tree_util.register_dataclass(own, [part.name for part in fields(own) if part.name not in static], static)
        _REGISTERED.add(own)


def as_dtype(tree: Any, dtype: Any) -> Any:
    """The same pytree, with arrays whose floats are of `dtype` and whose integers have 32 bits."""

    def one(part: Any) -> Array:
        array = part if is_jax(part) else np.asarray(part)
        return array.astype({"f": dtype, "i": np.int32}.get(array.dtype.kind, array.dtype), copy=False)

    register_pytrees()
    return jax.tree.map(one, tree)


def _row_counts(blocks: tuple[Block, ...], evidence: Evidence | None = None) -> set[int]:
    """The lengths of the axes that run over rows, units or patterns of covariates."""
    counts = {rows.numbers.size for block in blocks for rows in block.chunks} | set(map(len, blocks))
    counts |= {rows.numbers.size for rows, _ in evidence.partial} if evidence is not None else set()
    for block in blocks:
        counts |= {len(piece.rows) for piece in block.sparse.to_rows} if block.sparse is not None else set()
        counts |= {len(block.incidence.cells)} if block.incidence is not None else set()
        counts |= {1 + max(int(own.max()) for own in block.owners)} if block.owners is not None else set()
    return counts


def _placed(tree: Any, mesh: Mesh, dtype: str, row_counts: Any = ()) -> Any:
    """`tree` on the devices. An array is split along its first axis whose length is among the `row_counts`.

    How arrays are split changes no result, since the compiler moves whatever an operation needs.
    """
    # The compiler follows the split through the program only along axes of this type.
    mesh = Mesh(mesh.devices.ravel(), ("rows",), axis_types=(AxisType.Auto,))

    def one(array: np.ndarray) -> Any:
        axis = next(
            (axis for axis, size in enumerate(array.shape) if size in row_counts and size >= mesh.size > 1), None
        )
        if axis is None:
            return jax.make_array_from_callback(array.shape, NamedSharding(mesh, PartitionSpec()), array.__getitem__)
        padded = np.pad(array, [(0, -size % mesh.size * (own == axis)) for own, size in enumerate(array.shape)])
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, "rows"))
        return _Split(jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__), axis, array.shape[axis])

    return jax.tree.map(one, as_dtype(tree, dtype))


def _unpadded(tree: Any) -> Any:
    def one(part: Any) -> Array:
        return jax.lax.slice_in_dim(part.array, 0, part.length, axis=part.axis) if isinstance(part, _Split) else part

    return jax.tree.map(one, tree, is_leaf=lambda part: isinstance(part, _Split))


@compiled
def run_stretch(target: Target, states: Ascent, max_steps: Array) -> Solution:
    """Up to `max_steps` of each start in one program. The value holds the states and their latest objectives."""
    target = _unpadded(target)

    def recorded(state: tuple[Ascent, Array]) -> tuple[tuple[Ascent, Array], Array]:
        moved, is_finished = step(target, state[0])
        return (moved, jnp.concatenate([state[1][:, 1:], moved.value[:, None]], axis=1)), is_finished

    return iterate(
        recorded, (states, jnp.zeros((len(max_steps), STRETCH), states.value.dtype)), max_steps, max_steps.shape
    )


@dataclass(frozen=True)
class DeviceClimb(Climb):
    """`step` in JAX. The host sees the states only between stretches, to drop starts and to let Ctrl-C through."""

    mesh: Mesh = field(kw_only=True)
    dtype: str | None = field(kw_only=True)

    @cached_property
    def _on_devices(self) -> Target:
        with precision(self.dtype) as dtype:
            return _placed(self.target, self.mesh, dtype, _row_counts(self.target.units.blocks, self.target.evidence))

    def finer(self, coefficients: np.ndarray) -> Normalizer:
        return self.normalizer.covering(HEADROOM * coefficients)

    def run(self, states: Ascent, is_live: np.ndarray, n_steps: int) -> tuple[Ascent, np.ndarray, list[list[float]]]:
        with precision(self.dtype) as dtype:
            given = _placed((states, n_steps * is_live), self.mesh, dtype)
            (states, values), status, steps = fetch(run_stretch(self._on_devices, *given))
        tick()
        states = tree_map(partial(np.asarray, dtype=float), states)
        states = states._replace(value=np.where(status == Status.NOT_FINITE, np.nan, states.value))
        traces = [own[STRETCH - count :].tolist() for own, count in zip(values, steps, strict=True)]
        return states, status == Status.CONVERGED, traces


@compiled(static_argnums=(0, 1))
def _block_sum(function: Callable[..., Any], normalizer: Normalizer, block: Block, arguments: tuple) -> Any:
    return function(_unpadded(block), normalizer, *arguments)


@dataclass(frozen=True)
class DeviceUnits(Units):
    """Units whose sums run on devices for an iteration in NumPy, which a stream and the variational M step need."""

    mesh: Mesh = field(kw_only=True, metadata={"static": True})
    dtype: str | None = field(kw_only=True)

    @classmethod
    def of(cls, units: Units, mesh: Mesh, dtype: str | None) -> "DeviceUnits":
        return cls(*(getattr(units, part.name) for part in fields(Units)), mesh=mesh, dtype=dtype)

    def _place(self, block: Block, dtype: str) -> Block:
        return _placed(block, self.mesh, dtype, _row_counts((block,)))

    @cached_property
    def _resident(self) -> list[Block]:
        with precision(self.dtype) as dtype:
            return [self._place(block, dtype) for block in self.blocks]

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The first argument must be the normaliser."""
        with precision(self.dtype) as dtype:
            shared = _placed(arguments[1:], self.mesh, dtype)
            blocks = chain((self._place(piece(), dtype) for piece in self.pieces()), self._resident)
            parts = (fetch(_block_sum(function, arguments[0], block, shared)) for block in blocks)
            return added(tree_map(partial(np.asarray, dtype=float), part) for part in parts)
