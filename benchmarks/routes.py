"""What each route of the plan gains: the time of a fit without it, over the time with it."""

import warnings
from functools import partial
from unittest import mock

import numpy as np

import anglejax as aj
from anglejax._fitting import _plan
from anglejax.core import _normalizers, _resolution
from anglejax.inference._engine import _grouping
from benchmarks.accuracy import hide
from benchmarks.measure import at_least, data_folder, in_turns, noisy_ranks, require
from benchmarks.regression_speed import simulated

REPEATS = 2


def _estimate(result):
    return result.summary().estimate if isinstance(result, aj.Regression) else result.kappa


def _gain(name, with_route, without):
    seconds, results = in_turns({"with": with_route, "without": without}, REPEATS, warm_up=False)
    require(np.allclose(*map(_estimate, results.values()), rtol=0.01, atol=1e-3), f"{name}: the answers differ")
    note = f"{seconds['with']:.2f} s against {seconds['without']:.2f} s"
    return at_least(name, seconds["without"] / seconds["with"], "x", 2, note)


def _patched(name, call, module, **changes):
    return _gain(name, call, mock.patch.multiple(module, **changes)(lambda: call()))


def _fits():
    lists = aj.Rankings.from_ranks(
        hide(np.random.default_rng(0), noisy_ranks(300, 100)[0], "last", 10), unranked="last"
    )
    wide, middling = (aj.Rankings.from_ranks(noisy_ranks(100, t)[0]) for t in (2000, 500))
    clusters = aj.Rankings.from_ranks(noisy_ranks(200, 2000, 3)[0])
    name = "The analytic curvature: 300 top-10 lists of 100"
    yield _patched(name, partial(aj.fit, lists), _plan, MEASURED_ITEMS=100, MEASURED_CELLS=np.inf)
    yield _patched("The low-rank curvature: 100 x 2,000", partial(aj.fit, wide), _plan, DENSE_ITEMS=2000)
    yield _patched("Gauss nodes: 100 x 500", partial(aj.fit, middling), _resolution, _SPARE_NODES=500)
    triples = hide(np.random.default_rng(0), noisy_ranks(800, 10)[0], "unknown", 3)
    call = partial(aj.fit, aj.Rankings.from_ranks(triples, unranked="unknown"))
    yield _patched("Two tables for all triples: 800 judges rank 3 of 10", call, _normalizers, SPLIT_CELLS=np.inf)
    name = "Restarts under the sphere: 200 x 2,000, G = 3"
    yield _patched(name, partial(aj.fit_mixture, clusters, 3), _plan, SCREENED_ITEMS=2000)


def _regressions():
    def regression(given):
        return partial(aj.fit_regression, aj.Rankings.from_ranks(given["ranks"]), given["x"], progress=False)

    name = "Regression's pilot fit and exact covariance: 30,000 x 10"
    yield _patched(name, regression(simulated(30_000)), _plan, PILOT_JUDGES=np.inf)


def _real_data(folder):
    meath = aj.read(folder / "preflib/00001-00000003.soi", unranked="last")
    yield _patched("The exact table above 12 items: Meath", partial(aj.fit, meath), _plan, TABLE_ITEMS=12)

    dublin = aj.read(folder / "preflib/00001-00000002.soi", unranked="last")
    call = partial(aj.fit_regression, dublin, np.arange(len(dublin))[:, None] % 2, progress=False)
    yield _patched("Regression's shared rows: Dublin West in two halves", call, _grouping, SHARED_CELLS=np.inf)

    # One row of three items, with no weight to speak of, turns the pairs into ordinary subset rankings.
    battles = aj.read(folder / "llmfao/battles.csv")
    ranks = battles.ranks[np.nanmin(battles.ranks, axis=1) == 1]
    extra = np.where(np.arange(battles.n_items) < 3, np.arange(battles.n_items) + 1, np.nan)
    pairs = aj.Rankings.from_ranks(ranks, unranked="unknown")
    subsets = aj.Rankings.from_ranks([*ranks, extra], weights=[*np.ones(len(ranks)), 1e-6], unranked="unknown")
    yield _gain("One table of all pairs: the language models", partial(aj.fit, pairs), partial(aj.fit, subsets))


def run():
    folder = data_folder()
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        return [*_fits(), *_regressions(), *(_real_data(folder) if folder else ())]
