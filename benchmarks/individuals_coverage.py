"""How often the 90% intervals of individual scores hold the truth, in simulated surveys."""

import warnings

import numpy as np

import anglejax as aj
from anglejax._runtime import on_host
from anglejax.core import log_odds_unit, offered_scale, simulate
from benchmarks.measure import between, row

N_SURVEYS = 10
# Each design's judges, items and items offered in a row. A row that offers fewer than all is a best-worst task.
DESIGNS = {"best and worst of 4 in 13 items": (350, 13, 4), "complete rankings of 5 items": (350, 5, 5)}


def survey(n_judges, n_items, n_rows, n_offered, spread=1.5, seed=0):
    """Simulated answers and the true scores. Three factors carry half of the variance, and `spread` is in log-odds."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n_judges, 3)) @ rng.normal(size=(3, n_items)) / 3**0.5
    scores = rng.normal(size=n_items) + spread * (shared + rng.normal(size=shared.shape)) / 2**0.5
    scores = log_odds_unit(n_items) * (scores - scores.mean(1, keepdims=True))
    judges = np.arange(n_judges).repeat(n_rows)
    offered = rng.random((len(judges), n_items)).argsort(1)[:, :n_offered]
    with on_host():
        places = simulate(-scores[judges[:, None], offered] * offered_scale(n_offered, n_items), n_offered, 1, rng)[
            :, 0
        ]
    if n_offered < n_items:
        places = np.where((places > 1) & (places < n_offered), (n_offered + 1) / 2, places)
    ranks = np.full((len(judges), n_items), np.nan)
    np.put_along_axis(ranks, offered, places, axis=1)
    return aj.Rankings.from_ranks(ranks, unranked="unknown", judges=judges), scores


def measure(n_judges, n_items, n_offered, n_rows, spread, seed):
    """The coverage in per cent, the estimated standard deviations over the true ones, and whether the fit warned."""
    data, truth = survey(n_judges, n_items, n_rows, n_offered, spread, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = aj.fit_individuals(data, progress=False)
    lower, upper = (bound.to_numpy() for bound in fit.intervals())
    return (
        100 * ((lower < truth) & (truth < upper)).mean(),
        fit.summary()["sd"].mean() / truth.std(0).mean(),
        bool(caught),
    )


def run():
    for name, design in DESIGNS.items():
        for n_rows in (1, 4, 13):
            # The judges' spread runs from two thirds of a log-odds to that of the MaxDiff survey.
            spreads = np.geomspace(2 / 3, 3, N_SURVEYS)
            covered, ratios, warned = np.transpose(
                [measure(*design, n_rows, own, seed) for seed, own in enumerate(spreads)]
            )
            label = f"{name}, {n_rows} a judge"
            note = (
                f"surveys from {covered.min():.0f}% to {covered.max():.0f}%; {warned.sum():.0f} of {N_SURVEYS} warned"
            )
            yield between(f"{label}: coverage", covered.mean(), "%", 86, 94, note)
            note = f"surveys from {ratios.min():.2f} to {ratios.max():.2f}"
            yield row(f"{label}: standard deviations over the true ones", np.exp(np.log(ratios).mean()), "", note=note)
