"""Bayesian analysis of rankings with angle-based models.

A judge is whoever gives a ranking, such as a voter or a respondent, and an item is what is ranked. The model gives each
item a score, and the judges a concentration, kappa, that says how strongly they agree. `fit` defines both.

Start with `read` or `Rankings` to hold the data, and `fit` to analyse them. `fit_mixture` finds clusters of judges,
`fit_groups` compares known groups, `fit_regression` explains rankings by covariates, and `fit_individuals` gives each
judge scores of their own.

"The paper" in these docstrings is Xu, H., Alvo, M. and Yu, P. L. H. (2018), Angle-based models for ranking data,
Computational Statistics & Data Analysis 121, 113-136.
"""

from typing import TYPE_CHECKING

from anglejax import core, inference, special
from anglejax._data import Comparisons, Rankings, RankStream
from anglejax._errors import AngleWarning, InputError
from anglejax._fitting import (
    fit,
    fit_classifier,
    fit_groups,
    fit_individuals,
    fit_many,
    fit_mixture,
    fit_regression,
    select_mixture,
)
from anglejax._io import read
from anglejax._results import (
    Batch,
    Check,
    Classifier,
    Fit,
    Groups,
    HypothesisTest,
    Individuals,
    Mixture,
    PooledGroups,
    Prior,
    Regression,
    Selection,
    load,
)
from anglejax._runtime import cache_compiled_code, lazy_exports

# These import NumPyro or an optional dependency, so they load on first use.
_LAZY_MODULES = ("datasets", "distributions", "plots", "tfp")
if TYPE_CHECKING:
    from anglejax import datasets, distributions, plots, tfp
else:
    __getattr__ = lazy_exports(__name__, dict.fromkeys(_LAZY_MODULES, ()))

__version__ = "0.2.0"

__all__ = [
    "AngleWarning",
    "Batch",
    "Check",
    "Classifier",
    "Comparisons",
    "Fit",
    "Groups",
    "HypothesisTest",
    "Individuals",
    "InputError",
    "Mixture",
    "PooledGroups",
    "Prior",
    "RankStream",
    "Rankings",
    "Regression",
    "Selection",
    "cache_compiled_code",
    "core",
    "fit",
    "fit_classifier",
    "fit_groups",
    "fit_individuals",
    "fit_many",
    "fit_mixture",
    "fit_regression",
    "inference",
    "load",
    "read",
    "select_mixture",
    "special",
]


def __dir__() -> list[str]:
    return sorted([*__all__, *_LAZY_MODULES, "__version__"])
