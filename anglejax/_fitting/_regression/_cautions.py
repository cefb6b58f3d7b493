"""What users must be told about a regression: above all, that its likelihood has no maximum."""

import math
from dataclasses import replace

import numpy as np

from anglejax._data import Rankings, listing
from anglejax._data.covariates import Covariates, Terms
from anglejax._errors import InputError, warn
from anglejax._fitting import _accuracy, _plan
from anglejax._fitting._outcome import NormalizerError
from anglejax._fitting._prepare import Prepared
from anglejax.core import Sinkhorn, as_coefficients, flattened, standardized
from anglejax.inference import Status, distinct_rows_of, separated_items
from anglejax.inference._regression import Estimate, Objective, may_be_false_maximum

# The normaliser's accuracy is checked for this many judges.
_CHECKED_JUDGES = 4


def _separation_text(data: Rankings, is_used: np.ndarray) -> str:
    distinct, mean = distinct_rows_of(data, None, is_used), None
    if len(complete := distinct.complete):
        mean = standardized(data.ranks[complete].mean(0))
    apart = [data.items[index] for index in separated_items(distinct.table, mean)]
    return f"{listing(apart)} never both beat and lost to the other items" if apart else ""


def check_separation(
    data: Rankings, is_used: np.ndarray, terms: Terms, covariates: Covariates, is_penalised: bool
) -> None:
    """Find the separation that the rankings show by themselves, in all the judges or in one category."""
    if not terms.has_intercepts:
        return
    reason, remedy = _separation_text(data, is_used), "Use penalty='ridge'"
    if is_penalised:
        if reason:
            warn(f"{reason}. Such an intercept rests on a weak prior, and its size means little.")
        return
    start = 0
    for column in terms.judge:
        values = covariates.judge[:, start : start + len(column.terms)]
        start += len(column.terms)
        if reason or (column.levels is None and len(np.unique(values)) > 2):
            continue
        codes = values[:, 0] if column.levels is None else values @ np.arange(1, len(column.levels))
        for code in np.unique(codes[is_used]):
            if not reason and (found := _separation_text(data, is_used & (codes == code))):
                level = f"{code:g}" if column.levels is None else repr(column.levels[int(code)])
                reason = f"where {column.name!r} is {level}, {found}"
                remedy += ", or merge that category with another"
    if reason:
        raise InputError(f"No maximum likelihood estimate exists (separation): {reason}. {remedy}.")


def check_maximum(objective: Objective, found: Estimate, is_penalised: bool) -> bool:
    """Whether the estimate is a maximum. Warns if it is not, or if that was not checked."""
    run = found.solution
    if int(run.status) != Status.CONVERGED:
        remedy = "Raise max_steps" if int(run.status) == Status.STEP_LIMIT else "Try normalizer='exact'"
        cause = "" if is_penalised else ", or use penalty='ridge' in case there is no maximum (separation)"
        warn(f"The regression did not converge in {run.steps} steps. This is its last estimate. {remedy}{cause}.")
        return False
    if is_penalised:
        return True
    if found.information is None:
        warn(
            f"With over {_plan.MOST_COEFFICIENTS:,} coefficients there are no intervals, and no check "
            "that the likelihood has a maximum. Use a penalty, or fewer judge covariates."
        )
        return True
    if objective.prior is not None and found.information.values[0] > 0:
        if unsupported := found.information.unsupported_terms():
            warn(
                f"The estimates and intervals of {listing(unsupported)} rest on the prior: the covariates predict some "
                "comparisons perfectly (separation), or the rankings say little about them."
            )
        return True
    if endless := found.information.endless_terms():
        warn(
            f"The likelihood has no maximum in {listing(endless)}: the covariates predict some comparisons "
            "perfectly (separation), or the rankings say nothing about them. Those estimates are arbitrary, "
            "and there are no intervals. Use penalty='ridge'."
        )
        return False
    if may_be_false_maximum(found.information.target, run.value):
        warn(
            "The covariates predict some rankings so well that the sinkhorn normaliser cannot tell a maximum "
            "from separation, so there are no intervals. Use penalty='ridge', or normalizer='exact'."
        )
        return False
    return True


def typical_judges(objective: Objective, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few judges' coefficients, from diffuse to concentrated, and the shares of the judges that they stand for."""
    own, shares = objective.target.model.components(point).coefficients[0], objective.design.shares
    order = np.argsort((own**2).sum(1))
    groups = np.array_split(np.arange(len(own)), min(len(own), _CHECKED_JUDGES))
    sizes = shares[shares > 0][order]
    return own[order[[group[-1] for group in groups]]], np.array([sizes[group].sum() for group in groups])


def normalizer_error(objective: Objective, point: np.ndarray, prepared: Prepared, seed: int) -> list[NormalizerError]:
    """Sinkhorn's error, if it was used. The errors of the `typical_judges` add in square if they point the same way."""
    if not isinstance(objective.normalizer, Sinkhorn):
        return []
    points, shares = typical_judges(objective, point)
    in_order = flattened(as_coefficients(points, prepared.n_items)[..., prepared.order])
    if not isinstance(prepared.normalizer, Sinkhorn):
        prepared = replace(prepared, normalizer=objective.normalizer)
    errors = _accuracy.component_errors(prepared, in_order, shares, seed)
    total, worst = math.hypot(*(error.left for error in errors)), max(errors, key=lambda error: error.left)
    return [NormalizerError(worst.check, total, total)]
