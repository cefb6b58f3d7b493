"""The model as a distribution of TensorFlow Probability's JAX substrate. Needs the `tfp` extra."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from anglejax import distributions

try:
    with warnings.catch_warnings():
        # TFP imports names that JAX has deprecated, which no user can mend.
        warnings.simplefilter("ignore", DeprecationWarning)
        from tensorflow_probability.substrates import jax as _tfp

        _Distribution: Any = _tfp.distributions.AutoCompositeTensorDistribution
except (ImportError, AttributeError) as error:
    # The stable release fails with an AttributeError on current JAX.
    raise ImportError(
        "anglejax.tfp needs a TensorFlow Probability that works with this JAX. Uninstall "
        "tensorflow-probability if you have it, and run pip install tfp-nightly."
    ) from error

__all__ = ["AngleRanking"]


class AngleRanking(_Distribution):
    """The angle-based distribution of rankings (Xu, Alvo and Yu, 2018), for TensorFlow Probability on JAX.

    A value holds each item's rank, from 1 for the best. (TFP's `PlackettLuce` differs: its values are orderings, from
    0.) Its probability is ``exp(kappa * theta . y) / Z``, where y is the ranking centred and scaled to length 1. Equal
    ranks are tied and NaN is a blank. It has TFP's usual `sample`, `log_prob`, `mean`, `variance`, `mode` and
    `entropy`.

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
        validate_args: TFP's usual flag. Values that are not being traced are checked whatever it says.
        allow_nan_stats: TFP's usual flag. It has no effect here.
        name: TFP's name for the distribution.

    Raises:
        InputError: If a parameter is invalid, the shapes do not match, or the normaliser cannot be used.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.tfp import AngleRanking
        >>> ranking = AngleRanking(jnp.array([1.0, -1.0, 0.0]) / 2**0.5, 2.0)
        >>> ranking.mode().tolist(), round(float(ranking.prob([3, 1, 2])), 3)
        ([3.0, 1.0, 2.0], 0.539)
    """

    def __init__(
        self,
        theta: Float[ArrayLike, "... t"],
        kappa: Float[ArrayLike, "..."],
        normalizer: str = "auto",
        unranked: str | None = None,
        *,
        ties: bool = True,
        polarization: Float[ArrayLike, "... t"] | None = None,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "AngleRanking",
    ) -> None:
        parameters = dict(locals())
        self._options: dict[str, Any] = {"normalizer": normalizer, "unranked": unranked, "ties": ties}
        self._theta, self._kappa, dtype = theta, kappa, np.dtype(np.float32)
        self._polarization = polarization
        # JAX rebuilds a pytree around placeholders, which cannot be checked.
        if (
            not any(value is None or type(value) is object for value in (theta, kappa))
            and type(polarization) is not object
        ):
            checked = self._ranking()
            self._theta = jnp.asarray(theta, checked.theta.dtype)
            self._kappa = jnp.asarray(kappa, dtype := jnp.result_type(checked.theta, checked.kappa))
            self._polarization = None if polarization is None else jnp.asarray(polarization, dtype)
        super().__init__(
            dtype=dtype,
            reparameterization_type=_tfp.distributions.NOT_REPARAMETERIZED,
            validate_args=validate_args,
            allow_nan_stats=allow_nan_stats,
            parameters=parameters,
            name=name,
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: int | None = None) -> dict[str, Any]:
        properties = _tfp.util.ParameterProperties
        return {
            "theta": properties(
                event_ndims=1, shape_fn=lambda sample_shape: sample_shape, default_constraining_bijector_fn=_no_bijector
            ),
            "kappa": properties(
                shape_fn=lambda sample_shape: sample_shape[:-1],
                default_constraining_bijector_fn=_tfp.bijectors.Softplus,
            ),
            # `is_preferred=False` tells TFP that it may be left out.
            "polarization": properties(event_ndims=1, shape_fn=lambda sample_shape: sample_shape, is_preferred=False),
        }

    @property
    def theta(self) -> Float[ArrayLike, "... t"]:
        """The direction."""
        return self._theta

    @property
    def kappa(self) -> Float[ArrayLike, "..."]:
        """The concentration."""
        return self._kappa

    @property
    def polarization(self) -> Float[ArrayLike, "... t"] | None:
        """xi, or None."""
        return self._polarization

    def _ranking(self) -> distributions.AngleRanking:
        return distributions.AngleRanking(
            self._theta, self._kappa, polarization=self._polarization, validate_args=True, **self._options
        )

    def _event_shape(self) -> tuple[int, ...]:
        return np.shape(self._theta)[-1:]

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _sample_n(self, n: int, seed: Any = None) -> Array:
        key = _tfp.random.sanitize_seed(seed)
        return self._ranking().sample(key, (int(n),))

    def _call_log_prob(self, value: Any, name: str, **kwargs: Any) -> Array:
        # TFP's own conversion would turn known ranks into traced ones, which can be neither named in an
        # error nor given the lean likelihood.
        return self._log_prob(value)

    def _log_prob(self, value: Any) -> Array:
        return self._ranking().log_prob(value)

    def _mean(self) -> Array:
        return self._ranking().mean

    def _variance(self) -> Array:
        return self._ranking().variance

    def _mode(self) -> Array:
        return self._ranking().mode

    def _entropy(self) -> Array:
        return self._ranking().entropy()

    def _default_event_space_bijector(self) -> None:
        return None


def _no_bijector() -> None:
    raise NotImplementedError("No bijector maps onto the sphere. Compute theta from a free vector.")
