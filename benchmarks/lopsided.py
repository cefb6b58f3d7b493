"""How often the default intervals hold the truth where Sinkhorn's approximation is at its worst."""

import sys

import numpy as np

from benchmarks.measure import ROOT

sys.path.insert(0, str(ROOT / "tests"))
import sweep

N_JUDGES = 400
SETTINGS = {
    "A strong favourite": ("complete", "favourite"),
    "An item that is nearly always last": ("complete", "last"),
    "A wide gap": ("complete", "gap"),
    "Top-k lists with a favourite": ("top", "favourite"),
}
# The number of samples for each number of items.
SAMPLES = {13: 200, 25: 200, 100: 60}


def cell(t, kind, shape):
    hits = np.array([sweep.covered(sweep.Case(t, N_JUDGES, kind, shape), seed) for seed in range(SAMPLES[t])]).mean(0)
    print(t, kind, shape, hits.round(2), file=sys.stderr, flush=True)
    return f"{hits[0]:.0%}; {hits[1:].mean():.0%} ({hits[1:].min():.0%})"


def table():
    lines = ["| Data | " + " | ".join(f"{t} items, {count} samples" for t, count in SAMPLES.items()) + " |"]
    lines.append("|---" * (1 + len(SAMPLES)) + "|")
    lines += [f"| {name} | " + " | ".join(cell(t, *own) for t in SAMPLES) + " |" for name, own in SETTINGS.items()]
    return "\n".join(lines)


def run():
    return [table()]
