"""Clusters of judges, each with coefficients of its own. Everything here may be traced.

The clusters' weights are a multinomial logit in the judges' covariates (Dayton and Macready 1988). One population is
the case of one cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from anglejax._runtime import Array, dot, epsilon, namespace, softmax_with_log_sum
from anglejax.core import as_coefficients, centre, flattened, rank_scale
from anglejax.inference._curvature import Covariance
from anglejax.inference._engine._model import SLOPE_SCALE, TOLERANCE, Components, Model, Terms
from anglejax.inference._information import sphere_step
from anglejax.inference._lbfgs import Ascent
from anglejax.inference._prior import Hyperparameters, smooth_log_prior
from anglejax.inference._target import moment_estimate

# An item at either end is taken to keep this share of the room to move that one in the middle has.
_LEAST_ROOM = 0.01
# A search whose passes are costly, and whose preconditioner is the information itself, stops once the parameters are
# within a hundredth of a standard deviation of the top, in root mean square.
COSTLY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Clusters(Model):
    """A point holds a row for each cluster: its eta, any xi, and the coefficients of its logit.

    Attributes:
        design: For each pattern, 1 followed by its standardised covariates.
        worth: How many complete rankings the data are worth.
        prior, d0: Each cluster's prior, and the Dirichlet parameter of the average judge's weights.
        is_penalised: False leaves the priors out, for maximum likelihood.
        has_many_items: Whether the items near either end have far less room to move than the sphere model supposes.
        covariance: Each cluster's, given rough memberships, to precondition in place of the sphere model's.
    """

    n_items: int
    n_terms: int
    design: Array
    worth: Array
    prior: Hyperparameters
    d0: Array
    is_penalised: bool = True
    has_many_items: bool = False
    covariance: Covariance | None = None

    @property
    def width(self) -> int:
        """The length of a cluster's row."""
        return self.n_terms * self.n_items + self.design.shape[1]

    def split(self, point: Array) -> tuple[Array, Array]:
        """The clusters' centred coefficients, (..., G, terms t), and those of their logits, (..., G, columns)."""
        size = self.n_terms * self.n_items
        rows = point.reshape(*point.shape[:-1], -1, self.width)
        return flattened(as_coefficients(rows[..., :size], self.n_items)), rows[..., size:]

    def joined(self, coefficients: Array, logits: Array) -> Array:
        """The inverse of `split`. Any xi and slopes that are left out are 0."""
        xp, widths = namespace(coefficients), (self.n_terms * self.n_items, self.design.shape[1])
        unpadded = [(0, 0)] * (logits.ndim - 1)
        parts = zip((coefficients, logits), widths, strict=True)
        return flattened(
            xp.concatenate([xp.pad(own, [*unpadded, (0, width - own.shape[-1])]) for own, width in parts], -1)
        )

    def starting_points(self, totals: Array, counts: Array, worths: Array | None = None) -> Array:
        """From each cluster's sum of standardised ranks and its size. Partial rows have `worths` of their own."""
        etas = moment_estimate(totals, counts if worths is None else worths, worths is not None)
        return self.joined(centre(etas), namespace(counts).log(counts / counts.sum(-1, keepdims=True))[..., None])

    def components(self, point: Array) -> Components:
        coefficients, logits = self.split(point)
        return Components(coefficients[..., None, :], logits @ self.design.T)

    def _flat(self, coefficients: Array, logits: Array) -> Array:
        return flattened(namespace(logits).concatenate([coefficients, logits], axis=-1))

    def pull_back(self, point: Array, gradient: Components) -> Array:
        return self._flat(gradient.coefficients[..., 0, :], gradient.logits @ self.design)

    def select(self, patterns: Array) -> "Clusters":
        return replace(self, design=self.design[patterns])

    def centred(self, point: Array) -> Array:
        coefficients, logits = self.split(point)
        return self._flat(coefficients, centre(logits.mT).mT)

    def blur(self, n_clusters: int) -> Array:
        """The prior of eta is infinite at 0, so it is blurred by the variance of a cluster of average size."""
        return (self.n_items - 1) ** 2 * n_clusters / self.worth

    def coefficient_prior(self, coefficients: Array) -> tuple[Array, Array]:
        """Each cluster's log prior, and its gradient."""
        return smooth_log_prior(coefficients, self.prior, self.blur(coefficients.shape[-2]))

    def log_prior(self, point: Array) -> tuple[Array, Array]:
        if not self.is_penalised:
            return 0.0, 0.0
        xp, (coefficients, logits) = namespace(point), self.split(point)
        n_clusters, intercepts, slopes = logits.shape[-2], logits[..., 0], centre(logits[..., 1:].mT).mT / SLOPE_SCALE
        value, pull = self.coefficient_prior(coefficients)
        weights, log_sum = softmax_with_log_sum(intercepts)
        value = value + self.d0 * (intercepts - log_sum[..., None]) - dot(slopes, slopes) / 2
        in_logits = xp.concatenate([self.d0 * (1 - n_clusters * weights[..., None]), -slopes / SLOPE_SCALE], axis=-1)
        return value.sum(-1), self._flat(pull, in_logits)

    def preconditioner(self, point: Array, terms: Terms) -> Callable[[Array], Array]:
        """One Newton step of EM's M step, under the sphere model's curvature."""
        xp, n_items, counts = namespace(point), self.n_items, terms.sizes.sum(-1, keepdims=True)
        worths, scales = counts * self.worth / counts.sum(-2, keepdims=True), 1
        by_term = self.split(point)[0].reshape(*counts.shape[:-1], self.n_terms, n_items)
        if self.has_many_items:
            room = xp.maximum(1 - (2 * terms.means[..., :n_items] * rank_scale(n_items) / n_items) ** 2, _LEAST_ROOM)
            scales = xp.sqrt(room.mean(-1, keepdims=True) / room)

        def m_step(vector: Array) -> Array:
            in_coefficients, in_logits = self.split(vector)
            if self.covariance is not None:
                return self._flat(self.covariance.times(in_coefficients), in_logits / (counts + 1))
            moves = scales * sphere_step(by_term, scales * in_coefficients.reshape(by_term.shape))
            return self._flat(flattened(centre(moves)) / (worths + 1), in_logits / (counts + 1))

        return m_step

    def reach(self, point: Array, step: Array) -> Array:
        """No cluster's coefficients move by over half their length plus t, and those of no logit by over 1."""
        xp, own, (moves, in_logits) = namespace(point), self.split(point)[0], self.split(step)
        lengths = xp.sqrt(dot(moves, moves)) / (xp.sqrt(dot(own, own)) + self.n_items)
        return xp.maximum(2 * lengths.max(-1), xp.abs(in_logits).max((-2, -1)))

    def is_finished(self, state: Ascent, promise: Array) -> Array:
        """As for any model, with an allowance for the rounding of a gradient that sums many judges."""
        eps, size = epsilon(state.point), state.point.shape[-1]
        tolerance = TOLERANCE if self.covariance is None else COSTLY_TOLERANCE
        return promise < max(tolerance * size, 1e3 * eps) + 1e3 * eps**2 * self.worth * size
