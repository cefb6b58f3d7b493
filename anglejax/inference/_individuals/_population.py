"""The population of judges, eta_j ~ N(B' x_j, Sigma), and its estimate given the judges' posteriors. It may be traced.

Sigma is tau^2 R, where R is inverse-Wishart with nu degrees of freedom and scale nu I, and the typical standard
deviation tau is exponential (Simpson et al. 2017). Each row of B is normal with a standard deviation sigma of its own,
which is half-Cauchy (Gelman 2006). A fixed wide prior on B would not be neutral: where the rows barely tell a judge's
tastes from chance, B and tau grow together, and the prior's volume would draw both upwards.

At each determinant of Sigma, the estimate is the posterior mode of log Sigma, log tau and log sigma, with the judges
and B integrated out as in restricted maximum likelihood. Sigma is kept in the t - 1 coordinates of `helmert`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, diagonal_of, dot, eigh, inverse, log_determinant, namespace, repeat, times
from anglejax.core import log_odds_unit
from anglejax.inference._curvature import helmert
from anglejax.inference._individuals._sites import Normals, Sites

# In log-odds, the prior median of each sigma, and the standard deviation at level 0. Scores that differ by this much
# decide a pair 73 to 27.
SCALE = 1.0
# The prior mean of tau, in log-odds. In the real data sets of the benchmarks tau runs from 0.3 to over 5.
SPREAD_SCALE = 2.0
# One step changes log Sigma by at most this much in any direction.
_LONGEST_STEP = 1.0
# A factor model is fitted by this many steps. A fixed number keeps the update a smooth function.
_FACTOR_STEPS = 20


def matrix_function(function: Callable[[Array], Array], matrix: Array) -> Array:
    """`function` of a symmetric matrix's eigenvalues."""
    values, vectors = eigh(matrix)
    return (vectors * function(values)) @ vectors.T


@dataclass(frozen=True)
class Hierarchy:
    """The model's sizes and prior.

    Attributes:
        n_factors: Sigma is a matrix of this rank plus a variance for each item. From t - 1 on it is free.
    """

    n_items: int
    n_factors: int

    @property
    def degrees(self) -> int:
        """nu. The prior on Sigma's shape counts for as many judges whose scores are known."""
        return 3 * self.n_items

    @property
    def n_covariances(self) -> int:
        """The number of free parameters of Sigma."""
        size, rank = self.n_items - 1, min(self.n_factors, self.n_items - 1)
        return min(size * (size + 1) // 2, size * rank - rank * (rank - 1) // 2 + self.n_items)

    @property
    def unit(self) -> float:
        return log_odds_unit(self.n_items)

    def tau(self, precision: Array) -> Array:
        """Its mode given Sigma, which solves nu (t - 1) + 1 = tau / its prior mean + nu tau^2 tr(Sigma^-1)."""
        count, rate = self.degrees * (self.n_items - 1) + 1, 1 / (SPREAD_SCALE * self.unit)
        return 2 * count / (rate + (rate**2 + 4 * count * self.degrees * diagonal_of(precision).sum()) ** 0.5)


class Population(NamedTuple):
    """B, of shape (terms, t), each term's log sigma, and the matrix logarithm of Sigma."""

    coefficients: Array
    log_scales: Array
    log_covariance: Array

    def power(self, exponent: float) -> Array:
        """A power of Sigma, as a t x t matrix whose rows sum to zero."""
        xp, logs = namespace(self), self.log_covariance
        basis = helmert(len(logs) + 1).astype(logs.dtype)
        return basis @ matrix_function(lambda values: xp.exp(exponent * values), logs) @ basis.T


def posteriors(population: Population, precision: Array, design: Array, sites: Sites) -> Normals:
    """The judges' posteriors, from the product of each one's `sites`. `precision` is ``population.power(-1)``."""
    # No matrix here sees a constant added to eta. That direction gets a precision for the inversion, and then loses it.
    n_items = len(precision)
    level = diagonal_of(precision).mean()
    covariances = inverse(sites.precisions + (precision + level / n_items)) - 1 / (level * n_items)
    return Normals(times(covariances, design @ population.coefficients @ precision + sites.shifts), covariances)


def coefficient_terms(
    population: Population, precision: Array, design: Array, weights: Array, judges: Normals
) -> tuple[Array, Array]:
    """Some judges' part of the marginal log-likelihood's gradient in B, and of its information.

    With P the precision, a judge's part of the information is x x' times P - P V P, as in generalised least squares.
    """
    (n_judges, n_terms), n_items = design.shape, len(precision)
    gradient = (design.T * weights) @ (judges.means - design @ population.coefficients) @ precision
    products = (weights[:, None, None] * design[:, :, None] * design[:, None, :]).reshape(n_judges, -1)
    hidden = (products.T @ judges.covariances.reshape(n_judges, -1)).reshape(-1, n_items, n_items)
    blocks = products.sum(0)[:, None, None] * precision - precision @ hidden @ precision
    blocks = blocks.reshape(n_terms, n_terms, n_items, n_items).swapaxes(1, 2)
    return gradient.ravel(), blocks.reshape(n_terms * n_items, -1)


class Regressed(NamedTuple):
    """Newton's step in B, B's posterior covariance, the next log sigma, and the moves in standard deviations.

    Attributes:
        penalty: Half the log determinant of B's posterior precision, which is what integrating over B costs.
        n_undetermined: For each term, how many of its t - 1 entries the prior fixes rather than the data.
    """

    step: Array
    covariance: Array
    log_scales: Array
    moves: Array
    penalty: Array
    n_undetermined: Array


def regress(model: Hierarchy, population: Population, gradient: Array, information: Array) -> Regressed:
    """Each sigma takes MacKay's (1992) step, which counts the entries of its row of B that the data determine."""
    xp, (coefficients, log_scales, _) = namespace(population), population
    (n_terms, n_items), variances = coefficients.shape, xp.exp(2 * log_scales)
    ridge = xp.repeat(1 / variances, n_items)
    centring = np.kron(np.eye(n_terms), np.eye(n_items) - 1 / n_items).astype(gradient.dtype)
    root = matrix_function(lambda values: xp.maximum(values, ridge.min()) ** -0.5, information + xp.diag(ridge))
    moves = root @ centring @ (gradient - ridge * coefficients.ravel())
    root = centring @ root
    step, covariance = (root @ moves).reshape(n_terms, n_items), root @ root.T
    # Where the rows are nearly unanimous the information is tiny, so a step may at most double a row of B.
    lengths, longest = (dot(part, part) ** 0.5 for part in (step, coefficients))
    longest = xp.maximum(longest, SCALE * model.unit * n_items**0.5)
    step = step / xp.maximum(lengths / longest, 1).max()

    n_undetermined = diagonal_of(covariance).reshape(n_terms, n_items).sum(1) / variances
    count = n_items - 1 - n_undetermined + 2 * variances / (variances + (SCALE * model.unit) ** 2)
    change = xp.log((1 + ((coefficients + step) ** 2).sum(1) / variances) / count) / 2
    penalty = -log_determinant(covariance + np.eye(len(centring), dtype=gradient.dtype) - centring) / 2
    moves = xp.concatenate([moves, change * (2 * count) ** 0.5])
    return Regressed(step, covariance, log_scales + change, moves, penalty, n_undetermined)


def mean_covariances(design: Array, covariance: Array) -> Array:
    """The covariance of B' x for each row x of `design`, from that of B."""
    n_terms = design.shape[1]
    n_items = len(covariance) // n_terms
    blocks = covariance.reshape(n_terms, n_items, n_terms, n_items).swapaxes(1, 2).reshape(n_terms**2, -1)
    return ((design[:, :, None] * design[:, None, :]).reshape(len(design), -1) @ blocks).reshape(-1, n_items, n_items)


class Scatter(NamedTuple):
    """Weighted sums over some judges.

    K = I - V P says how far a judge's scores follow their own rows, and not the population's mean. Its eigenvalues run
    from 0, for a direction of which the rows say nothing, to 1 for one in which they fix the scores.

    Attributes:
        matrix: The expected outer products of the judges' deviations from the population's mean.
        inherited: The part of `matrix` that comes from the uncertainty of B.
        n_informed: The sum of min(1, tr K^2), which bounds the information on Sigma in judges with known scores.
        squares: The sum of tr K^2, which is half the information on the log of Sigma's scale.
        gradients: The sum of the squared lengths of a a' - K, less its multiple of the identity, where a is the
            whitened deviation. That matrix is twice a judge's gradient in Sigma's shape.
        third: The sum of tr K tr K^2 + tr K^3.
    """

    matrix: Array
    inherited: Array
    count: Array
    n_informed: Array
    squares: Array
    gradients: Array
    third: Array


def scatter_terms(
    population: Population, precision: Array, design: Array, weights: Array, judges: Normals, regressed: Regressed
) -> Scatter:
    """K carries both the step in B and B's uncertainty to each judge's deviation."""
    xp, n_items = namespace(precision), len(precision)
    own = (xp.eye(n_items, dtype=precision.dtype) - 1 / n_items) - judges.covariances @ precision
    deviations = judges.means - design @ population.coefficients - times(own, design @ regressed.step)
    inherited = xp.tensordot(weights, own @ mean_covariances(design, regressed.covariance) @ own.mT, 1)
    matrix = (deviations.T * weights) @ deviations + xp.tensordot(weights, judges.covariances, 1) + inherited
    squares = own @ own
    first, second, third = diagonal_of(own).sum(1), diagonal_of(squares).sum(1), xp.einsum("nij,nji->n", squares, own)
    pulls = deviations @ precision
    lengths = dot(pulls, deviations)
    gradients = lengths**2 - 2 * dot(pulls, times(own, deviations)) + second - (lengths - first) ** 2 / (n_items - 1)
    sums = (weights @ part for part in (xp.minimum(second, 1), second, gradients, first * second + third))
    return Scatter(matrix, inherited, weights.sum(), *sums)


def factor_form(matrix: Array, n_factors: int) -> Array:
    """The likeliest W W' + D, with `n_factors` columns in W and a variance for each item in D, given a scatter matrix.

    Given D, W comes from the leading eigenvectors of the whitened matrix (Joreskog 1967). Given W, D takes a step of
    EM.
    """
    xp, basis = namespace(matrix), helmert(len(matrix) + 1).astype(matrix.dtype)
    is_kept = np.arange(len(matrix))[::-1] < n_factors

    def with_factors(variances: Array) -> Array:
        values, vectors = eigh((basis.T * variances) @ basis)
        root, whitening = vectors * values**0.5, vectors / values**0.5
        kept = matrix_function(lambda own: xp.where(is_kept, xp.maximum(own, 1), 1), whitening.T @ matrix @ whitening)
        return root @ kept @ root.T

    def improve(_: Array, variances: Array) -> Array:
        mapped = basis @ inverse(with_factors(variances))
        return variances + variances**2 * dot(mapped @ matrix - basis, mapped)

    return with_factors(repeat(_FACTOR_STEPS, improve, dot(basis @ matrix, basis)))


class Reshaped(NamedTuple):
    """The next log Sigma, and its moves in standard errors.

    Attributes:
        slope: That of the log posterior in the log of Sigma's scale, at the best shape and the best B.
        penalty: The `shape_penalty`.
    """

    log_covariance: Array
    moves: Array
    slope: Array
    penalty: Array


def shape_penalty(model: Hierarchy, scatter: Scatter, slope: Array) -> Array:
    """What integrating over Sigma's shape, instead of maximising, takes from the log posterior of its scale.

    A shape that is fitted to noise makes a large scale look better than it is. By Laplace's method each free entry of
    the shape costs half the log of its information, which the judges' gradients measure. Also, the mean of an uncertain
    Sigma is larger than its mode, so the density of the scale is shifted upwards. To second order that shift is the
    part of the expected slope that grows as K^3, over the information on the scale. docs/mathematics.md has the
    derivation.
    """
    xp, n_entries = namespace(slope), model.n_items * (model.n_items - 1) / 2
    known, n_free = model.degrees + scatter.gradients / (2 * max(1, n_entries - 1)), model.n_covariances - 1
    shift = n_free / n_entries * scatter.third / known / (2 * scatter.squares)
    return n_free / 2 * xp.log(known) + shift * slope


def reshape(model: Hierarchy, population: Population, scatter: Scatter) -> Reshaped:
    """A step of EM in Sigma, with its determinant held fixed.

    EM's step is the gradient over the information that the judges would give if their scores were known. The rows give
    at most that of `n_informed` such judges, so the step is lengthened by the ratio.
    """
    xp, size, logs = namespace(population), model.n_items - 1, population.log_covariance
    basis, identity = helmert(size + 1).astype(logs.dtype), xp.eye(size, dtype=logs.dtype)
    precision, matrix = matrix_function(lambda values: xp.exp(-values), logs), basis.T @ scatter.matrix @ basis
    tau, total, known = model.tau(precision), scatter.count + model.degrees, scatter.n_informed + model.degrees
    target = (matrix + model.degrees * tau**2 * identity) / total
    step = matrix_function(xp.log, factor_form(target, model.n_factors) if model.n_factors < size else target) - logs
    step = (step - diagonal_of(step).mean() * identity) * total / known
    moved = logs + matrix_function(lambda values: xp.clip(values, -_LONGEST_STEP, _LONGEST_STEP), step)
    # The sites change with the scale, so the cost of integrating over B is measured apart, as a penalty.
    own = matrix - basis.T @ scatter.inherited @ basis
    slope = (precision * own).sum() - scatter.count * size + 1 - tau / (SPREAD_SCALE * model.unit)
    return Reshaped(moved, step.ravel() * (known / 2) ** 0.5, slope, shape_penalty(model, scatter, slope))


def log_evidences(population: Population, design: Array, sites: Sites, judges: Normals) -> Array:
    """For each judge, the log of the mean of their `sites` over the population."""
    means, precision = design @ population.coefficients, population.power(-1)
    growth = log_determinant(np.eye(len(precision), dtype=precision.dtype) + population.power(1) @ sites.precisions)
    return (dot(judges.means, means @ precision + sites.shifts) - dot(means @ precision, means) - growth) / 2
