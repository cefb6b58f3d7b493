"""Intervals that hold when the judges vary more, or less, than the model allows.

With H the information, J the sum of the outer products of the units' gradients and r the prior's precision, the
posterior mean errs from the population's best-fitting eta with covariance

    (H + r)^-1 (J + r) (H + r)^-1        (Huber 1967; White 1982).

That is the model's own covariance when J = H. We keep the model's posterior and stretch it about its mean to this
covariance (Shaby 2014). The formula is linear in J, so the variance of each score is as well estimated as a sample
variance is, even with more items than judges. Where few units inform an item, J moves smoothly towards H.

The formula allows for the prior's pull on a typical population. What pull remains on this one's kappa is
`_laplace.kappa_bias`. It moves eta along S theta, where S is the model's covariance. The square of that move is added
to the covariance, which makes it a mean squared error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import chunks, dot, parallel_map, times
from anglejax.core import FactoredGradients, Normalizer, centre
from anglejax.inference._curvature import Covariance, Spectrum
from anglejax.inference._engine._data import Block, Units, added
from anglejax.inference._engine._grouping import NEGLIGIBLE_CHANCE
from anglejax.inference._engine._judges import UnitTerms, pair_gradients, sum_over_units, unit_sizes
from anglejax.inference._engine._model import Components
from anglejax.inference._engine._terms import Normalized, memberships, unit_log_probs
from anglejax.inference._posteriors import PolarizedPosterior, PolarizedSamples, Posterior, polar
from anglejax.inference._two_terms import triangular_root

# H counts for as much as this many units' evidence about J.
MODEL_UNITS = 3.0
# A Gaussian's fourth moment over its squared variance. Heavier tails make a sum of squares less certain.
GAUSSIAN_KURTOSIS = 3.0
# No variance shrinks below this share of the model's, and no kappa below this share of the model's.
_LEAST_RATIO = 0.01
# A piece of units holds at least this many comparisons, and enough to be worth its t x t sum.
_PIECE_PAIRS = 2**13
# Once the units compare more than this share of the items each, dense products are faster than sparse ones.
_DENSE_SHARE = 1 / 16


class GradientSums(NamedTuple):
    """Weighted sums over units of the outer products, the squares and the fourth powers of their centred gradients."""

    products: np.ndarray
    squares: np.ndarray
    fourths: np.ndarray

    @classmethod
    def of(cls, gradients: np.ndarray, second: np.ndarray, fourth: np.ndarray) -> "GradientSums":
        """From gradients of shape (..., units, parameters), and the units' `Weights`."""
        squares = gradients**2
        return cls((gradients * second[:, None]).mT @ gradients, second @ squares, fourth @ squares**2)

    @classmethod
    def of_factors(cls, gradients: FactoredGradients, second: np.ndarray, fourth: np.ndarray) -> "GradientSums":
        """The same from gradients D + L R, with D sparse, without forming them.

        The fourth powers leave out the items that a unit never compared. There the gradient is about 1 / t of the rest.
        """
        _, direct, loadings, response = gradients
        if direct.nnz > _DENSE_SHARE * np.prod(direct.shape):
            return cls.of(gradients.dense(), second, fourth)
        weighted = loadings * second[:, None]
        crossed = (direct.T @ weighted + response.T @ (loadings.T @ weighted) / 2) @ response
        products = (direct.T @ direct.multiply(second[:, None])).toarray() + crossed + crossed.T
        entries = direct.tocoo()
        whole = entries.data + dot(loadings[entries.row], response.T[entries.col])
        fourths = np.bincount(entries.col, fourth[entries.row] * np.square(whole**2), len(products))
        return cls(products, products.diagonal(), fourths)


def shrinkage(sums: GradientSums, n_units: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, the factors on J and on H that blend them, given how many units inform it.

    A sum of n centred squares has n - 1 degrees of freedom, to which H adds its own. The further factor on J widens
    a normal interval to about Student's.
    """
    effective = GAUSSIAN_KURTOSIS * sums.squares**2 / np.maximum(sums.fourths, 1e-300)
    # Gradients that are constant but for rounding, as those of an item that is always first, say nothing.
    effective = np.where(sums.squares > 1e-16 * sums.squares.max(-1, keepdims=True), effective, 0)
    count = np.maximum(np.minimum(effective, n_units), 1)
    freedom = count - 1 + MODEL_UNITS
    return count / freedom * (1 + 2 / freedom) * (count > 1), MODEL_UNITS / freedom


def variance_ratios(
    root: np.ndarray, information: np.ndarray, sums: GradientSums, n_units: np.ndarray | float
) -> np.ndarray:
    """The matrix M for which root M root' is the sandwich, where root root' is the model's covariance."""
    on_data, on_model = (np.sqrt(factor) for factor in shrinkage(sums, n_units))
    blended = sum(
        own[..., :, None] * matrix * own[..., None, :]
        for own, matrix in ((on_data, sums.products), (on_model, information))
    )
    return np.eye(root.shape[-1]) + root.mT @ (blended - information) @ root


def matrix_root(ratios: np.ndarray) -> np.ndarray:
    """The symmetric square root of `variance_ratios`."""
    values, vectors = np.linalg.eigh(ratios)
    return (vectors * np.sqrt(np.maximum(values, _LEAST_RATIO))[..., None, :]) @ vectors.mT


class KappaStretch(NamedTuple):
    """The map from the model's kappa to the robust one: `origin` goes to `centre`, and distances grow by `ratio`."""

    origin: np.ndarray
    centre: np.ndarray
    ratio: np.ndarray

    @classmethod
    def of(cls, kappa: np.ndarray, ratio: np.ndarray, excess: np.ndarray, bias: np.ndarray | float) -> "KappaStretch":
        """`ratio` is that of the variances along theta, and `excess` what the variances across it gain in all.

        Noise across theta lengthens an estimate. The model allows for its own noise, and the rest is taken off here.
        A negative `bias` is the prior's pull, and is undone. A positive one comes from the likelihood's skew, for which
        the posterior's quantiles already allow.
        """
        squares = np.clip(kappa**2 - excess, 0, 2 * kappa**2)
        return cls(kappa, np.sqrt(squares) - np.minimum(bias, 0), np.sqrt(np.maximum(ratio, _LEAST_RATIO)))

    @classmethod
    def between(
        cls, eta: np.ndarray, kappa: np.ndarray, root: np.ndarray, ratios: np.ndarray, bias: np.ndarray | float
    ) -> "KappaStretch":
        """From the model's root, `variance_ratios` and kappa's bias. Leading axes are a batch."""
        along = times(root.mT, polar(eta)[0])
        model, robust = dot(along, along), dot(along, times(ratios, along))
        excess = ((root @ ratios - root) * root).sum((-2, -1)) - (robust - model)
        return cls.of(kappa, np.where(model > 0, (robust + bias**2) / model, 1), excess, bias)

    def __call__(self, kappas: np.ndarray) -> np.ndarray:
        """Of values on the last axis. The map increases, so it takes quantiles to quantiles."""
        origin, centre, ratio = (np.asarray(part)[..., None] for part in self)
        return np.maximum(centre + ratio * (kappas - origin), _LEAST_RATIO * kappas)


@dataclass(frozen=True)
class RobustPosterior(Posterior):
    """The model's posterior, stretched about `mean`. `stretch` is a matrix, or a factor for each item."""

    model: Posterior
    mean: np.ndarray
    stretch: np.ndarray
    kappa_stretch: KappaStretch

    @property
    def n_items(self) -> int:
        return self.model.n_items

    def stretched(self, etas: np.ndarray) -> np.ndarray:
        errors = etas - self.mean
        directions = polar(
            self.mean + (errors @ self.stretch.T if self.stretch.ndim == 2 else centre(errors * self.stretch))
        )[0]
        return directions * self.kappa_stretch(polar(etas)[1])[..., None]

    def draws(self, count: int, seed: int) -> np.ndarray:
        return self.stretched(self.model.draws(count, seed))

    def summary_draws(self) -> np.ndarray:
        return self.stretched(self.model.summary_draws())

    def kappa_quantiles(self, chances: np.ndarray) -> np.ndarray:
        return self.kappa_stretch(self.model.kappa_quantiles(chances))

    def reordered(self, order: np.ndarray) -> "RobustPosterior":
        stretch = self.stretch[np.ix_(order, order)] if self.stretch.ndim == 2 else self.stretch[order]
        return replace(self, model=self.model.reordered(order), mean=self.mean[order], stretch=stretch)


def stretched_to(
    model: Posterior, eta: np.ndarray, kappa: float, root: np.ndarray, ratios: np.ndarray, kappa_bias: float = 0.0
) -> RobustPosterior:
    """`model`, whose covariance is about root root' with orthogonal columns, stretched by `variance_ratios`."""
    along = root.T @ polar(eta)[0]
    bias = kappa_bias * along / max(along @ along, 1e-300)
    stretch = root @ matrix_root(ratios + np.outer(bias, bias)) @ (root / (root**2).sum(0)).T
    return RobustPosterior(model, eta, stretch, KappaStretch.between(eta, np.asarray(kappa), root, ratios, kappa_bias))


class Centre(NamedTuple):
    """Where to take the sandwich: the estimate, a row's mean gradient, the information, the ridge and kappa's bias.

    Where each item has a prior of its own, the posterior's `covariance` and those `precisions` replace the information.
    """

    eta: np.ndarray
    mean_gradient: np.ndarray
    curvature: Any
    ridge: np.ndarray
    kappa_bias: float = 0.0
    covariance: Covariance | None = None
    precisions: np.ndarray | float = 0.0


class Member(NamedTuple):
    """One cluster of a mixture, whose memberships are taken as known: all the clusters, its number and its weight."""

    mixture: Normalized
    number: int
    weight: float


def _sums_over_pairs(block: Block, normalizer: Normalizer, at: Centre) -> GradientSums:
    """The sums over units of pairwise comparisons. Dense gradients would cost t^2 for each unit."""
    gradients_of = pair_gradients(block, normalizer, at.eta)

    def of_piece(piece: slice) -> GradientSums:
        own = gradients_of(piece)
        # Taking away the mean gradient of a unit's rows is one more term of the low-rank part.
        loadings, response = (
            np.column_stack([own.loadings, unit_sizes(block, piece)]),
            [own.response, -at.mean_gradient],
        )
        centred = own._replace(loadings=loadings, response=np.vstack(response))
        return GradientSums.of_factors(centred, *block.weights.at(piece)[1:])

    n_entries = len(block) if block.incidence is None else len(block.incidence.cells)
    size = max(_PIECE_PAIRS, len(at.eta) ** 2 * _DENSE_SHARE) * len(block) / n_entries
    return added(parallel_map(of_piece, chunks(len(block), size)))


def gradient_sums(
    at: Centre, units: Units, normalizer: Normalizer, member: Member | None = None, reduce: Callable = GradientSums.of
) -> GradientSums:
    """The sums of the centred gradients of one population, or of one cluster. `reduce` takes a piece of them."""
    if member is None and units.blocks and len(block := units.blocks[0]) == len(units) and block.pairs is not None:
        return _sums_over_pairs(block, normalizer, at)
    if member is None:
        normalizer = normalizer.at(at.eta)
        member = Member(
            Normalized.of(Components(at.eta[None, None], np.zeros((1, 1))), normalizer, units.blocks), 0, 1.0
        )
    mixture, number, _ = member

    def sums_of(terms: UnitTerms) -> GradientSums:
        gradients = terms.gradients[number]
        gradients -= terms.sizes[:, None] * at.mean_gradient
        if len(terms.log_probs) > 1:
            gradients *= memberships(terms.log_probs, mixture.log_weights, terms.patterns)[0][number, :, None]
        return reduce(gradients, *terms.weights[1:])

    def of_block(block: Block) -> GradientSums:
        if not block.is_complete or len(mixture.log_z) == 1:
            return sum_over_units(sums_of, Units.of_block(block), normalizer, mixture)
        # A complete ranking's gradient is its scores less their mean, and only the cluster's members need it.
        chances = memberships(unit_log_probs(block, normalizer, mixture), mixture.log_weights, None)[0][number]
        kept = np.flatnonzero(chances > NEGLIGIBLE_CHANCE)
        gradients = block.chunks[0].scores[kept] - (mixture.means[number, 0] + at.mean_gradient)  # type: ignore[index]
        return reduce(gradients * chances[kept, None], *block.weights.at(kept)[1:])

    return units.sum(of_block)


def robust_posterior(
    model: Posterior,
    kappa: float,
    at: Centre,
    units: Units,
    normalizer: Normalizer,
    member: Member | None = None,
    root: np.ndarray | None = None,
) -> Posterior:
    """The robust posterior of one population, or of one cluster. With polarisation it needs the `triangular_root`."""
    weight = 1.0 if member is None else member.weight
    if units.effective_count <= 1:  # One unit shows nothing of a population, so the intervals stay the model's.
        at = at._replace(kappa_bias=0.0)
    if not isinstance(at.curvature, Spectrum):
        summed = partial(gradient_sums, at, units, normalizer, member)
        return _robust_by_item(model, kappa, at, summed, weight * units.informing)
    root = at.curvature.covariance(at.ridge).factor if root is None else root
    return robust_from_sums(model, kappa, at, root, gradient_sums(at, units, normalizer, member), units, weight)


def robust_from_sums(
    model: Posterior, kappa: float, at: Centre, root: np.ndarray, sums: GradientSums, units: Units, weight: float = 1.0
) -> Posterior:
    """`model`, whose covariance is about root root', stretched to the sandwich. `weight` is its share of the units.

    eta keeps its shape. Any xi is Gaussian given eta.
    """
    assert isinstance(at.curvature, Spectrum)
    n_items, n_free = model.n_items, model.n_items - 1
    ratios = variance_ratios(root, at.curvature.matrix(), sums, weight * np.resize(units.informing, len(root)))
    of_eta = at.eta[:n_items], kappa, root[:n_items, :n_free], ratios[:n_free, :n_free], at.kappa_bias
    if not isinstance(model, PolarizedPosterior | PolarizedSamples):
        return stretched_to(model, *of_eta)
    stretched = root @ matrix_root(ratios)
    if isinstance(model, PolarizedSamples):  # The draws' own covariance is stretched, not the Gaussian's.
        stretch = stretched @ np.linalg.pinv(root)
        covariance = stretch @ np.cov(model.summary_draws().T) @ stretch.T
    else:
        covariance = stretched @ stretched.T
    return PolarizedPosterior(stretched_to(model.scores, *of_eta), at.eta, triangular_root(covariance))


def complete_kappa_stretch(
    scores: np.ndarray, eta: np.ndarray, kappa: np.ndarray, curvature: Spectrum, ridge: np.ndarray, bias: np.ndarray
) -> KappaStretch:
    """What `robust_posterior` does to kappa, for a batch of data sets whose units are single complete rankings.

    `scores` are their standardised ranks, of shape (..., judges, t). A judge's centred gradient is then the judge's
    scores less their mean, whatever eta is.
    """
    ones = np.ones(scores.shape[-2])
    sums = GradientSums.of(scores - (ones @ scores)[..., None, :] / len(ones), ones, ones)
    root = curvature.covariance(ridge).factor
    ratios = variance_ratios(root, curvature.matrix(), sums, len(ones))
    return KappaStretch.between(eta, kappa, root, ratios, bias * (len(ones) > 1))


def _robust_by_item(
    model: Posterior, kappa: float, at: Centre, summed: Callable[[Callable], GradientSums], n_units: np.ndarray | float
) -> RobustPosterior:
    """`variance_ratios` along theta, and across it for each item. With S the covariance, S H S = S - ridge S^2.

    The two are kept apart because judges who differ in care, or rank in reverse, unsettle kappa far more than theta.
    """
    covariance, theta = at.covariance or at.curvature.covariance(at.ridge), polar(at.eta)[0]

    def by_item(gradients: np.ndarray, second: np.ndarray, fourth: np.ndarray) -> GradientSums:
        """Without a t x t array, only each unit's influence along theta, and across it on each item, is summed."""
        influences = covariance.times(gradients)
        along = influences @ theta
        influences -= np.outer(along, theta)
        squares = np.square(influences, out=gradients)
        return GradientSums(second @ along**2, second @ squares, fourth @ np.square(squares, out=influences))

    def parts(diagonal: np.ndarray, image: np.ndarray) -> np.ndarray:
        """From a matrix's diagonal and its product with theta: its variances across theta, and last that along it."""
        along = theta @ image
        return np.append(diagonal - 2 * theta * image + theta**2 * along, along)

    sums, image = summed(by_item), covariance.times(theta)
    variances = np.maximum(parts(covariance.diagonal(), image), 1e-300)
    prior = at.ridge + at.precisions + 0 * theta
    from_model = np.maximum(variances - parts(covariance.diagonal_of_square(prior), covariance.times(prior * image)), 0)
    on_data, on_model = (np.append(own, np.median(own)) for own in shrinkage(sums, n_units))
    gains = on_data * np.append(sums.squares, sums.products) - (1 - on_model) * from_model
    ratios = np.maximum(1 + gains / variances, _LEAST_RATIO)
    stretch = KappaStretch.of(
        np.asarray(kappa), ratios[-1] + at.kappa_bias**2 / variances[-1], gains[:-1].sum(), at.kappa_bias
    )
    bias = at.kappa_bias * (image / variances[-1] - theta)
    return RobustPosterior(model, at.eta, np.sqrt(ratios[:-1] + bias**2 / variances[:-1]), stretch)
