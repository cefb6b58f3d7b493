"""The judges to check, and simulated data sets that have their weights, ties and blanks."""

from collections.abc import Callable

import numpy as np

from anglejax._data import Listed, Rankings, judge_numbers, spread_over_places, tie_places
from anglejax._results._draws import Draws, categories
from anglejax._results._result import has_whole_counts
from anglejax.core import CHEAP_EXACT, compares_nothing, simulate

# From a replicate's number and each row's judge: some complete rankings, and which of them each row gets.
Simulator = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Where each ranking takes a Markov chain, the replicates share a pool of this many rankings for each row, but of no
# more ranks than this in all. That takes a second or two.
_POOL_PER_ROW, _POOL_CELLS, _SMALLEST_POOL = 10, 400_000, 100
# A pool's rankings come from this many draws of the parameters.
_POOL_DRAWS = 20


def row_width(data: Rankings) -> int:
    """How many ranks a row takes up."""
    return data._listed().items.shape[1] if data.unranked == "unknown" and data.has_blanks else data.n_items


def sample_of_judges(
    data: Rankings, most_judges: float, most_rows: float, generator: np.random.Generator
) -> tuple[Rankings, np.ndarray]:
    """A random sample of the judges who compare some items, and their rows in `data`. Whole counts become repeats."""
    is_listed = data.unranked == "unknown" and (data.has_blanks or data._is_pairs)
    ranks = data._listed().ranks if is_listed else data.ranks
    used = np.flatnonzero((data.weights > 0) & (data._is_pairs | ~compares_nothing(ranks, data.unranked)))
    data = data[used]
    is_counted = has_whole_counts(data)
    copies = data.weights.astype(np.int64) if is_counted else np.ones(len(data), np.int64)
    if data.judges is None:
        ends = np.cumsum(copies)
        chosen = generator.choice(ends[-1], int(min(most_judges, most_rows, ends[-1])), replace=False)
        rows = np.searchsorted(ends, np.sort(chosen), side="right")
    else:
        judges, count = judge_numbers(data.judges)
        order = generator.permutation(count)[: int(min(most_judges, count))]
        sizes = np.bincount(judges, copies)[order]
        kept = np.flatnonzero(np.isin(judges, order[np.cumsum(sizes) - sizes < most_rows]))
        rows = kept.repeat(copies[kept])
    sample = data[rows]._replace(weights=None) if is_counted else data[rows]
    return _as_subsets(sample) if is_listed else _gaps_as_checked(sample), used[rows]


def _as_subsets(data: Rankings) -> Rankings:
    who = data.judges, data.weight_kind, data._is_pairs
    return Rankings._from_listed(data._listed(), data.items, data.weights, None, *who)


def _taken_places(ranks: np.ndarray) -> np.ndarray:
    low, size = tie_places(ranks)
    return spread_over_places(low.T, size.T, np.ones(len(low.T)), len(low.T)) > 0.5


def _gaps_as_checked(data: Rankings) -> Rankings:
    """`data`, read as subsets if its gaps look more like skipped items than like places not asked for."""
    if data.unranked != "gaps" or _taken_places(data.ranks).mean(0).var() >= np.isnan(data.ranks).mean(0).var():
        return data
    return _as_subsets(data._replace(ranks=data.to_frame().rank(axis=1).to_numpy(), unranked="unknown"))


def censor_like(data: Rankings) -> Callable[[np.ndarray, np.ndarray], Rankings]:
    """A function that hides, in a simulator's rankings, what each row of `data` hides."""
    if data._is_sparse or (data.unranked == "unknown" and data.has_blanks):
        data = _as_subsets(data)
        items, ranks = data._listed()
        # A tied pair is half a win for each item. The model predicts its share of wins, and not that it is a tie.
        ranks = np.broadcast_to(np.array([1, 2], np.float32), ranks.shape) if data._is_pairs else ranks

        def reorder_subsets(pool: np.ndarray, rows: np.ndarray) -> Rankings:
            order = np.where(items < 0, np.inf, pool[rows[:, None], items]).argsort(1)
            return data._replace(listed=Listed(np.take_along_axis(items, order, axis=1), ranks))

        return reorder_subsets

    by_place = np.sort(data.ranks, axis=1)
    if data.unranked == "gaps":
        slots = np.argsort(np.argsort(~_taken_places(data.ranks), kind="stable"))
        by_place = np.take_along_axis(by_place, slots, axis=1)
    return lambda pool, rows: data._replace(ranks=np.take_along_axis(by_place, pool[rows].astype(int) - 1, axis=1))


def simulator_of_populations(draws: Draws, log_weights: np.ndarray, data: Rankings, seed: int) -> Simulator:
    """From one draw for each replicate. The `log_weights` of the rows broadcast to (draws, rows, populations)."""
    etas, shares, n_items = draws.coefficients, np.exp(draws.log_weights), data.n_items
    log_weights = np.broadcast_to(log_weights, (len(etas), *log_weights.shape[1:]))
    generator = np.random.default_rng([seed, 1])

    def draw(own: np.ndarray, count: int) -> np.ndarray:
        return simulate(own, n_items, -(-count // len(own)), generator.integers(2**32)).reshape(-1, n_items)

    def clusters_of(number: int, judges: np.ndarray) -> np.ndarray:
        # A judge's rows share one uniform number, and so a cluster. A known group has all the weight of its row.
        return categories(np.exp(log_weights[number]), generator.random(judges.max() + 1)[judges])

    def afresh(number: int, judges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clusters = clusters_of(number, judges)
        parts = [draw(etas[number, own, None], size) for own, size in enumerate(np.bincount(clusters).tolist()) if size]
        return np.concatenate(parts), np.argsort(np.argsort(clusters, kind="stable"))

    if n_items <= CHEAP_EXACT:
        return afresh
    size = min(_POOL_PER_ROW * len(data), _POOL_CELLS // n_items)
    pools = [
        draw(etas[:_POOL_DRAWS, own], max(int(share * size), _SMALLEST_POOL))
        for own, share in enumerate(shares.mean(0))
    ]
    pool, starts = np.concatenate(pools), np.cumsum([0, *map(len, pools)])

    def from_pool(number: int, judges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pool errs from the model, so each replicate weighs it afresh by Rubin's (1981) Bayesian bootstrap.

        A replicate then departs from the pool's mean by as much as a fresh data set from the model does.
        """
        clusters, rows = clusters_of(number, judges), np.empty(len(judges), int)
        for own, part in enumerate(pools):
            chances = generator.dirichlet(np.ones(len(part)))
            rows[clusters == own] = starts[own] + generator.choice(len(part), (clusters == own).sum(), p=chances)
        return pool, rows

    return from_pool
