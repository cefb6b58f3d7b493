"""The information of a regression: whether the likelihood has a maximum, and the covariance of the estimate."""

from collections.abc import Callable, Iterator

import numpy as np

from anglejax._runtime import chunks, parallel_map, tick
from anglejax.core import Exact, as_coefficients, flattened, rank_scale, ranking_covariances
from anglejax.inference._engine._model import ENDLESS_STEP
from anglejax.inference._engine._terms import Target
from anglejax.inference._information import by_differences
from anglejax.inference._lbfgs import Ascent
from anglejax.inference._regression._design import Design, Penalty
from anglejax.inference._regression._effects import Effects
from anglejax.inference._regression._objective import Objective

# The step of the finite differences, in standardised coefficients.
_STEP = 1e-5
# Information, relative to that of judges with no preferences, that is as good as none; and that is suspect.
_FLAT, _WEAK = 1e-9, 1e-3
# Log-odds against swapping neighbours beyond which Sinkhorn's error can outweigh the likelihood's slope.
_SETTLED_GAP = 3.0
# A warning names the coefficients that have at least this share of the largest one's part in a direction.
_LEADING_SHARE = 0.3
# The sets of items in one batch of exact covariances, and the floats that wait to be summed.
_BATCH_SETS, _WAITING_VALUES = 2**17, 2**19


# Some patterns, a coefficient, and its column of each pattern's information about its own coefficients.
_Columns = Iterator[tuple[slice, int, np.ndarray]]


def _differences(gradient_at: Callable, point: np.ndarray, gradient: np.ndarray, along: np.ndarray) -> np.ndarray:
    """`by_differences` with one point at a time, since each pass holds arrays for all the judges."""
    return by_differences(lambda points: np.array([*map(gradient_at, points)]), point, gradient, along, _STEP)


def _columns_by_differences(target: Target, point: np.ndarray) -> _Columns:
    """Nudging one item in every eta at once takes t - 1 passes, however many effects there are. So it is for xi."""
    n_items, components = target.normalizer.n_items, target.model.components(point)

    def gradient_at(coefficients: np.ndarray) -> np.ndarray:
        return target.terms(components._replace(coefficients=coefficients[None])).gradient.coefficients[0]

    own, size = components.coefficients[0], components.coefficients.shape[-1]
    gradients, nudges = gradient_at(own), flattened(as_coefficients(np.eye(size), n_items))
    for last in range(n_items - 1, size, n_items):
        earlier = np.zeros_like(gradients)
        for entry in range(last - n_items + 1, last):
            column = _differences(gradient_at, own, gradients, nudges[:, [entry]])[:, 0]
            earlier += column
            yield slice(None), entry, column
        yield slice(None), last, -earlier  # Nudging all the items changes nothing.


def _exact_columns(target: Target, point: np.ndarray) -> _Columns:
    """A complete ranking's information is its covariance, whose formula takes half as long as differences."""
    assert target.evidence is not None
    etas, n_items = target.model.components(point).coefficients[0], target.normalizer.n_items
    for patterns in chunks(len(etas), _WAITING_VALUES / n_items**2):
        own, parts = etas[patterns], []
        for part in parallel_map(ranking_covariances, (own[rows] for rows in chunks(len(own), _BATCH_SETS >> n_items))):
            parts.append(part)
            tick()
        covariances = np.concatenate(parts) * target.evidence.count[patterns, None, None]
        yield from ((patterns, item, covariances[:, item]) for item in range(n_items))


def _by_item(design: Design, target: Target, point: np.ndarray, by_formula: bool) -> np.ndarray:
    """The information from each pattern's own, C, by the chain rule: the sum of X' C X, where (eta, xi) = X b.

    The effect of being first is left out.
    """
    (judge, item, pair), n_items = target.model.covariates, design.n_items  # type: ignore[attr-defined]
    features, size = np.column_stack([np.ones(len(judge)), judge]), design.model.n_terms * n_items
    width, n_pair = features.shape[1], pair.shape[2]
    slopes, cross, pairs = (
        np.zeros((width, size, width, size)),
        np.zeros((width, size, n_pair)),
        np.zeros((n_pair,) * 2),
    )
    is_complete = target.evidence is not None and not target.evidence.partial
    has_formula = isinstance(target.normalizer, Exact) and is_complete and size == n_items
    for patterns, entry, column in (_exact_columns if by_formula and has_formula else _columns_by_differences)(
        target, point
    ):
        own = features[patterns]
        slopes[:, entry] += [(own.T * feature) @ column for feature in own.T]
        along_pairs = np.einsum("gt,gtr->gr", column[:, :n_items], pair[patterns])
        cross[:, entry] += own.T @ along_pairs
        if entry < n_items:
            pairs += pair[patterns, entry].T @ along_pairs
    mixed = cross.reshape(width * size, n_pair)
    whole = np.block([[slopes.reshape(width * size, -1), mixed], [mixed.T, pairs]])

    # Each direction as a change of minus the coefficients, for each of the features and each pair covariate.
    effects, xi = design.model.split(design.free_directions.T)
    changes = np.zeros((len(xi), width, size))
    changes[:, 0] = np.hstack([effects.intercepts + effects.item @ item.T, -xi])
    changes[:, 1:, :n_items] = effects.judge
    basis = np.hstack([flattened(changes), effects.pair])
    return basis @ whole @ basis.T


def observed_information(design: Design, target: Target, point: np.ndarray, by_formula: bool) -> np.ndarray:
    """Minus the log-likelihood's Hessian in the design's free directions, by differences of exact gradients.

    With `by_formula`, complete rankings under the exact normaliser use the formula for their covariance instead.
    """
    directions, model = design.free_directions, target.model

    def gradient_at(point: np.ndarray) -> np.ndarray:
        return model.pull_back(point, target.terms(model.components(point)).gradient)

    if design.n_free < design.model.n_terms * design.n_items:
        return _differences(gradient_at, point, gradient_at(point), directions) @ directions
    information = _by_item(design, target, point, by_formula)
    if design.terms.has_first_effect:  # Pairs have no polarisation, so this effect comes last.
        along_first = _differences(gradient_at, point, gradient_at(point), directions[:, -1:])[0]
        information[-1] = information[:, -1] = along_first @ directions
    return information


class Information:
    """The objective's curvature for the average judge at the `top`, as eigenvalues and their `directions`.

    Attributes:
        from_data: The part of the curvature that is not the prior's, in units of the whole along the `directions`.
    """

    def __init__(self, objective: Objective, penalty: Penalty, top: Ascent, by_formula: bool = False) -> None:
        self.design, self.count, self.point, self.ridge = objective.design, objective.count, top.point, penalty.ridge
        self.target, self.gradient = objective.accurate_at(top.point, penalty), top.gradient / objective.count
        free, model = self.design.free_directions, self.target.model
        matrix = whole = observed_information(self.design, self.target, top.point, by_formula)
        if objective.prior is not None:
            pull = model.log_prior(top.point)[1]
            whole = matrix + _differences(lambda point: model.log_prior(point)[1], top.point, pull, free) @ free
        self.values, vectors = np.linalg.eigh((whole + whole.T) / (2 * self.count))
        self.directions, self.from_data = free @ vectors, np.eye(len(vectors))
        if objective.prior is not None:
            whitening = vectors / np.sqrt(np.abs(self.values) * self.count)
            self.from_data = whitening.T @ (matrix + matrix.T) @ whitening / 2

    def newton_step(self, below: float = np.inf) -> np.ndarray:
        """The step to the top of the quadratic, within the directions whose information is `below` this."""
        directions = self.directions[:, self.values < below]
        return directions @ (self.gradient @ directions / self.values[self.values < below])

    def in_log_odds(self, step: np.ndarray) -> float:
        """About the most that `step` changes any judge's log-odds between two items."""
        n_items, (coefficients, _, advantage) = self.design.n_items, self.target.model.components(step)
        changes = np.ptp(as_coefficients(coefficients, n_items), axis=-1) * n_items / rank_scale(n_items)
        return float(np.abs(np.append(changes, 0 if advantage is None else advantage)).max())

    def endless_terms(self) -> list[str]:
        """The coefficients in which the likelihood has no maximum.

        Where the likelihood rises for ever its slope and its curvature fade alike, so Newton's step stays long.
        """
        if (is_flat := self.values < _FLAT).any():
            return self._leading_terms(self.directions[:, is_flat].T)
        step = self.newton_step(below=_WEAK)
        return self._leading_terms(step[None]) if self.in_log_odds(step) > ENDLESS_STEP else []

    def unsupported_terms(self) -> list[str]:
        """The coefficients of which the prior says more than the data do, or which it alone holds back."""
        (shares, vectors), steps = np.linalg.eigh(self.from_data), self.standard_steps()
        if shares[0] < 1 / 2:
            return self._leading_terms((steps @ vectors).T[shares < 1 / 2])
        step = steps @ ((self.ridge * self.point) @ steps)
        return self._leading_terms(step[None]) if self.in_log_odds(step) > ENDLESS_STEP else []

    def _leading_terms(self, directions: np.ndarray) -> list[str]:
        design = self.design
        (judge, item, pair), ones = design.spreads, np.ones(design.n_items)
        units = Effects(0 * ones, np.outer(judge, ones), item, pair, np.ones(design.terms.has_first_effect * 1)).flat()
        sizes = np.abs(design.effects(directions).flat()).max(0) * units
        effects, xi = design.model.split(directions)
        sizes[: design.n_items] = np.abs(effects.intercepts).max(0)
        sizes, names = np.append(sizes, np.abs(xi).max(0)), design.names()
        return [names[number] for number in np.argsort(-sizes)[: (sizes > _LEADING_SHARE * sizes.max()).sum()]]

    def standard_steps(self) -> np.ndarray:
        """Columns S, one standard deviation long, with S S' the model's covariance of the design's coefficients."""
        return self.directions / np.sqrt(self.values * self.count)

    def covariance_root(self, is_centred: bool = False) -> np.ndarray:
        """R with R'R the model's covariance of `Effects.flat` followed by any xi. See `Design.effects`."""
        steps = self.standard_steps().T
        return np.hstack([self.design.effects(steps, is_centred=is_centred).flat(), self.design.model.split(steps)[1]])


def may_be_false_maximum(target: Target, point: np.ndarray) -> bool:
    """Whether Sinkhorn has some judge's item pinned between its neighbours, where its error makes bumps."""
    if target.normalizer.name != "sinkhorn":
        return False
    n_items = target.normalizer.n_items
    etas = target.model.components(point).coefficients[0, :, :n_items]
    is_wide = np.diff(np.sort(etas)) > _SETTLED_GAP * rank_scale(n_items)
    return bool((is_wide[:, 1:] & is_wide[:, :-1]).any())
