"""Fit a regression."""

from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from anglejax._data import Rankings
from anglejax._data.covariates import read_covariates
from anglejax._errors import InputError
from anglejax._fitting import _accuracy, _plan, _polarization
from anglejax._fitting._cautions import check_normalizer, report_data, report_few_units
from anglejax._fitting._prepare import Prepared, prepare
from anglejax._fitting._regression import _cautions
from anglejax._results import Model, Prior, Regression, Settings, check_prior, check_rankings, hyperparameters
from anglejax._runtime import as_mesh, check_choice, check_count, check_flag, check_positive, on_host, progress_bar
from anglejax.core import normalizer_named
from anglejax.inference import fitting_weights, informative
from anglejax.inference._regression import (
    FIRST_NODES,
    Design,
    Objective,
    chosen_strength,
    cross_validate,
    estimate,
    robust_root,
)

_L1_RATIOS = {"ridge": 0.0, "lasso": 1.0, "elastic-net": 0.5}


class _Choice(NamedTuple):
    """A penalty's share of lasso, and its `strength`; or None, with any `candidates` to choose it from."""

    l1_ratio: float
    strength: float | None
    candidates: np.ndarray | None = None


def fit_regression(
    data: Rankings,
    judge_covariates: Any = None,
    item_covariates: Any = None,
    pair_covariates: Any = None,
    penalty: str | None = None,
    *,
    strength: Any = None,
    l1_ratio: float | None = None,
    folds: int = 5,
    rule: str = "best",
    item_intercepts: bool | None = None,
    normalizer: str = "auto",
    batch_size: int | None = None,
    max_steps: int = 1000,
    seed: int = 0,
    first_effect: bool = False,
    uncertainty: str = "robust",
    progress: bool | None = None,
    polarization: bool = False,
    prior: Prior | None = None,
    devices: Any = None,
) -> Regression:
    """Explain rankings by covariates of the judges, of the items, or of both.

    Judge n gives item i the score ``a[i] + x[n] @ B[:, i] + z[i] @ g + w[n, i] @ d``, where a holds an intercept for
    each item, x, z and w are the covariates, and B, g and d are their coefficients. A positive coefficient means more
    preferred. The judge's ranking follows the model of `fit`, with minus the centred scores in place of kappa * theta.
    So these scores are not scaled to length 1: the further apart they are, the more predictable the ranking.

    Args:
        data: The rankings, which may be weighted, tied or incomplete.
        judge_covariates: x, a DataFrame with a row for each ranking. Text and categories become indicators.
        item_covariates: z, a DataFrame indexed by the items' names.
        pair_covariates: w, which varies with both the judge and the item, such as whether they have tried it. A dict of
            DataFrames (judges by items), or a DataFrame indexed by (judge, item).
        penalty: None for maximum likelihood, or "ridge", "lasso" or "elastic-net" to shrink the coefficients. A
            penalised fit has no intervals.
        strength: The penalty's strength: a number, or a list to choose from by cross-validation. The default, also
            written "cv", chooses from an automatic list.
        l1_ratio: The lasso's share of the elastic net; 0.5 by default.
        folds: The number of folds in cross-validation.
        rule: How cross-validation chooses: "best", or "one-se" for the strongest penalty within one standard error of
            the best.
        item_intercepts: Whether to fit a. By default yes, unless there are item but no judge covariates.
        normalizer: How to compute the constant that makes probabilities sum to 1: "auto", "exact", "sinkhorn" or
            "sphere", as in `fit`.
        batch_size: The number of rows in a preliminary fit that gives the solver its starting point. The final fit uses
            all the rows. By default it is 4,096, and used only if over 20,000 judges have distinct covariates.
        max_steps: The most passes that the solver may make over the judges.
        seed: The seed of the random numbers. The same seed gives the same result.
        first_effect: For pairs from ``Rankings.from_pairs(..., first=...)``: whether to fit the log-odds that an item
            gains by being shown first or playing at home.
        uncertainty: "robust" intervals allow for judges who depart from the model, for several rows from one judge and
            for survey weights. "model" intervals take the model to be true and the rows independent.
        progress: Whether to show a progress bar. By default one appears after a few seconds.
        polarization: Whether each item also gets a parameter for how far it divides the judges, as in `fit`. It is the
            same for all the judges.
        prior: None for no prior, or a `Prior` for the average judge's scores, as in `fit`. With one, each judge and
            pair covariate's standardised effect also gets a weak normal prior. The estimate is then the most probable
            one, which is finite even where the likelihood has no maximum, and it keeps its intervals.
        devices: A list of JAX devices, or a mesh, to run the solver on, with the rows split over them. By default it
            runs in NumPy, unless the data are large and JAX has an accelerator.

    Returns:
        A `Regression`, with the coefficients and their intervals, which also predicts for new judges and items.

    Raises:
        InputError: If the covariates do not match the rankings, are missing, constant or collinear, or if the rankings
            show that no maximum likelihood estimate exists. The message names the column and the remedy.

    Examples:
        >>> import anglejax as aj
        >>> rows = [["tea", "coffee"], ["coffee", "tea"]] * 2
        >>> data = aj.Rankings.from_orderings(rows, weights=[30, 10, 10, 30])
        >>> fit = aj.fit_regression(data, {"time": ["evening", "evening", "morning", "morning"]})
        >>> fit.predict({"time": "morning"}, kind="prob_best").round(2)
        item  coffee   tea
        0       0.75  0.25
    """
    check_rankings(data)
    polarization, mesh = _polarization.check_request(polarization, "mle", normalizer), as_mesh(devices)
    choice, seed = _check_penalty(penalty, strength, l1_ratio), check_count("seed", seed, 0)
    folds, max_steps = check_count("folds", folds, 2), check_count("max_steps", max_steps)
    check_choice("rule", rule, ("best", "one-se"))
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    if not (item_intercepts is None or isinstance(item_intercepts, bool)):
        raise InputError(f"item_intercepts must be True, False or None, not {item_intercepts!r}.")
    if check_flag("first_effect", first_effect) and normalizer == "sphere":
        raise InputError("first_effect needs chances that sum to 1, unlike the sphere's. Use normalizer='auto'.")
    check_choice("uncertainty", uncertainty, ("robust", "model"))
    settings = Settings("mle", normalizer, check_prior(prior), seed, None, {}, uncertainty, polarization)
    is_penalised = choice.strength != 0

    with on_host(), progress_bar(progress):
        prepared, weights = prepare(data, settings), informative(data, fitting_weights(data))
        if polarization:
            _polarization.check_data(prepared)
        given = judge_covariates, item_covariates, pair_covariates
        terms, covariates = read_covariates(data, *given, item_intercepts, first_effect)
        if prior is not None and not terms.has_intercepts:
            raise InputError(
                "prior describes a score for each item, so it needs item_intercepts=True. Or use a penalty."
            )
        design = Design(terms, covariates, weights, is_penalised, prior is not None, prepared.n_terms)
        if choice.strength is None and not design.is_penalised.any():
            raise InputError("There are no covariates for cross-validation to shrink. Give some, or use anglejax.fit.")
        if normalizer != "sphere":
            _cautions.check_separation(data, weights > 0, terms, covariates, is_penalised or prior is not None)
        report_data(data, prepared)
        objective = _objective(prepared, design, weights, settings, prior is not None, mesh)

        strength, table, n_patterns = choice.strength, None, int(np.count_nonzero(design.shares))
        if strength is None:
            table = cross_validate(objective, choice.candidates, choice.l1_ratio, folds, seed, max_steps)
            strength = chosen_strength(table, rule)
        if batch_size is None and n_patterns > _plan.PILOT_JUDGES:
            batch_size = _plan.PILOT_ROWS
        has_intervals = not is_penalised and design.n_free <= _plan.MOST_COEFFICIENTS
        how = objective.penalty(strength, choice.l1_ratio), max_steps, has_intervals, batch_size, seed
        found = estimate(objective, *how)
        errors = _cautions.normalizer_error(objective, found.solution.value, prepared, seed)
        if exact := _accuracy.exact_remedy(prepared, errors, n_patterns):
            objective, errors = replace(objective, normalizer=exact.normalizer), []
            found = estimate(objective, *how)
        point, root, converged = found.solution.value, None, _cautions.check_maximum(objective, found, is_penalised)
        plan = {"normalizer": objective.normalizer.name, "backend": objective.backend.name}
        diagnostics: dict[str, Any] = {"plan": plan, "steps": int(found.solution.steps), "distinct_judges": n_patterns}
        if converged and found.information is not None and uncertainty == "model":
            root = found.information.covariance_root()
        elif converged and found.information is not None:
            report_few_units(objective.target.units, settings)
            root, counts = robust_root(found.information)
            diagnostics["few_judges"] = list(compress(design.names(), counts < _plan.FEW_UNITS))
        for error in errors:
            diagnostics |= error.diagnostics()
            _accuracy.report_error(error, data.n_items, "the coefficients")
        typical, shares = _cautions.typical_judges(objective, point)
        check_normalizer(typical, objective.normalizer, shares)
    effects = design.effects(point, is_sparse=is_penalised and choice.l1_ratio > 0)
    return Regression(
        data=data,
        log_likelihood=found.log_likelihood,
        converged=converged,
        normalizer=objective.normalizer.name,
        penalty=penalty if is_penalised else None,
        strength=strength,
        l1_ratio=choice.l1_ratio,
        cross_validation=table,
        diagnostics=diagnostics,
        _model=Model(terms, effects, design.origin, covariates.item),
        _covariates=covariates._replace(judge=covariates.judge - design.origin),
        _root=root,
        uncertainty=uncertainty,
        polarization=design.model.split(point)[1] if polarization else None,
    )


def _objective(
    prepared: Prepared, design: Design, weights: np.ndarray, settings: Settings, has_prior: bool, mesh: Any
) -> Objective:
    data, n_items = prepared.data, prepared.n_items
    assert isinstance(data, Rankings)
    # The plan's larger exact table pays only where it serves all the rows.
    own = normalizer_named(settings.normalizer, n_items, prepared.table.unranked)
    normalizer = replace(own if design.groups.any() else prepared.normalizer, n_nodes=FIRST_NODES)
    prior = hyperparameters(settings.prior, data.items, np.arange(n_items)) if has_prior else None
    backend = _plan.backend_for(mesh, None, len(design.shares) * normalizer.cells())
    return Objective(design, data, weights, normalizer, prior, backend)


def _check_penalty(penalty: Any, strength: Any, l1_ratio: Any) -> _Choice:
    if isinstance(penalty, int | float):
        raise InputError(f"penalty names a kind of penalty. Write, say, penalty='ridge', strength={penalty!r}.")
    if penalty is not None:
        check_choice("penalty", penalty, _L1_RATIOS)
    if l1_ratio is not None and (penalty != "elastic-net" or check_positive("l1_ratio", l1_ratio, zero=True) > 1):
        raise InputError(f"l1_ratio={l1_ratio!r} must lie between 0 and 1, and needs penalty='elastic-net'.")
    if penalty is None:
        if strength is not None:
            raise InputError("strength needs a penalty. Add penalty='ridge', 'lasso' or 'elastic-net'.")
        return _Choice(0.0, 0.0)
    ratio = _L1_RATIOS[penalty] if l1_ratio is None else float(l1_ratio)
    if strength is None or (isinstance(strength, str) and check_choice("strength", strength, ("cv",))):
        return _Choice(ratio, None)
    if np.ndim(strength) == 1 and len(strength):
        return _Choice(ratio, None, np.array([check_positive("Each strength", value) for value in strength]))
    return _Choice(ratio, check_positive("strength", strength, zero=True))
