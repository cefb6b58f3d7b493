"""Fit one population."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from anglejax._data import Rankings, RankStream
from anglejax._errors import InputError, NoEstimateError, warn
from anglejax._fitting import _accuracy, _cautions, _plan, _polarization, _sparse
from anglejax._fitting._methods import made_robust, with_polarization_test
from anglejax._fitting._outcome import Outcome
from anglejax._fitting._plan import CONJUGATE_METHODS, SPHERE_PARTIAL_ITEMS
from anglejax._fitting._prepare import Prepared, prepare
from anglejax._results import HOOKS, Fit, Prior, Settings, check_prior, check_rankings, count_judges, hyperparameters
from anglejax._runtime import as_mesh, check_choice, check_count, check_dtype, check_flag, on_host, progress_bar
from anglejax.core import NORMALIZERS, Sinkhorn
from anglejax.inference import polar

# Each method's module, which holds ``fit_<method>``. JAX and NumPyro load only when a method needs them.
_MODULES = {"auto": "_methods", "mle": "_methods", "nuts": "_nuts", "gibbs": "_gibbs"}
_MODULES |= dict.fromkeys(CONJUGATE_METHODS, "_conjugate")
_MISPLACED = {
    "n_clusters": "For clusters, use fit_mixture.",
    "unranked": "Give it to read, or to Rankings.from_ranks.",
    "weights": "Give them to read, or to Rankings.from_ranks.",
    "level": "Give it to the result's summary.",
}


def fit(
    data: Rankings | RankStream,
    method: str = "auto",
    normalizer: str = "auto",
    prior: Prior | None = None,
    seed: int = 0,
    *,
    polarization: bool = False,
    uncertainty: str | None = None,
    dtype: Any = None,
    devices: Any = None,
    **options: Any,
) -> Fit:
    """Estimate the consensus of a group of judges, a score for each item, and how strongly the judges agree.

    The model (Xu, Alvo and Yu, 2018) treats a ranking as a direction. The ranks are centred and scaled to a vector y of
    length 1, and the ranking's probability is ``exp(kappa * theta . y) / Z``. So the smaller its angle to the direction
    theta, the likelier a ranking is. The result uses these terms:

    - An item's *score* is its entry of -theta, so higher is better. Scores sum to 0 and their squares sum to 1. They
      show the order and the relative gaps between items, but not how much the judges agree.
    - *kappa*, the concentration, shows that. At 0 all rankings are equally likely, and as it grows the judges come to
      give the same ranking. Compare kappas only between fits with the same number of items.
    - The *consensus* is the items in order of score, best first.
    - An *interval* is a range meant to hold the true value with a stated probability, 90% by default. It leaves equal
      probability on each side. It describes the estimate's uncertainty, not the spread of the judges.
    - The *normaliser* is Z, the sum over all possible rankings that makes the probabilities add up to 1. With many
      items it has to be approximated.

    A result that needs care, such as one that did not converge, comes with an `AngleWarning`.

    Args:
        data: The rankings, which may be weighted, tied or incomplete, or a `RankStream`.
        method: How to estimate. "auto" approximates the posterior distribution, and samples it instead where very few
            or nearly unanimous judges make the approximation poor. "mle" is maximum likelihood. "nuts" (the No-U-Turn
            sampler) and "gibbs" sample the posterior, which takes seconds or more. The paper's other methods need
            complete rankings and use the sphere normaliser: "quadrature" (numerical integration), "vi" (variational
            inference), "vi-published" (its Algorithm 1, whose interval for kappa is too narrow) and "sir"
            (sampling-importance-resampling).
        normalizer: How to compute Z. "exact" takes up to 20 items. "sinkhorn" is an approximation for many items.
            "sphere" is the paper's approximation, which biases kappa when the judges agree strongly. "auto" is exact up
            to 12 items (10 if blanks are "unknown" or "gaps", and up to 16 for many different top-k lists or ties), and
            "sinkhorn" beyond. A fit measures the error that "sinkhorn" causes, and removes it where it matters.
        prior: A `Prior`. The default is weak, and favours no item.
        seed: The seed of the random numbers. The same seed gives the same result.
        polarization: Whether each item also gets a parameter, xi, for how far it divides the judges. A positive xi
            draws the item to both ends of the rankings, and a negative one to the middle. It needs "auto", "mle" or
            "nuts", and rankings of three or more items.
        uncertainty: "robust" intervals use the variation seen between the judges, so they allow for judges who depart
            from the model. They are the default for "auto" and "mle". "model" intervals assume that the judges follow
            the model, and are all that the other methods give.
        dtype: The precision of the methods that run on a JAX device, "float64" or "float32". The default is float64 if
            the device has it. "auto" and "mle" always finish in float64.
        devices: For "auto" and "mle": a list of JAX devices, or a mesh, to run the solver on, with the rows split over
            them. By default it runs in NumPy, unless the data are large and JAX has an accelerator.
        **options: The chosen method's own settings.

            - `refine` ("auto"): False never samples, and warns instead. The default is True.
            - `progress` ("auto", "mle", "nuts", "gibbs"): whether to show a progress bar. By default only long runs do.
            - `n_chains` ("nuts", "gibbs"): the number of Markov chains, 4 by default.
            - `n_warmup` ("nuts", "gibbs"): the draws discarded at the start of each chain, 500 by default.
            - `n_draws` ("nuts", "gibbs", "sir"): the draws kept from each chain. The default is 1,000, or 4,000 for
              "gibbs" with ties or blanks among many items.
            - `target_accept` ("nuts"): the acceptance rate aimed at, 0.9 by default. Raise it if there are divergences.
            - `step` ("gibbs" with the sphere normaliser): how to draw the parameters, "vi" (the default) or "sir".
            - `n_candidates` ("sir"): how many values of kappa to propose, 10,000 by default.
            - `proposal_variance` ("sir"): propose from the paper's Gamma distribution with this variance. By default
              the proposal is fitted to the posterior.
            - `nu0` ("sir"): use the paper's conjugate prior, worth this many judges, in place of the Gamma prior.

    Returns:
        A `Fit`. Print it to see the consensus, kappa and the scores with their intervals. `Fit.summary` gives that
        table as a DataFrame, and `Fit.check` tests whether the model suits the data.

    Raises:
        InputError: If an argument is invalid, the method cannot take these data, no row puts two items in order, or
            "mle" has no finite estimate, as when one item always comes first.

    Examples:
        >>> import anglejax as aj
        >>> fit = aj.fit(aj.datasets.load_example())
        >>> fit.consensus[:3]
        ['mango', 'cherry', 'peach']
        >>> round(fit.kappa, 1)
        3.1
        >>> fit.summary()[["score", "lower", "upper"]].head(2).round(2)
                score  lower  upper
        item
        mango    0.64   0.57   0.70
        cherry   0.29   0.21   0.37
    """
    data = data if isinstance(data, RankStream) else check_rankings(data)
    options |= {"uncertainty": uncertainty, "polarization": polarization}
    settings, mesh = check_settings(method, normalizer, prior, seed, dtype, options), as_mesh(devices)
    if mesh is not None and settings.method not in ("auto", "mle"):
        raise InputError(
            f"method={settings.method!r} runs on JAX's default device, so it takes no devices. "
            "Use method='auto' or 'mle', or choose the device with jax.default_device."
        )
    return fit_with(data, settings, mesh)


def _solver(method: str) -> Callable[..., Outcome]:
    return getattr(import_module(f"anglejax._fitting.{_MODULES[method]}"), f"fit_{method.replace('-', '_')}")


def check_settings(method: Any, normalizer: Any, prior: Any, seed: Any, dtype: Any, options: dict) -> Settings:
    """Validate the arguments of `fit`, and settle what the method and the normaliser imply for each other."""
    method, normalizer = resolve_method(check_choice("method", method, _MODULES), normalizer, prior)
    options = dict(options)
    uncertainty = check_uncertainty(options.pop("uncertainty", None), method)
    polarization = _polarization.check_request(options.pop("polarization", False), method, normalizer)
    parameters = inspect.signature(_solver(method)).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    if unknown := sorted(set(options) - set(known)):
        remedy = _MISPLACED.get(unknown[0], f"It takes {', '.join(known) or 'none'}.")
        raise InputError(f"method={method!r} has no option {unknown[0]!r}. {remedy}")
    return Settings(
        method,
        normalizer,
        check_prior(prior),
        check_count("seed", seed, 0),
        check_dtype(dtype),
        options,
        uncertainty,
        polarization,
    )


def check_uncertainty(uncertainty: Any, method: str) -> str:
    can_be_robust = method in ("auto", "mle")
    if uncertainty is None:
        return "robust" if can_be_robust else "model"
    if check_choice("uncertainty", uncertainty, ("robust", "model")) == "robust" and not can_be_robust:
        implied = ", which normalizer='sphere' selects by default," if method in ("quadrature", "vi") else ""
        raise InputError(
            f"method={method!r}{implied} gives the model's own posterior, so it has no robust intervals. Use "
            "method='auto' with normalizer='auto', or method='mle', or leave out uncertainty."
        )
    return uncertainty


def resolve_method(method: str, normalizer: Any, prior: Any, sphere_default: str = "quadrature") -> tuple[str, str]:
    check_choice("normalizer", normalizer, NORMALIZERS)
    if method == "auto" and normalizer == "sphere":
        return sphere_default, normalizer
    if method == "mle" and prior is not None and prior != Prior():
        raise InputError("method='mle' uses no prior. Leave out prior=, or use method='auto'.")
    if method in CONJUGATE_METHODS and normalizer not in ("auto", "sphere"):
        raise InputError(
            f"method={method!r} rests on the sphere normaliser. For normalizer={normalizer!r} use "
            "method='auto', 'mle', 'nuts' or 'gibbs'."
        )
    return method, "sphere" if method in CONJUGATE_METHODS else normalizer


def check_conjugate_data(data: Rankings, method: str, able: str = "'auto', 'mle', 'nuts' or 'gibbs'") -> None:
    if data.has_blanks:
        raise InputError(f"method={method!r} cannot take incomplete rankings. Use method={able}.")
    if data.has_ties:
        warn(f"method={method!r} takes ties at their midranks. method='auto' sums over their orders.")


def prepare_for(data: Rankings | RankStream, settings: Settings, may_be_sparse: bool = False) -> Prepared:
    """Check that the method suits the data, reduce them, and warn of what they lack."""
    if isinstance(data, Rankings) and settings.method in CONJUGATE_METHODS:
        check_conjugate_data(data, settings.method)
    prepared = prepare(data, settings, may_be_sparse)
    if settings.polarization:
        _polarization.check_data(prepared)
    if isinstance(data, Rankings):
        _cautions.report_data(data, prepared)
    if settings.method == "mle":
        _cautions.require_maximum(data, prepared)
        if settings.normalizer == "sphere" and len(prepared.table) and data.n_items > SPHERE_PARTIAL_ITEMS:
            raise InputError(
                f"With ties or blanks the sphere normaliser is limited to {SPHERE_PARTIAL_ITEMS} items. "
                "Use normalizer='auto'."
            )
    return prepared


def fit_with(data: Rankings | RankStream, settings: Settings, mesh: Any = None) -> Fit:
    """`fit`, with its arguments checked."""
    with on_host():
        prepared = prepare_for(data, settings, may_be_sparse=True)
        if prepared.is_sparse:
            return _fit_sparse(prepared, settings, mesh)
        if settings.method in ("auto", "mle"):
            backend = _plan.backend_for(mesh, settings.dtype, prepared.evidence.cells())
            prepared = prepared if backend.mesh is None else replace(prepared, backend=backend)
        prior = hyperparameters(settings.prior, data.items, prepared.order)
        outcome = _solver(settings.method)(prepared, prior, settings.seed, **settings.options)
        prepared = outcome.prepared or prepared
        if not (np.isfinite(outcome.kappa) and np.isfinite(outcome.eta).all()):
            raise NoEstimateError(
                f"method={settings.method!r} found no finite estimate for these data and this prior. "
                "Try method='auto' with the default prior and dtype."
            )
        if settings.method in ("nuts", "gibbs") and isinstance(prepared.normalizer, Sinkhorn):
            error = _accuracy.measure_only(prepared, outcome.eta, outcome.covariance(), prepared.count, settings.seed)
            outcome = replace(outcome, error=error)
        if settings.method == "mle":
            _cautions.require_maximum_under_gaps(prepared, outcome.eta[: data.n_items])
            if settings.polarization:
                _polarization.require_maximum(outcome, prepared)
        if settings.polarization and settings.uncertainty == "model":
            outcome = with_polarization_test(outcome, prior, prepared.count)
        if settings.uncertainty == "robust":
            units = prepared.units()
            _cautions.report_few_units(units, settings)
            with progress_bar(settings.options.get("progress") and None):
                outcome = made_robust(outcome, prepared, units, prior)
        elif getattr(data, "judges", None) is not None and settings.method not in ("auto", "mle"):
            warn(
                f"method={settings.method!r} takes every row as independent. For intervals by judge use method='auto'."
            )
        result = build_fit(data, settings, prepared, outcome)
        if settings.method not in ("auto", "mle"):
            result.diagnostics["plan"]["backend"] = "jax"
        _cautions.report_fit(result, prepared)
        _accuracy.report_error(outcome.error, data.n_items)
        if settings.polarization:
            _polarization.report_unseen_end(outcome.eta, prepared)
        elif settings.method == "auto" and prepared.may_weaken_prior and outcome.centre is not None:
            _cautions.report_pulled(data.items, prepared, outcome.centre)
    return result


def _fit_sparse(prepared: Prepared, settings: Settings, mesh: Any) -> Fit:
    prior = hyperparameters(settings.prior, prepared.data.items, prepared.order)
    check_flag("refine", settings.options.get("refine", True))
    with progress_bar(settings.options.get("progress")):
        outcome = _sparse.fit_population(prepared, prior, settings, mesh)
    prepared = outcome.prepared or prepared
    result = build_fit(prepared.data, settings, prepared, outcome)
    _cautions.report_convergence(result)
    if settings.method != "mle":
        _cautions.report_unbounded(result.items, prepared)
    _sparse.report([result])
    return result


HOOKS["fit"] = fit_with


def build_fit(data: Rankings | RankStream, settings: Settings, prepared: Prepared, outcome: Outcome) -> Fit:
    """The result, with the items back in the data's order."""
    back = np.argsort(prepared.order)
    (eta, *xi), variational = np.asarray(outcome.eta, float).reshape(-1, len(back))[:, back], outcome.variational
    theta, length = polar(eta)
    if not length:
        theta = polar(np.arange(len(eta)) - (len(eta) - 1) / 2)[0]
    if variational is not None:
        variational = type(variational)(variational.m[back], *map(float, variational[1:]))
    plan = {"normalizer": prepared.normalizer.name, "curvature": outcome.curvature, "posterior": outcome.kind}
    plan["backend"] = prepared.backend.name
    accuracy = {} if outcome.error is None else outcome.error.diagnostics()
    return Fit(
        items=data.items,
        n_judges=count_judges(data) if isinstance(data, Rankings) else data.n_judges,
        theta=theta,
        kappa=outcome.kappa,
        eta=eta,
        converged=outcome.converged,
        diagnostics={"plan": plan, "posterior": outcome.kind, **outcome.diagnostics, **accuracy},
        variational=variational,
        normalizer=prepared.normalizer.name,
        _settings=settings,
        _posterior=outcome.posterior.reordered(back),
        _for_predictions=outcome.for_predictions and outcome.for_predictions.reordered(back),
        _data=data if isinstance(data, Rankings) else None,
        _total=None if isinstance(data, Rankings) else prepared.evidence.total.reshape(-1, len(back))[:, back].ravel(),
        polarization=xi[0] if xi else None,
    )
