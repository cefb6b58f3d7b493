"""Results as the records of a saved file, and back. `anglejax._io.saved` defines the records."""

import dataclasses
import os
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from anglejax import inference
from anglejax._data import Listed, Rankings
from anglejax._data.covariates import Column, Covariates, Terms
from anglejax._errors import InputError
from anglejax._io import Record, read_saved, write_saved
from anglejax._results._batch import Batch, Sources
from anglejax._results._check import Check
from anglejax._results._fit import Fit
from anglejax._results._groups import Classifier, Groups
from anglejax._results._individuals import Coding, Individual, Individuals, PooledGroups
from anglejax._results._membership import Membership
from anglejax._results._mixture import Mixture
from anglejax._results._regression import Model, Regression
from anglejax._results._result import HOOKS, Result, Shown
from anglejax._results._selection import Selection
from anglejax._results._settings import Prior, Settings
from anglejax._runtime import is_jax
from anglejax.inference._individuals import Hierarchical, NormalPosterior
from anglejax.inference._regression import Effects

# Each record's class, whose fields are the record's, with or without a leading underscore.
_CLASSES: dict[str, Any] = {
    "shown": Shown,
    "prior": Prior,
    "settings": Settings,
    "radial posterior": inference.RadialPosterior,
    "quadratic": inference.Quadratic,
    "grid": inference.Grid,
    "gaussian posterior": inference.GaussianPosterior,
    "covariance": inference.Covariance,
    "samples": inference.Samples,
    "polarized samples": inference.PolarizedSamples,
    "polarized posterior": inference.PolarizedPosterior,
    "sphere posterior": inference.SpherePosterior,
    "robust posterior": inference.RobustPosterior,
    "kappa stretch": inference.KappaStretch,
    "fit": Fit,
    "groups": Groups,
    "classifier": Classifier,
    "check": Check,
    "mixture": Mixture,
    "membership": Membership,
    "selection": Selection,
    "batch": Batch,
    "sources": Sources,
    "regression": Regression,
    "regression model": Model,
    "regression terms": Terms,
    "regression column": Column,
    "regression effects": Effects,
    "regression covariates": Covariates,
    "individuals": Individuals,
    "hierarchical posterior": Hierarchical,
    "covariate coding": Coding,
    "individual": Individual,
    "normal posterior": NormalPosterior,
    "pooled groups": PooledGroups,
}
# These are looked up in `inference.sphere` only when a file holds one, because it imports JAX.
_SPHERE_CLASSES = {"variational": "Variational", "mixture variational": "MixtureVariational"}
_NAMES = {own.__name__: name for name, own in _CLASSES.items()} | {own: name for name, own in _SPHERE_CLASSES.items()}
# The fields that both records of `Rankings` have.
_ROW_FIELDS = ("items", "weights", "index", "judges", "weight_kind")


def load(path: str | os.PathLike) -> Any:
    """Open a result written by its `save` method, in this release or an earlier one.

    Loading runs no code from the file, and takes memory in proportion to the file's size.

    Args:
        path: The file's name.

    Returns:
        The result that was saved, such as a `Fit`, `Groups`, `Mixture`, `Regression` or `Individuals`.

    Raises:
        InputError: If the file is damaged, is no saved result, has a newer format, or unpacks to more than 16 GiB.
        OSError: If the file cannot be opened.

    Examples:
        >>> import anglejax as aj
        >>> aj.fit(aj.datasets.load_example()).save("fruit.anglejax")
        >>> aj.load("fruit.anglejax").consensus[0]
        'mango'
    """
    return read_saved(path, _build)


def _build(record: Record, shown: Record | None) -> Result:
    result = from_records(record)
    vars(result)["_as_saved"] = from_records(shown)
    return result


def save(result: Result, path: str | os.PathLike) -> None:
    shown = result._shown()._replace(summary=result.summary() if isinstance(result, Fit) else None)
    if isinstance(result, Fit):
        with suppress(InputError):  # Part of a larger model takes its rankings along, if it has any.
            result = dataclasses.replace(result, _data=result.data)
    write_saved(path, to_records(result), to_records(shown))


HOOKS["save"] = save


def _class_of(name: str) -> Any:
    return getattr(inference.sphere, _SPHERE_CLASSES[name]) if name in _SPHERE_CLASSES else _CLASSES[name]


def _fields_of(own: Any) -> dict[str, str]:
    """The attribute of a dataclass or named tuple for each field of its record."""
    names = getattr(own, "_fields", None) or [field.name for field in dataclasses.fields(own)]
    return {name.removeprefix("_"): name for name in names}


def to_records(value: Any) -> Any:
    """A value with each of our classes in it replaced by its record. The schema refuses a field that it lacks."""
    if isinstance(value, Rankings):
        return _rankings_record(value)
    name = _NAMES.get(type(value).__name__)
    if name is not None and type(value).__module__.startswith("anglejax."):
        return Record(name, {field: to_records(getattr(value, own)) for field, own in _fields_of(value).items()})
    if isinstance(value, dict):
        return {key: to_records(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(to_records, value))
    return np.asarray(value) if is_jax(value) else value


def from_records(value: Any) -> Any:
    """The inverse of `to_records`, for records that have been checked."""
    if isinstance(value, Record):
        if value.name.endswith("rankings"):
            return _rankings(value)
        own = _class_of(value.name)
        return own(**{name: from_records(value[field]) for field, name in _fields_of(own).items()})
    if isinstance(value, dict):
        return {key: from_records(part) for key, part in value.items()}
    return type(value)(map(from_records, value)) if isinstance(value, list | tuple) else value


def _rankings_record(data: Rankings) -> Record:
    fields = {name: getattr(data, name) for name in _ROW_FIELDS}
    if (stored := data._above_last) is not None:
        parts = {"columns": stored.indices, "ranks": stored.data, "lengths": np.diff(stored.indptr)}
        return Record("sparse rankings", fields | parts | {"unranked": data.unranked})
    if data._lists is None:
        # Midranks are halves, which float32 holds exactly for any number of items that fits in memory.
        return Record("rankings", fields | {"ranks": data.ranks.astype(np.float32), "unranked": data.unranked})
    pairs = {"is_pairs": data._is_pairs, "shown_first": data._shown_first}
    return Record("listed rankings", fields | pairs | {"columns": data._lists.items, "ranks": data._lists.ranks})


def _rankings(record: Record) -> Rankings:
    fields = dict(record.fields)
    if record.name == "sparse rankings":
        parts = fields["ranks"], fields.pop("columns"), np.append(0, fields.pop("lengths").cumsum())
        fields["ranks"] = csr_array(parts, (len(fields["weights"]), len(fields["items"])))
    if record.name != "listed rankings":
        return Rankings._trusted(**fields)
    return Rankings._from_listed(Listed(fields.pop("columns"), fields.pop("ranks")), **fields)
