"""The paper's prior (Xu, Alvo and Yu 2018, section 3.1), as a density in eta."""

from functools import partial
from typing import Any, NamedTuple

from anglejax._runtime import Array, dot, is_jax, namespace
from anglejax.special import log_mean_exp_on_sphere

# Rankings can say far less about xi than about eta. Its prior is blurred over this share of kappa, or else its spike
# would hold xi at 0.
XI_SHARE = 0.25


class Hyperparameters(NamedTuple):
    """The prior of `anglejax.Prior` as arrays, for the solvers. Unlike that class, it does not check its values.

    kappa has a Gamma distribution. Given kappa, the direction theta has a von Mises-Fisher distribution with mean `m0`
    and concentration ``beta0 * kappa``.

    Attributes:
        a0: The shape of the Gamma distribution.
        b0: Its rate.
        m0: The expected direction: a vector of length 1 that sums to zero, where lower is better. It may be all zeros
            if `beta0` is 0.
        beta0: How many judges the belief in `m0` is worth.

    Examples:
        >>> from anglejax.inference import Hyperparameters
        >>> firmer = Hyperparameters.default(5)._replace(a0=4.0, b0=2.0)
        >>> firmer.a0 / firmer.b0  # The prior mean of kappa.
        2.0
    """

    a0: Array
    b0: Array
    m0: Array
    beta0: Array

    @classmethod
    def default(cls, n_items: int, dtype: Any = float) -> "Hyperparameters":
        """Make the default prior, which favours no direction.

        Args:
            n_items: The number of items.
            dtype: The arrays' type. The default is JAX's default float.

        Returns:
            The prior in which kappa is exponential with a mean of 10 times `n_items`.

        Examples:
            >>> from anglejax.inference import Hyperparameters
            >>> round(float(Hyperparameters.default(5).b0), 2)
            0.02
        """
        import jax.numpy as jnp

        one = jnp.ones((), dtype)
        return cls(one, one / (10 * n_items), jnp.zeros(n_items, dtype), 0 * one)


def log_prior_of_length(squares: Array, prior: Hyperparameters) -> tuple[Array, Array]:
    """The part of the log-density of eta that depends on kappa^2 = `squares` alone, and its derivative in that.

    With d = t - 1, the sphere of radius kappa has area proportional to kappa^(d - 1), so up to a constant

        log p(eta) = (a0 - d) log kappa - b0 kappa - log 0F1(; d / 2; (beta0 kappa)^2 / 4) + beta0 m0 . eta.
    """
    xp, dimension = namespace(squares), prior.m0.shape[-1] - 1
    kappa, power = xp.sqrt(squares), (prior.a0 - dimension) / 2
    value, slope = power * xp.log(squares) - prior.b0 * kappa, power / squares - prior.b0 / (2 * kappa)
    if prior.beta0 is None or not (is_jax(prior.beta0) or prior.beta0):
        return value, slope
    log_constant, constant_slope = log_mean_exp_on_sphere(dimension, prior.beta0**2 * squares)
    return value - log_constant, slope - prior.beta0**2 * constant_slope


def prior_pull(prior: Hyperparameters) -> Array:
    """beta0 m0: the gradient of the part of the log-density that is linear in eta."""
    return 0 * prior.m0 if prior.beta0 is None else prior.beta0 * prior.m0


def polarization_prior(prior: Hyperparameters) -> Hyperparameters:
    """The prior of xi: a uniform direction, and an exponential length with mean 10 t, as eta has by default.

    It is flat in the length near 0, so the data decide how far the items' values shrink (Gelman 2006).
    """
    one = 0 * prior.a0 + 1
    return Hyperparameters(one, one / (10 * prior.m0.shape[-1]), 0 * prior.m0, 0 * one)


def log_prior(point: Array, prior: Hyperparameters, blur: Array = 0.0, xi_share: float = 0.0) -> tuple[Array, Array]:
    """The log-density of eta and of any xi that follows it, up to a constant, and its gradient.

    The density is infinite at eta = 0, so it has no useful mode. `blur`, the total variance of a posterior, replaces
    kappa^2 by its expectation |eta|^2 + blur. The mode of likelihood times that is near the posterior mean. The blur of
    xi also holds the square of `xi_share` times kappa.
    """
    n_items, pull = prior.m0.shape[-1], prior_pull(prior)
    eta, xi = point[..., :n_items], point[..., n_items:]
    value, slope = log_prior_of_length(dot(eta, eta) + blur, prior)
    value, gradient = value + dot(pull, eta), 2 * slope[..., None] * eta + pull
    if point.shape[-1] == n_items:
        return value, gradient
    more, slope = log_prior_of_length(dot(xi, xi) + xi_share**2 * dot(eta, eta) + blur, polarization_prior(prior))
    slope = 2 * slope[..., None]
    return value + more, namespace(eta).concatenate([gradient + slope * xi_share**2 * eta, slope * xi], axis=-1)


# `log_prior` for finding a mode: xi is blurred about as much as its posterior is.
smooth_log_prior = partial(log_prior, xi_share=XI_SHARE)
