"""The fitted posterior of a population and its judges, as results keep it. NumPy only."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anglejax._runtime import chunks
from anglejax.inference._curvature import Covariance, helmert
from anglejax.inference._individuals._population import mean_covariances
from anglejax.inference._individuals._sites import Normals
from anglejax.inference._posteriors import Posterior, polar

# Judges go through in pieces whose arrays hold about this many floats.
_CHUNK_VALUES = 2**20


def root_of(covariances: np.ndarray) -> np.ndarray:
    """R, of shape (..., t, t - 1), with R R' equal to each covariance of a vector that sums to zero."""
    basis = helmert(covariances.shape[-1])
    return basis @ np.linalg.cholesky(basis.T @ covariances @ basis)


class HierarchicalDraws(NamedTuple):
    """Joint draws, on the first axis, of B, of the factor f on Sigma's root, and of some judges' etas."""

    coefficients: np.ndarray
    factors: np.ndarray
    etas: np.ndarray


@dataclass(frozen=True)
class Hierarchical:
    """The posterior of B, Sigma and every judge's eta.

    Sigma is f^2 `covariance`, where the factor f has mean 1. With independent standard normal z and z_j,

        B = coefficients + (f - 1) coefficient_drifts + E,    E = coefficient_root z,
        eta_j = means_j + (f - 1) drifts_j + V_j Sigma^-1 E' x_j + roots_j z_j,    V_j = roots_j roots_j'.

    Attributes:
        factors: Evenly spaced quantiles of f.
        design: The judges' x.
    """

    coefficients: np.ndarray
    coefficient_root: np.ndarray
    coefficient_drifts: np.ndarray
    covariance: np.ndarray
    factors: np.ndarray
    design: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    drifts: np.ndarray

    @cached_property
    def mean_covariance(self) -> np.ndarray:
        """The posterior mean of Sigma."""
        return self.covariance * np.mean(self.factors**2)

    @cached_property
    def _precision(self) -> np.ndarray:
        basis = helmert(len(self.covariance))
        return basis @ np.linalg.inv(basis.T @ self.mean_covariance @ basis) @ basis.T

    def _conditional(self, judges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = self.roots[judges].astype(float)
        return roots, roots @ roots.mT

    def _of_means(self, design: np.ndarray) -> np.ndarray:
        return mean_covariances(design, self.coefficient_root @ self.coefficient_root.T)

    def _of_drifts(self, drifts: np.ndarray) -> np.ndarray:
        return self.factors.var() * drifts[:, :, None] * drifts[:, None, :]

    def of_judges(self, judges: np.ndarray) -> Normals:
        """The mean and the whole covariance of some judges' etas."""
        own = self._conditional(judges)[1]
        carried = own @ self._precision
        inherited = carried @ self._of_means(self.design[judges]) @ carried.mT
        return Normals(self.means[judges], own + inherited + self._of_drifts(self.drifts[judges]))

    def of_means(self, design: np.ndarray) -> Normals:
        """The same for the mean eta of the judges who have each row of covariates."""
        spread = self._of_means(design) + self._of_drifts(design @ self.coefficient_drifts)
        return Normals(design @ self.coefficients, spread)

    def of_newcomers(self, design: np.ndarray) -> Normals:
        """The same for judges of whom only the covariates are known."""
        means, spread = self.of_means(design)
        return Normals(means, spread + self.mean_covariance)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each entry of `means`."""
        pieces = chunks(len(self.means), _CHUNK_VALUES / self.covariance.size)
        each = (self.of_judges(np.arange(own.start, own.stop)).covariances for own in pieces)
        return np.sqrt(np.concatenate([np.diagonal(own, axis1=1, axis2=2).copy() for own in each]))

    def with_newcomers(self, design: np.ndarray) -> "Hierarchical":
        """The same, followed by judges who have no rows."""
        root = root_of(self.mean_covariance).astype(self.roots.dtype)
        return replace(
            self,
            design=np.vstack([self.design, design]),
            means=np.vstack([self.means, design @ self.coefficients]),
            roots=np.concatenate([self.roots, np.broadcast_to(root, (len(design), *root.shape))]),
            drifts=np.vstack([self.drifts, design @ self.coefficient_drifts]),
        )

    def draws(self, count: int, seed: int, judges: np.ndarray) -> HierarchicalDraws:
        """One seed gives the same draws of the population whichever `judges` are asked for. A judge may be repeated."""
        generator, n_items = np.random.default_rng([seed, 0]), len(self.covariance)
        factors = generator.choice(self.factors, count)
        noise = generator.standard_normal((count, self.coefficients.size))
        errors = (noise @ self.coefficient_root.T).reshape(count, *self.coefficients.shape)
        etas = np.empty((count, len(judges), n_items))
        for piece in chunks(len(judges), _CHUNK_VALUES / (n_items * max(count, n_items))):
            own = judges[piece]
            (roots, spreads), noise = self._conditional(own), generator.standard_normal((len(own), count, n_items - 1))
            inherited = np.tensordot(self.design[own], errors @ self._precision, (1, 1)) @ spreads
            centres = self.means[own, None] + (factors[:, None] - 1) * self.drifts[own, None]
            etas[:, piece] = (centres + inherited + noise @ roots.mT).swapaxes(0, 1)
        coefficients = self.coefficients + (factors[:, None, None] - 1) * self.coefficient_drifts + errors
        return HierarchicalDraws(coefficients, factors, etas)


@dataclass(frozen=True)
class NormalPosterior(Posterior):
    """A normal distribution of eta, with the covariance root root'."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def n_items(self) -> int:
        return len(self.mean)

    def draws(self, count: int, seed: int) -> np.ndarray:
        return self.mean + self.covariance().draws(np.random.default_rng([seed, 0]), count)

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return np.quantile(polar(self.summary_draws())[1], chances)

    def reordered(self, order: np.ndarray) -> "NormalPosterior":
        return NormalPosterior(self.mean[order], self.root[order])

    def covariance(self) -> Covariance:
        return Covariance(0 * self.mean, self.root)
