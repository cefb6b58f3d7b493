"""The plan: from the shape of the data to a choice of normaliser, curvature and posterior.

docs/architecture.md lists every route with its reason. Costs are counted in `cells`, the floats in the arrays that
one evaluation of the likelihood works through, so a plan depends on the data alone. Only the choice of
back end looks at the machine.
"""

from typing import Any

import numpy as np

from anglejax._data import Rankings
from anglejax._runtime import as_mesh, default_device, has_accelerator
from anglejax.core import CHEAP_EXACT, Exact, Normalizer, Table, normalizer_named, pattern_of, sweeps_between_draws
from anglejax.inference import (
    ANALYTIC,
    FINITE_DIFFERENCES,
    LEAPFROG_STEPS,
    LOW_RANK,
    Backend,
    Evidence,
    Laplace,
    SamplerRun,
)

CONJUGATE_METHODS = ("vi", "vi-published", "quadrature", "sir")

# The normaliser. `core.normalizer_named` is exact up to 12 items, or 10 for subsets and gaps. Beyond that one exact
# table still serves all ties and top-k lists, whereas Sinkhorn needs a solve for each. The table is the cheaper up to
# this many items, once there is a distinct row for every so many of its 2^t entries.
TABLE_ITEMS, TABLE_ENTRIES_PER_ROW = 16, 64
# With ties or blanks the sphere normaliser has only finite differences, which need a t x t matrix and t gradients.
SPHERE_PARTIAL_ITEMS = 500

# The sparse likelihood. Sinkhorn needs a solve for each tie of at least the first share of the items, in each row and
# cluster. The sparse likelihood takes over where such ties hold the second share of the items.
WIDE_TIE, HEAVY_TIES = 1 / 50, 1 / 2
# It needs so many items, and so many of them above a row's last tie, for their places to be nearly independent.
SPARSE_ITEMS, SPARSE_LISTED = 100, 10
# These shares are those of this many evenly spaced rows. The search starts from the best of so many runs of k-means.
INSPECTED_ROWS, SPARSE_RESTARTS = 32, 10
# Its error is measured on rows that hold about this many ranks in all, and whose number is between the other two.
MEASURED_RANKS, FEWEST_MEASURED, MOST_MEASURED = 2**14, 4, 32
# A normal distribution's chances of lying below one standard deviation either side of its mean.
ONE_DEVIATION = np.array([0.1587, 0.8413])

# Subset rankings choose between Gauss nodes and all the places in `core/_chains.py`, since that depends on the point.

# Sinkhorn's error, in posterior standard deviations: see `_accuracy`. The first size lowers the coverage of a 90%
# interval to 89%, and is left alone. The second lowers it to 86%, and a fit that cannot remove it warns.
ERROR_TOLERANCE, ERROR_LIMIT = 0.25, 0.5
# The error is measured if its bound, which is about twice a typical error, is above this.
CLEARED_BOUND = 0.4
# The exact normaliser takes over if one evaluation has at most this many cells, so that a fit takes a few seconds.
EXACT_CELLS = 2**19
# Otherwise so many rows are simulated for each judge, and at least so many for each parameter so that their covariance
# is good to a few per cent. Past about ten seconds' work, counted in places swept, fewer are, down to the last number.
ROWS_PER_JUDGE, ROWS_PER_PARAMETER, SIMULATED_PLACES, FEWEST_ROWS_PER_JUDGE = 64, 200, 1.5e9, 12
# A cell of a row's gradient costs about as much as sweeping this many places.
PLACES_PER_CELL = 4

# The curvature. Finite differences are exact, and cost t gradients, with t more for the skew. The formula's relative
# error is about 1 / t, which is under 2% above this many items.
MEASURED_ITEMS = 64
# The formula also takes over where t^2 times a gradient's cells passes this. That allows the differences about a
# second at 64 items, and longer for fewer items, where the formula is worse.
MEASURED_CELLS = 1.5e9
# Above this many items an eigenbasis would cost more than the rest of the fit, so the curvature is kept as a diagonal
# less a low-rank term. Subset rankings have no such form.
DENSE_ITEMS = 512

# Polarisation always has the dense curvature, of 2 t rows, whose eigenvectors take a minute in all at this many items.
POLARIZED_ITEMS = 2000

# The posterior. A Gaussian likelihood is too rough if its `Laplace.skewness` is more than this many standard
# deviations, or if there are fewer judges than this, which leaves kappa open.
SKEWNESS_LIMIT, FEW_JUDGES = 0.5, 5
# Robust intervals undo the prior's pull on kappa by a formula of first order, which holds up to the first number of
# standard deviations. Past it the default prior is weakened until the second is left.
LONGEST_PULL, PULL_LEFT = 1.0, 0.5
# Beyond this skewness it has lost its way, and even its curvature is of no use for robust intervals.
LOST_SKEWNESS = 5.0
# Where it is too rough the default samples, up to this many items. Beyond them chains mix too slowly, and it warns.
SAMPLED_ITEMS = 64
# A run is a count of chains, of warm-up iterations and of draws. The chains first try a surrogate of the likelihood, in
# the first of these runs whose last number is at least the cells of one evaluation. The last takes a few seconds.
SURROGATE_RUNS = ((64, 16, 56, 2**10), (24, 16, 56, 3e4), (16, 16, 56, 1e5))
# With fewer cells than this, the likelihood is about as cheap as its surrogate.
SURROGATE_CELLS = 2**7
# Chains that mix slowly on a surrogate often do so on the likelihood too. With more cells than this a second try would
# take over ten seconds, so their draws are kept, and the fit warns if they have not converged.
RETRIED_CELLS = 3e3
# Failing that they take the first of these runs that works through no more than its number of cells, or the fit warns.
SAMPLER_RUNS = ((64, 96, 128, 1e8), (16, 64, 128, 2e8), (8, 48, 100, 4e8))

# The back end. Where JAX's default device is an accelerator, an iteration goes to it if one pass works through this
# many cells. NumPy then needs about a tenth of a second for each pass, and a whole fit outlasts the compiling.
ACCELERATED_CELLS = 1e7

# Batches. Data sets are stacked in chunks of about this many cells, which is under a second's work on a CPU, so that
# Ctrl-C is prompt. An accelerator needs longer chunks to be busy.
CPU_CHUNK_CELLS, ACCELERATOR_CHUNK_CELLS = 2**20, 2**24
# The work of a fit besides its likelihood counts as this many cells, and that of a variational fit as this many.
FIT_CELLS, VARIATIONAL_CELLS = 2**10, 2**8
# In NumPy, stacking only spreads the cost of Python's calls. A data set with more cells than this is fitted alone.
STACKED_CELLS = 2**13
# Stacked ties and top-k lists are each evaluated on all the distinct rows of their chunk, which has at most this many.
# A data set with more distinct rows than the second number would have too little company to gain, and is fitted alone.
CHUNK_ROWS, STACKED_ROWS = 2**11, 2**8

# Regression. The information is a dense matrix, whose eigenvectors take about ten seconds for this many coefficients.
MOST_COEFFICIENTS = 4000
# With over this many distinct judges, a pilot fit to so many rows gives the start, and Newton's method the last step,
# with the exact covariance of complete rankings.
# The engine itself chooses how rows share work (`SHARED_CELLS`), since predictions need that too.
PILOT_JUDGES, PILOT_ROWS = 20_000, 4096
# With fewer independent judges than this, robust intervals lean much on the model, and the fit says so.
FEW_UNITS = 10

# Mixtures. So many restarts compete if one cluster's pass works through no more than so many cells; otherwise 4.
RESTARTS = ((24, 2e4), (8, 1e6))
# All restarts run on until they have worked through this many cells together, about half a second.
RACE_CELLS = 3e7
# Above this many items the Sinkhorn solves outweigh the pass over the judges, so the restarts compete under the sphere
# normaliser and only the winner is finished accurately.
SCREENED_ITEMS = 200
# Top-k lists of so many items compete on the leading items instead, if few enough for the exact normaliser hold this
# share of the places listed.
LEADERS_SHARE = 0.95
# The joint covariance of all clusters is a dense matrix. Beyond these sizes the memberships are taken as known, which
# with so many items they nearly always are.
JOINT_ITEMS, JOINT_PARAMETERS = 128, 2500
# If unknown memberships take away less than this share of the information, each cluster keeps its own posterior.
NEGLIGIBLE_LOSS = 0.05
# Otherwise it gets a Gaussian marginal, provided that |eta| is at least this share of kappa's posterior mean.
CLEAR_DIRECTION = 0.7

# Individual scores. The covariance is free with up to this many items, or with at least this many judges for each item.
# Otherwise it has a factor for every so many judges.
FREE_COVARIANCE_ITEMS, JUDGES_PER_ITEM, JUDGES_PER_FACTOR = 20, 5, 10
# With few tasks for each judge, the quadrature's errors decide the population's spread, and they add up over the
# judges. So the rules are the finest whose pass works through the first number of cells for each judge, up to the
# second, which is a tenth of a second; both are divided by a judge's tasks. Each distinct judge may always have the
# third.
QUADRATURE_CELLS = 1e4, 4e6, 1000
# A fit warns before it starts if a pass works through this many cells. Some thirty passes then take this many minutes.
SLOW_PASS_CELLS, SLOW_FIT_MINUTES = 3e8, 5
# Each distinct judge has a t x t covariance, and a fit holds about four copies. This many floats make those 8 GB.
MOST_COVARIANCE_CELLS = 2.5e8


def normalizer_for(name: str, table: Table) -> Normalizer:
    """The normaliser for data whose distinct tied or incomplete rows are `table`."""
    n_items = table.n_items
    chosen = normalizer_named(name, n_items, table.unranked)
    has_table = name == "auto" and table.unranked in (None, "last") and n_items <= TABLE_ITEMS
    return Exact(n_items) if has_table and len(table) * TABLE_ENTRIES_PER_ROW >= 2**n_items else chosen


def is_heavily_tied(data: Rankings) -> bool:
    """Whether the rows call for the sparse likelihood. Top-k lists without ties share their solves, and do not."""
    n_items, used = data.n_items, np.flatnonzero(data.weights > 0)
    if n_items < SPARSE_ITEMS or data._is_sparse or (data.unranked != "last" and data.has_blanks):
        return False
    rows = used[np.unique(np.linspace(0, len(used) - 1, INSPECTED_ROWS).astype(int))]
    pattern = pattern_of(data._dense_rows(rows), "last")
    is_wide, is_listed = pattern.size >= max(WIDE_TIE * n_items, 2), pattern.last < n_items
    are_lists = pattern.blank.any() and not (is_wide & ~pattern.blank).any()
    return bool(is_wide.mean() >= HEAVY_TIES and is_listed.sum(1).mean() >= SPARSE_LISTED and not are_lists)


def rows_to_measure(n_items: int) -> int:
    return min(max(MEASURED_RANKS // n_items, FEWEST_MEASURED), MOST_MEASURED)


def exact_cells(table: Table, n_terms: int) -> int:
    """The cells of one evaluation under the exact normaliser, found without building its tables."""
    n_tables = (
        len(table) if table.unranked in ("unknown", "gaps") else bool(len(table)) * table.n_items ** (n_terms - 1)
    )
    return (1 + n_tables) * 2**table.n_items


def simulated_rows(evidence: Evidence, n_rows: float, n_judges: float) -> int:
    """How many rows to simulate for an estimate from `n_judges` of the `n_rows` in `evidence`. 0 if too few can be."""
    n_items, n_parameters = evidence.n_items, evidence.n_items * evidence.n_terms
    # Repeated rows share a gradient, so this counts each row's share of the data's cells.
    by_gradient = PLACES_PER_CELL * (evidence.cells() - evidence.normalizer.cells()) / n_rows
    affordable = SIMULATED_PLACES / (n_parameters * sweeps_between_draws(n_items) + by_gradient)
    if n_items > DENSE_ITEMS or affordable < max(FEWEST_ROWS_PER_JUDGE * n_judges, ROWS_PER_PARAMETER * n_parameters):
        return 0
    return int(min(affordable, max(ROWS_PER_JUDGE * n_judges, ROWS_PER_PARAMETER * n_parameters)))


def backend_for(mesh: Any, dtype: str | None, cells: float) -> Backend:
    """The user's mesh, or else an accelerator if one pass works through many `cells`, or else NumPy."""
    if mesh is None and cells >= ACCELERATED_CELLS and has_accelerator():
        mesh = as_mesh([default_device()])
    return Backend(mesh, dtype)


def curvature_for(evidence: Evidence) -> str:
    """How to find the information."""
    n_items = evidence.n_items
    if evidence.normalizer.name == "sphere" and not evidence.partial and n_items > MEASURED_ITEMS:
        return ANALYTIC if n_items <= JOINT_ITEMS else LOW_RANK
    if not evidence.normalizer.has_hessian:
        return FINITE_DIFFERENCES
    if n_items <= MEASURED_ITEMS and n_items**2 * evidence.cells() <= MEASURED_CELLS:
        return FINITE_DIFFERENCES
    return ANALYTIC if n_items <= DENSE_ITEMS or evidence.has_approximate_subsets or evidence.n_terms > 1 else LOW_RANK


def is_rough(skewness: Any, n_judges: Any) -> Any:
    """Whether a Gaussian likelihood will not do, so that the fit must sample or warn."""
    return (skewness > SKEWNESS_LIMIT) | (n_judges < FEW_JUDGES)


def trusted_bias(found: Laplace) -> Any:
    """Kappa's bias, or 0 where the likelihood is too skewed for a formula of first order."""
    return 0.0 if found.largest_move is None else found.kappa_bias * (found.largest_move <= SKEWNESS_LIMIT)


def sampler_runs(evidence: Evidence) -> list[SamplerRun]:
    """The runs that may refine a rough posterior within some seconds, in the order in which to try them."""
    if evidence.n_items > SAMPLED_ITEMS:
        return []
    cells = evidence.cells()
    has_surrogate = evidence.n_terms == 1 and cells >= SURROGATE_CELLS  # It has no terms for polarisation.
    must_mix = cells <= RETRIED_CELLS
    quick = [SamplerRun(*run[:3], True, must_mix) for run in SURROGATE_RUNS if has_surrogate and cells <= run[3]]
    direct = [
        SamplerRun(n_chains, n_warmup, n_draws)
        for n_chains, n_warmup, n_draws, most_cells in SAMPLER_RUNS
        if n_chains * (n_warmup + n_draws) * (LEAPFROG_STEPS + 1) * cells <= most_cells
    ]
    return quick[:1] + direct[:1]


def default_restarts(cells: int) -> int:
    return next((count for count, most in RESTARTS if cells <= most), 4)


def screens_restarts(table: Table, normalizer: Normalizer, restarts: int) -> bool:
    """Whether a mixture's restarts compete under the sphere normaliser. It has no formula for subset rankings."""
    return restarts > 1 and normalizer.has_hessian and table.n_items > SCREENED_ITEMS and table.unranked != "unknown"


def leading_items(table: Table, weights: np.ndarray) -> np.ndarray | None:
    """The items on which the restarts of a mixture of top-k lists compete, if they do not compete on all."""
    if table.unranked != "last" or table.n_items <= SCREENED_ITEMS:
        return None
    mentions = table.item_sums(table.is_listed(), weights)
    order = np.argsort(-mentions, kind="stable")
    count = 1 + np.searchsorted(mentions[order].cumsum(), LEADERS_SHARE * mentions.sum())
    return order[: max(count, 3)] if count <= CHEAP_EXACT else None


def has_joint_covariance(n_items: int, n_parameters: int) -> bool:
    return n_items <= JOINT_ITEMS and n_parameters <= JOINT_PARAMETERS


def factors_for(n_items: int, n_judges: float) -> int:
    is_free = n_items <= FREE_COVARIANCE_ITEMS or n_judges >= JUDGES_PER_ITEM * n_items
    return n_items if is_free else max(1, int(n_judges // JUDGES_PER_FACTOR))


def quadrature_cells(n_judges: float, n_distinct: int, n_tasks: int) -> float:
    by_judge, most, by_distinct = QUADRATURE_CELLS
    return max(min(by_judge * n_judges, most) * n_distinct / n_tasks, by_distinct * n_distinct)
