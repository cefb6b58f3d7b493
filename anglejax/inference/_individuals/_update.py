"""One pass of the fixed point, as a pure function of NumPy or JAX arrays: first the population, then the sites."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import Array, is_jax, namespace, parallel_map
from anglejax.inference._engine._data import added
from anglejax.inference._individuals import _population, _sites
from anglejax.inference._individuals._panel import Block
from anglejax.inference._individuals._population import Hierarchy, Population, Regressed
from anglejax.inference._individuals._sites import Matched, Normals, Sites


class State(NamedTuple):
    """The population, and the sites of each chunk of tasks of each block."""

    population: Population
    sites: tuple[tuple[Sites, ...], ...]

    @classmethod
    def first(cls, model: Hierarchy, blocks: tuple[Block, ...]) -> "State":
        """The prior's mode, before any row is seen."""
        log_scales = np.full(blocks[0].design.shape[1], np.log(_population.SCALE * model.unit))
        coefficients = np.zeros((len(log_scales), model.n_items))
        sites = tuple(tuple(map(Sites.flat, block.tasks)) for block in blocks)
        return cls(Population(coefficients, log_scales, 2 * log_scales[0] * np.eye(model.n_items - 1)), sites)

    def stretched(self, log_factor: float) -> "State":
        """The state in which every score is larger by one factor, in the population and in all the posteriors."""
        factor, (coefficients, log_scales, logs) = np.exp(log_factor), self.population
        population = Population(
            factor * coefficients, log_scales + log_factor, logs + 2 * log_factor * np.eye(len(logs))
        )
        sites = tuple(
            tuple(Sites(own.shifts / factor, own.precisions / factor**2) for own in part) for part in self.sites
        )
        return State(population, sites)


class Moves(NamedTuple):
    """How far a pass moved the population and each site, in standard deviations."""

    population: Array
    sites: tuple[tuple[Sites, ...], ...]


class Profile(NamedTuple):
    """The log posterior of the log of Sigma's scale is the integral of `slope`, less `penalty`.

    The penalty also changes with each log sigma, at the rate -`n_undetermined`. The prior of B cancels that part.
    """

    slope: Array
    penalty: Array
    n_undetermined: Array


def _each(function: Callable[..., Any], state: Any, *by_block: Iterable[Any]) -> tuple:
    """`function` of each block's arguments. NumPy shares the blocks between threads."""
    return tuple((map if is_jax(state) else parallel_map)(lambda own: function(*own), zip(*by_block, strict=True)))


def products(model: Hierarchy, blocks: tuple[Block, ...], state: State) -> tuple[Sites, ...]:
    """For each block, the product of each judge's sites."""
    return _each(
        lambda block, sites: _sites.summed(block.tasks, sites, len(block.weights), model.n_items),
        state,
        blocks,
        state.sites,
    )


def regressed(
    model: Hierarchy, blocks: tuple[Block, ...], population: Population, by_judge: tuple[Sites, ...]
) -> tuple[tuple[Normals, ...], Regressed]:
    """Each block's posteriors, and the regression of them all on the covariates."""
    precision = population.power(-1)

    def of_block(block: Block, sites: Sites) -> tuple[Normals, tuple]:
        judges = _population.posteriors(population, precision, block.design, sites)
        return judges, _population.coefficient_terms(population, precision, block.design, block.weights, judges)

    judges, terms = zip(*_each(of_block, population, blocks, by_judge), strict=True)
    return judges, _population.regress(model, population, *added(terms))


def matched(block: Block, sites: tuple[Sites, ...], judges: Normals, power: Array) -> list[Matched]:
    return [
        _sites.match(tasks, own, _sites.marginals(tasks, judges), block.rule(tasks), turns, power)
        for tasks, own, turns in zip(block.tasks, sites, block.turns, strict=True)
    ]


def update(model: Hierarchy, blocks: tuple[Block, ...], state: State, power: Array) -> tuple[State, Moves, Profile]:
    """The next state at the same scale of Sigma, the moves, and the `Profile` there.

    `power` is as in `_sites.match`.
    """
    population, by_judge = state.population, products(model, blocks, state)
    precision, (judges, regression) = population.power(-1), regressed(model, blocks, population, by_judge)

    def scatter(block: Block, own: Normals) -> tuple:
        return _population.scatter_terms(population, precision, block.design, block.weights, own, regression)

    logs, moves, slope, penalty = _population.reshape(model, population, added(_each(scatter, state, blocks, judges)))
    moved = Population(population.coefficients + regression.step, regression.log_scales, logs)
    moved_precision = moved.power(-1)

    def match(block: Block, sites: tuple[Sites, ...], product: Sites) -> tuple[tuple, tuple]:
        found = matched(block, sites, _population.posteriors(moved, moved_precision, block.design, product), power)
        return tuple(own.sites for own in found), tuple(own.moves for own in found)

    sites, site_moves = zip(*_each(match, state, blocks, state.sites, by_judge), strict=True)
    moves = Moves(namespace(moves).concatenate([regression.moves, moves]), site_moves)
    return State(moved, sites), moves, Profile(slope, penalty + regression.penalty, regression.n_undetermined)
