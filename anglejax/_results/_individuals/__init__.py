"""The results of fitting individual scores, and of pooling groups."""

from anglejax._results._individuals._covariates import Coding, covariates_by_judge, judge_index
from anglejax._results._individuals._one import Individual
from anglejax._results._individuals._pooled import PooledGroups
from anglejax._results._individuals._result import Individuals

__all__ = ["Coding", "Individual", "Individuals", "PooledGroups", "covariates_by_judge", "judge_index"]
