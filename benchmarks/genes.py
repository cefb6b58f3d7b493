"""Clusters and classes of real and of very many sparse cells, and a mixture of lists with many write-ins."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import anglejax as aj
from anglejax._fitting._mixture import check_request, set_up
from anglejax._runtime import on_host
from anglejax.inference import Target
from benchmarks.measure import (
    ROOT,
    Runs,
    at_least,
    at_most,
    data_folder,
    import_seconds,
    in_turns,
    peak_gigabytes,
    require,
    row,
    timed,
)

sys.path.insert(0, str(ROOT / "tests"))
import counts

SEEDS = range(5)


def real_cells(name):
    folder = data_folder() / name
    matrix = csr_array(pd.read_csv(folder / "expression.csv.gz").to_numpy(float))
    return matrix, pd.read_csv(folder / "cells.csv")["cell_type"].to_numpy()


def clusters_of(matrix, n_clusters, seed=0):
    """From the counts to each cell's cluster, with the intervals and the measured error that every fit has."""
    mixture = aj.fit_mixture(aj.Rankings.from_scores(matrix), n_clusters, seed=seed, progress=False)
    require(mixture.converged, "the mixture did not converge")
    return mixture.predict()


def _k_means(values, n_clusters, seed=0):
    return KMeans(n_clusters, n_init=10, random_state=seed).fit(values).labels_


def _first_call(statement):
    """The seconds of a statement about pbmc3k in a fresh process, after the imports and the reading."""
    code = "from benchmarks.genes import *\nfrom benchmarks.genes import _k_means\nwarnings.simplefilter('ignore')\n"
    code += "matrix = real_cells('pbmc3k')[0]\nranks = aj.Rankings.from_scores(matrix).ranks\n"
    code += f"print(timed(lambda: {statement})[0])"
    return float(subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True).stdout)


def _clustering(name, n_clusters, least):
    matrix, types = real_cells(name)
    ranks, dense = aj.Rankings.from_scores(matrix).ranks, matrix.toarray()
    # pbmc68k is already normalised.
    logs = np.log1p(1e4 * dense / dense.sum(1, keepdims=True)) if name == "pbmc3k" else dense
    calls = {
        "ours": partial(clusters_of, matrix),
        "midranks": partial(_k_means, ranks),
        "logs": partial(_k_means, logs),
    }
    found = {key: [] for key in calls}
    for seed in SEEDS:
        for key, call in calls.items():
            seconds, labels = timed(partial(call, n_clusters, seed))
            found[key].append((seconds, adjusted_rand_score(types, labels)))
    (ours, index), (theirs, of_ranks), (_, of_logs) = (map(Runs, np.transpose(own)) for own in found.values())
    note = f"{len(SEEDS)} seeds; k-means gives {of_ranks:.2f} on the midranks and {of_logs:.2f} on log counts"
    yield at_least(f"{name}, {n_clusters} clusters: adjusted Rand index", index, "", least, note)
    label, note = f"{name}: warm time over that of `KMeans(n_init=10)`", f"{ours:.1f} s against {theirs:.2g} s"
    yield at_most(label, ours / theirs, "x", 5, note) if name == "pbmc3k" else row(label, ours / theirs, "x", note=note)


def _pass_over_products():
    matrix = real_cells("pbmc3k")[0]
    with on_host():
        prepared, model, units, _ = set_up(
            aj.Rankings.from_scores(matrix), check_request(9, "auto", "auto", None, 0, None, {})
        )
        eta = counts.gene_eta(2000, lead=0.3)
        point = model.joined(np.tile(eta, (9, 1)), np.zeros((9, 1)))
        columns, shares = np.ones((2000, 9)), np.ones((matrix.shape[0], 9))
        calls = (
            partial(Target(model, units, prepared.normalizer).log_posterior, point),
            lambda: (matrix @ columns, matrix.T @ shares),
        )
        ours, bare = in_turns(dict(enumerate(calls)), 5)[0].values()
    note = f"{ours * 1e3:.0f} ms against {bare * 1e3:.1f} ms; a fit takes about 25 passes"
    yield row("pbmc3k: one pass over the two bare products with the counts", ours / bare, "x", note=note)


def _classifying():
    matrix, types = real_cells("pbmc3k")
    data, shares = aj.Rankings.from_scores(matrix), []
    for seed in range(3):
        folds = np.random.default_rng(seed).permutation(len(data)) % 4
        each = (
            aj.fit_classifier(data[folds != k], types[folds != k]).predict(data[folds == k]) == types[folds == k]
            for k in range(4)
        )
        shares.append(100 * np.concatenate(list(each)).mean())
    yield at_least("pbmc3k: cell types classified rightly, four folds", Runs(shares), "%", 86, "3 splits")


def _many_cells():
    rates = {}
    for n_cells in (12_500, 50_000):
        matrix, types = counts.poisson_counts(n_cells, 2000, 9, depth=330)
        seconds, labels = timed(partial(clusters_of, matrix, 9))
        require(adjusted_rand_score(types, labels) > 0.9, "the clusters are wrong")
        rates[n_cells] = seconds / matrix.nnz
    note = f"{seconds:.0f} s for {matrix.nnz / 1e6:.1f} million non-zeros; 1 is linear"
    yield row(
        "50,000 simulated cells x 2,000 genes, 9 clusters: time for a non-zero over that at 12,500",
        rates[50_000] / rates[12_500],
        "x",
        note=note,
    )
    code = "from benchmarks.genes import clusters_of, counts\n"
    code += "clusters_of(counts.poisson_counts(50_000, 2000, 9, depth=330)[0], 9)"
    yield at_most("Its peak memory, with the counts and the imports", peak_gigabytes(code), "GB", 2)


def _write_ins():
    ballots = aj.read(data_folder() / "preflib" / "00018-00000001.soi", unranked="last")
    runs = [
        (*timed(partial(aj.fit_mixture, ballots, 2, seed=seed, progress=False)), import_seconds()) for seed in range(2)
    ]
    seconds, mixtures, units = zip(*runs, strict=True)
    require(all(own.converged and own.weights.min() > 0.05 for own in mixtures), "the mixture is wrong")
    note = f"{Runs(seconds):.1f} s; {mixtures[0].diagnostics['steps']} steps"
    yield at_most("Minneapolis, top 3 of 379 candidates, 2 clusters", Runs(seconds) / Runs(units), "U", 15, note)


def run():
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        if data_folder():
            yield from _clustering("pbmc3k", 9, 0.6)
            ours, theirs = np.transpose(
                [[_first_call(own) for own in ("clusters_of(matrix, 9)", "_k_means(ranks, 9)")] for _ in range(2)]
            )
            yield at_most("pbmc3k: the same for first calls", Runs(ours) / Runs(theirs), "x", 5)
            yield from (*_pass_over_products(), *_classifying(), *_clustering("pbmc68k", 10, 0.5), *_write_ins())
        yield from _many_cells()
