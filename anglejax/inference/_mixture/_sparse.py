"""Clusters under the sparse likelihood, for rows that are mostly ties. The model may be traced."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from anglejax._runtime import Array, dot, epsilon, namespace
from anglejax.core import centre, rank_scale, slopes_of
from anglejax.inference._curvature import Covariance, LowRank
from anglejax.inference._engine._model import SLOPE_SCALE, Terms
from anglejax.inference._lbfgs import Ascent
from anglejax.inference._mixture._model import COSTLY_TOLERANCE, Clusters

# Student's t with this many degrees of freedom and `SLOPE_SCALE` is about as informative as half a success and half a
# failure are in logistic regression (Gelman, Jakulin, Pittau and Su 2008, section 2.2).
_DEGREES_OF_FREEDOM = 7
# An item's log-likelihood is nearly quadratic over one over the standard deviation of its place. Levenberg's damping
# keeps its own step within that, divided by this.
_DAMPING = 2.0
# Kappa's information is measured over this many of its standard deviations, and keeps at least this share.
_PROBE_DEVIATIONS, _LEAST_SHARE = 0.1, 0.1


@dataclass(frozen=True)
class SparseClusters(Clusters):
    """`Clusters` of one term.

    The paper's prior expects all items to stand about equally far apart. Among genes a few leaders make up nearly all
    of kappa, and it would shrink their lead severalfold, and a small cluster to nothing. So unless the user chose a
    prior, each item has its own: its log-weight changes from the first place to the last by a Student's t variable.

    Attributes:
        scale: That variable's scale. See `scaled_to`.
    """

    has_item_priors: bool = True
    scale: Array = SLOPE_SCALE

    def scaled_to(self, eta: np.ndarray) -> "SparseClusters":
        """The model with a scale that suits a rough estimate: its quartiles' distance, as a standard deviation.

        It is never less than that of the usual weak prior.
        """
        spread = np.ptp(np.quantile(slopes_of(eta), [0.25, 0.75])) / (2 * ndtri(0.75))
        return replace(self, scale=np.maximum(self.n_items * spread, SLOPE_SCALE))

    def _squared_scale(self) -> Array:
        return _DEGREES_OF_FREEDOM * (self.scale * rank_scale(self.n_items) / self.n_items) ** 2

    def coefficient_prior(self, coefficients: Array) -> tuple[Array, Array]:
        if not self.has_item_priors:
            return super().coefficient_prior(coefficients)
        logs = namespace(coefficients).log1p(coefficients**2 / self._squared_scale())
        return -(_DEGREES_OF_FREEDOM + 1) / 2 * logs.sum(-1), -centre(self.precisions(coefficients) * coefficients)

    def precisions(self, etas: Array) -> Array:
        """What the prior typically adds to each item's information. Without a prior, enough to keep a step finite."""
        if self.has_item_priors and self.is_penalised:
            return (_DEGREES_OF_FREEDOM + 1) / (self._squared_scale() + etas**2)
        ridge = (self.n_items - 1) / (dot(etas, etas) + self.blur(etas.shape[-2]))
        return ridge[..., None] * (1 if self.is_penalised else epsilon(etas) ** 0.5) + 0 * etas

    def spreads(self, etas: np.ndarray, terms: Terms, gradients: Callable[[np.ndarray], np.ndarray]) -> Covariance:
        """The posterior covariance S of each cluster's eta. `gradients` gives the likelihood's, at fixed memberships.

        The formula is good for single items, but can overstate what the data say of kappa by half. So the curvature is
        measured along S eta, which sets kappa's variance, and S is stretched in that direction to agree.
        """
        assert terms.information is not None
        precisions = self.precisions(etas)
        formula = LowRank(terms.information[0] + precisions, terms.information[1]).covariance(np.zeros(len(etas)))
        image = formula.times(etas)
        deviation = image / np.sqrt(dot(image, etas) + 1e-300)[:, None]
        step = _PROBE_DEVIATIONS * deviation
        change = terms.gradient.coefficients[:, 0] - gradients(etas + step) + precisions * step
        shares = np.nan_to_num(dot(step, change) / _PROBE_DEVIATIONS**2, nan=1).clip(_LEAST_SHARE, 1)
        column = deviation * np.sqrt(1 / shares - 1)[:, None]
        return formula._replace(factor=np.concatenate([formula.factor, column[..., None]], axis=-1))

    def newton(self, etas: Array, gradient: Array, information: Any) -> tuple[Array, Covariance]:
        """From the likelihood's derivatives: the log posterior's gradient, and the inverse of its damped curvature."""
        xp, (diagonal, factor, deviations) = namespace(etas), information
        gradient = gradient + self.is_penalised * self.coefficient_prior(etas)[1]
        raised = xp.maximum(diagonal, _DAMPING * deviations * xp.abs(gradient))
        return gradient, LowRank(raised + self.precisions(etas), factor).covariance(0 * etas[..., 0])

    def preconditioner(self, point: Array, terms: Terms) -> Callable[[Array], Array]:
        """One damped Newton step of EM's M step."""
        covariance = self.newton(self.split(point)[0], terms.gradient.coefficients[..., 0, :], terms.information)[1]
        counts = terms.sizes.sum(-1, keepdims=True)

        def m_step(vector: Array) -> Array:
            in_coefficients, in_logits = self.split(vector)
            return self._flat(covariance.times(in_coefficients), in_logits / (counts + 1))

        return m_step

    def is_finished(self, state: Ascent, promise: Array) -> Array:
        return promise < COSTLY_TOLERANCE * state.point.shape[-1]
