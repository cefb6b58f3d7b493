"""The public functions of `anglejax.core`, which take and return JAX arrays."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from anglejax._errors import InputError
from anglejax._runtime import compiled, dot, is_traced, largest
from anglejax.core import _likelihood, _patterns
from anglejax.core._evaluation import evaluate
from anglejax.core._jax_batching import batched_map
from anglejax.core._normalizers import CHEAP_EXACT, Normalizer, check_polarizable, normalizer_named
from anglejax.core._rows import Rows, Table
from anglejax.core._sampling import draw_rankings
from anglejax.core._scale import as_coefficients, as_float, features_at, flattened, standardized

# The floats that one step over a batch of parameters may hold at once.
_CHUNK_FLOATS = 2**20


def standardize(ranks: Float[ArrayLike, "... t"]) -> Float[Array, "... t"]:
    """Centre and scale rankings to length 1, which is the form in which the model uses them.

    For t items, ``y = (R - (t + 1) / 2) / sqrt(t (t^2 - 1) / 12)`` (Xu, Alvo and Yu, 2018, section 2.1).

    Args:
        ranks: Each of the t items' rank on the last axis. 1 is best.

    Returns:
        y, which for a complete ranking is a unit vector that sums to zero. NaN stays NaN.

    Examples:
        >>> from anglejax.core import standardize
        >>> [round(float(y), 3) for y in standardize([1, 2, 3])]
        [-0.707, 0.0, 0.707]
    """
    return standardized(as_float(ranks))


@compiled(static_argnums=0)
def _log_z(normalizer: Normalizer, parameters: Array) -> Array:
    return evaluate(_log_z_terms, normalizer, parameters, None)[..., 0]


def _log_z_terms(normalizer: Normalizer, parameters: Array, _: None) -> tuple[Array, Array]:
    log_z, mean = normalizer.moments(parameters)
    return log_z[..., None], mean[..., None, :]


def _row_terms(normalizer: Normalizer, parameters: Array, chunks: Sequence[Rows]) -> tuple[Array, Array]:
    """log P of the rows of some chunks, one after another, and its gradient."""
    moments = normalizer.moments(parameters) if any(rows.scores is not None for rows in chunks) else (None, None)
    found = (_likelihood.log_probs_with_gradients(normalizer, parameters, rows, *moments) for rows in chunks)
    values, gradients = zip(*found, strict=True)
    return jnp.concatenate(values, axis=-1), jnp.concatenate(gradients, axis=-2)


def _exact_log_probs(normalizer: Normalizer, parameters: Array, chunks: Sequence[Rows], log_z: Array) -> Array:
    """The values of `_row_terms`, for JAX to differentiate. Each row's own gradient would need t times the memory."""
    return jnp.concatenate([_likelihood.log_probs(normalizer, parameters, rows, log_z) for rows in chunks], axis=-1)


def parameters_of(eta: Array, polarization: ArrayLike | None, normalizer: str = "auto") -> Array:
    """eta, followed by xi if `polarization` gives one. Their leading axes broadcast."""
    if polarization is None:
        return eta
    xi = as_float(polarization)
    sizes = zip(xi.shape[::-1], eta.shape[::-1], strict=False)
    if xi.shape[-1:] != eta.shape[-1:] or not xi.ndim or any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        raise InputError(
            f"polarization has shape {xi.shape} and eta has shape {eta.shape}. Give one value for each item on the "
            "last axis, with leading axes that broadcast."
        )
    check_polarizable(eta.shape[-1], normalizer)
    return jnp.concatenate(jnp.broadcast_arrays(eta, xi), axis=-1)


def log_partition(
    eta: Float[ArrayLike, "... t"], normalizer: str = "auto", *, polarization: Float[ArrayLike, "... t"] | None = None
) -> Float[Array, "..."]:
    """Compute log Z, the log of the constant that makes the probabilities of all rankings sum to 1.

    Z is the sum of ``exp(eta . y)`` over all t! rankings of t items, where y is a ranking after `standardize`.
    Polarisation adds ``xi . q`` to the exponent, where q is y squared, centred and scaled to length 1.

    Args:
        eta: The parameters kappa * theta, with an entry for each item on the last axis. Lower means more preferred, and
            larger gaps mean more agreement.
        normalizer: "exact" (up to 20 items), "sinkhorn" (an approximation for many items), "sphere" (the approximation
            of Xu, Alvo and Yu, 2018, section 2.1, without polarisation), or "auto", which is exact up to 12 items and
            "sinkhorn" above.
        polarization: How far each item divides the judges (xi). A positive entry draws its item to both ends of the
            ranking, and a negative one to the middle. It needs 3 or more items.

    Returns:
        log Z for each eta. Its gradient is the expected value of y.

    Raises:
        InputError: If the normaliser is unknown, or cannot take this many items or `polarization`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.core import log_partition
        >>> round(float(jnp.exp(log_partition(jnp.zeros(4)))))
        24
    """
    eta = as_float(eta)
    return _log_z(normalizer_named(normalizer, eta.shape[-1]), parameters_of(eta, polarization, normalizer))


def log_prob(
    ranks: Float[ArrayLike, "... t"],
    eta: Float[ArrayLike, "... t"],
    normalizer: str = "auto",
    unranked: str | None = None,
    *,
    polarization: Float[ArrayLike, "... t"] | None = None,
) -> Float[Array, "..."]:
    """Compute the log-probability of rankings, which may have ties or blanks.

    The probability of such a row is the sum over the complete rankings that agree with it.

    Args:
        ranks: Ranks from 1, with items on the last axis. Equal ranks are tied, and NaN is a blank. The leading axes
            broadcast against those of `eta`.
        eta: The parameters kappa * theta, with an entry for each item on the last axis. Lower means more preferred, and
            larger gaps mean more agreement.
        normalizer: How to compute Z, the constant that makes probabilities sum to 1: "exact" (up to 20 items),
            "sinkhorn" (an approximation for many items), "sphere" (the paper's approximation, without polarisation) or
            "auto", which is exact up to 12 items, or 10 with "unknown" or "gaps", and "sinkhorn" above.
        unranked: What a NaN means: "last" (below all the ranked items), "unknown" (the item was not considered) or
            "gaps" (it is in one of the places left free).
        polarization: How far each item divides the judges (xi). A positive entry draws its item to both ends of the
            ranking, and a negative one to the middle. It needs 3 or more items.

    Returns:
        The log-probability of each row. An invalid row gives NaN: one with a rank outside 1 to the number of items, a
        blank without `unranked`, a skipped place in a top-k list, or overlapping places with "gaps".

    Raises:
        InputError: If the last axes differ in length, or the normaliser cannot be used.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.core import log_prob
        >>> top_one = jnp.array([1, jnp.nan, jnp.nan, jnp.nan])
        >>> round(float(jnp.exp(log_prob(top_one, jnp.zeros(4), unranked="last"))), 3)
        0.25
    """
    return rows_log_prob(ranks, eta, normalizer, unranked, polarization, has_ties=True)


def rows_log_prob(
    ranks: ArrayLike, eta: ArrayLike, normalizer: str, unranked: str | None, polarization: Any, has_ties: bool
) -> Array:
    """`log_prob`. A caller that rules out ties spares traced subset rankings the time to compile them."""
    eta = as_float(eta)
    ranks = ranks if is_traced(ranks) else np.asarray(ranks, float)
    if np.shape(ranks)[-1:] != eta.shape[-1:] or not eta.ndim:
        raise InputError(
            f"ranks have shape {np.shape(ranks)} and eta has shape {eta.shape}. "
            "Both need one entry for each item on their last axis."
        )
    chosen, eta = normalizer_named(normalizer, eta.shape[-1], unranked), parameters_of(eta, polarization, normalizer)
    if is_traced(ranks):
        return _traced_log_prob(jnp.asarray(ranks, eta.dtype), eta, chosen, unranked, has_ties)
    ranks = np.asarray(ranks)
    if _patterns.are_permutations(ranks).all():
        return strict_log_prob(ranks.astype(eta.dtype), eta, chosen)
    return _known_log_prob(_KnownRanks(ranks), eta, chosen, unranked)


@compiled(static_argnames="normalizer")
def strict_log_prob(ranks: Array, parameters: Array, normalizer: Normalizer) -> Array:
    """`log_prob` of rows known to be permutations: a matrix product, less one normaliser for each eta."""
    return _energies(ranks, parameters) - _log_z(normalizer, parameters)


def _energies(ranks: Array, parameters: Array) -> Array:
    coefficients = as_coefficients(parameters, ranks.shape[-1])
    return dot(flattened(features_at(ranks, ranks.shape[-1], coefficients.shape[-2])), flattened(coefficients))


class _KnownRanks:
    """Ranks as a static argument, so that they are prepared once and not at every step of a compiled sampler."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self._key = values, (values.shape, values.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _KnownRanks) and self._key == other._key


def _is_crossed(ranks_shape: tuple[int, ...], parameters_shape: tuple[int, ...]) -> bool:
    """Whether broadcasting pairs every row with every eta."""
    whole = np.broadcast_shapes(ranks_shape[:-1], parameters_shape[:-1])
    return math.prod(whole) == math.prod(ranks_shape[:-1]) * math.prod(parameters_shape[:-1])


@compiled(static_argnums=(0, 2, 3))
def _known_log_prob(known: _KnownRanks, parameters: Array, normalizer: Normalizer, unranked: str | None) -> Array:
    ranks, n_items = known.values, normalizer.n_items
    if not _is_crossed(ranks.shape, parameters.shape):
        has_ties = bool((np.diff(np.sort(ranks)) == 0).any())
        return _traced_log_prob(jnp.asarray(ranks, parameters.dtype), parameters, normalizer, unranked, has_ties)
    valid = _patterns.are_rankings(ranks, unranked)
    flat = np.where(valid[..., None], ranks, np.arange(1, n_items + 1)).reshape(-1, n_items)
    pattern = _patterns.pattern_of(flat, unranked)
    distinct, inverse = _patterns.distinct_rows(np.where(pattern.blank, np.nan, (pattern.first + pattern.last) / 2))
    table = Table(distinct.astype(parameters.dtype), n_items, unranked)
    chunks = normalizer.rows(table, parameters.shape[-1] // n_items, to_compile=True)
    batch = parameters.reshape(-1, parameters.shape[-1])
    if normalizer.name == "exact":
        values = _exact_log_probs(normalizer, batch, chunks, _log_z(normalizer, batch))
    else:
        values = evaluate(lambda own, batch, _: _row_terms(own, batch, chunks), normalizer, batch, None)
    columns = np.argsort(np.concatenate([rows.numbers for rows in chunks]))[inverse].reshape(valid.shape)
    return jnp.where(valid, values[np.arange(len(batch)).reshape(parameters.shape[:-1]), columns], jnp.nan)


@compiled(static_argnames=("normalizer", "unranked", "has_ties"))
def _traced_log_prob(
    ranks: Array, parameters: Array, normalizer: Normalizer, unranked: str | None, has_ties: bool
) -> Array:
    """Choose the lean computation when the rows arrive, if they allow it."""
    ranks, n_items = jax.lax.stop_gradient(ranks), normalizer.n_items
    log_z = _log_z(normalizer, parameters)

    def lean(parameters: Array, log_z: Array) -> Array:
        return _energies(jnp.nan_to_num(ranks), parameters) - log_z

    def general(parameters: Array, log_z: Array) -> Array:
        valid = _patterns.are_rankings(ranks, unranked)
        safe = jnp.where(valid[..., None], ranks, jnp.arange(1, n_items + 1, dtype=ranks.dtype))
        return jnp.where(valid, _by_parameters(safe, parameters, log_z, normalizer, unranked, has_ties), jnp.nan)

    # Approximate subsets need no log Z, so a lean branch would only add to the program.
    if not ranks.size or (unranked == "unknown" and normalizer.name == "sinkhorn"):
        return general(parameters, log_z)
    # Without the checkpoint, the lean branch would have to fill the other's residuals with zeros.
    other = jax.checkpoint(general, prevent_cse=False) if normalizer.name == "exact" else general
    return jax.lax.cond(largest(~_patterns.are_permutations(ranks)), other, lean, parameters, log_z)


def _by_parameters(
    ranks: Array, parameters: Array, log_z: Array, normalizer: Normalizer, unranked: str | None, has_ties: bool
) -> Array:
    """Rows that share an eta go through together, so that what they share is computed once."""
    n_items, shape = normalizer.n_items, jnp.broadcast_shapes(ranks.shape[:-1], parameters.shape[:-1])
    own_shape = (1,) * (len(shape) + 1 - parameters.ndim) + parameters.shape[:-1]
    axes = np.argsort([length == 1 for length in own_shape], kind="stable")
    grouped = jnp.broadcast_to(ranks, (*shape, n_items)).transpose(*axes, len(shape))
    if not grouped.size:
        return jnp.zeros(shape, parameters.dtype)
    batch = parameters.reshape(-1, parameters.shape[-1])
    by_eta = grouped.reshape(len(batch), -1, n_items)

    def chunks_of(ranks: Array) -> list[Rows]:
        return [normalizer.fixed_rows(ranks, unranked, batch.shape[1] // n_items, has_ties)]

    if normalizer.name == "exact":
        values = _exact_log_probs(normalizer, batch, chunks_of(by_eta), log_z.reshape(-1))
    else:
        values = evaluate(lambda own, batch, ranks: _row_terms(own, batch, chunks_of(ranks)), normalizer, batch, by_eta)
    return values.reshape(grouped.shape[:-1]).transpose(np.argsort(axes))


def sample(
    key: PRNGKeyArray,
    eta: Float[ArrayLike, "... t"],
    shape: tuple[int, ...] | int = (),
    *,
    polarization: Float[ArrayLike, "... t"] | None = None,
) -> Array:
    """Draw complete rankings from the model.

    Draws are exact up to 12 items. Above that, each is the end of its own Markov chain of swaps, run for 40 log2(t)
    sweeps over the t items.

    Args:
        key: A JAX random key.
        eta: The parameters kappa * theta, with an entry for each item on the last axis. Lower means more preferred, and
            larger gaps mean more agreement.
        shape: How many draws to make for each eta.
        polarization: How far each item divides the judges (xi). A positive entry draws its item to both ends of the
            ranking, and a negative one to the middle. It needs 3 or more items.

    Returns:
        Ranks from 1, as floats, of shape ``shape + eta.shape``. An eta that is not finite gives NaN.

    Raises:
        InputError: If `polarization` does not match `eta`, or there are too few items for it.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from anglejax.core import sample
        >>> sample(jax.random.key(0), jnp.array([50.0, -50.0, 0.0])).tolist()
        [3.0, 1.0, 2.0]
    """
    eta = as_float(eta)
    return _sample(
        key, parameters_of(eta, polarization), eta.shape[-1], (shape,) if isinstance(shape, int) else tuple(shape)
    )


@compiled(static_argnames=("n_items", "shape"))
def _sample(key: PRNGKeyArray, parameters: Array, n_items: int, shape: tuple[int, ...]) -> Array:
    normalizer_named("auto", n_items)
    batch, count = parameters.reshape(-1, parameters.shape[-1]), math.prod(shape)
    size = max(1, min(count, _CHUNK_FLOATS // n_items))
    n_chunks = -(-count // size)

    def draw(pair: tuple[Array, Array]) -> Array:
        keys, own = pair
        return jax.lax.map(lambda key: draw_rankings(key, own[None], n_items, size)[0], keys)

    floats = size * n_items + (n_items << n_items if n_items <= CHEAP_EXACT else 0)
    ranks = batched_map(draw, (jax.random.split(key, (len(batch), n_chunks)), batch), _CHUNK_FLOATS // floats)
    ranks = ranks.reshape(len(batch), n_chunks * size, n_items)[:, :count].swapaxes(0, 1).astype(parameters.dtype)
    ranks = ranks.reshape(*shape, *parameters.shape[:-1], n_items)
    return jnp.where(jnp.isfinite(parameters).all(-1, keepdims=True), ranks, jnp.nan)


@compiled(static_argnames="unranked")
def traced_are_rankings(ranks: Array, unranked: str | None) -> Array:
    """`are_rankings`, which sorts, skipped when the rows arrive if all are permutations."""
    strict, ranks = _patterns.are_permutations(ranks), jax.lax.stop_gradient(ranks)
    return jax.lax.cond(strict.all(), lambda: strict, lambda: _patterns.are_rankings(ranks, unranked))
