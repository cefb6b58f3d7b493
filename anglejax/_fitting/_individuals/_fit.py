"""Fit individual scores."""

from typing import Any

import numpy as np

from anglejax._data import Rankings, listing
from anglejax._errors import InputError, warn
from anglejax._fitting import _plan
from anglejax._fitting._cautions import check_normalizer, report_data
from anglejax._fitting._individuals._judges import units_of_judges
from anglejax._fitting._prepare import prepare
from anglejax._results import Individuals, Prior, Settings, check_rankings, judge_index
from anglejax._runtime import as_mesh, check_count, on_host, progress_bar
from anglejax.core import log_odds_unit, normalizer_named, offered_scale
from anglejax.inference._individuals import Answers, Estimate, Hierarchy, blocks_of, estimate, with_effort

# Past this relative error of the population's spread, its 90% interval spans a factor of three.
_VAGUE_SPREAD = 1 / 3


def fit_individuals(
    data: Rankings,
    judge_covariates: Any = None,
    devices: Any = None,
    *,
    n_factors: int | None = None,
    max_steps: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> Individuals:
    """Give each judge scores of their own, as hierarchical Bayes does for best-worst (MaxDiff) surveys.

    Each judge ranks by the model of `fit`, with their own eta. Those etas come from a normal population, whose mean and
    covariance are estimated too. So a judge's few answers are filled out by what similar judges answered.

    A subset ranking is read as a ranking of only the items offered, as in `anglejax.core.offered_log_prob`.

    Args:
        data: Rankings of any kind. Rows with the same label in `judges` belong to one judge, and without labels each
            row is a judge. A count repeats a row. A survey weight says how much a judge counts in the population.
        judge_covariates: A DataFrame of covariates that shift the population's mean. It has a row for each judge, with
            their labels as its index or in a column, or else a row for each ranking. Text becomes indicators.
        devices: A list of JAX devices, or a mesh, to run the updates on, with the judges split over them. By default
            they run in NumPy, unless the data are large and JAX has an accelerator.
        n_factors: Restricts the covariance to a matrix of this rank plus a variance for each item. The number of items
            leaves it free. By default it is free, unless there are over 20 items and under 5 judges for each.
        max_steps: The most passes over the judges.
        seed: The seed that places the points of the numerical integrals. The same seed gives the same result.
        progress: Whether to show a progress bar. By default one appears after a few seconds.

    Returns:
        An `Individuals`, with each judge's scores and intervals, the population, and predictions.

    Raises:
        InputError: If under two judges put any items in order, the covariates do not match the judges or are missing,
            constant or collinear, or there are too many judges and items to hold.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
        >>> data = aj.Rankings.from_orderings(rows, judges=["Ana", "Bo", "Cy", "Di", "Ed", "Flo"] * 12)
        >>> aj.fit_individuals(data).scores().idxmax(axis=1).to_dict()
        {'Ana': 'A', 'Bo': 'C', 'Cy': 'A', 'Di': 'C', 'Ed': 'A', 'Flo': 'C'}
    """
    if check_rankings(data).judges is None and data.unranked == "unknown" and data.has_blanks:
        warn(
            f"The data name no judges, so each of the {len(data):,} rows is taken to be a judge. If some judges gave "
            "several rows, say who gave each by judges=."
        )
    return fit_population(data, "judge", judge_covariates, devices, n_factors, max_steps, seed, progress)


def fit_population(
    data: Rankings,
    who: str,
    judge_covariates: Any = None,
    devices: Any = None,
    n_factors: int | None = None,
    max_steps: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> Individuals:
    """`fit_individuals`, whose messages call a judge `who`."""
    mesh, max_steps, seed = as_mesh(devices), check_count("max_steps", max_steps), check_count("seed", seed, 0)
    n_factors, n_items = None if n_factors is None else check_count("n_factors", n_factors, 0), data.n_items
    with on_host(), progress_bar(progress):
        report_data(data, prepare(data, Settings("auto", "auto", Prior(), seed, None, {})))
        units = units_of_judges(data, answers := Answers.of(data), judge_covariates)
        n_used = len(units.weights)
        _check_size(data, units.weights, len(units.design), who)
        model = Hierarchy(n_items, _plan.factors_for(n_items, units.weights.sum()) if n_factors is None else n_factors)
        backend = _plan.backend_for(mesh, None, n_used * n_items**2 + units.holdings.nnz * answers.sizes.mean() ** 3)
        blocks = blocks_of(
            answers, units.holdings, units.design[:n_used], units.weights, seed, backend.mesh is not None
        )
        n_tasks = sum(len(tasks.items) for block in blocks for tasks in block.tasks)
        blocks = with_effort(blocks, _plan.quadrature_cells(units.weights.sum(), n_used, n_tasks))
        if (cells := sum(block.cells() for block in blocks)) > _plan.SLOW_PASS_CELLS and backend.mesh is None:
            minutes = _plan.SLOW_FIT_MINUTES * cells / _plan.SLOW_PASS_CELLS
            warn(
                f"Each {who}'s long rankings need many normalisers, so this fit may take {minutes:,.0f} minutes or "
                "more. fit_mixture is far quicker."
            )
        try:
            found = estimate(model, blocks, backend, max_steps)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The iteration ended without a valid posterior for some {who}. Raise max_steps, or use fit_mixture."
            ) from None
        posterior = found.posterior.with_newcomers(units.design[n_used:])
        sizes = answers.sizes
        _check_longest_task(found, blocks)
    plan = {
        "normalizer": normalizer_named(
            "auto", int(sizes.max()), data.unranked if data.unranked == "gaps" else None
        ).name,
        "subsets": "offered" if (sizes < n_items).any() else None,
        "backend": backend.name,
    }
    diagnostics = {
        "plan": plan,
        "steps": len(found.trace),
        "without_rows": judge_index(data)[units.of_judges >= n_used].tolist(),
        "log_odds_unit": log_odds_unit(n_items),
        "spread_error": float(np.log(posterior.factors).std()),
    }
    _report(found, diagnostics, who)
    return Individuals(
        data=data,
        log_likelihood=found.log_likelihood,
        converged=found.converged,
        n_factors=model.n_factors if model.n_factors < n_items - 1 else None,
        diagnostics=diagnostics,
        _posterior=posterior,
        _units=units.of_judges,
        _coding=units.coding,
    )


def _check_size(data: Rankings, weights: np.ndarray, n_units: int, who: str) -> None:
    if not weights.sum() > 1:
        raise InputError(
            f"A population needs more than one {who} whose rows put some items in order. Use anglejax.fit."
        )
    if n_units * data.n_items**2 > _plan.MOST_COVARIANCE_CELLS:
        raise InputError(
            f"A covariance of {data.n_items:,} items for each of {n_units:,} {who}s would need over 8 GB. Fit fewer "
            "items or a sample of the rows, or use fit_mixture."
        )


def _check_longest_task(found: Estimate, blocks: tuple) -> None:
    """Warn if Sinkhorn's normaliser may be poor for the judges with the longest tasks, at their scores."""
    starts = np.cumsum([0, *(len(block.weights) for block in blocks[:-1])])
    chunks = ((start, tasks) for start, block in zip(starts, blocks, strict=True) for tasks in block.tasks)
    start, tasks = max(chunks, key=lambda own: own[1].items.shape[1])
    means, size = found.posterior.means, tasks.items.shape[1]
    etas = means[start + tasks.owners[:, None], tasks.items] * offered_scale(size, means.shape[1])
    check_normalizer(etas, normalizer_named("auto", size))


def _report(found: Estimate, diagnostics: dict[str, Any], who: str) -> None:
    if absent := diagnostics["without_rows"]:
        warn(
            f"{len(absent):,} of the {who}s have no row with a weight that puts two items in order "
            f"({listing(absent)}). They get the population's scores."
        )
    if not found.converged:
        warn(
            f"The fit did not converge in {len(found.trace):,} steps, so its scores and intervals may be off. Raise "
            "max_steps."
        )
    elif found.is_bounded:
        warn(
            f"The {who}s' rows are explained as if they made almost no errors, so the data set no upper limit on the "
            "size of the scores. It is held at the largest that the model allows. Their order, correlations and "
            "predictions are sound."
        )
    elif diagnostics["spread_error"] > _VAGUE_SPREAD:
        lower, upper = np.quantile(found.posterior.factors, [0.05, 0.95])
        warn(
            f"The data barely tell differences between {who}s from chance. The standard deviations may be "
            f"{lower:.2g} to {upper:.2g} times their estimates, so the {who}s' own scores and intervals rest much on "
            f"the prior. If they differ, more rows from each {who} would show it."
        )
