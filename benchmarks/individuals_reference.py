"""The population's standard deviations beside a long NUTS run of the same model, written in NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.linalg import helmert

import anglejax as aj
from anglejax.core import log_odds_unit, offered_log_prob
from benchmarks.individuals_coverage import survey
from benchmarks.measure import at_most, data_folder, row

N_DRAWS = 1000


def hierarchical(ranks, offered, judges, n_items):
    """The model and the priors of `fit_individuals`, in the t - 1 coordinates of the vectors that sum to zero."""
    size, degrees, unit, n_judges = n_items - 1, 3 * n_items, log_odds_unit(n_items), judges.max() + 1
    basis = jnp.asarray(helmert(n_items))
    sigma, tau = numpyro.sample("sigma", dist.HalfCauchy(1)), numpyro.sample("tau", dist.Exponential(1 / 2))
    mean = numpyro.sample("mean", dist.Normal(jnp.zeros(size), sigma))
    # Bartlett's decomposition gives the Cholesky factor of a Wishart precision.
    diagonal = numpyro.sample("diagonal", dist.Chi2(degrees - jnp.arange(size)))
    below = numpyro.sample("below", dist.Normal(jnp.zeros(size * (size - 1) // 2), 1))
    factor = jnp.diag(diagonal**0.5).at[np.tril_indices(size, -1)].set(below) / degrees**0.5 / tau
    root = jnp.linalg.inv(factor)
    numpyro.deterministic("sd", unit * jnp.linalg.norm(root @ basis, axis=0))
    points = mean + numpyro.sample("noise", dist.Normal(jnp.zeros((n_judges, size)), 1)) @ root
    etas = numpyro.deterministic("eta", unit * points @ basis)
    numpyro.factor("ranks", offered_log_prob(ranks, etas[judges], offered).sum())


def nuts(data, n_draws):
    """Draws of the standard deviations and of the judges' etas, for rows that all offer equally many items."""
    offered = np.nonzero(~np.isnan(data.ranks))[1].reshape(len(data), -1)
    judges = np.arange(len(data)) if data.judges is None else pd.factorize(data.judges)[0]
    sampler = MCMC(NUTS(hierarchical, max_tree_depth=6), num_warmup=400, num_samples=n_draws, progress_bar=False)
    sampler.run(jax.random.key(0), np.take_along_axis(data.ranks, offered, 1), offered, judges, data.n_items)
    return {name: np.asarray(sampler.get_samples()[name]) for name in ("sd", "eta")}


def run():
    cases = {"350 simulated judges, 4 tasks each": survey(350, 13, 4, 4)[0]}
    if (folder := data_folder()) is not None:
        cases["MaxDiff"] = aj.read(folder / "maxdiff" / "tasks.csv")
    for name, data in cases.items():
        fit, draws = aj.fit_individuals(data, progress=False), nuts(data, N_DRAWS)
        ratios = fit.summary()["sd"][list(data.items)] / draws["sd"].mean(0)
        note = f"mean ratio {ratios.mean():.2f}; {effective_sample_size(draws['sd'][None]).min():.0f} effective draws"
        yield at_most(f"{name}: worst error of a standard deviation", 100 * abs(ratios - 1).max(), "%", 15, note)
        (lower, upper), deviations = fit.intervals(), draws["eta"].std(0)
        errors = np.sqrt((((fit.scores() + draws["eta"].mean(0)) / deviations) ** 2).to_numpy().mean())
        widths = ((upper - lower) / np.ptp(np.quantile(draws["eta"], [0.05, 0.95], axis=0), axis=0)).to_numpy()
        note = f"intervals are {widths.mean():.2f} times as wide"
        yield row(f"{name}: error of the judges' scores", errors, "posterior standard deviations", note=note)
