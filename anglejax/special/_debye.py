"""Debye's uniform expansion of I_v (DLMF 10.41), and the recurrence from it down to low orders.

Together they are one analytic formula in x^2, so there is no switch between methods along x.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Polynomial

# A Python float is static: the expansion's coefficients and the recurrence's length are then constants.
Order = float | Array


class Terms(NamedTuple):
    """Functions of (v, x), each computed without cancellation. R is I_{v+1}(x) / I_v(x)."""

    log_series: Array  # log 0F1(; v + 1; x^2 / 4), whose derivative is R
    log_scaled: Array  # log_series - x
    quotient: Array  # R / x
    complement: Array  # 1 - R
    slope: Array  # dR / dx


def lowest_direct_order(dtype: Any) -> int:
    """The order from which the expansion alone is as accurate as `dtype`."""
    return 24 if dtype == jnp.float64 else 10


@cache
def _tables(n_terms: int) -> np.ndarray:
    """Coefficients, by [polynomial, power of 1 / v, power of p], of the corrections in `_expansion`."""
    p = Polynomial([0.0, 1.0])
    series, logs = [p**0], [0 * p]
    for k in range(1, n_terms + 1):
        series.append(p**2 * (1 - p**2) * series[-1].deriv() / 2 + ((1 - 5 * p**2) * series[-1]).integ() / 8)
        logs.append(series[k] - sum(j * logs[j] * series[k - j] for j in range(k)) / k)
    tables = np.zeros((4, n_terms + 1, 3 * n_terms + 3))
    for k, log in enumerate(logs):
        first = p * log.deriv() + (k == 0) / 2
        second = first * (2 * p**2 - 1) - (1 - p**2) * p * first.deriv()
        for table, polynomial in zip(tables, (log, log // (p - 1), first, second), strict=True):
            table[k, : polynomial.coef.size] = polynomial.coef
    return tables


def _correction(index: int, order: Order, p: Array) -> Array:
    n_terms = 10 if p.dtype == jnp.float64 else 6
    table, powers = _tables(n_terms)[index], np.arange(n_terms + 1)
    if isinstance(order, float):
        weights = (1 / order) ** powers
        needed = weights > 1e-3 * float(jnp.finfo(p.dtype).eps) / order
        coefficients = np.trim_zeros((weights * needed) @ table, "b").tolist()
    else:
        scales = (1 / order[..., None]) ** powers.astype(p.dtype)
        coefficients = jnp.unstack(jnp.matmul(scales, table.astype(p.dtype), precision="highest"), axis=-1)
    total = jnp.zeros_like(p)
    for coefficient in reversed(coefficients):
        total = total * p + coefficient
    return total


def log_iv_direct(order: Order, x: Array) -> Array:
    """log I_v(x) for v from `lowest_direct_order` up."""
    radius = jnp.hypot(order, x)
    exponent = radius + order * jnp.log(x / (order + radius))
    return exponent - (jnp.log(radius) + math.log(2 * math.pi)) / 2 + _correction(0, order, order / radius)


def _expansion(order: Order, x: Array, square: Array) -> Terms:
    radius = jnp.sqrt(order**2 + square)
    p, inverse_sum, inverse_square = order / radius, 1 / (order + radius), 1 / (order**2 + square)
    excess = square * inverse_sum
    rest = (
        order * jnp.log1p(excess / (2 * order))
        + jnp.log1p(excess / order) / 2
        + excess / radius * _correction(1, order, p)
    )
    first = _correction(2, order, p) * inverse_square
    return Terms(
        log_series=excess - rest,
        log_scaled=-order * (excess + x) / (radius + x) - rest,
        quotient=inverse_sum - first,
        complement=(order + order**2 / (radius + x)) * inverse_sum + x * first,
        slope=p * inverse_sum - _correction(3, order, p) * inverse_square,
    )


def evaluate(order: Order, x: Array, square: Array) -> Terms:
    """All `Terms` at x. `log_series` and `quotient` read only `square`, x^2, and are smooth in it at 0."""
    lowest = lowest_direct_order(x.dtype)
    n_steps = max(math.ceil(lowest - order), 0) if isinstance(order, float) else lowest + 1
    top = _expansion(order + n_steps, x, square)
    if n_steps == 0:
        return top

    # Step v multiplies 0F1 by 1 + x R_v / (2 v). Dividing each factor by the first keeps the product finite.
    first_gain = square * top.quotient / (2 * (order + n_steps))
    shrink = 1 / (1 + first_gain)

    def descend(carry: tuple[Array, ...], shift: Array) -> tuple[tuple[Array, ...], None]:
        growth, above, complement, slope = carry
        twice = 2 * (order + shift)
        quotient = 1 / (twice + square * above)
        growth += (1 + growth) * (square * above * (1 / twice) - first_gain) * shrink
        complement = (twice - x * complement) * quotient
        return (growth, quotient, complement, quotient**2 * (twice - square * slope)), None

    start = (jnp.zeros_like(shrink), top.quotient, top.complement, top.slope)
    (growth, *ratios), _ = jax.lax.scan(descend, start, np.arange(n_steps, 0, -1, dtype=x.dtype))
    gain = n_steps * jnp.log1p(first_gain) + jnp.log1p(growth)
    return Terms(top.log_series + gain, top.log_scaled + gain, *ratios)
