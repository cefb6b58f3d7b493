"""Fit each labelled group of judges."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from anglejax._data import Rankings
from anglejax._errors import InputError, part_of_many, warn
from anglejax._fitting._fit import fit
from anglejax._fitting._individuals import fit_population
from anglejax._results import Classifier, Fit, Groups, PooledGroups, check_rankings, count_judges, group_labels
from anglejax._runtime import check_flag
from anglejax.inference import fitting_weights

_POOLING_OPTIONS = ("devices", "n_factors", "max_steps", "seed", "progress")
# What a pooled fit does in any case, so these values of `fit`'s options may be given.
_IMPLIED_BY_POOLING = {"method": ("auto",), "normalizer": ("auto",), "prior": (None,), "dtype": (None,)} | {
    "uncertainty": (None, "model"),
    "polarization": (False,),
}


def _members_by_label(data: Rankings, labels: Any) -> dict[Any, np.ndarray]:
    try:
        groups = pd.Categorical(group_labels(labels, check_rankings(data)))
    except TypeError as error:
        raise InputError("Each label must be a single value, such as text or a number.") from error
    found = {label: np.flatnonzero(groups.codes == number) for number, label in enumerate(groups.categories.tolist())}
    for label, members in found.items():
        if not len(members):
            raise InputError(f"The class {label!r} has no members. Remove it from the labels' categories.")
        if not data.weights[members].any():
            raise InputError(f"All the rows of the class {label!r} have weight zero. Leave them out with data[mask].")
    return found


def fits_by_label(data: Rankings, labels: Any, options: dict[str, Any]) -> dict[Any, Fit]:
    fits = {}
    for label, members in _members_by_label(data, labels).items():
        with part_of_many(f"Group {label!r}") as notes:
            fits[label] = fit(data[members], **options)
        for note in notes:
            warn(f"Group {label!r}: {note}")
    return fits


def _pooled(data: Rankings, labels: Any, options: dict[str, Any]) -> PooledGroups:
    """Each group is one judge of `fit_individuals`, whose rows keep their weights."""
    for name, value in options.items():
        if name not in _POOLING_OPTIONS and value not in _IMPLIED_BY_POOLING.get(name, ()):
            raise InputError(
                f"Pooled groups cannot take {name}={value!r}. Their options are {', '.join(_POOLING_OPTIONS)}."
            )
    groups = _members_by_label(data, labels)
    order = np.concatenate(list(groups.values()))
    judges = np.fromiter(groups, object).repeat([len(members) for members in groups.values()])
    as_judges = data[order]._replace(judges=judges, weights=fitting_weights(data)[order], weight_kind="count")
    population = fit_population(
        as_judges, "group", **{name: options[name] for name in options if name in _POOLING_OPTIONS}
    )
    parts = {label: data[members] for label, members in groups.items()}
    fits = {label: replace(population[label], n_judges=count_judges(own), _data=own) for label, own in parts.items()}
    return PooledGroups(fits, population)


def fit_groups(data: Rankings, labels: Any, *, pool: bool = False, **options: Any) -> Groups:
    """Fit each known group of judges, on its own or pooled with the others, in order to compare the groups.

    To find groups that are not known beforehand, use `fit_mixture`.

    Args:
        data: The rankings of all the groups.
        labels: The group of each row: a list, an array or a Series. A Series is matched by its index if that holds the
            rows' labels, and otherwise by position.
        pool: Whether the groups' scores come from one population, as the judges' do in `fit_individuals`. Small groups
            then borrow strength from the others. The intervals take the model to hold within each group.
        **options: Passed to `fit`, which explains them.

            - `method`, `normalizer`, `prior`, `seed`: how to fit each group.
            - `uncertainty`: "robust" or "model" intervals.
            - `polarization`: whether to estimate how far each item divides the judges.
            - `devices`, `dtype`, and the chosen method's own settings, such as `refine` or `n_draws`.

            With `pool` they are instead those of `fit_individuals`: `devices`, `n_factors`, `max_steps`, `seed` and
            `progress`.

    Returns:
        A `Groups`, which holds a `Fit` for each group, and estimates and tests their differences. With `pool` it is a
        `PooledGroups`.

    Raises:
        InputError: If a label is missing, a category has no rows, or `fit` refuses a group. The message names the
            group.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
        >>> groups = aj.fit_groups(data, ["east", "east", "west", "west"])
        >>> groups["east"].consensus, groups["west"].consensus
        (['tea', 'coffee'], ['coffee', 'tea'])
    """
    return _pooled(data, labels, options) if check_flag("pool", pool) else Groups(fits_by_label(data, labels, options))


def fit_classifier(data: Rankings, labels: Any, **options: Any) -> Classifier:
    """Learn to tell a judge's class from their ranking.

    Each class gets its own fit, and Bayes' rule gives a new ranking's probability of each class (Xu, Alvo and Yu, 2018,
    section 3.2).

    Args:
        data: The rankings of judges whose classes are known.
        labels: The group of each row: a list, an array or a Series. A Series is matched by its index if that holds the
            rows' labels, and otherwise by position.
        **options: Passed to `fit`, which explains them.

            - `method`, `normalizer`, `prior`, `seed`: how to fit each group.
            - `uncertainty`: "robust" or "model" intervals.
            - `polarization`: whether to estimate how far each item divides the judges.
            - `devices`, `dtype`, and the chosen method's own settings, such as `refine` or `n_draws`.

    Returns:
        A `Classifier`, which predicts classes and also does all that a `Groups` does.

    Raises:
        InputError: If there is only one class, a label is missing, or `fit` refuses a class.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, ["tea", "coffee"], weights=[60, 20, 10, 30])
        >>> classifier = aj.fit_classifier(data, ["east", "east", "west", "west"])
        >>> classifier.predict(aj.Rankings.from_orderings([["coffee", "tea"]])).tolist()
        ['west']
    """
    fits = fits_by_label(data, labels, options)
    if len(fits) < 2:
        raise InputError(f"All the labels are {next(iter(fits))!r}. A classifier needs at least two classes.")
    return Classifier(fits)
