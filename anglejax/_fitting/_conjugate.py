"""The paper's own methods, for complete rankings under the sphere normaliser. They run in JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from anglejax._errors import warn
from anglejax._fitting._outcome import Outcome
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import check_count, check_positive, fetch, key_of, precision, tree_map
from anglejax.inference import Hyperparameters, Solution, SpherePosterior, Status, sphere


@contextmanager
def _on_device(prepared: Prepared, prior: Hyperparameters) -> Iterator[tuple]:
    """The sum of the standardised rankings, their number and the prior, in the precision asked for."""
    with precision(prepared.dtype) as dtype:
        yield tree_map(lambda part: np.asarray(part, dtype), (prepared.complete_total, prepared.count, prior))


def sphere_outcome(run: Solution, kind: str, **diagnostics: Any) -> Outcome:
    """The outcome of a solver that gives a `Variational` or a sphere `Posterior`. Call it inside `precision`."""
    variational = fetch(run.value) if isinstance(run.value, sphere.Variational) else None
    posterior = fetch(run.value if variational is None else sphere.Posterior.from_variational(variational))
    eta = np.asarray(sphere.eta_mean(posterior))
    kappa = float(posterior.weights @ posterior.kappa if variational is None else variational.a / variational.b)
    is_converged, diagnostics = int(run.status) == Status.CONVERGED, {"steps": int(run.steps), **diagnostics}
    return Outcome(SpherePosterior(*posterior), eta, kappa, is_converged, kind, None, diagnostics, variational)


def fit_vi(prepared: Prepared, prior: Hyperparameters, seed: int) -> Outcome:
    with _on_device(prepared, prior) as given:
        run = sphere.vi(*given)
        return sphere_outcome(run, "variational", elbo=float(sphere.elbo(run.value, *given)))


def fit_vi_published(prepared: Prepared, prior: Hyperparameters, seed: int) -> Outcome:
    with _on_device(prepared, prior) as given:
        run = sphere.vi_published(*given)
        if int(run.status) == Status.NO_MAXIMUM:
            warn("Algorithm 1 has no valid fixed point here: with weak data it drifts to kappa = 0. Use method='vi'.")
        return sphere_outcome(run, "variational")


def fit_quadrature(prepared: Prepared, prior: Hyperparameters, seed: int) -> Outcome:
    with _on_device(prepared, prior) as given:
        return sphere_outcome(sphere.quadrature(*given), "quadrature", log_evidence=float(sphere.log_evidence(*given)))


def fit_sir(
    prepared: Prepared,
    prior: Hyperparameters,
    seed: int,
    *,
    n_draws: int = 1000,
    n_candidates: int = 10_000,
    nu0: float | None = None,
    proposal_variance: float | None = None,
) -> Outcome:
    options = {
        "n_draws": check_count("n_draws", n_draws),
        "n_candidates": check_count("n_candidates", n_candidates),
        "nu0": None if nu0 is None else check_positive("nu0", nu0, zero=True),
        "proposal_variance": None
        if proposal_variance is None
        else check_positive("proposal_variance", proposal_variance),
    }
    with _on_device(prepared, prior) as given:
        run = sphere.sir(key_of(seed), *given, **options)
        size = float(run.value.effective_size)
        outcome = sphere_outcome(run._replace(value=run.value.posterior), "sir", effective_sample_size=size)
    if not size >= min(100, n_candidates / 10):
        warn(
            f"The {n_candidates:,} candidates are worth only {size:.3g} independent draws. Leave out "
            "proposal_variance to have the proposal fitted, or raise n_candidates."
        )
    return outcome
