"""Fit a mixture of populations."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from anglejax import inference
from anglejax._data import Rankings, RankStream
from anglejax._errors import InputError, NoEstimateError, part_of_many
from anglejax._fitting import _accuracy, _cautions, _plan, _polarization, _sparse
from anglejax._fitting._fit import check_conjugate_data, check_uncertainty, fit_with, prepare_for, resolve_method
from anglejax._fitting._mixture import _short_lists
from anglejax._fitting._mixture._assembly import Setup, as_mixture, assemble, cluster_errors
from anglejax._fitting._prepare import Prepared
from anglejax._results import Mixture, Prior, Settings, check_prior, check_rankings, hyperparameters
from anglejax._runtime import as_mesh, check_choice, check_count, check_dtype, on_host, progress_bar
from anglejax.core import Sphere, moments
from anglejax.inference import (
    Backend,
    Found,
    Target,
    fitting_weights,
    informative,
    membership_design,
    race,
    sample_of_judges,
)
from anglejax.inference._regression import Design

METHODS = ("auto", "mle", "vi", "vi-published")
_MAX_STEPS = 2000


class Request(NamedTuple):
    """The checked arguments of `fit_mixture`."""

    settings: Settings
    n_clusters: int
    restarts: int | None
    init: Mixture | None
    max_steps: int
    judge_covariates: Any = None


def fit_mixture(
    data: Rankings | RankStream,
    n_clusters: int,
    method: str = "auto",
    normalizer: str = "auto",
    restarts: int | None = None,
    prior: Prior | None = None,
    seed: int = 0,
    *,
    init: Mixture | None = None,
    max_steps: int = _MAX_STEPS,
    uncertainty: str | None = None,
    dtype: Any = None,
    devices: Any = None,
    progress: bool | None = None,
    polarization: bool = False,
    judge_covariates: Any = None,
) -> Mixture:
    """Find clusters of judges who rank differently.

    Each cluster has its own scores and concentration, as in `fit`, and a weight, which is its share of the judges (Xu,
    Alvo and Yu, 2018, section 4.2). The search can end at a local optimum, so it runs from several random starting
    points and keeps the best.

    Args:
        data: The rankings, which may be weighted, tied or incomplete, or a `RankStream`.
        n_clusters: The number of clusters. `select_mixture` chooses it from the data.
        method: "auto" finds the most probable parameters under the prior, and "mle" those of maximum likelihood. "vi"
            (variational inference) and "vi-published" (the paper's Algorithm 2) need complete rankings and use the
            sphere normaliser.
        normalizer: How to compute the constant that makes probabilities sum to 1: "auto", "exact", "sinkhorn" or
            "sphere", as in `fit`.
        restarts: How many random starting points to try. The default is 24, or 8 or 4 for larger data.
        prior: The `Prior` of every cluster. Its `d0` is the prior for the weights.
        seed: The seed of the random numbers. The same seed gives the same result.
        init: A `Mixture` with the same items and number of clusters to start from, in place of random points.
        max_steps: The most iterations from each starting point.
        uncertainty: "robust" intervals allow for judges who depart from the model, and are the default for "auto" and
            "mle". "model" intervals assume that they follow it.
        dtype: The precision of the work done on JAX devices, "float64" or "float32".
        devices: A list of JAX devices, or a mesh, to run the search on, with the rows split over them. By default it
            runs in NumPy, unless the data are large and JAX has an accelerator.
        progress: Whether to show a progress bar. By default one appears after a few seconds.
        polarization: Whether each cluster also gets a parameter for how far each item divides its judges, as in `fit`.
            It needs "auto" or "mle".
        judge_covariates: A DataFrame with a row for each ranking, whose columns explain which cluster the judge belongs
            to, by a multinomial logit. Text and categories become indicators. It needs "auto" or "mle". Under "auto"
            the effect of one standard deviation of a covariate has a normal prior with standard deviation 2.5.

    Returns:
        A `Mixture`, with the largest cluster first. If the search did not converge, it comes with an `AngleWarning`.

    Raises:
        InputError: If an argument is invalid, the method cannot take these data, the covariates do not match the
            rankings, or there are more clusters than distinct rankings.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
        >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
        >>> mixture = aj.fit_mixture(data, 2)
        >>> mixture.consensus
        [['A', 'B', 'C'], ['C', 'B', 'A']]
    """
    if not isinstance(data, RankStream):
        check_rankings(data)
    options = {"restarts": restarts, "init": init, "max_steps": max_steps, "uncertainty": uncertainty}
    request = check_request(
        n_clusters, method, normalizer, prior, seed, dtype, options | {"polarization": polarization}
    )
    request, mesh = request._replace(judge_covariates=judge_covariates), as_mesh(devices)
    check_data(data, request)
    with progress_bar(progress):
        return fit_mixture_with(data, request, mesh)


def check_request(
    n_clusters: Any, method: Any, normalizer: Any, prior: Any, seed: Any, dtype: Any, options: dict[str, Any]
) -> Request:
    if isinstance(n_clusters, str):
        raise InputError(f"n_clusters must be a number, not {n_clusters!r}. To have it chosen, use select_mixture.")
    if unknown := sorted(set(options) - {"restarts", "init", "max_steps", "uncertainty", "polarization"}):
        raise InputError(f"A mixture has no option {unknown[0]!r}. It takes restarts, init, max_steps and uncertainty.")
    method, normalizer = resolve_method(check_choice("method", method, METHODS), normalizer, prior, "vi")
    kind, seed = check_uncertainty(options.get("uncertainty"), method), check_count("seed", seed, 0)
    polarization = _polarization.check_request(options.get("polarization", False), method, normalizer)
    settings = Settings(method, normalizer, check_prior(prior), seed, check_dtype(dtype), {}, kind, polarization)
    restarts = None if options.get("restarts") is None else check_count("restarts", options["restarts"])
    max_steps = check_count("max_steps", options.get("max_steps", _MAX_STEPS))
    return Request(settings, check_count("n_clusters", n_clusters), restarts, options.get("init"), max_steps)


def check_data(data: Rankings | RankStream, request: Request) -> None:
    """Refuse data that the method cannot take, or that the warm start does not match."""
    method, init, n_clusters = request.settings.method, request.init, request.n_clusters
    if init is not None and not (
        isinstance(init, Mixture)
        and len(init.weights) == n_clusters
        and set(map(str, init.items)) == set(map(str, data.items))
    ):
        raise InputError(f"init must be a Mixture with {n_clusters} clusters and the same items as the data.")
    if method.startswith("vi") and isinstance(data, Rankings) and data.has_blanks:
        check_conjugate_data(data, method, "'auto' or 'mle'")
    if method.startswith("vi") and n_clusters > 1 and getattr(data, "judges", None) is not None:
        raise InputError(f"method={method!r} cannot keep a judge's rows in one cluster. Use method='auto' or 'mle'.")
    if request.judge_covariates is not None and method.startswith("vi"):
        raise InputError(
            f"method={method!r} gives all the judges the same weights, so it cannot take judge_covariates. "
            "Use method='auto' with normalizer='auto', or method='mle'."
        )
    if request.judge_covariates is not None and isinstance(data, RankStream):
        raise InputError(
            "judge_covariates need Rankings, whose rows they match. A RankStream has no labels for its rows."
        )
    if method == "vi-published" and data.n_items == 2 and n_clusters > 1:
        raise InputError("Algorithm 2 has no valid update for two items. Use method='vi' or 'auto'.")


def _design(data: Rankings | RankStream, request: Request) -> Design | None:
    if request.judge_covariates is None or isinstance(data, RankStream):
        return None
    return membership_design(data, request.judge_covariates, informative(data, fitting_weights(data)))


def set_up(data: Rankings | RankStream, request: Request) -> Setup:
    """The reduced data and the engine's target, with the items in the prepared order."""
    settings, design = request.settings, _design(data, request)
    prepared = prepare_for(data, settings, may_be_sparse=True)
    units = prepared.units_for_passes(None if design is None else design.groups)
    if request.n_clusters > len(units):
        what = "distinct rankings" if getattr(data, "judges", None) is None else "judges"
        raise NoEstimateError(f"n_clusters={request.n_clusters} is more than the {len(units)} {what}. Ask for fewer.")
    prior = hyperparameters(settings.prior, data.items, prepared.order)
    columns = None if design is None else design.judge_design()
    model = prepared.clusters(prior, settings.method != "mle", settings.prior.d0, columns)
    return Setup(prepared, model, units, design)


def starts(setup: Setup, request: Request) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each restart: the clusters' sums of standardised ranks, their sizes, and the engine's starting point."""
    prepared, model, units, _ = setup
    if (init := request.init) is not None:
        columns = {str(item): number for number, item in enumerate(init.items)}
        order = [columns[str(prepared.data.items[number])] for number in prepared.order]
        terms = [own[None, :, order] for own in (init.eta, init.polarization)[: model.n_terms] if own is not None]
        counts, etas = init.weights[None] * prepared.count, terms[0]
        totals = counts[..., None] * moments(prepared.normalizer.at(etas), etas)[1]
        return totals, counts, model.joined(np.concatenate(terms, -1), np.log(np.maximum(counts, 1e-300))[..., None])
    restarts = request.restarts or _plan.default_restarts(units.cells(prepared.normalizer.at(np.zeros(model.n_items))))
    generator = np.random.default_rng(request.settings.seed)
    sample = sample_of_judges(units, prepared.table, generator)
    totals, counts, worths = sample.statistics(generator, request.n_clusters, restarts)
    is_complete = not len(prepared.table) and getattr(prepared.data, "judges", None) is None
    return totals, counts, model.starting_points(totals, counts, None if is_complete else worths)


def _memberships_among_leaders(prepared: Prepared, request: Request) -> np.ndarray | None:
    """Those of the distinct rows, where the plan has the restarts compete on the leading items."""
    settings, leaders = request.settings, _plan.leading_items(prepared.table, prepared.weights)
    if (
        leaders is None
        or request.init
        or prepared.complete_count
        or prepared.n_terms > 1
        or settings.normalizer == "sphere"
    ):
        return None
    plain = replace(settings, method="auto", normalizer="exact", prior=Prior(), uncertainty="model")
    with suppress(InputError), part_of_many("the leading items"):  # They may have too few distinct rankings.
        data = _short_lists.among_leaders(prepared, leaders)
        return fit_mixture_with(
            data, Request(plain, request.n_clusters, request.restarts, None, _MAX_STEPS)
        ).membership()
    return None


def _search(setup: Setup, request: Request, mesh: Any, points: np.ndarray | None) -> tuple[Found, Backend]:
    """The best of the restarts, and where they ran."""
    (prepared, model, units, _), settings = setup, request.settings
    if points is None and (memberships := _memberships_among_leaders(prepared, request)) is not None:
        model, points = _short_lists.start_from(prepared, model, memberships)
    if points is None:
        totals, counts, points = starts(setup, request)
    normalizer = prepared.normalizer.at(model.split(points)[0])
    is_screened = model.n_terms == 1 and _plan.screens_restarts(prepared.table, normalizer, len(points))
    first = Sphere(model.n_items) if is_screened else normalizer
    cells = request.n_clusters * units.cells(first)
    backend, budget = _plan.backend_for(mesh, settings.dtype, len(points) * cells), _plan.RACE_CELLS / cells
    if backend.mesh is not None:
        units = replace(prepared, backend=backend).units_for_passes(setup.patterns)

    if settings.method.startswith("vi"):
        target = Target(model, backend.for_sums(units), normalizer)
        given = settings.method == "vi-published", len(counts), settings.dtype, backend.mesh is not None
        algorithm = inference.VariationalEM(target, *given)
        return race(algorithm, algorithm.start(totals, counts), request.max_steps, budget), backend
    if is_screened:  # The restarts compete under the cheap normaliser, and only the best goes on.
        rough = Target(replace(model, is_penalised=True, has_many_items=False), units, first)
        points = backend.climb(rough).maximize(points, request.max_steps, budget).state.point
    target = Target(model, units, normalizer.at(np.zeros(model.n_items)))
    return backend.climb(target).maximize(points, request.max_steps, budget), backend


def _finite(found: Found) -> Found:
    if not np.isfinite(found.state.value).all():
        raise NoEstimateError("No start gave a finite mixture. Try fewer clusters, or method='auto'.")
    return found


def fit_mixture_with(
    data: Rankings | RankStream, request: Request, mesh: Any = None, points: np.ndarray | None = None
) -> Mixture:
    """`fit_mixture`, with its arguments checked. `points` replace those of `starts`."""
    settings = request.settings
    with on_host():
        if request.n_clusters == 1 and request.init is None:
            return as_mixture(fit_with(data, settings, mesh), _design(data, request))
        setup = set_up(data, request)
        _cautions.report_few_units(setup.units, settings)
        if setup.prepared.is_sparse:
            point = points if request.init is None else starts(setup, request)[2]
            start = _sparse.Start(request.n_clusters, point, request.restarts)
            prepared, scaled, units, found = _sparse.search(*setup[:3], start, settings, mesh, request.max_steps)
            return assemble(Setup(prepared, scaled, units, setup.design), _finite(found), settings, [])
        found, backend = _search(setup, request, mesh, points)
        _finite(found)
        errors = cluster_errors(setup, found, settings.seed)
        if exact := _accuracy.exact_remedy(setup.prepared, errors, request.n_clusters):
            model = replace(setup.model, has_many_items=False)
            setup = Setup(exact, model, exact.units_for_passes(setup.patterns), setup.design)
            found, backend = _search(setup, request, mesh, found.state.point)
            errors = cluster_errors(setup, found, settings.seed)
        return assemble(setup._replace(prepared=replace(setup.prepared, backend=backend)), found, settings, errors)
