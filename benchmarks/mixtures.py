"""Mixtures: the cost of an iteration and of a whole fit, and how dependably the restarts succeed."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.mixture import GaussianMixture

import anglejax as aj
from anglejax._fitting._fit import check_settings
from anglejax._fitting._prepare import prepare
from anglejax._results import hyperparameters
from anglejax._runtime import on_host
from anglejax.core import Sphere, standardized
from anglejax.inference import Backend, Clusters, Target, VariationalEM, sample_of_judges
from anglejax.inference._lbfgs import Ascent
from benchmarks.measure import (
    Runs,
    at_least,
    at_most,
    data_folder,
    in_turns,
    noisy_ranks,
    peak_gigabytes,
    require,
    row,
    timed,
)

BEST_APA_DEVIANCES = (54790.0, 53561.0, 53485.6, 53425.5)
STEPS, REPEATS = 4, 3


def _gaussian_iteration(y, n_clusters):
    def seconds(steps):
        model = GaussianMixture(
            n_clusters, covariance_type="spherical", max_iter=steps, tol=0, init_params="random_from_data"
        )
        return timed(lambda: model.fit(y))[0]

    with warnings.catch_warnings(action="ignore"):
        return Runs([seconds(1 + STEPS) - seconds(1) for _ in range(1 + REPEATS)][1:]) / STEPS


def _iteration(n, t, n_clusters):
    """Every row is kept, repeated or not, so that all three do the same arithmetic."""
    ranks = noisy_ranks(n, t, n_clusters, noise=3)[0]
    y, label = standardized(ranks), f"({n:,}, {t:,}, {n_clusters})"
    data = aj.Rankings.from_ranks(ranks)
    prepared = prepare(data, check_settings("auto", "auto", None, 0, None, {}))
    units, generator = prepared.units(merge=False).in_memory(), np.random.default_rng(0)
    totals, counts, _ = sample_of_judges(units, prepared.table, generator).statistics(generator, n_clusters, 1)
    prior, normalizer = hyperparameters(aj.Prior(), data.items, prepared.order), prepared.normalizer
    model = Clusters(t, 1, np.ones((1, 1)), np.array(float(n)), prior, np.ones(()))
    shares, points = np.ones((n, n_clusters)), model.starting_points(totals, counts)
    algorithms = {
        "vi": VariationalEM(Target(model, units, Sphere(t)), False, 1, None),
        "mle": Backend().climb(Target(replace(model, is_penalised=False), units, Sphere(t))),
        "auto": Backend().climb(Target(replace(model, has_many_items=normalizer.has_hessian), units, normalizer)),
    }

    def steps(algorithm):
        state, values = (
            algorithm.start(totals, counts) if isinstance(algorithm, VariationalEM) else Ascent.starting_at(points),
            [],
        )
        with on_host():
            for _ in range(STEPS):
                state = algorithm.step(state)[0]
                values.append(state.value[0])
        require(values[-1] >= values[0], "the objective fell")

    calls = {name: partial(steps, algorithm) for name, algorithm in algorithms.items()}
    seconds = in_turns(calls | {"bare": lambda: [(y @ totals[0].T, shares.T @ y) for _ in range(STEPS)]}, REPEATS)[0]
    seconds = {name: value / STEPS for name, value in seconds.items()}
    bare = seconds["bare"]
    slowest, gaussian = max(seconds["vi"], seconds["mle"]), _gaussian_iteration(y, n_clusters)
    note = f"`vi` {seconds['vi'] * 1e3:.0f} ms, `mle` {seconds['mle'] * 1e3:.0f} ms, products {bare * 1e3:.0f} ms"
    yield at_most(f"{label}: sphere iteration over the two bare products", slowest / bare, "x", 1.5, note)
    yield at_least(f"{label}: its speed against GaussianMixture's", gaussian / slowest, "x", 3)
    yield row(f"{label}: default iteration over the two bare products", seconds["auto"] / bare, "x")


def _whole_fit(restarts=4):
    ranks, labels = noisy_ranks(1000, 20_000, 4, noise=2)
    data, y = aj.Rankings.from_ranks(ranks), standardized(ranks)
    peer = GaussianMixture(4, covariance_type="spherical", n_init=restarts, random_state=0)
    calls = {"ours": partial(aj.fit_mixture, data, 4, restarts=restarts, progress=False), "theirs": lambda: peer.fit(y)}
    seconds, results = in_turns(calls, 3, warm_up=False)
    (ours, theirs), mixture = seconds.values(), results["ours"]
    require(mixture.converged and adjusted_rand_score(labels, mixture.predict()) > 0.99, "the clusters are wrong")
    note = f"{ours:.1f} s ({ours.values[0]:.1f} s on the first call) against {theirs:.1f} s; {restarts} restarts each"
    yield at_least(
        "Whole default fit of 1,000 x 20,000, G = 4: speed against GaussianMixture", theirs / ours, "x", 1, note
    )
    code = "from benchmarks.measure import noisy_ranks\n"
    code += "aj.fit_mixture(aj.Rankings.from_ranks(noisy_ranks(1000, 20000, 4, 2)[0]), 4, restarts={})"
    for count in (4, 16):
        yield at_most(f"Its peak memory with {count} restarts", peak_gigabytes(code.format(count)), "GB", 3)


def _restarts(folder):
    apa, genes = aj.read(folder / "apa/apa_complete.csv"), folder / "breast_tcga"
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        for size, best in enumerate(BEST_APA_DEVIANCES, 1):
            found = [-2 * aj.fit_mixture(apa, size, "mle", seed=seed).log_likelihood for seed in range(10)]
            note = f"the best here is {min(found):,.1f}"
            yield at_most(
                f"APA, `mle`, G = {size}: worst deviance of 10 seeds less {best:,.1f}", max(found) - best, "", 0.5, note
            )
    status = pd.read_csv(genes / "judges.csv")["ER"]
    for name, data in (
        ("ranks", aj.read(genes / "ranks.csv")),
        ("counts", aj.read(genes / "expression.csv", layout="scores")),
    ):
        areas = [
            roc_auc_score(status, aj.fit_mixture(data, 2, seed=seed, progress=False).log_odds()[:, 0])
            for seed in range(10)
        ]
        yield at_least(
            f"TCGA genes from {name}, G = 2: worst AUC of 10 seeds",
            min(max(area, 1 - area) for area in areas),
            "",
            0.95,
        )


def run():
    shapes, folder = ((100_000, 100, 8), (1000, 20_000, 4), (1_000_000, 10, 5)), data_folder()
    return [
        *(line for shape in shapes for line in _iteration(*shape)),
        *_whole_fit(),
        *(_restarts(folder) if folder else ()),
    ]
