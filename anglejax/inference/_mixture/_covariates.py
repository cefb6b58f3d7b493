"""The covariates that explain which cluster a judge belongs to."""

from typing import Any

import numpy as np

from anglejax._data import Rankings, judge_numbers
from anglejax._data.covariates import JUDGE, read_covariates
from anglejax._errors import InputError
from anglejax.inference._regression._design import Design


def membership_design(data: Rankings, judge_covariates: Any, weights: np.ndarray) -> Design:
    """The covariates, matched to the rows, checked and standardised over the rows' `weights`."""
    design = Design(*read_covariates(data, judge_covariates, None, None, True, False), weights, False, has_prior=True)
    if data.judges is not None:
        judges = judge_numbers(data.judges)[0]
        first_rows = np.unique(judges, return_index=True)[1]
        if (differs := design.groups != design.groups[first_rows[judges]]).any():
            raise InputError(
                f"{JUDGE} differ between the rows of judge {data.judges[differs][0]}, who belongs to one cluster. "
                "Give all of a judge's rows the same covariates."
            )
    return design
