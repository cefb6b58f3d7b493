"""What data can say about polarisation, and the test that no item is divisive."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from anglejax._errors import InputError
from anglejax.core import Table
from anglejax.inference._information import Expansion
from anglejax.inference._sandwich import GradientSums
from anglejax.inference._two_terms import Elimination

# The test weighs a direction by the inverse of its information plus this share of the mean information. Otherwise
# items that hardly anyone ranked would count as much as the rest, and their scores are far from Gaussian.
_DAMPING = 0.1
# Four units are the fewest with which the degrees of freedom can be estimated at all.
_FEWEST_UNITS = 4


def check_polarizable_rows(table: Table) -> None:
    """Refuse tied or incomplete rows that cannot, by themselves, tell a divisive item from a liked one."""
    if table.unranked == "unknown" and table.n_ranked().max() < 3:
        raise InputError(
            "polarization=True needs rankings of three or more items. These data are only pairs, in which a divisive "
            "item and a middling one both win half the time. Leave out the option."
        )
    if table.unranked in ("last", "gaps") and np.nanmax(table.ranks) == 1:
        raise InputError(
            "polarization=True needs more than first choices, which cannot tell a divisive item from a liked one. "
            "Leave out the option."
        )


def polarization_test(
    expansion: Expansion, ridge: float, pull: np.ndarray, n_units: float, sums: GradientSums | None
) -> dict[str, float]:
    """The score test of xi = 0, from the log-likelihood's expansion. The prior on xi plays no part.

    The efficient score z is the gradient in xi at xi = 0, with eta integrated out. Its covariance V is S under the
    model, or else comes from the units' gradients in `sums`. V cannot be inverted when judges are few beside the
    items, so the statistic is z' W z with W from the model, and its distribution is matched to a scaled chi-square by
    two moments (Rao and Scott 1984). An estimated V makes that an F, with Huynh and Feldt's (1976) degrees of freedom.
    """
    reduced, n_items = Elimination.of(expansion, ridge, pull), len(expansion.point) // 2
    score = reduced.gradient + reduced.schur @ expansion.point[n_items:]
    axes, values = reduced.curvature()
    whitening = axes / np.sqrt(values + _DAMPING * values.mean())
    variance = whitening.T @ reduced.schur @ whitening
    is_robust = sums is not None and n_units >= _FEWEST_UNITS
    if sums is not None and is_robust:
        through_eta = reduced.coupling @ whitening
        projection = np.vstack([-through_eta, whitening])
        variance = projection.T @ sums.products @ projection * n_units / (n_units - 1)
        variance += reduced.ridge * through_eta.T @ through_eta
    total = max(np.trace(variance), 1e-300)
    ratio, freedom = ((score @ whitening) ** 2).sum() / total, max(1, total**2 / max((variance**2).sum(), 1e-300))
    if is_robust:
        freedom = np.clip((n_units * freedom - 2) / max(n_units - 1 - freedom, 1e-9), 1, n_items - 1)
    p_value = fdtrc(freedom, freedom * (n_units - 1), ratio) if is_robust else chdtrc(freedom, ratio * freedom)
    found = {"statistic": ratio * freedom, "degrees_of_freedom": freedom, "p_value": p_value, "n_units": n_units}
    return {name: float(value) for name, value in found.items()}
