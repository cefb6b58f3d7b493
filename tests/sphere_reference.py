"""The sphere model written out with SciPy, as the paper states it."""

import itertools

import numpy as np
from scipy import special, stats

from anglejax.inference._prior import Hyperparameters


def standardize(ranks):
    t = np.shape(ranks)[-1]
    return (np.asarray(ranks, float) - (t + 1) / 2) / np.sqrt(t * (t**2 - 1) / 12)


def all_rankings(t):
    return standardize(list(itertools.permutations(range(1, t + 1))))


def problem(t, count, r, a0=1.0, b0=None, beta0=0.0, dtype=np.float64):
    """(total, count, prior) with mean resultant length r, and a prior direction at an angle to it."""
    direction = standardize(np.arange(1, t + 1))
    prior = a0, 0.1 / t if b0 is None else b0, np.roll(direction, 1), beta0
    total, count, *prior = (np.asarray(value, dtype) for value in (r * count * direction, count, *prior))
    return total, count, Hyperparameters(*prior)


def log_iv(order, x):
    capped = np.minimum(x, 1e9)  # Past this SciPy gives NaN, and I is e^x / sqrt(2 pi x).
    return np.log(special.ive(order, capped) * np.sqrt(capped / x)) + x


def log_series(t, x):
    order, x = (t - 3) / 2, np.maximum(x, 1e-12)
    return log_iv(order, x) + special.gammaln(order + 1) - order * np.log(x / 2)


def log_joint(kappa, total, count, prior):
    """log p(Y, kappa)."""
    t, beta = total.size, np.linalg.norm(total + prior.beta0 * prior.m0)
    log_partition = special.gammaln(t + 1) + log_series(t, kappa)
    evidence = log_series(t, beta * kappa) - log_series(t, prior.beta0 * kappa) - count * log_partition
    return stats.gamma.logpdf(kappa, prior.a0, scale=1 / prior.b0) + evidence


def brute_force(total, count, prior):
    """The log evidence, and kappa's mean, sd and 5% and 95% quantiles, on a fine even grid of log kappa."""
    u, step = np.linspace(-14, 9, 200_001, retstep=True)
    kappa = np.exp(u)
    log_mass = log_joint(kappa, total, count, prior) + u + np.log(step)
    log_mass[0] -= np.log(-np.expm1(-prior.a0 * step))  # Further left the masses fall geometrically.
    kappa[0] *= prior.a0 / (prior.a0 + 1)
    weights = special.softmax(log_mass)
    mean = weights @ kappa
    quantiles = np.interp([0.05, 0.95], weights.cumsum() - weights / 2, kappa)
    return special.logsumexp(log_mass), mean, np.sqrt(weights @ (kappa - mean) ** 2), quantiles
