"""Individual scores and pooled groups: held-out predictions on the real data sets."""

import warnings

import numpy as np
import pandas as pd

import anglejax as aj
from benchmarks.measure import at_least, data_folder

N_FOLDS = 4


def maxdiff(folder):
    """The tasks to fit and those held out: task k of respondent j, both from 0, when (k + j) mod 13 < 3."""
    data = aj.read(folder / "maxdiff" / "tasks.csv")
    is_held = np.add(*np.divmod(np.arange(len(data)), 13)) % 13 < 3
    return data[~is_held], data[is_held]


def juries(folder, juror):
    """The rankings and juries of 2018 without one juror of each, and then those jurors'."""
    table = pd.read_csv(folder / "eurovision" / "final_2018.csv")
    data = aj.Rankings.from_ranks(table.drop(columns=["jury", "juror"]), unranked="unknown")
    is_held, labels = (table["juror"] == juror).to_numpy(), table["jury"].to_numpy()
    return (data[~is_held], labels[~is_held]), (data[is_held], labels[is_held])


def hit_rate(scores, held):
    """The percentage of tasks whose best item has the judge's highest score of those offered."""
    own = np.where(np.isnan(held.ranks), -np.inf, scores.loc[held.judges, list(held.items)])
    return 100 * np.mean(own.argmax(1) == np.nanargmin(held.ranks, 1))


def run():
    if (folder := data_folder()) is None:
        yield "Not run: set ANGLEJAX_DATA to the folder of real data."
        return
    warnings.simplefilter("ignore", aj.AngleWarning)
    kept, held = maxdiff(folder)
    fit = aj.fit_individuals(kept, progress=False)
    note = f"one population gives {aj.fit(kept).log_prob(held).mean():.3f}"
    found = fit.log_prob(held).mean()
    yield at_least("MaxDiff: log probability of a held-out task", found, "", -1.56, f"{found:.3f}; {note}")
    yield at_least("MaxDiff: best items predicted", hit_rate(fit.scores(), held), "%", 68)

    data = aj.read(folder / "starwars" / "ranks.csv")
    folds = [np.arange(len(data)) % N_FOLDS == fold for fold in range(N_FOLDS)]
    own, plain = (
        np.array([fitter(data[~fold], progress=False).log_prob(data[fold]).mean() for fold in folds])
        for fitter in (aj.fit_individuals, aj.fit)
    )
    note = f"worst of {N_FOLDS} folds {own.min():.2f}; one population gives {plain.mean():.2f}"
    yield at_least("Star Wars: log probability of a new judge", own.mean(), "", -5.55, note)

    gains = []
    for juror in "ABCDE":
        kept, held = juries(folder, juror)
        pooled = aj.fit_groups(*kept, pool=True, progress=False).log_prob(*held)
        gains.append((pooled - aj.fit(kept[0], progress=False).log_prob(held[0])).mean())
    note = f"each of the five jurors held out in turn; worst {min(gains):.2f}"
    yield at_least(
        "Eurovision 2018: gain of pooled juries over one consensus", np.mean(gains), "nats a juror", 2.5, note
    )
