"""Gibbs sampling at 100 items: how well it mixes, and how far the default posterior is from it."""

import warnings

import numpy as np

import anglejax as aj
from benchmarks.accuracy import hide
from benchmarks.measure import directions, model_ranks

N_JUDGES, KAPPA = 128, 60
SETTINGS = {"top 50": ("last", 50), "top 10": ("last", 10), "10 assigned": ("unknown", 10)}


def _line(name, unranked, kept):
    rng = np.random.default_rng(0)
    ranks = hide(rng, model_ranks(KAPPA * directions(rng, 100), N_JUDGES), unranked, kept)
    data = aj.Rankings.from_ranks(ranks, unranked=unranked)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No judge ranked")
        default, gibbs = aj.fit(data), aj.fit(data, "gibbs", progress=False)
    draws = gibbs.draws(16_000)
    kappa_gap = (default.kappa - gibbs.kappa) / draws["kappa"].std()
    theta_gap = np.sqrt(np.mean(((default.theta - gibbs.theta) / draws["theta"].std(0)) ** 2))
    found = gibbs.diagnostics
    figures = f"{found['r_hat']:.3f} | {found['effective_sample_size']:,.0f}"
    return f"| {name} | {figures} | {kappa_gap:+.2f} | {theta_gap:.2f} |"


def run():
    lines = [
        f"Default settings on {N_JUDGES} judges of 100 items at kappa = {KAPPA}. The last two columns\n"
        "are the default's estimate less Gibbs's, in posterior standard deviations.\n",
        "| Rows | Largest R-hat | Least effective size | kappa | theta, root mean square |",
        "|---|---|---|---|---|",
    ]
    return ["\n".join(lines + [_line(name, *setting) for name, setting in SETTINGS.items()])]
