"""Simulated counts of genes, for the tests and the benchmarks of the sparse likelihood."""

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import ndtri

from anglejax._runtime import on_host
from anglejax.core import rank_scale, simulate


def poisson_counts(n_cells, n_genes, n_types, seed=0, depth=300, effect=1.5):
    """Overdispersed counts, which follow no ranking model, and each cell's type. A type differs in a tenth of genes."""
    rng = np.random.default_rng(seed)
    changes = (rng.random((n_types, n_genes)) < 0.1) * rng.normal(0, effect, (n_types, n_genes))
    rates, types, parts = np.exp(rng.normal(0, 1.8, n_genes) + changes), rng.integers(n_types, size=n_cells), []
    for own in np.array_split(types, 1 + n_cells // 1000):
        each = rates[own] * rng.gamma(3, 1 / 3, (len(own), n_genes))
        each *= depth * rng.lognormal(0, 0.4, (len(own), 1)) / each.sum(1, keepdims=True)
        parts.append(csr_array(rng.poisson(each).astype(np.float32)))
    return vstack(parts, "csr"), types


def gene_eta(n_genes, spread=3.0, lead=0.6):
    """Log-weights that change by a normal amount over the places, with a few leaders far ahead as among genes."""
    changes = spread * ndtri((np.arange(n_genes) + 0.5) / n_genes) - lead * n_genes / (np.arange(n_genes) + 2)
    return (changes - changes.mean()) * rank_scale(n_genes) / n_genes


def model_counts(eta, n_cells, seed=0, share=0.2):
    """Rankings from the model itself, as counts that are 0 below a depth that does not depend on the ranking."""
    with on_host():
        ranks = simulate(eta[None], len(eta), n_cells, seed)[0]
    depths = (share * len(eta) * np.random.default_rng([seed, 9]).lognormal(0, 0.3, (n_cells, 1))).clip(3, len(eta) - 2)
    return csr_array(np.floor((depths / ranks) ** 0.7))
