"""Sinkhorn's scaling problem, for many sets of items at once.

Each of n items is to take one of n places, where node j stands for `masses[j]` places. We want potentials g such that

    P[i, j] = masses[j] exp(W[i, j] + g[j]) / (the sum of that over j)

gives every node its share: sum_i P[i, j] = masses[j] (Sinkhorn 1964). They minimise the convex dual

    sum_i log sum_j masses[j] exp(W[i, j] + g[j]) - sum_j masses[j] g[j],

whose Hessian is the Laplacian of the graph with edge weights P'P. Newton's method solves it in a few steps.

Top-k lists of one length leave different items for the same places. Their problems share the kernel exp(W), so P
is never formed for each: every sum over the items or the nodes is a product with the one kernel.

Shapes: a kernel is (..., items, nodes), and `members` is (..., sets, items), with 1 for the items of each set.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from anglejax._runtime import (
    Array,
    dot,
    epsilon,
    inverse,
    is_jax,
    namespace,
    repeat,
    select,
    softmax_with_log_sum,
    solve,
    stop_gradient,
    take,
    while_loop,
)

_MAX_STEPS = 200
# Each of these cheap steps gains a factor of ten or more for top-k lists, which leaves one true Newton step.
_CHORD_STEPS = 6
# A first Newton step changes the log-odds of neighbouring nodes by at most this much. Later ones may be longer.
_MAX_MOVE = 4.0
# The log-weight of a node that is only padding.
_NO_MASS = -1e30


class Kernel:
    """masses exp(W + potentials), with each row scaled to sum to 1, and its products with batches of vectors."""

    def __init__(self, log_weights: Array, masses: Array, potentials: Array) -> None:
        xp = namespace(log_weights)
        shares = xp.where(masses > 0, masses, 1) / masses.sum(-1, keepdims=True)
        offsets = xp.where(masses > 0, xp.log(shares) + potentials, _NO_MASS)
        self.values, self.log_sums = softmax_with_log_sum(log_weights + offsets[..., None, :])
        self.masses, self.potentials = masses[..., None, :], potentials[..., None, :]
        self._products: np.ndarray | None = None

    @property
    def _outer_products(self) -> Array:
        if self._products is not None:
            return self._products
        values = self.values
        products = (values[..., :, None] * values[..., None, :]).reshape(*values.shape[:-1], -1)
        # A JAX array made inside a loop must not outlive it.
        self._products = None if is_jax(products) else products
        return products

    def _has_many(self, n_sets: int) -> bool:
        """Whether one table of the rows' outer products is smaller than a scaled kernel for each set."""
        return n_sets > self.values.shape[-1]

    def gram(self, weights: Array) -> Array:
        """For each set, the sum over items of weight times the outer product of the item's row."""
        if self._has_many(weights.shape[-2]):
            products = weights @ self._outer_products
            return products.reshape(*products.shape[:-1], *self.values.shape[-1:] * 2)
        rows = self.values[..., None, :, :]
        return (rows * weights[..., None]).mT @ rows

    def quadratic_forms(self, matrices: Array) -> Array:
        """For each set and item, row' matrix row."""
        if self._has_many(matrices.shape[-3]):
            return matrices.reshape(*matrices.shape[:-2], -1) @ self._outer_products.mT
        rows = self.values[..., None, :, :]
        return dot(rows @ matrices, rows)


class Assignment:
    """P for each set, held as the kernel times `scales` for the nodes, over `row_sums` for the items."""

    def __init__(self, kernel: Kernel, members: Array, shifts: Array) -> None:
        self.xp = xp = namespace(kernel.values)
        self.kernel, self.members = kernel, members
        self.shifts = shifts - stop_gradient(shifts.max(-1, keepdims=True))
        self.scales = xp.exp(self.shifts)
        self.row_sums = self.scales @ kernel.values.mT
        self.row_scales = members / self.row_sums

    @cached_property
    def pair_scales(self) -> Array:
        return self.scales[..., :, None] * self.scales[..., None, :]

    @cached_property
    def overlaps(self) -> Array:
        """P'P: the expected number of items shared by two independent draws at each pair of nodes."""
        return self.kernel.gram(self.row_scales / self.row_sums) * self.pair_scales

    def dual(self) -> Array:
        """The dual, with the masses as shares of the places."""
        kernel = self.kernel
        by_item = kernel.log_sums[..., None, :] + self.xp.log(self.row_sums)
        return dot(self.members, by_item) - dot(kernel.masses, kernel.potentials + self.shifts)

    def node_sums(self, by_item: Array | float = 1.0) -> Array:
        """sum_i P[i, j] by_item[i], over the members."""
        return self.scales * ((self.row_scales * by_item) @ self.kernel.values)

    def item_means(self, by_node: Array) -> Array:
        """sum_j P[i, j] by_node[j], for every item."""
        return (self.scales * by_node) @ self.kernel.values.mT / self.row_sums

    def item_forms(self, matrices: Array) -> Array:
        """P[i] matrix P[i]', for every item."""
        return self.kernel.quadratic_forms(matrices * self.pair_scales) / self.row_sums**2

    def chances(self) -> Array:
        """P itself, of shape (..., sets, items, nodes)."""
        return self.kernel.values[..., None, :, :] * self.scales[..., None, :] * self.row_scales[..., None]

    def laplacian(self, cut_weights: Array | None = None) -> Array:
        """The dual's Hessian, with `cut_weights` added to the edges between neighbouring nodes.

        Adding a constant to all potentials changes nothing, so the first is pinned, and so is padding. By default
        the added weights are just enough to keep the matrix regular at cuts that nothing crosses.
        """
        xp, masses, n_nodes = self.xp, self.kernel.masses, self.scales.shape[-1]
        if cut_weights is None:
            cut_weights = epsilon(self.scales) ** 0.7 * masses[..., 1:]
        above = xp.concatenate([cut_weights, xp.zeros_like(cut_weights[..., :1])], axis=-1)
        between = above[..., None] * np.eye(n_nodes, k=1, dtype=masses.dtype)
        edges = self.overlaps * (1 - np.eye(n_nodes, dtype=masses.dtype)) + (between + between.mT)
        degrees = edges @ np.ones(n_nodes, masses.dtype) + ((masses == 0) | (np.arange(n_nodes) == 0))
        return xp.where(np.eye(n_nodes, dtype=bool), degrees[..., None], -edges)

    def solve(self, by_node: Array) -> Array:
        """The Laplacian's inverse times a vector that sums to zero."""
        return solve(self.laplacian(), by_node[..., None])[..., 0]

    def newton_step(self) -> tuple[Array, Array]:
        """The step in the potentials, and twice the fall in the dual that it promises."""
        excess = self.node_sums() - self.kernel.masses
        step = -self.solve(excess)
        return step, -dot(step, excess)


def first_potentials(slopes: Array, shares: Array, nodes: Array, masses: Array) -> Array:
    """The potentials of the best assignment, shrunk as they would be for Gaussian slopes and places.

    In the best assignment the items take the places in order of slope, and across each cut the potential falls by
    the slope of the item there. `shares` says how much of each item is present.
    """
    xp, count = namespace(slopes), masses.sum(-1, keepdims=True)
    order = xp.argsort(slopes, axis=-1)
    ordered, filled = take(slopes, order), xp.cumsum(take(shares, order), axis=-1)

    def slope_at(amounts: Array) -> Array:
        places = (filled[..., None, :] < amounts[..., None]).sum(-1)
        return take(ordered, xp.minimum(places, slopes.shape[-1] - 1))

    def variance(values: Array, weights: Array) -> Array:
        deviations = values - dot(values, weights)[..., None] / count
        return dot(deviations**2, weights)[..., None] / count

    cuts, median = xp.cumsum(masses, axis=-1)[..., :-1], slope_at(count / 2)
    spread = variance(slopes, shares) * variance(nodes, masses)
    shrinkage = 2 * xp.sqrt(spread) / (1 + xp.sqrt(1 + 4 * spread))
    at_cuts = median + shrinkage * ((slope_at(cuts - 0.5) + slope_at(cuts + 0.5)) / 2 - median)
    steps = xp.where(masses[..., 1:] > 0, -at_cuts * xp.diff(nodes, axis=-1), 0)
    return xp.cumsum(xp.concatenate([xp.zeros_like(steps[..., :1]), steps], axis=-1), axis=-1)


class _Search(NamedTuple):
    shifts: Array
    move: Array
    dual: Array
    promise: Array
    n_steps: Array


def _chord_steps(kernel: Kernel, members: Array, average: Array) -> Array:
    """Shifts for many like sets, from Newton steps that all use the average set's Hessian and so solve nothing."""
    inverted = inverse(Assignment(kernel, average, 0 * kernel.potentials).laplacian())[..., 0, :, :]

    def advance(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial = state[0] + state[1]
        excess = Assignment(kernel, members, trial).node_sums() - kernel.masses
        step = -excess @ inverted
        promise = -dot(step, excess)
        # A set too unlike the average for this to work stays where it was.
        return select(promise < state[2], (trial, step, promise), (state[0], 0 * state[1], state[2]))

    zeros = 0 * kernel.potentials + 0 * members[..., :1]
    return repeat(_CHORD_STEPS, advance, (zeros, zeros, zeros[..., 0] + np.inf))[0]


def _solve_shifts(kernel: Kernel, members: Array, start: Array = 0.0) -> Array:
    """What to add to the kernel's potentials for each set, by Newton's method with halving. NaN if that fails."""
    xp = namespace(kernel.values)
    # The last step is still taken, and Newton's method squares the error.
    tolerance = epsilon(kernel.values) ** 0.6
    shape = (*np.broadcast_shapes(kernel.values.shape[:-2], members.shape[:-2]), members.shape[-2])
    size = kernel.masses.sum(-1) + xp.abs(kernel.log_sums).sum(-1, keepdims=True)
    rounding = 8 * epsilon(kernel.values) * size

    def advance(last: _Search) -> _Search:
        trial = Assignment(kernel, members, last.shifts + last.move)
        (step, promise), dual = trial.newton_step(), trial.dual()
        longest = xp.abs(xp.diff(step, axis=-1)).max(-1, keepdims=True)
        move = step * xp.minimum(1, _MAX_MOVE * (1 + last.n_steps) / longest)
        is_better = (dual <= last.dual + rounding) & xp.isfinite(promise)
        moved = select(is_better, (trial.shifts, move, dual, promise), (last.shifts, last.move / 2, *last[2:4]))
        return _Search(*moved, last.n_steps + 1)

    def is_running(state: _Search) -> Array:
        is_open = (state.promise > tolerance) & (xp.isfinite(state.dual) | (state.n_steps == 0))
        return is_open.any() & (state.n_steps < _MAX_STEPS)

    zeros = xp.zeros((*shape, kernel.values.shape[-1]), kernel.values.dtype)
    infinity = xp.full(shape, np.inf, zeros.dtype)
    end = while_loop(is_running, advance, _Search(zeros + start, zeros, infinity, infinity, xp.zeros((), zeros.dtype)))
    # A search that rounding has stalled this close to the minimum is still good to a hundredth of a nat.
    return select(end.promise < 1e-2, end.shifts + select(end.promise <= tolerance, end.move, zeros), zeros + np.nan)


def balance(log_weights: Array, members: Array, masses: Array, potentials: Array) -> Assignment:
    """The balanced assignment of each set, starting from `potentials`.

    The average set is solved first. Folding its potentials into the kernel keeps every later scale near 1.
    """
    fixed_weights, potentials = stop_gradient((log_weights, potentials))
    average = members.mean(-2, keepdims=True)
    potentials = potentials + _solve_shifts(Kernel(fixed_weights, masses, potentials), average)[..., 0, :]
    kernel = Kernel(fixed_weights, masses, potentials)
    shifts = 0 * kernel.potentials
    if members.shape[-2] > 1:
        shifts = _solve_shifts(kernel, members, 0.0 if is_jax(shifts) else _chord_steps(kernel, members, average))
    if is_jax(log_weights):
        # Each Newton step from the solution doubles the order of the derivatives that are right, so after two
        # the loops above need none.
        kernel = Kernel(log_weights, masses, potentials)
        shifts = repeat(2, lambda _, last: last + Assignment(kernel, members, last).newton_step()[0], shifts)
    return Assignment(kernel, members, shifts)
