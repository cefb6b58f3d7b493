"""The information of a regression: whether the likelihood has a maximum, and the covariance of the estimate."""

from collections.abc import Iterator

import numpy as np

from anglejax._runtime import chunks, parallel_map, tick
from anglejax.core import Exact, rank_scale, ranking_covariances
from anglejax.inference._regression._effects import Effects
from anglejax.inference._regression._objective import Objective

# The step of the finite differences. It drowns the rounding, and leaves a relative error of about its own size.
_STEP = 1e-5
# Information, relative to that of judges with no preferences, that is as good as none; and that is suspect.
_FLAT, _WEAK = 1e-9, 1e-3
# On the way to infinity each Newton step adds about 1 to some log-odds. At a maximum it adds far less than this.
_ENDLESS_STEP = 0.2
# Log-odds against swapping neighbours beyond which Sinkhorn's error can outweigh the likelihood's slope.
_SETTLED_GAP = 3.0
# A warning names the coefficients that have at least this share of the largest one's part in a direction.
_LEADING_SHARE = 0.3
# The sets of items in one batch of exact covariances, and the floats that wait to be summed.
_BATCH_SETS, _WAITING_VALUES = 2**17, 2**19


# Some groups of judges, an item, and that item's column of each group's information about its own eta.
_Columns = Iterator[tuple[slice, int, np.ndarray]]


def _columns_by_differences(objective: Objective, point: np.ndarray) -> _Columns:
    """Nudging one item in every eta at once takes t - 1 passes, however many coefficients there are."""
    n_items, first = objective.design.n_items, objective.design.split(point).first
    etas, gradients = objective.etas(point), objective.terms(point).gradients
    earlier = np.zeros_like(etas)
    for item in range(n_items - 1):
        nudge = _STEP * ((np.arange(n_items) == item) - 1 / n_items)
        column = (gradients - objective.likelihood.terms(etas + nudge, first, objective.weights).gradients) / _STEP
        earlier += column
        yield slice(None), item, column
    yield slice(None), n_items - 1, -earlier  # Nudging all the items changes nothing.


def _exact_columns(objective: Objective, point: np.ndarray) -> _Columns:
    """A complete ranking's information is its covariance, whose formula takes half as long as differences."""
    etas, n_items = objective.etas(point), objective.design.n_items
    counts = np.bincount(objective.likelihood.owners, objective.weights, len(etas))
    for groups in chunks(len(etas), _WAITING_VALUES / n_items**2):
        own, parts = etas[groups], []
        for part in parallel_map(ranking_covariances, (own[rows] for rows in chunks(len(own), _BATCH_SETS >> n_items))):
            parts.append(part)
            tick()
        covariances = np.concatenate(parts) * counts[groups, None, None]
        yield from ((groups, item, covariances[:, item]) for item in range(n_items))


def _by_item(objective: Objective, point: np.ndarray, by_formula: bool) -> np.ndarray:
    """The information from each group's own, C, by the chain rule: the sum of X' C X, where eta = X b.

    The effect of being first is left out.
    """
    design, (judge, _, pair) = objective.design, objective.covariates
    features = np.column_stack([np.ones(len(judge)), judge])
    n_items, width, n_pair = design.n_items, features.shape[1], pair.shape[2]
    slopes, cross = np.zeros((width, n_items, width, n_items)), np.zeros((width, n_items, n_pair))
    pairs = np.zeros((n_pair, n_pair))
    has_formula = isinstance(objective.likelihood.normalizer, Exact) and not objective.likelihood.chunks
    columns = _exact_columns if by_formula and has_formula else _columns_by_differences
    for groups, item, column in columns(objective, point):
        own = features[groups]
        slopes[:, item] += [(own.T * feature) @ column for feature in own.T]
        along_pairs = np.einsum("gt,gtr->gr", column, pair[groups])
        cross[:, item] += own.T @ along_pairs
        pairs += pair[groups, item].T @ along_pairs
    mixed = cross.reshape(width * n_items, n_pair)
    whole = np.block([[slopes.reshape(width * n_items, -1), mixed], [mixed.T, pairs]])

    def expanded(effects: Effects) -> np.ndarray:
        shared = effects.intercepts + objective.covariates.item @ effects.item
        return np.concatenate([shared, effects.judge.ravel(), effects.pair])

    basis = np.array([expanded(design.split(direction)) for direction in design.free_directions.T])
    return basis @ whole @ basis.T / objective.count


def mean_information(objective: Objective, point: np.ndarray, by_formula: bool) -> np.ndarray:
    """Minus the objective's Hessian in the design's free directions, by differences of exact gradients.

    With `by_formula`, complete rankings under the exact normaliser use the formula for their covariance instead.
    """
    design, gradient = objective.design, objective(point)[1]
    directions = design.free_directions

    def along(direction: np.ndarray) -> np.ndarray:
        return (gradient - objective(point + _STEP * direction)[1]) @ directions / _STEP

    if design.n_free < design.n_items:
        return np.array([along(direction) for direction in directions.T])
    information = _by_item(objective, point, by_formula)
    if design.terms.has_first_effect:
        information[-1] = information[:, -1] = along(directions[:, -1])
    return information


class Information:
    """The observed information of the average judge at `point`, as eigenvalues and their `directions`."""

    def __init__(self, objective: Objective, point: np.ndarray, by_formula: bool = False) -> None:
        self.objective, self.point, self.gradient = objective, point, objective(point)[1]
        self.terms = objective.terms(point)
        matrix = mean_information(objective, point, by_formula)
        self.values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        self.directions = objective.design.free_directions @ vectors

    def newton_step(self, below: float = np.inf) -> np.ndarray:
        """The step to the top of the quadratic, within the directions whose information is `below` this."""
        directions = self.directions[:, self.values < below]
        return directions @ (self.gradient @ directions / self.values[self.values < below])

    def in_log_odds(self, step: np.ndarray) -> float:
        """About the most that `step` changes any judge's log-odds between two items."""
        design = self.objective.design
        changes = np.ptp(self.objective.etas(step), axis=1) * design.n_items / rank_scale(design.n_items)
        return float(np.abs(np.append(changes, design.split(step).first)).max())

    def endless_terms(self) -> list[str]:
        """The coefficients in which the likelihood has no maximum.

        Where the likelihood rises for ever its slope and its curvature fade alike, so Newton's step stays long.
        """
        if (is_flat := self.values < _FLAT).any():
            return self._leading_terms(self.directions[:, is_flat].T)
        step = self.newton_step(below=_WEAK)
        return self._leading_terms(step[None]) if self.in_log_odds(step) > _ENDLESS_STEP else []

    def _leading_terms(self, directions: np.ndarray) -> list[str]:
        design = self.objective.design
        (judge, item, pair), ones = design.spreads, np.ones(design.n_items)
        units = Effects(0 * ones, np.outer(judge, ones), item, pair, np.ones(design.size - design.cuts[-1])).flat()
        sizes = np.abs([design.effects(direction).flat() for direction in directions]).max(0) * units
        sizes[: design.n_items] = np.abs([design.split(direction).intercepts for direction in directions]).max(0)
        order = np.argsort(-sizes)[: (sizes > _LEADING_SHARE * sizes.max()).sum()]
        return list(design.terms.table().index[order])

    def standard_steps(self) -> np.ndarray:
        """Columns S, one standard deviation long, with S S' the model's covariance of the design's coefficients."""
        return self.directions / np.sqrt(self.values * self.objective.count)

    def covariance_root(self, is_centred: bool = False) -> np.ndarray:
        """R with R'R the model's covariance of `Effects.flat`. See `Design.effects`."""
        design = self.objective.design
        return np.array([design.effects(step, is_centred=is_centred).flat() for step in self.standard_steps().T])


def may_be_false_maximum(objective: Objective, point: np.ndarray) -> bool:
    """Whether Sinkhorn has some judge's item pinned between its neighbours, where its error makes bumps."""
    if objective.likelihood.normalizer.name != "sinkhorn":
        return False
    is_wide = np.diff(np.sort(objective.etas(point))) > _SETTLED_GAP * rank_scale(objective.design.n_items)
    return bool((is_wide[:, 1:] & is_wide[:, :-1]).any())
