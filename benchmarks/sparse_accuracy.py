"""The sparse likelihood against the one that solves for every tie, and how often its intervals hold the truth."""

import sys
import warnings

import numpy as np
from scipy.special import softmax

import anglejax as aj
from anglejax._results._predictive import log_probs
from anglejax._runtime import on_host
from anglejax.core import Sinkhorn
from benchmarks.genes import real_cells
from benchmarks.measure import ROOT, data_folder

sys.path.insert(0, str(ROOT / "tests"))
import counts

N_ROWS, N_SAMPLES = 40, 40


def _values_and_memberships(name, matrix, n_clusters):
    data = aj.Rankings.from_scores(matrix)
    mixture, rows = aj.fit_mixture(data, n_clusters, progress=False), data[:: len(data) // N_ROWS][:N_ROWS]
    with on_host():
        quick, slow = (
            log_probs(rows, own, mixture.eta) for own in (mixture.clusters[0]._normalizer, Sinkhorn(data.n_items))
        )
    errors = (quick - slow)[np.arange(N_ROWS), slow.argmax(1)]
    moves = np.abs(softmax(quick + np.log(mixture.weights), 1) - softmax(slow + np.log(mixture.weights), 1)).max(1)
    figures = mixture.diagnostics
    return (
        f"| {name} | {-slow.max(1).mean():.0f} | {errors.mean():+.2f} ({np.abs(errors).max():.2f}) | "
        f"{moves.mean():.4f} ({moves.max():.3f}) | {figures['score_error']:.2f}; {figures['kappa_error']:.2f} |"
    )


def _estimates(name, matrix):
    """Maximum likelihood, so that the two priors play no part. It needs every gene to be seen."""
    data = aj.Rankings.from_scores(matrix[:, (matrix > 0).sum(0) >= 3])
    quick, slow = (aj.fit(data, "mle", normalizer, progress=False) for normalizer in ("auto", "sinkhorn"))
    draws = slow.draws(2000)
    moves = np.abs(quick.theta - slow.theta) / draws["theta"].std(0)
    return (
        f"| {name}, {len(data)} x {data.n_items} | {np.sqrt(np.mean(moves**2)):.2f} ({moves.max():.2f}) | "
        f"{(quick.kappa - slow.kappa) / draws['kappa'].std():+.2f} |"
    )


def _coverage(name, eta, n_cells, share=0.2):
    (kappa, theta), hits, sizes = (np.linalg.norm(eta), eta / np.linalg.norm(eta)), [], []
    for seed in range(N_SAMPLES):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = aj.fit(aj.Rankings.from_scores(counts.model_counts(eta, n_cells, seed, share)))
        lower, upper = np.column_stack(
            [np.quantile(fit.draws(1000)["theta"], [0.05, 0.95], axis=0), fit.kappa_interval()]
        )
        hits.append((lower < np.append(theta, kappa)) & (np.append(theta, kappa) < upper))
        sizes.append((fit.kappa / kappa, any("kappa" in str(own.message).lower() for own in caught)))
    hits, (ratio, warned) = np.mean(hits, 0), np.mean(sizes, 0)
    return f"| {name} | {hits[:-1].mean():.0%} ({hits[:-1].min():.0%}) | {hits[-1]:.0%} | {ratio:.3f} | {warned:.0%} |"


def run():
    simulated = counts.poisson_counts(600, 300, 4, depth=150)[0]
    mixtures = {"Simulated counts, 600 x 300": (simulated, 4), "The same as 0 or 1": (simulated > 0, 4)}
    singles = {"From the model": counts.model_counts(counts.gene_eta(150), 150)}
    if data_folder():
        (small, types), large = real_cells("pbmc68k"), real_cells("pbmc3k")[0]
        mixtures |= {"pbmc68k": (small, 10), "pbmc3k": (large, 9)}
        singles["pbmc68k's dendritic cells"] = small[types == "Dendritic"][:150, ::4]
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        head = "| Mixture | Minus log P of a row | Its error: mean (largest) | Error of a membership: mean (largest) "
        head += "| The fit's own figures for scores; kappa |"
        yield "\n".join(
            [head, "|---" * 5 + "|", *(_values_and_memberships(name, *own) for name, own in mixtures.items())]
        )
        head = "| One population | Error of a score, in standard deviations: root mean square (largest) | Of kappa |"
        yield "\n".join([head, "|---" * 3 + "|", *(_estimates(*own) for own in singles.items())])
    settings = {
        "400 x 200, a few leaders": (counts.gene_eta(200), 400),
        "400 x 200, no leaders": (counts.gene_eta(200, lead=0), 400),
        "40 x 200, a few leaders": (counts.gene_eta(200), 40),
        "300 x 200, a third of the genes never seen": (counts.gene_eta(200, 25, 0), 300, 0.3),
    }
    head = "| From the model | 90% intervals that hold a score: mean (worst) | That hold kappa | Kappa over the truth "
    head += "| Fits that warn of kappa |"
    yield "\n".join([head, "|---" * 5 + "|", *(_coverage(name, *own) for name, own in settings.items())])
