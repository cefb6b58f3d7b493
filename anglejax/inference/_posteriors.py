"""The forms that a fitted posterior takes. They hold NumPy arrays, and all give draws and quantiles of kappa."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from anglejax._runtime import chunks, dot, key_of, namespace, normal_quantile, precision
from anglejax.inference._curvature import Covariance, Spectrum
from anglejax.inference._laplace import Laplace
from anglejax.inference._radial import Grid, Quadratic, kappa_quantiles, quantiles, tilt
from anglejax.inference._two_terms import triangular_root, xi_errors

# Draws are made in pieces of about this many floats.
_CHUNK_VALUES = 2**20
# Newton steps that move a Gaussian draw onto its sphere. Each squares the error.
_PROJECTION_STEPS = 4


def polar(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the length along the last axis. A zero vector has direction zero."""
    xp = namespace(eta)
    kappa = xp.sqrt(dot(eta, eta))
    return eta / xp.where(kappa > 0, kappa, 1)[..., None], kappa


class Posterior(ABC):
    """A distribution of eta. With polarisation, xi follows eta in its draws and its covariance."""

    @property
    @abstractmethod
    def n_items(self) -> int: ...

    @abstractmethod
    def draws(self, count: int, seed: int) -> np.ndarray:
        """Draws of shape (count, parameters)."""

    @abstractmethod
    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def reordered(self, order: np.ndarray) -> "Posterior":
        """The same distribution with item `order[i]` in place i."""

    def covariance(self) -> Covariance | None:
        """That of a Gaussian approximation, where the posterior is one."""
        return None

    def summary_draws(self) -> np.ndarray:
        """The draws behind intervals. With 4,096, a 5% quantile is good to a thirtieth of a standard deviation."""
        return self.draws(4096 if self.n_items <= 2000 else 1024, 0)


def _in_pieces(draw: Any, count: int, n_items: int, seed: int) -> np.ndarray:
    """Call ``draw(generator, chances)``, where `chances` are uniform numbers that pick kappa."""
    generator, found = np.random.default_rng([seed, 0]), np.empty((count, n_items))
    chances = np.random.default_rng([seed, 1]).random(count)
    for piece in chunks(count, _CHUNK_VALUES / n_items):
        found[piece] = draw(generator, chances[piece])
    return found


@dataclass(frozen=True)
class RadialPosterior(Posterior):
    """A Gaussian likelihood times the paper's prior, in the likelihood's eigenbasis. See `_radial`."""

    basis: np.ndarray
    quadratic: Quadratic
    grid: Grid

    @property
    def n_items(self) -> int:
        return len(self.basis)

    def draws(self, count: int, seed: int) -> np.ndarray:
        return _in_pieces(self._draw, count, self.n_items, seed)

    def _draw(self, generator: np.random.Generator, chances: np.ndarray) -> np.ndarray:
        """A radius, then a draw from its Gaussian, moved onto that radius along the loosest directions."""
        precisions, steps, kappas = tilt(self.quadratic, quantiles(self.grid.levels, self.grid.weights, chances))
        points = self.quadratic.anchor + steps + generator.standard_normal(steps.shape) / np.sqrt(precisions)
        looseness = precisions.min(-1, keepdims=True) / precisions
        for _ in range(_PROJECTION_STEPS):
            squares = dot(points, points)
            rate = 2 * dot(looseness * points, points) / squares
            points *= np.exp(looseness * np.clip(np.log(kappas**2 / squares) / rate, -2, 2)[:, None])
        return points @ self.basis.T

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return kappa_quantiles(self.grid, chances)

    def reordered(self, order: np.ndarray) -> "RadialPosterior":
        return replace(self, basis=self.basis[order])

    def covariance(self) -> Covariance:
        curvatures = self.quadratic.curvatures
        ridge = np.exp(self.grid.weights @ self.grid.levels) - curvatures.min()
        return Spectrum(self.basis, curvatures).covariance(np.asarray(ridge))


@dataclass(frozen=True)
class GaussianPosterior(Posterior):
    """The direction of a Gaussian, and a kappa from `grid` or else from the Gaussian's error along its mean."""

    mean: np.ndarray
    spread: Covariance
    grid: Grid | None = None

    @property
    def n_items(self) -> int:
        return len(self.mean)

    def draws(self, count: int, seed: int) -> np.ndarray:
        return _in_pieces(self._draw, count, self.n_items, seed)

    def _draw(self, generator: np.random.Generator, chances: np.ndarray) -> np.ndarray:
        (theta, kappa), errors = polar(self.mean), self.spread.draws(generator, len(chances))
        directions, lengths = polar(self.mean + errors)
        if self.grid is not None:
            lengths = kappa_quantiles(self.grid, chances)
        elif kappa > 0:
            lengths = np.abs(kappa + errors @ theta)
        return directions * lengths[:, None]

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return (
            wald_quantiles(self.mean, self.spread, chances)
            if self.grid is None
            else kappa_quantiles(self.grid, chances)
        )

    def reordered(self, order: np.ndarray) -> "GaussianPosterior":
        return GaussianPosterior(self.mean[order], Covariance(*(part[order] for part in self.spread)), self.grid)

    def covariance(self) -> Covariance:
        return self.spread


def wald_quantiles(eta: np.ndarray, covariance: Covariance, chances: np.ndarray) -> np.ndarray:
    """Quantiles of kappa's asymptotic normal distribution, floored at 0. Leading axes are a batch."""
    xp, (theta, kappa) = namespace(eta), polar(eta)
    variance = xp.where(kappa > 0, dot(theta, covariance.times(theta)), covariance.diagonal().mean(-1))
    return xp.maximum(kappa[..., None] + normal_quantile(chances) * xp.sqrt(variance)[..., None], 0)


@dataclass(frozen=True)
class Samples(Posterior):
    """Draws of eta from Markov chains, of shape (chains, draws, t), and which of them ended a divergent trajectory."""

    eta: np.ndarray
    diverging: np.ndarray | None = None

    @property
    def n_items(self) -> int:
        return self.eta.shape[-1]

    def summary_draws(self) -> np.ndarray:
        return self.eta.reshape(-1, self.n_items).astype(float)

    def draws(self, count: int, seed: int) -> np.ndarray:
        flat = self.summary_draws()
        return flat[np.resize(np.random.default_rng(seed).permutation(len(flat)), count)]

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return np.quantile(polar(self.eta.astype(float))[1], chances)

    def reordered(self, order: np.ndarray) -> "Samples":
        return replace(self, eta=self.eta[..., order])


@dataclass(frozen=True)
class PolarizedSamples(Samples):
    """`Samples`, with the draws of xi that go with those of eta."""

    xi: np.ndarray = field(kw_only=True)

    @property
    def scores(self) -> Samples:
        return Samples(self.eta, self.diverging)

    def summary_draws(self) -> np.ndarray:
        return Samples(np.concatenate([self.eta, self.xi], axis=-1)).summary_draws()

    def reordered(self, order: np.ndarray) -> "PolarizedSamples":
        return replace(self, eta=self.eta[..., order], xi=self.xi[..., order])


@dataclass(frozen=True)
class PolarizedPosterior(Posterior):
    """eta from `scores`, and xi given eta from the Gaussian of both with this `mean` and `triangular_root`."""

    scores: Posterior
    mean: np.ndarray
    root: np.ndarray

    @property
    def n_items(self) -> int:
        return self.scores.n_items

    def draws(self, count: int, seed: int) -> np.ndarray:
        return self._with_xi(self.scores.draws(count, seed), seed)

    def summary_draws(self) -> np.ndarray:
        return self._with_xi(self.scores.summary_draws(), 0)

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return self.scores.kappa_quantiles(chances)

    def covariance(self) -> Covariance:
        return Covariance(0 * self.mean, self.root)

    def _with_xi(self, etas: np.ndarray, seed: int) -> np.ndarray:
        (eta, xi), own = np.split(self.mean, 2), self.root[self.n_items :, self.n_items - 1 :]
        noise = np.random.default_rng([seed, 4]).standard_normal((len(etas), own.shape[1]), np.float32)
        return np.hstack([etas, xi + xi_errors(self.root, etas - eta) + noise @ own.T])

    def reordered(self, order: np.ndarray) -> "PolarizedPosterior":
        both = np.append(order, order + len(order))
        return PolarizedPosterior(self.scores.reordered(order), self.mean[both], self.root[both])


@dataclass(frozen=True)
class SpherePosterior(Posterior):
    """theta | kappa ~ vMF(m, beta kappa), and kappa on a weighted grid: the form of all the paper's methods."""

    m: np.ndarray
    beta: np.ndarray
    kappa: np.ndarray
    weights: np.ndarray

    @property
    def n_items(self) -> int:
        return len(self.m)

    def in_jax(self, order: Any = slice(None)) -> Any:
        """The same as an `inference.sphere.Posterior`. Use it inside ``precision(self.m.dtype.name)``."""
        return import_module("anglejax.inference.sphere").Posterior(self.m[order], self.beta, self.kappa, self.weights)

    def draws(self, count: int, seed: int) -> np.ndarray:
        import jax

        # Drawing in the consensus's order makes the draws the same however the items are listed. One length of
        # piece compiles once.
        order, size = np.argsort(self.m, kind="stable"), min(1024, max(1, _CHUNK_VALUES // self.n_items))
        draw, found = import_module("anglejax.inference.sphere").draw, np.empty((count, self.n_items))
        with precision(self.m.dtype.name):
            for start in range(0, count, size):
                theta, kappa = map(np.asarray, draw(jax.random.fold_in(key_of(seed), start), self.in_jax(order), size))
                found[start : start + size, order] = (theta * kappa[:, None])[: count - start]
        return found

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return np.interp(chances, np.cumsum(self.weights, dtype=float) - self.weights / 2, self.kappa)

    def reordered(self, order: np.ndarray) -> "SpherePosterior":
        return replace(self, m=self.m[order])


def laplace_posterior(found: Laplace) -> Posterior:
    """What a result keeps of one data set's `Laplace`."""
    curvature = found.expansion.curvature
    if found.root is not None and found.basis is not None:
        return PolarizedPosterior(RadialPosterior(found.basis, found.quadratic, found.grid), found.eta, found.root)
    if isinstance(curvature, Spectrum):
        return RadialPosterior(curvature.basis, found.quadratic, found.grid)
    return GaussianPosterior(found.eta, curvature.covariance(found.ridge), found.grid)


def wald_posterior(point: np.ndarray, spread: Covariance, n_terms: int = 1) -> Posterior:
    """The asymptotic sampling distribution of an estimate of eta, followed by any xi."""
    if n_terms == 1:
        return GaussianPosterior(point, spread)
    eta, root = point[: len(point) // 2], triangular_root(spread.factor @ spread.factor.T)
    return PolarizedPosterior(
        GaussianPosterior(eta, Covariance(0 * eta, root[: len(eta), : len(eta) - 1])), point, root
    )
