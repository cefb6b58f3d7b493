"""Regression: the coverage of its intervals, held-out likelihood on real data, memory and time."""

import json
import os
import resource
import subprocess
import sys
import time
from itertools import permutations
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import anglejax as aj
from benchmarks.measure import row

RUNS, FOLDS = 500, 5
SIZES = (25_000, 100_000)


def coverage(n=300, t=5):
    """Rankings are drawn by enumeration, independently of the package."""
    rng, full = np.random.default_rng(0), np.array(list(permutations(range(1, t + 1))), float)
    y, covered = (full - full.mean()) / np.linalg.norm(full[0] - full.mean()), []
    for _ in range(RUNS):
        x = np.column_stack([rng.normal(size=n), rng.random(n) < 0.4])
        z, w = rng.normal(size=(t, 2)), np.dstack([rng.normal(size=(n, t)), rng.random((n, t)) < 0.3])
        slopes, item, pair = rng.normal(0, 0.5, (2, t)), rng.normal(0, 0.5, 2), rng.normal(0, 0.5, 2)
        slopes -= slopes.mean(1, keepdims=True)
        scores = (x - x.mean(0)) @ slopes + z @ item + w @ pair
        ranks = full[(rng.gumbel(size=(n, len(full))) - scores @ y.T).argmax(1)]
        table = aj.fit_regression(aj.Rankings.from_ranks(ranks), x, z, w).coefficients().iloc[t:]
        truth = np.concatenate([slopes.ravel(), item, pair])
        covered.append((table.lower <= truth) & (truth <= table.upper))
    for kind, share in pd.concat(covered, axis=1).mean(axis=1).groupby(table.kind).mean().items():
        note, share = f"{RUNS} data sets of {n} judges and {t} items", 100 * float(share)
        yield row(f"regression: 90% intervals cover {kind} effects", share, "%", "86 to 94", 86 <= share <= 94, note)


def _held_out(data, covariates, **options):
    folds, values = np.random.default_rng(0).permutation(len(data)) % FOLDS, np.zeros(len(data))
    for fold in range(FOLDS):
        train, test = (
            {name: part[rows] for name, part in covariates.items()} for rows in (folds != fold, folds == fold)
        )
        fit = aj.fit_regression(data[folds != fold], **train, **options)
        values[folds == fold] = fit.log_prob(data[folds == fold], **test)
    return values


def _compare(name, data, models):
    base, note = _held_out(data, {}), f"{FOLDS} folds of {len(data)} judges"
    yield row(f"{name}: held-out log-likelihood, no covariates", base.mean(), "nats a judge", note=note)
    for label, (covariates, options) in models.items():
        values = _held_out(data, covariates, **options)
        gain = values - base
        note = f"a change of {gain.mean():+.3f}, standard error {gain.std() / len(gain) ** 0.5:.3f}"
        yield row(f"{name}: held-out log-likelihood, {label}", values.mean(), "nats a judge", note=note)


def starwars(folder):
    data = aj.Rankings.from_ranks(pd.read_csv(folder / "starwars/ranks.csv"))
    table = pd.read_csv(folder / "starwars/judges.csv")
    # The few who skipped a question join its commonest answer.
    judges = table[["star_wars_fan", "star_trek_fan", "gender", "age"]]
    judges = {"judge_covariates": judges.fillna(judges.mode().iloc[0])}
    both = {**judges, "pair_covariates": table.filter(like="seen").to_numpy()}
    models = {
        "fandom, gender and age": (judges, {}),
        "those and films seen": (both, {}),
        "those and films seen, lasso": (both, {"penalty": "lasso"}),
    }
    return _compare("Star Wars", data, models)


def breadwheat(folder):
    data = aj.Rankings.from_ranks(pd.read_csv(folder / "breadwheat/ranks.csv"), unranked="unknown")
    judges = pd.read_csv(folder / "breadwheat/judges.csv")
    ridge = {"penalty": "ridge", "strength": [10, 1, 0.1], "folds": 3}
    models = {
        "age": ({"judge_covariates": judges[["age"]]}, {}),
        "age and gender, ridge": ({"judge_covariates": judges[["age", "gender"]]}, ridge),
    }
    return _compare("breadwheat", data, models)


def _time_large_fits(t=10, p=10):
    """Seconds for each size, once a small fit has compiled everything, and then the peak memory in bytes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(max(SIZES), p))
    scores = rng.normal(size=t) + x @ rng.normal(0, 0.5, (p, t))
    ranks, seconds = np.asarray(aj.core.sample(jax.random.key(0), -scores)), []
    for n in (500, *SIZES):
        data, start = aj.Rankings.from_ranks(ranks[:n]), time.perf_counter()
        fit = aj.fit_regression(data, x[:n], batch_size=500 if n == 500 else None)
        seconds.append(time.perf_counter() - start)
        if not fit.converged:
            raise RuntimeError(f"The fit of {n} judges did not converge.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds[1:], peak


def scale():
    output = subprocess.run([sys.executable, "-m", "benchmarks.regression"], check=True, stdout=subprocess.PIPE).stdout
    seconds, peak = json.loads(output)
    name, note = "regression of 10 items on 10 covariates", "exact normaliser, with intervals"
    yield row(f"{name}: peak memory, {SIZES[1]:,} judges", peak / 1e9, "GB", "under 2", peak < 2e9, "whole process")
    for n, value in zip(SIZES, seconds, strict=True):
        yield row(f"{name}: {n:,} judges", value, "s", note=note)
    power = float(np.log(seconds[1] / seconds[0]) / np.log(SIZES[1] / SIZES[0]))
    yield row(f"{name}: power of N in the time", power, "", "at most 1.15", power <= 1.15)


def run():
    # Linux counts a parent's memory in its child's peak, so this goes first.
    rows, folder = [*scale(), *coverage()], os.environ.get("ANGLEJAX_DATA")
    if not folder:
        note = "skipped: set ANGLEJAX_DATA to the folder of real data"
        return [*rows, row("regression: held-out log-likelihood", np.nan, "nats a judge", note=note)]
    return [*rows, *starwars(Path(folder)), *breadwheat(Path(folder))]


if __name__ == "__main__":
    print(json.dumps(_time_large_fits()))
