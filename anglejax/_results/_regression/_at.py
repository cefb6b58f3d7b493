"""The `Fit` that a regression gives for one judge's covariates."""

from typing import Any

import numpy as np

from anglejax._data import Name
from anglejax._results._fit import Fit
from anglejax._results._settings import Prior, Settings
from anglejax.core import normalizer_named
from anglejax.inference import Covariance, polar, wald_posterior


def fit_at(
    regression: Any, items: tuple[Name, ...], normalizer: str, point: np.ndarray, errors: np.ndarray | None
) -> Fit:
    """`point` is eta and any xi, and its covariance is errors' errors. `errors` is None if there are no intervals.

    The method is "mle", so that the fit predicts at the estimate, as the regression does.
    """
    (eta, *xi), name = point.reshape(-1, len(items)), normalizer_named(normalizer, len(items)).name
    (theta, kappa), posterior = polar(eta), None
    if errors is not None:  # The triangle of a QR decomposition is a smaller root of the same covariance.
        spread = Covariance(0 * point, np.transpose(np.linalg.qr(errors, mode="r")))
        posterior = wald_posterior(point, spread, 1 + len(xi))
    plan = {"curvature": None, "posterior": "wald"} | regression.diagnostics.get("plan", {}) | {"normalizer": name}
    return Fit(
        items=items,
        n_judges=regression.n_judges,
        theta=theta,
        kappa=float(kappa),
        eta=eta,
        converged=regression.converged,
        diagnostics=regression.diagnostics | {"plan": plan},
        variational=None,
        normalizer=name,
        _settings=Settings("mle", name, Prior(), 0, None, {}, regression.uncertainty, bool(xi)),
        _posterior=posterior,
        _data=None,
        polarization=xi[0] if xi else None,
    )
