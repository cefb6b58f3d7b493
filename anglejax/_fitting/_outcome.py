"""What a method found, before it becomes a result."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from anglejax._fitting import _plan
from anglejax._fitting._prepare import Prepared
from anglejax.inference import (
    Centre,
    Covariance,
    Expansion,
    PolarizedSamples,
    Posterior,
    Samples,
    Solution,
    Status,
    chain_diagnostics,
    laplace_posterior,
    least_ridge,
    polar,
    wald_posterior,
)

# Chains that disagree more than this have not converged.
_MOST_R_HAT = 1.1
# This many draws give the variances to about 5%, which is enough to size an error by.
_DRAWS_FOR_COVARIANCE = 1024


class NormalizerError(NamedTuple):
    """How far Sinkhorn's approximation moves an estimate, in standard deviations. See `_accuracy`.

    Attributes:
        check: How that was found: "bound", "exact" or "simulation".
        found, left: The error before and after any remedy.
    """

    check: str
    found: float
    left: float

    @property
    def is_negligible(self) -> bool:
        return self.left <= (_plan.CLEARED_BOUND if self.check == "bound" else _plan.ERROR_TOLERANCE)

    def diagnostics(self) -> dict[str, Any]:
        return {
            "normalizer_check": self.check,
            "normalizer_error": float(self.left),
            "uncorrected_error": float(self.found),
        }


@dataclass(frozen=True)
class Outcome:
    """What a method found, with the items in the prepared order.

    `kind` and `curvature` name the posterior and the curvature for the plan. `diagnostics` holds plain values.
    `centre` is where to take the sandwich, and `for_predictions` the posterior to predict from if not `posterior`.
    With polarisation, `eta` is followed by xi, `expansion` is that of the log-likelihood near it, and `root` is the
    `triangular_root` of the Gaussian approximation. `prepared` is the data again if the method changed their
    normaliser.
    """

    posterior: Posterior
    eta: np.ndarray
    kappa: float
    converged: bool
    kind: str
    curvature: str | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    variational: Any = None
    centre: Centre | None = None
    for_predictions: Posterior | None = None
    expansion: Expansion | None = None
    root: np.ndarray | None = None
    error: NormalizerError | None = None
    prepared: Prepared | None = None

    def covariance(self) -> Covariance:
        """That of `eta` under the model."""
        if self.root is not None:
            return Covariance(0 * self.eta, self.root)
        if self.centre is not None:
            return self.centre.curvature.covariance(self.centre.ridge)
        draws = self.posterior.draws(_DRAWS_FOR_COVARIANCE, 0)
        return Covariance(0 * self.eta, (draws - draws.mean(0)).T / len(draws) ** 0.5)


def from_samples(
    etas: np.ndarray,
    diverging: np.ndarray | None,
    kind: str,
    curvature: str | None = None,
    n_terms: int = 1,
    **diagnostics: Any,
) -> Outcome:
    """The outcome of Markov chains, from draws of shape (chains, draws, parameters)."""
    diagnostics |= chain_diagnostics(etas) | ({} if diverging is None else {"divergences": int(diverging.sum())})
    eta, *xi = np.split(etas, n_terms, axis=-1)
    mean, kappa = etas.mean((0, 1), dtype=float), float(polar(eta)[1].mean(dtype=float))
    samples = PolarizedSamples(eta, diverging, xi=xi[0]) if xi else Samples(eta, diverging)
    return Outcome(samples, mean, kappa, diagnostics["r_hat"] < _MOST_R_HAT, kind, curvature, diagnostics)


def laplace_outcome(run: Solution, curvature: str) -> Outcome:
    found, is_converged = run.value, bool(run.status == Status.CONVERGED)
    diagnostics = {"steps": int(run.steps), "skewness": float(found.skewness)}
    outcome = Outcome(
        laplace_posterior(found), found.eta, float(found.kappa), is_converged, "laplace", curvature, diagnostics
    )
    centre = Centre(found.eta, 0 * found.eta, found.expansion.curvature, found.ridge, _plan.trusted_bias(found))
    return replace(outcome, centre=centre, expansion=found.expansion, root=found.root)


def wald_outcome(expansion: Expansion, curvature: str, n_terms: int = 1) -> Outcome:
    eta, centre = (
        expansion.point,
        Centre(expansion.point, 0 * expansion.point, expansion.curvature, least_ridge(expansion)),
    )
    posterior = wald_posterior(eta, expansion.curvature.covariance(centre.ridge), n_terms)
    kappa, root = float(polar(eta[: posterior.n_items])[1]), getattr(posterior, "root", None)
    return Outcome(posterior, eta, kappa, True, "wald", curvature, centre=centre, expansion=expansion, root=root)
