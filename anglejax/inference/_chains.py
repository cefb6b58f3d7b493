"""The default fit's sampler, for a posterior that is too skewed for a Gaussian likelihood.

The chains make the moves of `_hmc`, either on the posterior itself or, far more cheaply, on a `_surrogate` of it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from anglejax._runtime import tick, tree_map
from anglejax.inference._curvature import Covariance
from anglejax.inference._diagnostics import chain_diagnostics
from anglejax.inference._hmc import LogDensity, Point, metropolis, rescale, trajectory, with_prior
from anglejax.inference._posteriors import Posterior
from anglejax.inference._prior import Hyperparameters, log_prior
from anglejax.inference._surrogate import fit_surrogate
from anglejax.inference._target import Evidence, log_likelihood, log_likelihood_value

# Warm-up steers the shares of accepted trajectories and rescalings to these, the usual optima (Beskos et al. 2013;
# Gelman, Roberts and Gilks 1996).
_TARGET_ACCEPTANCE = np.array([0.7, 0.44])
LEAPFROG_STEPS = 5
# The draws from the approximation that give the first covariance.
_GUESSES = 1024
# An iteration on the surrogate has this odd number of trajectories, which cost about as much as the one true value.
_TRAJECTORIES = 5
# Warm-up fits the surrogate anew after so many iterations, to the gradients at so many of the latest positions.
_REFIT_EVERY, _FITTED_POINTS = 4, 128
# A surrogate is of no use if, at the end of warm-up, less than this share of its proposals are accepted.
_LEAST_ACCEPTANCE = 0.5
# A run on it grows to these multiples of its length, until it has so many effective draws and R-hat is below this.
_RUN_LENGTHS, _ENOUGH_DRAWS, _GOOD_R_HAT = (1, 1.25, 1.5, 2, 3), 250, 1.08


class SamplerRun(NamedTuple):
    """`n_warmup` and `n_draws` count iterations of each chain. `must_mix` rejects a surrogate's slow chains."""

    n_chains: int
    n_warmup: int
    n_draws: int
    has_surrogate: bool = False
    must_mix: bool = True


def _log_lengths(positions: np.ndarray, n_terms: int) -> np.ndarray:
    return np.log(np.linalg.norm(positions.reshape(len(positions), n_terms, -1), axis=-1))


class Chains:
    """Chains that step together. `guesses` are draws from an approximation, which give the starts and a covariance.

    The moves are numbered: 0 is a trajectory, and k rescales term k. `log_sizes` has the size of each one's steps.
    """

    def __init__(
        self, generator: np.random.Generator, log_density: LogDensity, guesses: np.ndarray, n_chains: int, n_terms: int
    ) -> None:
        self.generator, self.log_density, self.n_terms = generator, log_density, n_terms
        self.point, self.covariance = Point(guesses[:n_chains], *log_density(guesses[:n_chains])), np.cov(guesses.T)
        self.log_sizes = np.array([-0.25 * np.log(guesses.shape[1]), *np.log(_log_lengths(guesses, n_terms).std(0))])
        self.blend = min(0.2, n_chains / (8 * guesses.shape[1]))
        self.draws: list[np.ndarray] = []
        self.diverging: list[np.ndarray] = []

    def _moved(self, point: Point, log_density: LogDensity, moves: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray]:
        """Where the moves lead, which chains diverged on the way, and the share accepted of each kind of move."""
        (n_chains, n_parameters), n_terms, generator = point.position.shape, self.n_terms, self.generator
        values, vectors = np.linalg.eigh(self.covariance)
        covariance = Covariance(np.zeros(n_parameters), vectors[:, n_terms:] * np.sqrt(values[n_terms:].clip(0)))
        terms = np.arange(1, n_terms + 1).repeat(n_parameters // n_terms)
        has_diverged, shares = np.zeros(n_chains, bool), []
        for move in moves:
            if move:
                point, is_new = rescale(generator, point, log_density, np.exp(self.log_sizes[move]), terms == move)
            else:
                # Step sizes spread over a factor of 20, because the posterior's width changes with kappa.
                sizes = np.exp(self.log_sizes[0] - 3 * generator.random(n_chains) ** 3)
                point, is_new, is_lost = trajectory(generator, point, log_density, covariance, sizes, LEAPFROG_STEPS)
                has_diverged |= is_lost
            shares.append(is_new.mean())
        tick()
        return point, has_diverged, np.bincount(moves, shares) / np.bincount(moves)

    def advance(self, is_warmup: bool) -> tuple[np.ndarray, np.ndarray]:
        """One iteration. Returns which chains diverged, and the share accepted of each kind of move."""
        self.point, has_diverged, shares = self._moved(self.point, self.log_density, np.arange(1 + self.n_terms))
        return has_diverged, shares

    def _rescue(self) -> None:
        """Move chains that began in the prior's spike at kappa = 0, far below the rest, onto a typical one."""
        positions, n_terms = self.point.position, self.n_terms
        dimension = positions.shape[1] // n_terms - 1
        log_volumes = dimension * _log_lengths(positions, n_terms).sum(1)
        heights = np.nan_to_num(self.point.log_density + log_volumes, nan=-np.inf)
        typical = np.argsort(heights)[3 * len(heights) // 4]
        # The log-density of a Gaussian's draws has a standard deviation of sqrt(d / 2), so this is far beyond chance.
        is_lost = heights < heights[typical] - 10 - 5 * (n_terms * dimension) ** 0.5
        self.point = tree_map(lambda part: part[np.where(is_lost, typical, np.arange(len(heights)))], self.point)

    def warm_up(self, n_warmup: int) -> None:
        """Tune the sizes of the steps, and blend the covariance with that of the chains."""
        targets = _TARGET_ACCEPTANCE.repeat([1, self.n_terms])
        for number in range(n_warmup):
            self.log_sizes += (self.advance(True)[1] - targets) * min(1, 2 * (1 - number / n_warmup))
            if number < n_warmup / 2:
                self._rescue()
            if number < 0.8 * n_warmup:
                self.covariance += self.blend * (np.cov(self.point.position.T) - self.covariance)

    def run_to(self, n_draws: float) -> tuple[np.ndarray, np.ndarray]:
        """Go on until each chain has `n_draws`. Returns them as (chains, draws, parameters), and which diverged."""
        while len(self.draws) < n_draws:
            self.diverging.append(self.advance(False)[0])
            self.draws.append(self.point.position)
        return np.stack(self.draws, axis=1), np.stack(self.diverging, axis=1)


class SurrogateChains(Chains):
    """The surrogate transition method (Liu 2001), which needs one value of the likelihood for many moves.

    An iteration makes moves that are reversible for the surrogate. It accepts where they ended with the chance
    min(1, exp(r(end) - r(start))), where r is the log-density less its surrogate. That leaves the true posterior
    invariant, whatever the surrogate is.
    """

    def __init__(
        self,
        generator: np.random.Generator,
        evidence: Evidence,
        prior: Hyperparameters,
        guesses: np.ndarray,
        n_chains: int,
    ) -> None:
        def without_gradient(etas: np.ndarray) -> tuple[np.ndarray, None]:
            return log_likelihood_value(evidence.at(etas), etas) + log_prior(etas, prior)[0], None

        super().__init__(generator, without_gradient, guesses, n_chains, evidence.n_terms)
        self.evidence, self.prior, self.visited = evidence, prior, guesses[:_FITTED_POINTS]
        self.blend = min(0.2, 2 * self.blend)  # An iteration moves further, so it says more about the covariance.
        self.acceptances: list[float] = []

    def advance(self, is_warmup: bool) -> tuple[np.ndarray, np.ndarray]:
        if is_warmup and len(self.acceptances) % _REFIT_EVERY == 0:
            gradients = log_likelihood(self.evidence.at(self.visited), self.visited)[1]
            fitted = fit_surrogate(self.visited, gradients, self.covariance)
            self.surrogate = partial(with_prior, fitted.log_likelihood, self.prior)
        # Trajectories alternate with rescalings. The reverse order is as likely, which makes the whole reversible.
        moves = np.zeros(2 * _TRAJECTORIES - 1, int)
        moves[1::2] = 1 + self.generator.permutation(_TRAJECTORIES - 1) % self.n_terms
        start = Point(self.point.position, *self.surrogate(self.point.position))
        end, has_diverged, shares = self._moved(start, self.surrogate, moves)

        proposal = Point(end.position, *self.log_density(end.position))
        log_ratio = (proposal.log_density - end.log_density) - (self.point.log_density - start.log_density)
        self.point, is_new = metropolis(self.generator, log_ratio, proposal, self.point)
        self.acceptances.append(is_new.mean())
        self.visited = np.vstack([self.point.position, self.visited])[:_FITTED_POINTS]
        return has_diverged, shares

    def run_until_mixed(self, n_draws: int, must_mix: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """`run_to`, for longer if the chains mix slowly. None if the surrogate is of no use."""
        if np.mean(self.acceptances[-_REFIT_EVERY:]) < _LEAST_ACCEPTANCE:
            return None
        for length in _RUN_LENGTHS:
            draws, diverging = self.run_to(length * n_draws)
            found = chain_diagnostics(draws)
            if found["effective_sample_size"] >= _ENOUGH_DRAWS and found["r_hat"] < _GOOD_R_HAT:
                return draws, diverging
        return None if must_mix else (draws, diverging)


def sample_posterior(
    evidence: Evidence, prior: Hyperparameters, guess: Posterior, seed: int, runs: list[SamplerRun]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Draws from the exact posterior, started from `guess`, and which of them diverged.

    They come from the first of the `runs` that succeeds, if any does. Only a run on a surrogate can fail, as it does
    where the posterior ends at steep walls that the gradients inside them do not foretell.
    """
    log_density = partial(with_prior, lambda etas: log_likelihood(evidence.at(etas), etas), prior)
    for run in runs:
        generator, guesses = np.random.default_rng([seed, 3]), guess.draws(_GUESSES, seed)
        if not run.has_surrogate:
            chains = Chains(generator, log_density, guesses, run.n_chains, evidence.n_terms)
            chains.warm_up(run.n_warmup)
            return chains.run_to(run.n_draws)
        quick = SurrogateChains(generator, evidence, prior, guesses, run.n_chains)
        quick.warm_up(run.n_warmup)
        if (found := quick.run_until_mixed(run.n_draws, run.must_mix)) is not None:
            return found
    return None
