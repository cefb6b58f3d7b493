"""`method="nuts"`: NumPyro's sampler on a data set's sufficient statistics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.handlers import scope
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from anglejax._errors import InputError, warn
from anglejax._fitting._methods import fit_auto
from anglejax._fitting._outcome import Outcome, from_samples
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import check_count, check_positive, compiled, key_of, precision, progress_bar, tree_map
from anglejax.core import Normalizer, centre
from anglejax.distributions import raw_values, sample_parameters
from anglejax.inference import Evidence, Hyperparameters, log_likelihood, moment_estimate, polarization_prior

# Chains advance in blocks of one length, so one compilation serves any number of chains and draws.
_BLOCK = 25
# Chains with a larger R-hat get a warning.
_R_HAT_LIMIT = 1.02
# The prefixes of the sites of eta and of xi.
_TERMS = ("", "xi/")


@dataclass(frozen=True)
class _Model:
    """What compiles: the normaliser, the warm-up's length, and any rows that need more than their sum."""

    normalizer: Normalizer
    n_warmup: int
    # They are compared by identity, so such data compile for each fit.
    partial_rows: "_Rows | None"


@dataclass(frozen=True, eq=False)
class _Rows:
    chunks: tuple


class _Target(NamedTuple):
    statistics: tuple
    prior: Hyperparameters
    acceptance: Any
    # With polarisation: the default method's estimate of (eta, xi), and a root of its covariance.
    guess: tuple | None = None

    def evidence(self, model: _Model) -> Evidence:
        chunks = () if model.partial_rows is None else model.partial_rows.chunks
        return Evidence(model.normalizer, *self.statistics, chunks)  # type: ignore[call-arg]

    def prior_model(self) -> None:
        sample_parameters(self.prior, self.statistics[-1])
        if self.guess is not None:
            scope(sample_parameters, "xi")(polarization_prior(self.prior), self.statistics[-1])

    def eta(self, position: dict) -> jax.Array:
        sites = constrain_fn(self.prior_model, (), {}, position, return_deterministic=True)
        return jnp.concatenate(
            [sites[f"{own}kappa"] * sites[f"{own}theta"] for own in _TERMS if f"{own}kappa" in sites]
        )

    def potential(self, model: _Model, position: dict) -> jax.Array:
        eta = self.eta(position)
        # The likelihood has its own gradient, which this form hands to JAX.
        fixed = jax.lax.stop_gradient(eta)
        value, gradient = log_likelihood(self.evidence(model), fixed)
        return potential_energy(self.prior_model, (), {}, position) - value - (gradient * (eta - fixed)).sum()


def _kernel(target: _Target, model: _Model, position: dict, key: jax.Array) -> tuple[HMCState, Callable]:
    initialise, step = hmc(partial(target.potential, model))
    options = {"target_accept_prob": target.acceptance, "trajectory_length": None, "rng_key": key}
    return initialise(position, model.n_warmup, **options), step


@compiled(static_argnames="model")
def _start(key: jax.Array, chain: int, target: _Target, model: _Model) -> HMCState:
    """A chain about two standard errors from a first estimate, so that R-hat has something to test."""
    noise_key, chain_key = jax.random.split(jax.random.fold_in(key, chain))
    evidence = target.evidence(model)
    if target.guess is None:
        eta = moment_estimate(evidence.neutral_total, evidence.worth, bool(evidence.partial))
        eta += 2 * jnp.sqrt(len(eta) / (evidence.worth + 1)) * jax.random.normal(noise_key, eta.shape, eta.dtype)
    else:
        eta, root = target.guess
        eta += 2 * root @ jax.random.normal(noise_key, root.shape[1:], eta.dtype)
    sites: dict[str, Any] = {}
    for prefix, term in zip(_TERMS, centre(eta.reshape(-1, evidence.n_items)), strict=False):
        length = jnp.linalg.norm(term)
        sites |= {prefix + name: value for name, value in raw_values(term / length, length, target.prior).items()}
    position = unconstrain_fn(target.prior_model, (), {}, sites)
    return _kernel(target, model, position, chain_key)[0]


@compiled(static_argnames="model")
def _advance(state: HMCState, target: _Target, model: _Model) -> tuple[HMCState, tuple]:
    # NumPyro's step works only after an initialisation, whose unused result is never computed.
    step = _kernel(target, model, state.z, state.rng_key)[1]

    def record(state: HMCState, _: None) -> tuple[HMCState, tuple]:
        state = step(state)
        return state, (target.eta(state.z), state.diverging)

    return jax.lax.scan(record, state, length=_BLOCK)


def _run_chain(state: HMCState, advance: Callable, length: int, bar: Any) -> tuple[np.ndarray, np.ndarray]:
    blocks = []
    for done in range(0, length, _BLOCK):
        state, block = advance(state)
        blocks.append(jax.device_get(block))
        bar.update(min(_BLOCK, length - done))
    etas, diverging = (np.concatenate(parts)[:length] for parts in zip(*blocks, strict=True))
    return etas, diverging


def fit_nuts(
    prepared: Prepared,
    prior: Hyperparameters,
    seed: int,
    *,
    n_chains: int = 4,
    n_warmup: int = 500,
    n_draws: int = 1000,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Outcome:
    """`n_draws` is for each chain. By default a progress bar shows once the run has taken some seconds."""
    n_chains, n_warmup = check_count("n_chains", n_chains), check_count("n_warmup", n_warmup)
    length = n_warmup + check_count("n_draws", n_draws, 4)
    if check_positive("target_accept", target_accept) >= 1:
        raise InputError(f"target_accept must be below 1, such as 0.95, not {target_accept!r}.")
    evidence, chains = replace(prepared, to_compile=True).evidence, []  # type: ignore[var-annotated]
    statistics = evidence.total, evidence.count, evidence.neutral_total, evidence.worth
    rough = moment_estimate(evidence.neutral_total[: evidence.n_items], evidence.worth, bool(evidence.partial))
    normalizer = evidence.normalizer.for_sampler().covering(2 * rough)
    model = _Model(normalizer, n_warmup, _Rows(evidence.partial) if evidence.partial else None)
    # The test that no item is divisive rests on the default method's expansion of the likelihood.
    first = fit_auto(prepared, prior, seed, refine=False, progress=False) if prepared.n_terms > 1 else None
    guess = None if first is None else (first.eta, first.root)
    with precision(prepared.dtype) as dtype, progress_bar(progress, n_chains * length) as bar:
        target = tree_map(lambda part: np.asarray(part, dtype), _Target(statistics, prior, target_accept, guess))
        while len(chains) < n_chains:
            state = _start(key_of(seed), len(chains), target, model)
            etas, diverging = _run_chain(state, partial(_advance, target=target, model=model), length, bar)
            chains.append((etas[n_warmup:], diverging[n_warmup:]))
            if (finer := model.normalizer.covering(etas[n_warmup:].mean(0))) != model.normalizer:
                # The posterior outgrew the Gauss rule, so the draws so far are of the wrong density.
                bar.total = n_chains * length + bar.count
                model, chains = replace(model, normalizer=finer), []
    etas, diverging = map(np.stack, zip(*chains, strict=True))
    outcome = _diagnose(etas, diverging, prepared.n_terms)
    return outcome if first is None else replace(outcome, centre=first.centre, expansion=first.expansion)


def _diagnose(etas: np.ndarray, diverging: np.ndarray, n_terms: int) -> Outcome:
    outcome, divergences = from_samples(etas, diverging, "nuts", n_terms=n_terms), int(diverging.sum())
    if divergences:
        warn(
            f"{divergences:,} of {etas[..., 0].size:,} NUTS transitions diverged, so draws may be biased. "
            "Raise target_accept (to 0.99, say), or use a firmer prior."
        )
    # `fit` itself reports a run that is too poor to count as converged.
    if outcome.converged and (r_hat := outcome.diagnostics["r_hat"]) > _R_HAT_LIMIT:
        warn(f"The NUTS chains disagree somewhat: R-hat is {r_hat:.3f}. Raise n_draws and n_warmup.")
    return outcome
