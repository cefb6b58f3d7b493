"""The angle-based model as a NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from scipy.optimize import linear_sum_assignment

from anglejax import core
from anglejax._runtime import is_traced
from anglejax.core import (
    as_coefficients,
    centre,
    features_at,
    few_items_log_prob,
    normalizer_named,
    parameters_of,
    rank_scale,
    rows_log_prob,
    square_scale,
    strict_log_prob,
)
from anglejax.distributions import _checks
from anglejax.distributions._constraints import Permutation, UnitVector


class AngleRanking(Distribution):
    """The angle-based distribution of rankings (Xu, Alvo and Yu, 2018), for use in NumPyro models.

    A value holds each item's rank, from 1 for the best. Its probability is ``exp(kappa * theta . y) / Z``, where y is
    the ranking centred and scaled to length 1. Equal ranks are tied and NaN is a blank; the probability is then the sum
    over the complete rankings that agree with the value. The arguments are kept as attributes.

    Args:
        theta: The direction of the consensus: a vector of length 1 that sums to zero, with an entry for each item on
            the last axis. Lower is better.
        kappa: The concentration: 0 makes all rankings equally likely, and larger values make the judges agree more.
        normalizer: How to compute Z, the constant that makes probabilities sum to 1: "exact" (up to 20 items),
            "sinkhorn" (an approximation for many items), "sphere" (the paper's approximation, without polarisation) or
            "auto", which is exact up to 12 items, or 10 with "unknown" or "gaps", and "sinkhorn" above.
        unranked: What a NaN means: "last" (below all the ranked items), "unknown" (the item was not considered) or
            "gaps" (it is in one of the places left free).
        ties: Whether values may have ties. False makes compilation shorter for complete rankings under `jit`.
        polarization: How far each item divides the judges (xi). A positive entry draws its item to both ends of the
            ranking, and a negative one to the middle. It needs 3 or more items.
        validate_args: False skips the checks of parameters and values. They are otherwise on, whatever NumPyro's own
            default is.

    Raises:
        InputError: If a parameter is invalid, the shapes do not match, or the normaliser cannot be used.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.distributions import AngleRanking
        >>> ranking = AngleRanking(jnp.array([1.0, -1.0, 0.0]) / 2**0.5, 2.0, unranked="last")
        >>> ranking.mode.tolist()
        [3.0, 1.0, 2.0]
        >>> round(float(jnp.exp(ranking.log_prob(jnp.array([jnp.nan, 1, jnp.nan])))), 3)
        0.738
    """

    arg_constraints: ClassVar = {"theta": UnitVector(sum_zero=True), "kappa": constraints.nonnegative}
    # In the natural form `_vector` is eta and `_kappa` is None, so that gradients pass through eta = 0.
    pytree_data_fields = ("_vector", "_kappa", "polarization")
    pytree_aux_fields = ("normalizer", "unranked", "ties", "_is_offered")

    def __init__(
        self,
        theta: Float[ArrayLike, "... t"],
        kappa: Float[ArrayLike, "..."],
        normalizer: str = "auto",
        unranked: str | None = None,
        *,
        ties: bool = True,
        polarization: Float[ArrayLike, "... t"] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        theta = _checks.as_array(theta, "theta")
        # A Python number stays one, and so takes the dtype of theta.
        kappa = 1.0 * kappa if type(kappa) in (int, float) else _checks.as_array(kappa, "kappa")
        self._vector, self._kappa = theta, kappa
        shape = self._polarize(polarization, _checks.batch_shape(theta, kappa, ("theta", "kappa")), normalizer)
        self._set_up(shape, normalizer, unranked, ties, validate_args)
        # Equal numbers of batch axes keep the two aligned when `vmap` adds one.
        self._vector = theta[(None,) * (len(shape) + 1 - np.ndim(theta))]
        if np.ndim(kappa) < len(shape):
            self._kappa = jnp.asarray(kappa)[(None,) * (len(shape) - np.ndim(kappa))]

    @classmethod
    def from_natural(
        cls,
        eta: Float[ArrayLike, "... t"],
        normalizer: str = "auto",
        unranked: str | None = None,
        *,
        ties: bool = True,
        polarization: Float[ArrayLike, "... t"] | None = None,
        validate_args: bool | None = None,
    ) -> "AngleRanking":
        """Make the distribution from eta = kappa * theta, which has no constraints and so suits regressions.

        Args:
            eta: Any real vector, with an entry for each item on the last axis. Lower is better, and its mean does not
                matter.
            normalizer: How to compute Z, the constant that makes probabilities sum to 1: "exact" (up to 20 items),
                "sinkhorn" (an approximation for many items), "sphere" (the paper's approximation, without polarisation)
                or "auto", which is exact up to 12 items, or 10 with "unknown" or "gaps", and "sinkhorn" above.
            unranked: What a NaN means: "last" (below all the ranked items), "unknown" (the item was not considered) or
                "gaps" (it is in one of the places left free).
            ties: Whether values may have ties. False makes compilation shorter for complete rankings under `jit`.
            polarization: How far each item divides the judges (xi). A positive entry draws its item to both ends of the
                ranking, and a negative one to the middle. It needs 3 or more items.
            validate_args: False skips the checks of parameters and values. They are otherwise on, whatever NumPyro's
                own default is.

        Returns:
            The distribution.

        Raises:
            InputError: If `eta` is not finite, the shapes do not match, or the normaliser cannot be used.

        Examples:
            >>> import jax.numpy as jnp
            >>> from anglejax.distributions import AngleRanking
            >>> round(float(AngleRanking.from_natural(jnp.array([3.0, -3.0, 0.0])).kappa), 3)
            4.243
        """
        self = cls.__new__(cls)
        self._vector, self._kappa = _checks.as_array(eta, "eta"), None
        _checks.check_vector(self._vector, "eta")
        shape = self._polarize(polarization, self._vector.shape[:-1], normalizer)
        self._set_up(shape, normalizer, unranked, ties, validate_args)
        self._vector = self._vector[(None,) * (len(shape) + 1 - self._vector.ndim)]
        return self

    @classmethod
    def from_offered(
        cls,
        eta: Float[ArrayLike, "... t"],
        offered: Int[ArrayLike, "... k"],
        normalizer: str = "auto",
        unranked: str | None = None,
        *,
        validate_args: bool | None = None,
    ) -> "AngleRanking":
        """Make the distribution of a ranking of only k items that are on offer, such as a best-worst task.

        Its density is `anglejax.core.offered_log_prob`, whose cost does not grow with the number t of all the items.
        So it suits hierarchical models, in which each judge has an eta of their own. A value has k ranks, in the order
        of `offered`, and the attributes describe those k items.

        Args:
            eta: Any real vector, with an entry for each of the t items on the last axis. Lower is better.
            offered: The numbers, from 0, of the items on offer. The leading axes broadcast against those of `eta`.
            normalizer: As in `from_natural`, for k items.
            unranked: What a NaN among the offered items means. With "last" a value may name only the best.
            validate_args: False skips the checks of parameters and values.

        Returns:
            The distribution.

        Raises:
            InputError: If `eta` is not finite, or `offered` does not list different items.

        Examples:
            >>> import jax.numpy as jnp
            >>> from anglejax.distributions import AngleRanking
            >>> task = AngleRanking.from_offered(jnp.arange(30.0), [21, 0, 7, 4])
            >>> task.mode.tolist()
            [4.0, 1.0, 3.0, 2.0]
        """
        own = core.offered_eta(_checks.as_array(eta, "eta"), offered)
        self = cls.from_natural(own, normalizer, unranked, validate_args=validate_args)
        self._is_offered = True
        return self

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls,
        theta: tuple[int, ...],
        kappa: tuple[int, ...],
        normalizer: Any = None,
        unranked: Any = None,
        *,
        ties: Any = None,
        polarization: tuple[int, ...] | None = None,
        validate_args: Any = None,
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Find the distribution's shapes from those of its arguments, without making it.

        Args:
            theta: The shape of theta.
            kappa: The shape of kappa.
            normalizer: Not used, since it has no bearing on the shapes.
            unranked: Not used.
            ties: Not used.
            polarization: The shape of xi, or None.
            validate_args: Not used.

        Returns:
            The batch shape and the event shape.

        Examples:
            >>> from anglejax.distributions import AngleRanking
            >>> AngleRanking.infer_shapes(theta=(3, 1, 5), kappa=(2,))
            ((3, 2), (5,))
        """
        return np.broadcast_shapes(theta[:-1], kappa, (polarization or ())[:-1]), tuple(theta[-1:])

    def _polarize(self, polarization: Any, shape: tuple[int, ...], normalizer: str) -> tuple[int, ...]:
        """Keep xi, and give the batch shape that it and the other parameters have together."""
        self.polarization = None
        if polarization is None:
            return shape
        xi, eta = _checks.as_array(polarization, "polarization"), jnp.zeros((*shape, self._vector.shape[-1]))
        shape = parameters_of(eta, xi, normalizer).shape[:-1]
        self.polarization = xi[(None,) * (len(shape) + 1 - xi.ndim)]
        return shape

    def _set_up(
        self, shape: tuple[int, ...], normalizer: str, unranked: str | None, ties: bool, validate: bool | None
    ) -> None:
        n_items = self._vector.shape[-1]
        self.normalizer = normalizer_named(normalizer, n_items, unranked).name
        self.unranked, self.ties, self._is_offered = unranked, bool(ties), False
        super().__init__(shape, (n_items,), validate_args=_checks.is_wanted(validate))

    def validate_args(self, strict: bool = True) -> None:
        """Check the parameters.

        Args:
            strict: Whether to refuse parameters that cannot be checked, because they are being traced under `jit`.

        Raises:
            InputError: If a parameter is invalid. The message names it.
            RuntimeError: If `strict` is true and a parameter is being traced.

        Examples:
            >>> import jax.numpy as jnp
            >>> from anglejax.distributions import AngleRanking
            >>> AngleRanking.from_natural(jnp.array([3.0, -3.0, 0.0])).validate_args()
        """
        if strict and (is_traced(self._vector) or is_traced(self._kappa) or is_traced(self.polarization)):
            raise RuntimeError("Cannot validate arguments inside jitted code.")
        if self.polarization is not None:
            _checks.check_finite(self.polarization, "polarization")
        if self._kappa is None:
            _checks.check_finite(self._vector, "eta")
        else:
            mend = ", or pass any vector to AngleRanking.from_natural"
            _checks.check_direction(self._vector, "theta", other_mend=mend)
            _checks.check_positive(self._kappa, "kappa", or_zero=True)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> Permutation:  # type: ignore[override]
        """The constraint that valid rankings meet, given `unranked` and `ties`."""
        return Permutation(self.unranked, self.ties)

    @property
    def eta(self) -> Float[Array, "... t"]:
        """kappa theta. It is NaN where traced parameters, which cannot raise an error, prove invalid."""
        vector = jnp.asarray(self._vector)
        if self._kappa is None:
            return centre(vector)
        eta = jnp.asarray(self._kappa)[..., None] * vector
        if not self._validate_args:
            return eta
        valid = self.arg_constraints["theta"](self._vector) & (self.kappa >= 0)
        return jnp.where(valid[..., None], eta, jnp.nan)

    @property
    def kappa(self) -> Float[Array, "..."]:
        """The concentration."""
        return jnp.linalg.norm(self.eta, axis=-1) if self._kappa is None else jnp.asarray(self._kappa)

    @property
    def theta(self) -> Float[Array, "... t"]:
        """The direction. Where eta is 0 any will do, and it is that of the ranking 1, ..., t."""
        if self._kappa is not None:
            return jnp.asarray(self._vector)
        eta = self.eta
        eta = jnp.where((eta == 0).all(-1, keepdims=True), centre(self.support.feasible_like(eta)), eta)
        return eta / jnp.linalg.norm(eta, axis=-1, keepdims=True)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        """Draw complete rankings. They come from the model itself, whatever the normaliser.

        Args:
            key: A JAX random key, such as ``jax.random.key(0)``.
            sample_shape: How many draws to make for each set of parameters.

        Returns:
            Ranks from 1, as floats, of shape ``sample_shape + batch_shape + (items,)``.

        Examples:
            >>> import jax
            >>> import jax.numpy as jnp
            >>> from anglejax.distributions import AngleRanking
            >>> AngleRanking.from_natural(jnp.array([50.0, -50.0, 0.0])).sample(jax.random.key(0)).tolist()
            [3.0, 1.0, 2.0]
        """
        return core.sample(key, self.eta, sample_shape, polarization=self.polarization)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        """Compute the log-probability of rankings.

        Args:
            value: Ranks from 1, with items on the last axis. Equal ranks are tied, and NaN is a blank.
            intermediates: Not used. NumPyro passes it to every distribution.

        Returns:
            The log-probability of each row. Under `jit`, where no error can be raised, an invalid row gives -inf.

        Raises:
            InputError: If a row is not a valid ranking, or has the wrong number of items.

        Examples:
            >>> import jax.numpy as jnp
            >>> from anglejax.distributions import AngleRanking
            >>> uniform = AngleRanking.from_natural(jnp.zeros(3))
            >>> round(float(jnp.exp(uniform.log_prob(jnp.array([1, 2, 3])))), 3)
            0.167
        """
        # The density centres eta itself, with care for entries whose sum would overflow.
        ranks, eta = _checks.as_array(value, "ranks"), jnp.asarray(self._vector) if self._kappa is None else self.eta
        _checks.check_length(ranks, self.event_shape[0])
        if self._validate_args:
            _checks.check_ranks(ranks, self.support)
        if self._is_offered:
            result = few_items_log_prob(ranks, eta, self.normalizer, self.unranked)
        elif not is_traced(ranks):
            return core.log_prob(ranks, eta, self.normalizer, self.unranked, polarization=self.polarization)
        elif self.ties or self.unranked is not None:
            has_ties = self.ties or not self._validate_args  # Otherwise the check below refuses them.
            result = rows_log_prob(ranks, eta, self.normalizer, self.unranked, self.polarization, has_ties)
        else:
            parameters, chosen = parameters_of(eta, self.polarization), normalizer_named(self.normalizer, eta.shape[-1])
            result = strict_log_prob(ranks.astype(eta.dtype), parameters, chosen)
        return jnp.where(self.support(ranks), result, -jnp.inf) if self._validate_args else result

    def _validate_sample(self, value: Any) -> Any:
        # NumPyro calls this to explain a failure to initialise.
        _checks.check_ranks(value, self.support)
        return self.support(value)

    @property
    def _parameters(self) -> Array:
        return parameters_of(self.eta, self.polarization)

    def _moments(self, parameters: Array) -> tuple[Array, Array]:
        """log Z and E[y], followed by any E[q]. The sphere's formula would put expected ranks outside 1 to t."""
        normalizer = "auto" if self.normalizer == "sphere" else self.normalizer

        def log_partition(parameters: Array) -> Array:
            eta, xi = jnp.split(parameters, self.event_shape, axis=-1)
            return core.log_partition(eta, normalizer, polarization=xi if xi.shape[-1] else None)

        log_z, pull_back = jax.vjp(log_partition, parameters)
        return log_z, pull_back(jnp.ones_like(log_z))[0]

    @property
    def mean(self) -> Float[Array, "... t"]:
        """Each item's expected rank."""
        (n_items,) = self.event_shape
        return (n_items + 1) / 2 + rank_scale(n_items) * self._moments(self._parameters)[1][..., :n_items]

    @property
    def variance(self) -> Float[Array, "... t"]:
        """The variance of each item's rank."""
        (n_items,), parameters = self.event_shape, self._parameters
        # y^2 is linear in q, whose mean is the gradient of log Z in xi, at xi = 0 too. With two items y^2 is constant.
        if self.polarization is None and n_items > 2:
            parameters = parameters_of(parameters, jnp.zeros_like(parameters))
        y, q = jnp.split(self._moments(parameters)[1], self.event_shape, axis=-1)
        squares = 1 / n_items + (square_scale(n_items) * q if n_items > 2 else 0)
        return rank_scale(n_items) ** 2 * jnp.maximum(squares - y**2, 0)

    @property
    def mode(self) -> Float[Array, "... t"]:
        """The likeliest ranking. Items with equal parameters keep their order, unless there is polarisation."""
        eta = self.eta
        if self.polarization is not None:
            coefficients = as_coefficients(jax.lax.stop_gradient(self._parameters), eta.shape[-1])
            result = jax.ShapeDtypeStruct(coefficients[..., 0, :].shape, coefficients.dtype)
            return jax.pure_callback(_best_assignment, result, coefficients, vmap_method="expand_dims")
        ranks = (jnp.argsort(jnp.argsort(eta, axis=-1), axis=-1) + 1).astype(eta.dtype)
        return jnp.where(jnp.isnan(eta), jnp.nan, ranks)

    def entropy(self) -> Float[Array, "..."]:
        """Compute the entropy of a complete ranking, which is lower the more the judges agree.

        Returns:
            The entropy in natural-log units, for each set of parameters.

        Examples:
            >>> import jax.numpy as jnp
            >>> from anglejax.distributions import AngleRanking
            >>> round(float(jnp.exp(AngleRanking.from_natural(jnp.zeros(3)).entropy())))  # 6 equally likely rankings
            6
        """
        log_z, expected = self._moments(self._parameters)
        return log_z - (self._parameters * expected).sum(-1)


def _best_assignment(coefficients: Any) -> np.ndarray:
    """The ranks with the highest total weight. With two terms no sort gives them."""
    coefficients, n_items = np.asarray(coefficients), coefficients.shape[-1]
    weights = coefficients.swapaxes(-1, -2) @ features_at(np.arange(1.0, n_items + 1), n_items, 2)
    ranks = np.full(weights.shape[:-1], np.nan, coefficients.dtype)
    for index in np.ndindex(weights.shape[:-2]):
        if np.isfinite(weights[index]).all():
            ranks[index] = linear_sum_assignment(weights[index], maximize=True)[1] + 1
    return ranks
