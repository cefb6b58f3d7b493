"""What `polarization=True` needs of the request and the data, and what users must be told about such a fit."""

from typing import Any

import numpy as np

from anglejax._errors import InputError, NoEstimateError, warn
from anglejax._fitting import _plan
from anglejax._fitting._outcome import Outcome
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import check_flag
from anglejax.core import rank_scale
from anglejax.inference import check_polarizable_rows, polar

_METHODS = ("auto", "mle", "nuts")
# A direction is taken as flat if its standard error exceeds this many nats for each place that an item moves.
_FLAT_ERROR = 30.0
# The fitted mean ranks of short lists are in doubt if their correlation with the data's own is below this.
_LEAST_CORRELATION = 0.8


def check_request(polarization: Any, method: str, normalizer: str) -> bool:
    """The option as a flag, given the method and the normaliser that it goes with."""
    if not check_flag("polarization", polarization):
        return False
    if normalizer == "sphere":
        raise InputError(
            "polarization=True cannot use the sphere normaliser, or the paper's methods that rest on it, because that "
            "formula has no term for divisive items. Use normalizer='auto' with method='auto', 'mle' or 'nuts'."
        )
    if method not in _METHODS:
        raise InputError(
            f"method={method!r} completes the rankings under one score for each item, so it cannot take "
            "polarization=True. Use method='auto', 'mle' or 'nuts'."
        )
    return True


def check_data(prepared: Prepared) -> None:
    """Refuse data that cannot tell a divisive item from a liked one."""
    if (n_items := prepared.n_items) > _plan.POLARIZED_ITEMS:
        raise InputError(
            f"polarization=True is limited to {_plan.POLARIZED_ITEMS:,} items, since it needs the full covariance of "
            f"two parameters for each; there are {n_items:,}. Leave out the option, or the items that matter least."
        )
    if not prepared.complete_count:
        check_polarizable_rows(prepared.table)


def require_maximum(outcome: Outcome, prepared: Prepared) -> None:
    """Refuse a maximum likelihood estimate that has run off, or lies along a ridge."""
    assert outcome.expansion is not None
    least = outcome.expansion.curvature.values.min() * rank_scale(prepared.n_items) ** 2  # type: ignore[union-attr]
    if least < _FLAT_ERROR**-2:
        raise NoEstimateError(
            "No maximum likelihood estimate with polarization exists, because some item took too few different places "
            "to fix both its score and its polarisation. Use method='auto', whose prior keeps the estimate finite."
        )


def report_unseen_end(parameters: np.ndarray, prepared: Prepared) -> None:
    """Warn if the consensus of top-k lists rests on what the fit supposes about places that they never reach."""
    n_items, table = prepared.n_items, prepared.table
    if table.unranked != "last" or prepared.weights @ (table.n_ranked() <= n_items / 2) < prepared.count / 2:
        return
    fitted = prepared.normalizer.at(parameters).moments(parameters)[1][:n_items]
    if polar(fitted)[0] @ polar(prepared.evidence.neutral_total[:n_items])[0] < _LEAST_CORRELATION:
        warn(
            "These lists are too short to show who comes last, and the fit explains often listed items as drawn to "
            "both ends. Its predictions of such lists hold, but its consensus, scores and polarisation are guesses "
            "about the unseen places. For the order of the items, fit without polarization."
        )
