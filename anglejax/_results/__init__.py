"""What the fitting functions return. Results hold NumPy arrays and give pandas tables."""

from anglejax._results._batch import Batch, Sources
from anglejax._results._check import Check
from anglejax._results._fit import Fit
from anglejax._results._groups import Classifier, Groups, group_labels
from anglejax._results._individuals import (
    Coding,
    Individual,
    Individuals,
    PooledGroups,
    covariates_by_judge,
    judge_index,
)
from anglejax._results._membership import Membership
from anglejax._results._mixture import Mixture
from anglejax._results._points import judges_of
from anglejax._results._questions import HypothesisTest
from anglejax._results._regression import Model, Regression
from anglejax._results._result import HOOKS, Result, check_rankings, count_judges, order_text
from anglejax._results._saving import load
from anglejax._results._selection import Selection
from anglejax._results._settings import Prior, Settings, check_prior, hyperparameters

__all__ = [
    "HOOKS",
    "Batch",
    "Check",
    "Classifier",
    "Coding",
    "Fit",
    "Groups",
    "HypothesisTest",
    "Individual",
    "Individuals",
    "Membership",
    "Mixture",
    "Model",
    "PooledGroups",
    "Prior",
    "Regression",
    "Result",
    "Selection",
    "Settings",
    "Sources",
    "check_prior",
    "check_rankings",
    "count_judges",
    "covariates_by_judge",
    "group_labels",
    "hyperparameters",
    "judge_index",
    "judges_of",
    "order_text",
]
