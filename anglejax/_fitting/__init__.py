"""The fitting functions: they check their arguments, choose a plan, call the solvers and warn."""

from anglejax._fitting._batch import fit_many
from anglejax._fitting._fit import fit
from anglejax._fitting._groups import fit_classifier, fit_groups
from anglejax._fitting._individuals import fit_individuals
from anglejax._fitting._mixture import fit_mixture, select_mixture
from anglejax._fitting._regression import fit_regression

__all__ = [
    "fit",
    "fit_classifier",
    "fit_groups",
    "fit_individuals",
    "fit_many",
    "fit_mixture",
    "fit_regression",
    "select_mixture",
]
