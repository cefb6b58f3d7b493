"""One result of each kind, from simulated data, and the figures that a loaded one must repeat.

Run this file to write the fixtures of what the coming release adds. Those of a release never change.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

import assembled
import counts
import simulated

import anglejax as aj

DATA, LABELS = simulated.clusters()
SMALL = simulated.population(60, eta=simulated.ETA / 2)
AGES = pd.DataFrame({"age": np.linspace(20, 70, 60), "region": ["east", "west"] * 30})


def wide():
    rng = np.random.default_rng(0)
    return aj.Rankings.from_scores(rng.normal(size=150) + 2 * rng.normal(size=(20, 150)))


def cells():
    return aj.Rankings.from_scores(counts.model_counts(counts.gene_eta(100, 0.5, 0.1), 40, share=0.4))


def _pairs():
    """Three comparisons from each judge's ranking."""
    rows = [(order[at], order[at + 2]) for order in SMALL.to_orderings() for at in (0, 1, 2)]
    winners, losers = zip(*rows, strict=True)
    return aj.Rankings.from_pairs(winners, losers, first=list(map(min, rows)), judges=np.arange(len(rows)) // 3)


def _panel():
    """Twenty judges with five rows each, who mostly keep to one cluster."""
    rows = np.argsort(LABELS[:100], kind="stable")
    return aj.Rankings.from_ranks(DATA.ranks[rows], DATA.items, judges=np.arange(100) // 5)


MAKERS = {
    "fit": lambda: aj.fit(SMALL),
    "fit_top_k": lambda: aj.fit(simulated.population(unranked="last")),
    "fit_low_rank": lambda: aj.fit(wide()),
    "fit_pairs": lambda: aj.fit(_pairs()),
    "fit_mle": lambda: aj.fit(SMALL, "mle"),
    "fit_vi": lambda: aj.fit(SMALL, "vi", prior=aj.Prior(m0=[1, 2, 3, 4, 5], beta0=1)),
    "fit_nuts": lambda: aj.fit(SMALL, "nuts", n_chains=2, n_draws=400, progress=False),
    "fit_polarized": lambda: aj.fit(simulated.population(), polarization=True),
    "fit_polarized_nuts": lambda: aj.fit(SMALL, "nuts", polarization=True, n_chains=2, n_draws=400, progress=False),
    "mixture": lambda: aj.fit_mixture(DATA, 3),
    "mixture_vi": lambda: aj.fit_mixture(DATA, 3, "vi"),
    "selection": lambda: aj.select_mixture(DATA, [1, 3]),
    "groups": lambda: aj.fit_groups(SMALL, AGES["region"]),
    "classifier": lambda: aj.fit_classifier(DATA, LABELS),
    "batch": lambda: aj.fit_many(ranks=SMALL.ranks.reshape(2, 30, 5), items=SMALL.items),
    "batch_of_dict": lambda: aj.fit_many({"one": SMALL, ("two", 2): SMALL[:40]}),
    "check": lambda: aj.fit(SMALL).check(),
    "regression": lambda: aj.fit_regression(SMALL, judge_covariates=AGES),
}
# Release 3 kept format 2, and added fields to it.
ADDED_IN_3 = {
    "cluster": lambda: aj.fit_mixture(DATA, 3).clusters[2],
    "regression_at": lambda: aj.fit_regression(SMALL, AGES, penalty="ridge", strength=0.1).at(AGES[:1]),
    "mixture_polarized": assembled.polarized_mixture,
    "regression_polarized": assembled.polarized_regression,
    "batch_polarized": assembled.polarized_batch,
    "fit_sparse": lambda: aj.fit(cells()),
    "mixture_explained": assembled.explained_mixture,
    "individuals": lambda: aj.fit_individuals(_panel(), AGES[:20]),
    "individual": lambda: aj.fit_individuals(_panel())[3],
    "pooled_groups": lambda: aj.fit_groups(DATA[:90], LABELS[:90], pool=True),
}
FIXTURES = {"format_2": MAKERS, "release_3": ADDED_IN_3}


def figures(result):
    """The numbers of a result's summary, and its predictions."""
    if isinstance(result, aj.Check):
        predictions = []
    elif isinstance(result, aj.Regression):
        predictions = result.log_prob(SMALL[:4], judge_covariates=AGES[:4])
    elif getattr(result, "_membership", None) is not None:
        intervals = result.membership_coefficients().to_numpy()
        predictions = np.append(intervals, result.log_prob(SMALL[:4], judge_covariates=AGES[:4]))
    elif len(getattr(result, "items", "")) == 100:
        predictions = result.log_prob(cells()[:4])
    else:
        predictions = result.log_prob(wide()[:4] if len(getattr(result, "items", "")) == 150 else SMALL[:4])
    return np.append(result.summary().select_dtypes("number").to_numpy(float), predictions)


if __name__ == "__main__":
    folder = Path(__file__).with_name("release_3")
    folder.mkdir(exist_ok=True)
    results = {name: make() for name, make in FIXTURES[folder.name].items()}
    for name, result in results.items():
        result.save(folder / f"{name}.anglejax")
    (folder / "figures.json").write_text(
        json.dumps({name: figures(own).round(8).tolist() for name, own in results.items()})
    )
