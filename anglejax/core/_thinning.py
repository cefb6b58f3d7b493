"""Very many draws at one vector of parameters, taken at intervals from the chains of `_sampling`. NumPy only."""

import math

import numpy as np

from anglejax.core._normalizers import CHEAP_EXACT
from anglejax.core._sampling import SWEEPS_PER_OCTAVE, draw_rankings, orders_by_swaps, pairing, swept
from anglejax.core._scale import as_coefficients, slopes_of

# Draws are a tenth of a chain's warm-up apart, which leaves them nearly independent.
_DRAWS_PER_WARMUP = 10
# An item's key is a whole number below this, so that the difference of two keys fits in 32 bits.
_KEYS = 2**30


def sweeps_between_draws(n_items: int) -> int:
    return math.ceil(SWEEPS_PER_OCTAVE * math.log2(n_items) / _DRAWS_PER_WARMUP)


def thinned_draws(
    generator: np.random.Generator, parameters: np.ndarray, n_items: int, n_chains: int, n_draws: int
) -> np.ndarray:
    """`n_draws` rankings from each of `n_chains` chains, of shape (draws x chains, t)."""
    if n_items <= CHEAP_EXACT:
        return draw_rankings(generator, parameters[None], n_items, n_chains * n_draws)[0]
    coefficients = as_coefficients(parameters[None], n_items)
    if coefficients.shape[1] == 1:
        orders = _orders_of_one_term(generator, slopes_of(coefficients[0, 0]), n_chains, n_draws)
    else:
        each = [orders_by_swaps(generator, coefficients, n_chains)]
        for _ in range(n_draws - 1):
            each.append(swept(generator, coefficients, each[-1], sweeps_between_draws(n_items)))
        orders = np.concatenate(each, axis=1)[0]
    ranks = np.empty_like(orders)
    np.put_along_axis(ranks, orders, np.arange(1, n_items + 1), axis=1)
    return ranks


def _orders_of_one_term(generator: np.random.Generator, slopes: np.ndarray, n_chains: int, n_draws: int) -> np.ndarray:
    """The sweeps of `swept` without polarisation, arranged to be several times as quick.

    Two items d places apart swap if a logistic variable is below d times the first one's slope less the second's. Each
    place holds one whole number, its item's slope in the high digits and the item's own number in the low ones, so
    nothing is looked up. The logistic variables serve all the sweeps between two draws, and each sweep passes them on
    to the next chain, so no chain meets one twice.
    """
    n_items, n_sweeps = len(slopes), sweeps_between_draws(len(slopes))
    unit = max(np.ptp(slopes), 1e-9) / (_KEYS - 2 * n_items)
    keys = (np.round((slopes - slopes.min()) / unit / n_items) * n_items + np.arange(n_items)).astype(np.int32)
    held, orders = np.repeat(np.sort(keys)[:, None], n_chains, axis=1), []
    for _ in range(_DRAWS_PER_WARMUP + n_draws - 1):
        chances = generator.random((n_items // 2 + n_sweeps, n_chains + n_sweeps), np.float32)
        with np.errstate(divide="ignore"):
            logistic = np.log(chances / (1 - chances))
        for sweep in range(n_sweeps):
            partner = pairing(generator, n_items)
            if not (first := np.flatnonzero(partner > np.arange(n_items))).size:
                continue
            second = partner[first]
            earlier, later = held[first], held[second]
            change = earlier - later
            log_odds = change.astype(np.float32) * np.float32(unit * (second[0] - first[0]))
            change *= logistic[sweep : sweep + len(first), sweep : sweep + n_chains] < log_odds
            held[first], held[second] = earlier - change, later + change
        orders.append(held.T % n_items)
    return np.concatenate(orders[_DRAWS_PER_WARMUP - 1 :])
