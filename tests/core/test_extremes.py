"""Values and gradients at the parameters that a sampler's warm-up visits, and far beyond."""

import jax
import numpy as np
import pytest
import reference

from anglejax import core
from anglejax._runtime import on_host
from anglejax.distributions import AngleRanking
from tests import polarized

pytestmark = pytest.mark.usefixtures("x64")
SCALES = [0, 1e-30, 15, 40, 300, 1e4, 1e6, 1e10, 1e20]


def extreme_parameters(size, dtype):
    """At every scale: Gaussian entries, a few values repeated, all equal, and one outlier either way."""
    normal, one = np.random.default_rng(0).normal(size=(2, size)), np.eye(size)[2]
    shapes = np.array([normal[0] / abs(normal[0]).max(), np.sign(normal[1]), np.round(normal[0]).clip(-2, 2) / 2])
    for scale in [*SCALES, float(np.finfo(dtype).max)]:
        yield np.array([*scale * shapes, scale + 0 * one, normal[1] + scale * one, normal[1] - scale * one], dtype)


def rows_of(t, unranked, n=4, **options):
    rng = np.random.default_rng(t)
    return reference.hide(rng, rng.random((n, t)).argsort(1) + 1.0, unranked, **options)


def with_gradients(log_prob):
    """For a batch of parameters: the rows' values, and the gradient of their sum."""

    def one(parameters, *rows):
        values, pull_back = jax.vjp(lambda own: log_prob(own, *rows), parameters)
        return values, pull_back(np.ones(values.shape, values.dtype))[0]

    return jax.jit(lambda batch, *rows: jax.vmap(lambda own: one(own, *rows))(batch))


@pytest.mark.parametrize(
    ("name", "t", "unranked", "n_terms", "dtype"),
    [
        ("exact", 6, "last", 2, np.float32),
        ("exact", 6, "unknown", 1, np.float64),
        ("sphere", 6, "gaps", 1, np.float32),
        ("sinkhorn", 16, "gaps", 2, np.float32),
        ("sinkhorn", 16, "last", 1, np.float64),
        ("sinkhorn", 16, "unknown", 2, np.float32),
    ],
)
def test_values_and_gradients_are_finite_for_every_finite_parameter(name, t, unranked, n_terms, dtype):
    has_ties = unranked != "unknown"

    def log_prob(parameters, rows):
        xi = parameters[t:] if n_terms > 1 else None
        return AngleRanking.from_natural(parameters[:t], name, unranked, ties=has_ties, polarization=xi).log_prob(rows)

    rows, function = rows_of(t, unranked, kept=t // 2, tie_chance=0.5 * has_ties), with_gradients(log_prob)
    for batch in extreme_parameters(n_terms * t, dtype):
        values, gradients = function(batch, rows.astype(dtype))
        assert np.isfinite(values).all()
        # A row's gradient is a difference of two means of unit vectors, for each term.
        assert (np.linalg.norm(gradients, axis=1) <= 2 * len(rows) * n_terms**0.5).all()


@pytest.mark.parametrize("unranked", ["last", "unknown"])
def test_exact_values_and_gradients_match_enumeration_at_every_scale(unranked):
    rows = rows_of(5, unranked, kept=3, tie_chance=0.3)
    batch = np.array([polarized.random_parameters(0, 5, scale, scale) for scale in SCALES], np.float32)
    found = with_gradients(lambda own: core.log_prob(rows, own[:5], "exact", unranked, polarization=own[5:]))(batch)
    for scale, parameters, values, gradient in zip(SCALES, batch.astype(float), *found, strict=True):
        expected, slopes = zip(*(polarized.observed_terms(row, parameters, unranked) for row in rows), strict=True)
        np.testing.assert_allclose(values, expected, atol=1e-5 * (1 + scale))
        np.testing.assert_allclose(gradient, sum(slopes), atol=1e-4)


def in_numpy(normalizer, rows, eta, unranked):
    with on_host():
        chunks = normalizer.rows(core.Table(rows, len(eta), unranked))
        found = [core.log_probs_with_gradients(normalizer, eta, own, *normalizer.moments(eta)) for own in chunks]
        return core.table_log_probs(normalizer, eta, chunks, len(rows)), sum(own[1].sum(0) for own in found)


@pytest.mark.parametrize("kept", [2, 3])
def test_very_unlikely_subsets_keep_their_values_in_float32(kept):
    """NumPy sums plain chances in float64, whose floor these rows do not reach."""
    rows, etas = rows_of(16, "unknown", 12, kept=kept), np.outer([15, 40, 300], reference.random_eta(0, 16, 4))
    found = with_gradients(lambda eta: core.log_prob(rows, eta, unranked="unknown"))(etas.astype(np.float32))
    assert found[0].min() < -50
    for eta, values, gradient in zip(etas, *found, strict=True):
        expected = in_numpy(core.Sinkhorn(16), rows, eta, "unknown")
        np.testing.assert_allclose(values, expected[0], atol=1e-2)
        np.testing.assert_allclose(gradient, expected[1], atol=1e-2)


def test_top_k_lists_that_share_a_kernel_match_the_exact_values_when_it_underflows():
    """With slopes this far apart one order dominates every sum, and the approximation has no error left."""
    rows, etas = rows_of(14, "last", kept=3), np.outer([1e3, 1e4], np.linspace(-1, 1, 14))
    found = with_gradients(lambda eta: core.log_prob(rows, eta, unranked="last"))(etas.astype(np.float32))
    for eta, values, gradient in zip(etas, *found, strict=True):
        expected = in_numpy(core.Exact(14), rows, eta, "last")
        np.testing.assert_allclose(values, expected[0], rtol=1e-4)
        np.testing.assert_allclose(gradient, expected[1], atol=1e-3)


@pytest.mark.parametrize("scale", [1e5, 1e8])
def test_cooling_finds_the_best_assignment_under_steep_polarisation(scale):
    parameters = polarized.random_parameters(0, 14, scale, scale)
    with on_host():
        found, expected = (own.moments(parameters) for own in (core.Sinkhorn(14), core.Exact(14)))
    assert found[0] == pytest.approx(expected[0], abs=0.1)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-3)


def test_the_table_of_pairs_has_finite_gradients():
    function = with_gradients(core.pair_logits)
    for batch in extreme_parameters(14, np.float32):
        assert all(np.isfinite(part).all() for part in function(batch))
