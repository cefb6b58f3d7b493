"""Fit a mixture of populations."""

from dataclasses import replace
from typing import Any

import numpy as np

from anglejax._front import cautions, methods
from anglejax._front.devices import as_mesh
from anglejax._front.fit import build_fit, check_conjugate_data, fit_with, prepare_for, resolve_method
from anglejax._front.mixture.engine import Engine, StreamEngine
from anglejax._front.mixture.result import Mixture, log_likelihoods
from anglejax._front.mixture.search import Found, default_restarts, search, seeded_partitions
from anglejax._front.mixture.uncertainty import N_WEIGHT_DRAWS, cluster_outcomes
from anglejax._front.options import check_choice, check_count, check_dtype, check_rankings, precision
from anglejax._front.predictive import expected_scores
from anglejax._front.prior import Prior, check_prior, hyperparameters, lean
from anglejax._front.progress import progress_bar
from anglejax._front.single import Fit, Settings
from anglejax.core._scale import rank_scale
from anglejax.data import InputError, Rankings, RankStream
from anglejax.data._errors import NoEstimateError, warn
from anglejax.inference import sphere
from anglejax.inference._loop import Solution
from anglejax.inference._mixture.ascent import MixturePrior

METHODS = ("auto", "mle", "vi", "vi-published")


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
    max_steps: int = 2000,
    dtype: Any = "float64",
    devices: Any = None,
    progress: bool | None = None,
) -> Mixture:
    """Fit P(R) = sum over g of w_g P(R | eta_g) (Xu, Alvo and Yu, 2018, section 4.2).

    Args:
        data: The rankings, which may be weighted, tied or incomplete, or a `RankStream`.
        n_clusters: G. `select_mixture` chooses it.
        method: "auto" (the posterior mode, with intervals), "mle", "vi" or "vi-published".
        normalizer: As for `fit`.
        restarts: How many starts compete. By default 24, 8 or 4, fewer for larger data.
        prior: Each cluster's `Prior`, with `d0` for the weights.
        seed: Seeds the starts.
        init: A `Mixture` of the same items to start from, in place of the restarts.
        max_steps: The most passes over the data for each start.
        dtype: "float64" or "float32".
        devices: A list of JAX devices, or a mesh, to split the rows over.
        progress: Whether to show a progress bar. By default only long runs do.

    >>> import anglejax as aj
    >>> rows = [["A", "B", "C"], ["A", "C", "B"], ["B", "A", "C"], ["C", "B", "A"], ["C", "A", "B"], ["B", "C", "A"]]
    >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
    >>> aj.fit_mixture(data, 2).consensus
    [['A', 'B', 'C'], ['C', 'B', 'A']]
    """
    if not isinstance(data, RankStream):
        check_rankings(data)
    method, normalizer = resolve_method(check_choice("method", method, METHODS), normalizer, prior, "vi")
    settings = Settings(method, normalizer, check_prior(prior), check_count("seed", seed, 0), check_dtype(dtype), {})
    n_clusters, max_steps = check_count("n_clusters", n_clusters), check_count("max_steps", max_steps)
    restarts, mesh = None if restarts is None else check_count("restarts", restarts), as_mesh(devices)
    _check_start(init, data, n_clusters)
    if method.startswith("vi") and isinstance(data, Rankings) and data.has_blanks:
        check_conjugate_data(data, method, "'auto' or 'mle'")
    if method == "vi-published" and data.n_items == 2 and n_clusters > 1:
        raise InputError("Algorithm 2 has no valid update for two items. Use method='vi' or 'auto'.")
    if n_clusters == 1:
        return _as_mixture(fit_with(data, settings))

    prepared = prepare_for(data, settings)
    cluster_prior = hyperparameters(settings.prior, data.items, prepared.order, settings.dtype)
    numbers = (np.asarray(value, settings.dtype) for value in (settings.prior.d0, prepared.count))
    joint = MixturePrior(cluster_prior if method.startswith("vi") else lean(cluster_prior), *numbers)  # type: ignore[arg-type]
    with precision(settings.dtype), progress_bar(progress, None, " steps") as bar:
        engine = Engine(data, prepared, mesh) if isinstance(data, Rankings) else StreamEngine(data, prepared, mesh)
        if n_clusters > engine.n_rows:
            raise NoEstimateError(
                f"n_clusters={n_clusters} is more than the {engine.n_rows} distinct rankings. Ask for fewer."
            )
        if init is None:
            starts = seeded_partitions(engine, n_clusters, restarts or default_restarts(engine), settings.seed)
            found = search(engine, method, starts, joint, max_steps, bar)
        else:
            starts, point = _warm_start(init, data, engine)
            found = search(engine, method, starts, joint, max_steps, bar, point)
        if not np.isfinite(found.state.objective).all():
            raise NoEstimateError("No start gave a finite mixture. Try fewer clusters, or method='auto' in float64.")
        result = _assemble(data, engine, found, joint, settings)
    _caution(result)
    return result


def _check_start(init: Any, data: Rankings | RankStream, n_clusters: int) -> None:
    if init is not None and not (
        isinstance(init, Mixture)
        and len(init.weights) == n_clusters
        and set(map(str, init.items)) == set(map(str, data.items))
    ):
        raise InputError(f"init must be a Mixture with {n_clusters} clusters and the same items as the data.")


def _warm_start(init: Mixture, data: Rankings | RankStream, engine: Engine) -> tuple[Any, np.ndarray]:
    columns = {str(item): number for number, item in enumerate(init.items)}
    etas = init.eta[:, [columns[str(data.items[number])] for number in engine.prepared.order]]
    counts, dtype = init.weights * engine.prepared.count, engine.prepared.dtype
    totals = counts[:, None] * expected_scores(etas.astype(dtype), init.clusters[0]._scheme)
    return (totals[None].astype(dtype), counts[None].astype(dtype)), np.column_stack(
        [etas, np.log(init.weights)]
    ).astype(dtype)


def _as_mixture(fit: Fit) -> Mixture:
    factors = None
    if fit.variational is not None:
        parts = (*fit.variational, fit.n_judges + fit._settings.prior.d0)
        factors = sphere.MixtureVariational(*(np.array([part]) for part in parts))  # type: ignore[arg-type]
    value, cluster = fit.log_likelihood, replace(fit, _data=None)
    return Mixture([cluster], np.ones(1), value, fit.converged, np.array([value]), factors, np.ones((1, 1)), fit._data)


def _assemble(
    data: Rankings | RankStream, engine: Engine, found: Found, prior: MixturePrior, settings: Settings
) -> Mixture:
    order, factors = engine.prepared.order, None
    if settings.method.startswith("vi"):
        factors = type(found.state.factors)(*(part[0] for part in found.state.factors))
        each = (sphere.Variational(*parts) for parts in zip(*factors.clusters, strict=True))
        outcomes = [methods.sphere_outcome(Solution(q, 0, len(found.trace))) for q in each]  # type: ignore[arg-type]
        d = factors.d.astype(float)
        marginals: list[Any] = [None] * len(d)
        weights, weight_draws = d / d.sum(), np.random.default_rng(settings.seed).dirichlet(d, N_WEIGHT_DRAWS)
        etas = (factors.a / factors.b)[:, None] * factors.m
    else:
        point = found.state.point[0]
        outcomes, marginals, weight_draws = cluster_outcomes(engine, point, prior, settings.method, settings.seed)
        etas, weights = point[:, :-1], np.exp(point[:, -1].astype(float) - point[:, -1].max())
        weights /= weights.sum()
    largest_first = np.argsort(-weights, kind="stable")
    clusters = []
    for number in largest_first:
        kappa = np.linalg.norm(etas[number]) if settings.method == "mle" else outcomes[number].kappa
        outcome = replace(outcomes[number], eta=etas[number], kappa=float(kappa), converged=found.converged)
        cluster = build_fit(data, settings, order, outcome)
        if marginals[number] is not None:
            cluster = replace(cluster, _posterior=marginals[number], _given_memberships=outcome.posterior)
        clusters.append(replace(cluster, n_judges=float(weights[number] * data.n_judges), _data=None, _total=None))
    if factors is not None:
        factors = type(factors)(*(part[largest_first].astype(float) for part in factors))
        factors = factors._replace(m=engine.prepared.restore(factors.m))
    return Mixture(
        clusters=clusters,
        weights=weights[largest_first],
        log_likelihood=float(log_likelihoods(engine, etas[None], weights[None])[0]),
        converged=found.converged,
        trace=found.trace,
        variational=factors,
        _weight_draws=weight_draws[:, largest_first],
        _data=data if isinstance(data, Rankings) else None,
    )


def _caution(mixture: Mixture) -> None:
    if not mixture.converged:
        warn(
            f"The mixture did not converge in {len(mixture.trace)} steps. This is its last estimate: go on from it "
            "with init=, raise max_steps, or ask for fewer clusters."
        )
    n_items = len(mixture.items)
    for number, cluster in enumerate(mixture.clusters):
        gaps = np.diff(np.sort(cluster.eta)) / rank_scale(n_items)
        if cluster.n_judges < 2 * min(1, mixture.n_judges / 20):
            warn(f"Cluster {number} has emptied: it holds {cluster.n_judges:.2g} judges. Ask for fewer clusters.")
        elif np.exp(-gaps).sum() < 0.1 or (mixture.method == "mle" and gaps.max() > 12):
            warn(
                f"Cluster {number} has collapsed on one ranking, or on some items always coming first, so its "
                f"kappa ({cluster.kappa:.3g}) means little. Ask for fewer clusters"
                + (", or use method='auto'." if mixture.method != "auto" else ".")
            )
    cautions.check_normalizer(mixture.eta, mixture.clusters[0]._scheme, mixture.weights)
