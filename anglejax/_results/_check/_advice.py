"""What a check's outcome means for the user: what still holds, and what to try next."""

from typing import NamedTuple

FIRSTS, PAIRS, SPREADS, CAMPS = "first choices", "pairwise preferences", "spread of places", "camps"

# Single items lead the advice if they explain more than the first share of the judges' excess covariance, and are all
# of it above the second. Two opposed camps of six items give about a third, and one divisive item nearly 1.
_MOSTLY_SINGLE, _ONLY_SINGLE = 0.6, 0.85


class Checked(NamedTuple):
    """What the advice needs to know of the result that was checked.

    `part` is None for one population, or else "cluster", "group", "regression" or "individuals". `uncertainty` is None
    for a result that has no intervals.
    """

    part: str | None = None
    n_parts: int = 1
    is_polarized: bool = False
    uncertainty: str | None = "robust"
    has_judges: bool = False


def advice(failures: tuple[str, ...], tested: list[str], single_share: float, checked: Checked) -> tuple[str, ...]:
    """`single_share` is `share_of_single_items`."""
    if not failures:
        blind = (
            "Camps cannot show in separate comparisons of two items. To look for them, say who gave each by judges=."
        )
        return () if CAMPS in tested else (blind,)
    return _what_holds(failures, checked), _what_to_try(failures, single_share, checked)


def _what_holds(failures: tuple[str, ...], checked: Checked) -> str:
    whose = f"each {checked.part}'s judges" if checked.n_parts > 1 else "the judges"
    caveat = ", though no camp need share that order" if CAMPS in failures else ""
    method = "" if checked.part == "regression" else "method='auto' and "
    intervals = {
        "robust": "The robust intervals allow for this misfit. ",
        "model": f"The intervals do not allow for this misfit: refit with {method}uncertainty='robust'. ",
        None: "",
    }[checked.uncertainty]
    return (
        f"Still sound: the scores and their order describe {whose} on average{caveat}. {intervals}"
        "In doubt: predictions of single judges, such as sample, prob_top and log_prob."
    )


def _what_to_try(failures: tuple[str, ...], single_share: float, checked: Checked) -> str:
    has_clusters = checked.part == "cluster" and checked.n_parts > 1
    camps = f"select_mixture(data), for {'more clusters' if has_clusters else 'camps of judges'}"
    if checked.part == "individuals":
        return f"Try next: {camps}; or fit_individuals(data, judge_covariates=...)."
    calls = {
        "group": "fit_groups(data, labels",
        "cluster": f"fit_mixture(data, {checked.n_parts}",
        "regression": "fit_regression(data, ...",
    }
    divisive = f"{calls.get(str(checked.part), 'fit(data')}, polarization=True), for items that divide opinion"
    if checked.is_polarized or not {SPREADS, FIRSTS} & set(failures):
        remedies = [camps]
    elif CAMPS not in failures or single_share > _ONLY_SINGLE:
        remedies = [divisive]
    else:
        remedies = [divisive, camps] if single_share > _MOSTLY_SINGLE else [camps, divisive]
    repeats = (
        " Judges with several rows may also simply have tastes of their own: try fit_individuals(data)."
        * checked.has_judges
    )
    return f"Try next: {'; then '.join(remedies)}.{repeats}"
