"""The model as pure JAX functions, which work under `jit`, `vmap` and `grad`.

A ranking R of t items holds each item's rank, from 1 for the best, with NaN for a blank. Its probability is
``exp(eta . y) / Z``, where y is R centred and scaled to length 1 (`standardize`) and Z makes the probabilities sum to 1
(`log_partition`). The parameter eta is kappa * theta of `anglejax.fit`, so a lower entry is more preferred.

The names in `__all__` are public. The others serve the rest of the package, and run on NumPy or JAX arrays alike.
"""

from typing import TYPE_CHECKING

from anglejax._runtime import lazy_exports
from anglejax.core._blocks import SinkhornBlocks
from anglejax.core._error_bound import gradient_error_bound, is_beside_wide_gap
from anglejax.core._exact_covariance import ranking_covariances
from anglejax.core._likelihood import (
    log_partitions,
    log_probs,
    log_probs_with_gradients,
    moments,
    over_batch_in_parts,
    remainder_terms,
    table_log_probs,
)
from anglejax.core._normalizers import (
    CHEAP_EXACT,
    EXACT_LIMIT,
    NORMALIZERS,
    Exact,
    Normalizer,
    Sinkhorn,
    Sphere,
    check_polarizable,
    normalizer_named,
)
from anglejax.core._offered import Tasks, log_odds_unit, offered_scale, tasks_of
from anglejax.core._pairs import FactoredGradients, PairTable, pair_chances
from anglejax.core._panels import fineness_for
from anglejax.core._patterns import (
    are_permutations,
    are_rankings,
    compares_nothing,
    distinct_codes,
    distinct_rows,
    is_complete,
    pattern_of,
)
from anglejax.core._rows import Rows, Table, neutral_scores
from anglejax.core._sampling import simulate
from anglejax.core._scale import (
    as_coefficients,
    as_float,
    centre,
    features_at,
    flattened,
    rank_scale,
    slopes_of,
    square_scale,
    standardized,
)
from anglejax.core._sparse import SolvedTies, SparseTies, SummedTies
from anglejax.core._sparse_map import SparseMap
from anglejax.core._sparse_table import SparseSinkhorn, SparseTable
from anglejax.core._subsets import MOST_ORDERS
from anglejax.core._thinning import sweeps_between_draws, thinned_draws

if TYPE_CHECKING:
    from anglejax.core._completion import (
        Layout,
        advance,
        chunk_length,
        complete,
        completions,
        layout_of,
        ranks_of,
        start,
    )
    from anglejax.core._density import (
        log_partition,
        log_prob,
        parameters_of,
        rows_log_prob,
        sample,
        standardize,
        strict_log_prob,
        traced_are_rankings,
    )
    from anglejax.core._evaluation import with_enough_nodes
    from anglejax.core._jax_batching import batched_map
    from anglejax.core._offered_density import few_items_log_prob, offered_eta, offered_log_prob
    from anglejax.core._pair_logits import pair_logits
    from anglejax.core._vmf import sample_vmf, vmf_log_prob
else:
    _NEED_JAX = {
        "_completion": (
            "Layout",
            "advance",
            "chunk_length",
            "complete",
            "completions",
            "layout_of",
            "ranks_of",
            "start",
        ),
        "_density": (
            "log_partition",
            "log_prob",
            "parameters_of",
            "rows_log_prob",
            "sample",
            "standardize",
            "strict_log_prob",
            "traced_are_rankings",
        ),
        "_evaluation": ("with_enough_nodes",),
        "_jax_batching": ("batched_map",),
        "_offered_density": ("few_items_log_prob", "offered_eta", "offered_log_prob"),
        "_pair_logits": ("pair_logits",),
        "_vmf": ("sample_vmf", "vmf_log_prob"),
    }
    __getattr__ = lazy_exports(__name__, _NEED_JAX)

__all__ = [
    "complete",
    "log_partition",
    "log_prob",
    "offered_eta",
    "offered_log_prob",
    "pair_logits",
    "sample",
    "sample_vmf",
    "standardize",
    "vmf_log_prob",
]
