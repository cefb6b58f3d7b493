"""The Sinkhorn normaliser in NumPy: its rules, its wide gaps and its fitted constants."""

import sys
from pathlib import Path

import numpy as np
import pytest

from anglejax._runtime import on_host
from anglejax.core import (
    Exact,
    Sinkhorn,
    Table,
    _interpolation,
    _small_flows,
    as_coefficients,
    rank_scale,
    table_log_probs,
)
from anglejax.core._nodes import consecutive_rule

T = 200
NOISE, PLACES = np.random.default_rng(0).normal(size=T) / T, np.arange(T)
SLOPES = {
    "weak": NOISE,
    "strong": 40 * NOISE,
    "evenly spaced": 0.2 * PLACES,
    "one favourite": NOISE - 5 * (PLACES == 0),
    "candidates and write-ins": NOISE - 0.8 * (PLACES < 8),
    "two halves": NOISE + 0.4 * (PLACES < 120),
    "a few far behind": NOISE + (PLACES > T - 10),
    "heavy tails": np.random.default_rng(1).standard_cauchy(T) / T,
}


@pytest.fixture(autouse=True)
def host():
    with on_host():
        yield


@pytest.mark.parametrize("name", SLOPES)
def test_the_rule_gives_the_sum_over_all_places(name):
    eta, normalizer = SLOPES[name] * rank_scale(T), Sinkhorn(T)
    every_place = normalizer._saddlepoint(as_coefficients(eta, T), consecutive_rule(T, T))
    assert normalizer.log_partition(eta) == pytest.approx(every_place.log_partition()[0], abs=1e-5)


@pytest.mark.parametrize("name", SLOPES)
def test_the_chances_of_being_first_sum_to_one(name):
    eta, normalizer = SLOPES[name] * rank_scale(T), Sinkhorn(T)
    rows = normalizer.rows(Table(np.where(np.eye(T), 1.0, np.nan), T, "last"))
    assert np.exp(table_log_probs(normalizer, eta, rows, T)).sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("gap", [2, 4, 6, 9, 14])
@pytest.mark.parametrize(("n_ahead", "spread"), [(1, 0.0), (1, 0.2), (2, 0.2), (8, 0.1), (15, 0.2)])
def test_the_slope_across_a_wide_gap_is_the_exact_one(n_ahead, spread, gap):
    """The slope is the expected number of places by which items cross the gap. It falls as exp(-gap)."""
    t = 16
    is_behind, scale = np.arange(t) >= n_ahead, rank_scale(t)
    eta = scale * (np.sort(spread * np.random.default_rng(0).normal(size=t)) + gap * is_behind)
    approximate, exact = (
        (own.moments(eta)[1] * scale - (np.arange(t) - (t - 1) / 2)) @ is_behind for own in (Sinkhorn(t), Exact(t))
    )
    assert approximate == pytest.approx(exact, rel=0.2 if gap < 4 else 0.1)


def test_the_script_rebuilds_the_constants(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.small_flows import fitted_constants

    stored = np.append(_small_flows.CUT_COEFFICIENTS, _small_flows.PLACE_COEFFICIENTS)
    np.testing.assert_allclose(fitted_constants()[0], stored, atol=1e-4)
    sys.modules.pop("benchmarks")


@pytest.mark.parametrize("shape", ["normal", "two groups", "outlier", "equal"])
@pytest.mark.parametrize("extent", [0.5, 12, 41, 42])
def test_a_few_slopes_stand_in_for_very_many_items(shape, extent, monkeypatch):
    values = np.random.default_rng(0).normal(size=(2, 4000))
    values = {"two groups": values > 1, "outlier": values + 40 * np.eye(2, 4000)}.get(shape, values) * 1.0
    etas = values / np.ptp(values, axis=1, keepdims=True) * (shape != "equal") * extent * rank_scale(4000) / 4000
    assert _interpolation.suits_interpolation(etas[:, None]) == (extent < 42 or shape == "equal")
    with on_host():
        found = Sinkhorn(4000).moments(etas)
        monkeypatch.setattr(_interpolation, "ITEMS_PER_POINT", np.inf)
        wanted = Sinkhorn(4000).moments(etas)
    np.testing.assert_allclose(found[0], wanted[0], rtol=0, atol=1e-6)
    np.testing.assert_allclose(found[1] * rank_scale(4000), wanted[1] * rank_scale(4000), atol=1e-3)
