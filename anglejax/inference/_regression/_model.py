"""A regression's linear map from its coefficients to each judge's eta, and its priors. It may be traced."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from anglejax._data.covariates import Covariates
from anglejax._runtime import Array, dot, epsilon, namespace
from anglejax.core import centre, flattened
from anglejax.inference._engine._model import Components, Model, Terms
from anglejax.inference._lbfgs import Ascent, steepest_slope
from anglejax.inference._prior import Hyperparameters, smooth_log_prior
from anglejax.inference._regression._effects import Effects

# The solver stops when no slope of the mean log-likelihood in a standardised coefficient exceeds this.
TOLERANCE = 1e-7
# A standardised coefficient's information is 1 for a judge with no preferences, and about this for a real one.
_TYPICAL_INFORMATION = 0.5
# The error of a judge's log-likelihood is about this many roundings. The solver is stuck if no step longer than the
# second number of roundings raises the objective.
_NOISE, _SHORTEST_STEP = 450, 45


@dataclass(frozen=True)
class Linear(Model):
    """A point holds the flat `Effects` of standardised covariates, and then any xi, which all the judges share.

    Attributes:
        covariates: Those of each pattern, scaled so that each coefficient has information near 1 for each judge.
        item_span: An orthonormal basis of the constant and the item covariates.
        count: The judges' total weight.
        ridge, lasso: The penalty is the sum over the coefficients b of ``ridge b^2 / 2 + lasso |b|``.
        prior, blur: The prior of the average judge's eta and xi, and its blur as in `log_prior`. Or None.
    """

    covariates: Covariates
    item_span: Array
    n_terms: int
    has_intercepts: bool
    has_first_effect: bool
    count: Array = 1.0
    ridge: Array = 0.0
    lasso: Array | None = None
    prior: Hyperparameters | None = None
    blur: Array = 0.0
    tolerance: Array = TOLERANCE

    @property
    def n_items(self) -> int:
        return len(self.item_span)

    @property
    def cuts(self) -> list[int]:
        """Where the intercepts, each kind of effect and xi end in a point."""
        (judge, item, pair), n_items = self.covariates, self.n_items
        sizes = n_items, n_items * judge.shape[1], item.shape[1], pair.shape[2], self.has_first_effect
        return np.cumsum([*sizes, n_items * (self.n_terms - 1)]).tolist()

    def select(self, patterns: Array) -> "Linear":
        """The same model for some of the patterns."""
        judge, item, pair = self.covariates
        return replace(self, covariates=Covariates(judge[patterns], item, pair[patterns]))

    def _own_part(self, values: Array) -> Array:
        """Intercepts hold only what the item covariates leave unexplained."""
        return math.sqrt(self.n_items) * self.has_intercepts * (values - values @ self.item_span @ self.item_span.T)

    def _xi_part(self, values: Array) -> Array:
        return math.sqrt(self.n_items) * centre(values) if self.n_terms > 1 else values

    def split(self, point: Array) -> tuple[Effects, Array]:
        """The effects of the standardised covariates, and xi, which is empty without polarisation."""
        intercepts, judge, item, pair, first, xi = namespace(point).split(point, self.cuts[:-1], axis=-1)
        judge = judge.reshape(*point.shape[:-1], self.covariates.judge.shape[1], self.n_items)
        return Effects(self._own_part(intercepts), judge, item, pair, first), self._xi_part(xi)

    def components(self, point: Array) -> Components:
        xp, (effects, xi) = namespace(point), self.split(point)
        coefficients = -effects.scores(self.covariates)
        if self.n_terms > 1:
            coefficients = xp.concatenate(
                [coefficients, xp.broadcast_to(xi[..., None, :], coefficients.shape)], axis=-1
            )
        logits = xp.zeros((*point.shape[:-1], 1, 1), point.dtype)
        return Components(coefficients[..., None, :, :], logits, effects.first if self.has_first_effect else None)

    def _flat(self, in_scores: Array, judge: Array, pair: Array, in_first: Array | None, in_xi: Array) -> Array:
        parts = self._own_part(in_scores), flattened(judge), in_scores @ self.covariates.item, pair
        in_first = in_scores[..., :0] if in_first is None else in_first
        return namespace(in_scores).concatenate([*parts, in_first, self._xi_part(in_xi)], axis=-1)

    def pull_back(self, point: Array, gradient: Components) -> Array:
        (judge, _, pair), own = self.covariates, gradient.coefficients[..., 0, :, :]
        in_scores, in_xi = -own[..., : self.n_items], own[..., self.n_items :]
        in_pair = flattened(in_scores) @ pair.reshape(len(pair) * self.n_items, pair.shape[2])
        return self._flat(in_scores.sum(-2), judge.T @ in_scores, in_pair, gradient.advantage, in_xi.sum(-2))

    def pull_back_each(self, gradients: np.ndarray, in_first: np.ndarray | None) -> np.ndarray:
        """`pull_back` for each pattern by itself, from (patterns, terms t) and (patterns, 1) to (patterns, point)."""
        (judge, _, pair), in_scores = self.covariates, -gradients[:, : self.n_items]
        in_judge, in_pair = judge[:, :, None] * in_scores[:, None, :], np.einsum("nt,ntk->nk", in_scores, pair)
        return self._flat(in_scores, in_judge, in_pair, in_first, gradients[:, self.n_items :])

    def centred(self, point: Array) -> Array:
        (effects, xi), scale = self.split(point), math.sqrt(self.n_items)
        parts = effects.intercepts / scale, flattened(centre(effects.judge)), *effects[2:], xi / scale
        return namespace(point).concatenate(parts, axis=-1)

    def log_prior(self, point: Array) -> tuple[Array, Array]:
        xp, pull = namespace(point), -self.ridge * point
        if self.prior is None:
            return dot(pull, point) / 2, pull
        judge, item, pair = self.covariates
        average = replace(self, covariates=Covariates(xp.zeros_like(judge[:1]), item, xp.zeros_like(pair[:1])))
        coefficients, logits, advantage = average.components(point)
        value, gradient = smooth_log_prior(coefficients, self.prior, self.blur)
        gradient = Components(gradient, logits, None if advantage is None else 0 * advantage)
        return value[..., 0, 0] + dot(pull, point) / 2, pull + average.pull_back(point, gradient)

    def preconditioner(self, point: Array, terms: Terms) -> Callable[[Array], Array]:
        return lambda vector: vector / (_TYPICAL_INFORMATION * self.count + self.ridge)

    def noise(self, point: Array, value: Array) -> Array:
        return _NOISE * epsilon(value) * (self.count + abs(value))

    def is_top(self, state: Ascent, eps: float = 0.0) -> Array:
        """Whether the slopes have vanished. Floats with a rounding error of `eps` may not reach the tolerance."""
        xp, slopes = namespace(state.point), steepest_slope(state.point, state.gradient, state.lasso)
        return xp.abs(slopes).max(-1) <= xp.maximum(self.tolerance, eps**0.6) * self.count

    def is_finished(self, state: Ascent, promise: Array) -> Array:
        """The slopes decide, since the promised gain is also small on the way to an infinite estimate."""
        xp, eps = namespace(promise), epsilon(promise)
        return self.is_top(state, eps) | (xp.abs(state.step).max(-1) < _SHORTEST_STEP * eps)
