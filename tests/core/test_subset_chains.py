"""The running sums of subset rankings: on the nodes against on all the places, and in pieces against at once."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from anglejax._runtime import on_host
from anglejax.core import _chains, _subsets
from anglejax.core._chains import CheckedChains, numpy_chains
from anglejax.core._field import Field
from anglejax.core._node_chains import NodeChains
from anglejax.core._place_chains import PlaceChains
from anglejax.core._subsets import SubsetChains

NODES = 64


@pytest.fixture(autouse=True)
def _one_thread():
    with on_host():
        yield


def example(n_items, strength, n_terms=1, lead=0, n_slots=10, n_chains=256):
    """Coefficients, and slots that are roughly in their order. Some are reversed, some random and some padded."""
    rng = np.random.default_rng(n_items)
    coefficients = rng.normal(size=(n_terms, n_items)) * strength * n_items**0.5
    coefficients[0, 0] -= lead
    coefficients -= coefficients.mean(-1, keepdims=True)
    items = np.argsort(rng.random((n_chains, n_items)), axis=1)[:, :n_slots]
    scores = coefficients[0, items] + rng.normal(size=items.shape) * n_items**0.5
    items[10:] = np.take_along_axis(items, scores.argsort(1), 1)[10:]
    items[10:20] = items[10:20, ::-1]
    for length in range(n_slots):
        items[20 + length, length:] = -1
    return coefficients, items.T


def test_enough_nodes_give_the_sum_over_all_increasing_places():
    coefficients, slots = example(9, 2, n_terms=2, n_slots=4, n_chains=24)
    field = Field(coefficients, NODES)
    found = NodeChains(field, slots, 9)
    means, occupancy = found.given_order()
    for chain, items in enumerate(slots.T):
        own = items[items >= 0]
        places = np.array(list(combinations(range(9), len(own))), int)
        chances = field.chances[own, places].prod(1)
        rounding = 1e-13 / chances.sum()  # Unchecked, the error is small beside 1 and not beside the chance.
        assert found.log_chances[chain] == pytest.approx(np.log(chances.sum()), abs=rounding)
        chances /= chances.sum()
        np.testing.assert_allclose(means[: len(own), chain], (chances @ field.features[:, places]).T, atol=rounding)
        np.testing.assert_allclose(occupancy[chain], chances @ np.eye(9)[places].sum(1), atol=rounding)


@pytest.mark.parametrize(
    ("setting", "has_doubts"),
    [
        ({"n_items": 100, "strength": 0}, False),
        ({"n_items": 60, "strength": 0.5, "n_slots": 3}, False),
        ({"n_items": 100, "strength": 3}, True),
        ({"n_items": 120, "strength": 10}, True),
        ({"n_items": 100, "strength": 1, "n_slots": 16}, True),
        ({"n_items": 120, "strength": 1, "lead": 200}, True),
        ({"n_items": 100, "strength": 1.5, "n_terms": 2}, True),
    ],
)
def test_checked_chains_are_those_on_all_the_places(setting, has_doubts):
    coefficients, slots = example(**setting)
    field = Field(coefficients, NODES)
    found, expected = CheckedChains(field, slots), PlaceChains(field, slots)
    assert bool(found.doubtful.size) == has_doubts
    assert found.doubtful.size < slots.shape[1] / 2
    np.testing.assert_allclose(found.log_chances, expected.log_chances, rtol=0, atol=3e-8)

    def derivatives(chains):
        means, occupancy = chains.given_order()
        return means, field.through_potentials(occupancy), *chains.products()

    for own, accurate in zip(derivatives(found), derivatives(expected), strict=True):
        np.testing.assert_allclose(own, accurate, rtol=0, atol=3e-8)


@pytest.mark.parametrize(
    ("setting", "route"),
    [
        ({"n_chains": 256, "n_slots": 16}, CheckedChains),
        ({"n_chains": 255}, PlaceChains),
        ({"n_slots": 17}, PlaceChains),
        ({"strength": 5}, CheckedChains),
        ({"strength": 20}, PlaceChains),
        ({"n_items": 30}, PlaceChains),
    ],
)
def test_the_nodes_serve_many_short_chains_with_smooth_chances(setting, route):
    coefficients, slots = example(**{"n_items": 100, "strength": 1} | setting)
    assert type(numpy_chains(Field(coefficients, NODES), slots)) is route


@pytest.mark.parametrize("adds_log_z", [False, True])
def test_tied_rows_in_pieces_on_the_nodes_are_those_at_once_on_the_places(adds_log_z, monkeypatch):
    coefficients, slots = example(100, 2, n_terms=2, n_slots=6, n_chains=400)
    items = slots.T[slots[1] >= 0]
    rows = SubsetChains(np.stack([items, items[:, [1, 0, 2, 3, 4, 5]]], axis=1), np.zeros(len(items)), 100)
    rows, weights = replace(rows, adds_log_z=adds_log_z), np.random.default_rng(0).random((2, len(items)))
    batch = np.array([coefficients, -coefficients / 2])

    def hessian():
        rows.add_hessian(total := np.zeros((200, 200)), coefficients, NODES, weights[0])
        return total

    monkeypatch.setattr(_subsets, "_PIECE_CELLS", 2**14)
    assert len(rows._pieces(None)) == 3
    found = *rows.evaluate(batch, NODES, True), *rows.weighted(batch, NODES, weights), hessian()
    monkeypatch.setattr(_subsets, "_PIECE_CELLS", 2**30)
    monkeypatch.setattr(_chains, "_MANY_CHAINS", np.inf)
    values, gradients = rows.evaluate(batch, NODES, True)
    expected = values, gradients, values, np.einsum("br,brft->bft", weights, gradients), hessian()
    for own, accurate in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, accurate, rtol=0, atol=3e-8)
