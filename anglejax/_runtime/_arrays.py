"""One source for NumPy and JAX.

The numerical code takes its functions from ``xp = namespace(array)``. Given NumPy arrays it runs at once, with
nothing to compile. Given JAX arrays it can be traced, so it works under `jit`, `vmap` and `grad` and on
accelerators. This module holds the few operations that the two libraries spell differently.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
import scipy.special

# A NumPy or a JAX array. JAX takes a second to import, so it loads only when something needs it.
Array: TypeAlias = Any
State = TypeVar("State")


def is_jax(*values: Any) -> bool:
    """Whether any array among `values`, which may be nested in tuples, belongs to JAX."""
    jax = sys.modules.get("jax")
    if jax is None:
        return False
    return any(is_jax(*value) if isinstance(value, tuple) else isinstance(value, jax.Array) for value in values)


def is_traced(value: Any) -> bool:
    """Whether `value` is unknown until a compiled function runs."""
    return is_jax(value) and isinstance(value, sys.modules["jax"].core.Tracer)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of `values` belongs to JAX, and otherwise `numpy`."""
    return sys.modules["jax"].numpy if is_jax(*values) else np


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to the matching arrays of nested tuples. None stays None."""
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree, *others)
    parts = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]
    return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)


def select(condition: Array, chosen: State, other: State) -> State:
    """`where` over nested tuples, with the axes of `condition` matched to each array's leading axes."""
    xp = namespace(condition, chosen, other)

    def one(first: Array, second: Array) -> Array:
        trailing = (1,) * (max(xp.ndim(first), xp.ndim(second)) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + trailing), first, second)

    return tree_map(one, chosen, other)


def stop_gradient(tree: State) -> State:
    """`tree`, as a constant for differentiation."""
    return sys.modules["jax"].lax.stop_gradient(tree) if is_jax(tree) else tree


def while_loop(is_running: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    """Repeat ``state = step(state)`` while ``is_running(state)``."""
    if is_jax(state):
        return sys.modules["jax"].lax.while_loop(is_running, step, state)
    while is_running(state):
        state = step(state)
    return state


def repeat(count: int, step: Callable[[Any, State], State], state: State) -> State:
    """Run ``state = step(number, state)`` for each number below `count`."""
    if is_jax(state):
        return sys.modules["jax"].lax.fori_loop(0, count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def largest(values: Array) -> Array:
    """The largest of some integers or flags. Under `vmap` it covers the whole batch, so a branch on it is skipped."""
    if not is_jax(values):
        return values.max()
    from anglejax._runtime import _jax_branches

    return _jax_branches.largest(values)


def run_if_any(flags: Array, function: Callable[[], State], otherwise: State) -> State:
    """``function()`` if any flag is set, and if not `otherwise`, which has the same shapes."""
    if not flags.size:
        return otherwise
    if is_jax(flags):
        return sys.modules["jax"].lax.cond(largest(flags), function, lambda: otherwise)
    return function() if flags.any() else otherwise


def scan(step: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any, reverse: bool = False) -> Any:
    """Run ``state, output = step(state, input)`` along the first axis of `inputs`, and stack the outputs."""
    if is_jax(state, inputs):
        return sys.modules["jax"].lax.scan(step, state, inputs, reverse=reverse)
    length = len(inputs[0] if isinstance(inputs, tuple) else inputs)
    stacked = None
    for number in reversed(range(length)) if reverse else range(length):
        state, output = step(state, tree_map(lambda part, at=number: part[at], inputs))
        if stacked is None:
            stacked = tree_map(lambda part: np.empty((length, *np.shape(part)), np.result_type(part)), output)
        tree_map(lambda whole, part, at=number: whole.__setitem__(at, part), stacked, output)
    return state, stacked


def take(values: Array, indices: Array) -> Array:
    """``values[..., indices]`` along the last axis, where the leading axes of the two broadcast."""
    xp = namespace(values, indices)
    if math.prod(indices.shape[:-1]) == 1 and indices.ndim <= values.ndim:
        return xp.take(values, indices.reshape(-1), axis=-1)
    n_axes = max(values.ndim, indices.ndim)
    values, indices = (part.reshape((1,) * (n_axes - part.ndim) + part.shape) for part in (values, indices))
    return xp.take_along_axis(values, indices, axis=-1)


def scatter_sum(values: Array, indices: Array, length: int) -> Array:
    """The transpose of `take`: entry i of the last axis adds up the values whose index is i."""
    xp = namespace(values, indices)
    shape = np.broadcast_shapes(values.shape, indices.shape)
    is_shared = indices.size == indices.shape[-1] == shape[-1]
    if xp is not np and is_shared and (n_devices := sys.modules["jax"].device_count()) > 1:
        # Where the last axis is split over devices, each can add up its own part only if that axis is kept apart from
        # the others and divides evenly. Otherwise the compiler sends every device all the rows.
        padding = [(0, 0)] * (len(shape) - 1) + [(0, -shape[-1] % n_devices)]
        places, values = xp.pad(indices.reshape(-1), padding[-1]), xp.pad(xp.broadcast_to(values, shape), padding)
        return xp.zeros((*shape[:-1], length), values.dtype).at[..., places].add(values)
    count = math.prod(shape[:-1])
    places = (indices + length * xp.arange(count).reshape(*shape[:-1], 1)).reshape(-1)
    flat = xp.broadcast_to(values, shape).reshape(-1)
    if xp is np:
        sums = np.bincount(places, flat, count * length).astype(values.dtype, copy=False)
    else:
        sums = xp.zeros(count * length, values.dtype).at[places].add(flat)
    return sums.reshape(*shape[:-1], length)


class RowSums:
    """The linear map whose row r adds up the rows ``indices[r]`` of its argument."""

    def __init__(self, indices: np.ndarray, n_sources: int) -> None:
        self.indices = indices
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        entries = (np.ones(indices.size), indices.ravel(), starts)
        self._matrix = scipy.sparse.csr_array(entries, (len(indices), n_sources))

    def __call__(self, values: Array) -> Array:
        if is_jax(values):
            return values[self.indices].sum(1)
        # A sparse product never forms the gathered rows, which makes it several times as fast.
        return (self._matrix @ values.reshape(len(values), -1)).reshape(len(self.indices), *values.shape[1:])


def log_gamma(values: Array) -> Array:
    """log Gamma, elementwise."""
    if is_jax(values):
        import jax.scipy.special

        return jax.scipy.special.gammaln(values)
    return scipy.special.gammaln(values)


def normal_quantile(chances: Array) -> Array:
    """Quantiles of the standard normal distribution."""
    if is_jax(chances):
        import jax.scipy.special

        return jax.scipy.special.ndtri(chances)
    return scipy.special.ndtri(chances)


def softmax_with_log_sum(values: Array, axis: int = -1) -> tuple[Array, Array]:
    """exp(values) scaled to sum to 1 along `axis`, and the log of what it summed to."""
    xp = namespace(values)
    peak = stop_gradient(values.max(axis, keepdims=True))
    shares = xp.exp(values - peak)
    sums = shares.sum(axis, keepdims=True)
    shares *= 1 / sums
    return shares, (peak + xp.log(sums)).squeeze(axis)


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """log(sum(exp(values))) along `axis`, without overflow."""
    xp = namespace(values)
    peak = stop_gradient(values.max(axis, keepdims=True))
    return peak.squeeze(axis) + xp.log(xp.exp(values - peak).sum(axis))


def cumulative_log_sum(values: Array, axis: int) -> Array:
    """log(cumsum(exp(values))) along `axis`, without overflow or underflow."""
    if is_jax(values):
        return sys.modules["jax"].lax.associative_scan(namespace(values).logaddexp, values, axis=axis % values.ndim)
    return np.logaddexp.accumulate(values, axis=axis)


def dot(first: Array, second: Array) -> Array:
    """Inner products along the last axis. The leading axes broadcast."""
    return namespace(first, second).einsum("...i,...i->...", first, second)


def times(matrix: Array, vector: Array) -> Array:
    """Matrix times vector. The leading axes broadcast."""
    if matrix.ndim == 2:
        return vector @ matrix.T
    return (matrix @ vector[..., None])[..., 0]


def diagonal_matrix(values: Array) -> Array:
    """Matrices with `values` on their diagonals."""
    return values[..., None] * namespace(values).eye(values.shape[-1], dtype=values.dtype)


def diagonal_of(matrix: Array) -> Array:
    """The diagonals of a stack of matrices."""
    return namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)


def epsilon(values: Array) -> float:
    """The relative rounding error of an array's floats."""
    return float(np.finfo(values.dtype).eps)
