"""AngleRanking against enumeration, and under JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from anglejax._errors import InputError
from anglejax.core import are_permutations
from anglejax.distributions import AngleRanking
from tests import polarized

ETA = reference.random_eta(0, 4, 2.0)
THETA = ETA / 2
ALL = reference.all_rankings(4)
NAN = np.nan


@pytest.mark.parametrize("wide", [False, True])
def test_density_and_moments_match_enumeration(wide):
    log_p = reference.log_probs(ETA)
    with jax.enable_x64(wide):
        for ranking in AngleRanking(THETA, 2), AngleRanking.from_natural(ETA + 3):
            found = ranking.log_prob(ALL.astype(int)), ranking.mean, ranking.mode, ranking.entropy()
            expected = log_p, np.exp(log_p) @ ALL, ALL[log_p.argmax()], -np.exp(log_p) @ log_p
            for value, target in zip((*found, ranking.theta), (*expected, THETA), strict=True):
                assert value.dtype == (np.float64 if wide else np.float32)
                np.testing.assert_allclose(value, target, rtol=1e-12 if wide else 1e-5)


@pytest.mark.parametrize(("t", "is_polarized"), [(2, False), (3, False), (6, False), (6, True)])
def test_variance_matches_enumeration(t, is_polarized, x64):
    parameters = np.array([polarized.random_parameters(0, t, kappa, 2 * is_polarized) for kappa in (0, 3, 40)])
    eta, xi, every = parameters[:, :t], parameters[:, t:], reference.all_rankings(t)
    chances = np.exp(polarized.log_probs(parameters) if is_polarized else [reference.log_probs(own) for own in eta])
    ranking = AngleRanking.from_natural(eta, polarization=xi if is_polarized else None)
    np.testing.assert_allclose(ranking.variance, chances @ every**2 - (chances @ every) ** 2, atol=1e-10)


@pytest.mark.parametrize(
    "shapes",
    [
        {"theta": (4,), "kappa": ()},
        {"theta": (3, 1, 4), "kappa": (2,)},
        {"theta": (4,), "kappa": (2,), "polarization": (5, 1, 4)},
    ],
)
def test_inferred_shapes_are_those_of_the_distribution(shapes):
    values = {"theta": THETA, "kappa": 1.0, "polarization": THETA}
    ranking = AngleRanking(**{name: np.broadcast_to(values[name], shape) for name, shape in shapes.items()})
    assert AngleRanking.infer_shapes(**shapes) == (ranking.batch_shape, ranking.event_shape)


def test_float32_parameters_stay_float32(x64):
    ranking = AngleRanking(THETA.astype(np.float32), 2.0)
    assert ranking.log_prob(ALL).dtype == ranking.mode.dtype == np.float32


def test_samples_follow_log_prob():
    ranking = AngleRanking(THETA, np.array([0.0, 2.0]))
    draws = np.asarray(ranking.sample(jax.random.key(0), (20_000,)))
    counts = (draws[:, None] == ALL[:, None]).all(-1).sum(0)
    chances = np.exp(np.asarray(ranking.log_prob(ALL[:, None]), float))
    assert (counts.sum(0) == 20_000).all()
    assert (chisquare(counts, 20_000 * chances / chances.sum(0)).pvalue > 1e-3).all()


@pytest.mark.parametrize("unranked", [None, "last", "unknown", "gaps"])
def test_partial_rows_are_marginalised_known_or_traced(unranked):
    rows = reference.hide(np.random.default_rng(0), ALL, unranked, tie_chance=0.3)

    @jax.jit
    def evaluate(ranking, traced):
        return ranking.log_prob(rows), ranking.log_prob(traced)

    ranking = AngleRanking(THETA, 2.0, unranked=unranked)
    expected = [reference.observed_log_prob(row, ETA, unranked) for row in rows]
    np.testing.assert_allclose(evaluate(ranking, rows), [expected] * 2, atol=1e-5)
    one_bad = np.vstack([ALL[:-1], [0, 1, 2, 3]])
    np.testing.assert_allclose(evaluate(ranking, ALL)[1], reference.log_probs(ETA), atol=1e-5)
    np.testing.assert_allclose(evaluate(ranking, one_bad)[1], [*reference.log_probs(ETA)[:-1], -np.inf], atol=1e-5)


def test_gradients_match_finite_differences_even_at_zero(x64):
    gradient = jax.jit(jax.grad(lambda eta, row: AngleRanking.from_natural(eta, unranked="last").log_prob(row)))
    for eta in ETA, np.zeros(4):
        for row in ALL[5], np.array([NAN, 1, NAN, 2]):
            up, down = (
                np.array([reference.observed_log_prob(row, eta + step, "last") for step in size * np.eye(4)])
                for size in (1e-5, -1e-5)
            )
            np.testing.assert_allclose(gradient(eta, row), (up - down) / 2e-5, atol=1e-8)


def test_batch_shapes():
    def shapes(theta, kappa):
        ranking = AngleRanking(theta, kappa)
        assert (ranking.batch_shape, ranking.event_shape) == ((2, 3), (4,))
        draws = ranking.expand((5, 2, 3)).sample(jax.random.key(0), (7,))
        return draws, ranking.log_prob(draws), ranking.log_prob(ALL[0]), ranking.mean, ranking.mode

    found = jax.eval_shape(shapes, np.tile(THETA, (3, 1)), np.ones((2, 1)))
    assert [part.shape for part in found] == [(7, 5, 2, 3, 4), (7, 5, 2, 3), (2, 3), (2, 3, 4), (2, 3, 4)]


def test_passes_in_and_out_of_jit_and_vmap():
    kappas = np.array([0.5, 2.0])
    batch = jax.jit(jax.vmap(lambda kappa: AngleRanking(THETA, kappa, "sphere", "last", ties=False)))(kappas)
    assert (batch.normalizer, batch.unranked, batch.ties) == ("sphere", "last", False)
    found = jax.jit(jax.vmap(lambda ranking: ranking.log_prob(ALL)))(batch)
    np.testing.assert_allclose(found.T, AngleRanking(THETA, kappas, "sphere").log_prob(ALL[:, None]), rtol=1e-5)
    natural = jax.jit(AngleRanking.from_natural)(ETA)
    np.testing.assert_allclose(natural.kappa, 2, rtol=1e-6)
    assert jax.jit(lambda support: support)(batch.support) == batch.support != natural.support


@pytest.mark.parametrize("traced", [False, True])
def test_shared_parameters_cost_one_normaliser(traced):
    def transcendentals(n_rows):
        rows = np.tile(np.arange(1.0, 9), (n_rows, 1))

        def total(eta, given):
            ranking = AngleRanking.from_natural(eta, ties=not traced).expand((n_rows,))
            return ranking.log_prob(given if traced else rows).sum()

        return jax.jit(jax.grad(total)).lower(np.ones(8), rows).cost_analysis()["transcendentals"]

    assert transcendentals(1000) == transcendentals(2) > 0


_traced_check = jax.jit(are_permutations)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.sampled_from([3, 30, 31]), st.integers(0, 999), st.sampled_from([0, 1, 2.5, 3, 30, 31, 33, NAN, np.inf]))
def test_traced_rows_are_told_from_permutations(t, seed, intruder):
    rows = np.tile(np.random.default_rng(seed).permutation(t) + 1.0, (2, 1))
    rows[1, 0] = intruder
    assert _traced_check(rows).tolist() == [True, set(rows[1]) == set(rows[0])]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ([0, 1, 2, 3], {}, r"ranks\[1\] = \[0, 1, 2, 3\].*zero-based"),
        ([1, 2, 3, 9], {}, "end at 4"),
        ([1, 2, NAN, NAN], {}, "unranked='last'"),
        ([1, 3, NAN, NAN], {"unranked": "last"}, "skips a place"),
        ([1, 1, NAN, NAN], {"unranked": "gaps"}, "true position"),
        ([1, 1, 3, 4], {"ties": False}, "ties=False"),
    ],
)
def test_bad_rows_are_named(row, options, message):
    with pytest.raises(InputError, match=message):
        AngleRanking(THETA, 1.0, **options).log_prob([[1, 2, 3, 4], row])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AngleRanking(ETA, 1.0), "unit vector.*length 2 "),
        (lambda: AngleRanking([THETA, [1, 0, 0, 0]], 1.0), r"theta\[1\].*sum 1\."),
        (lambda: AngleRanking(THETA, [1, -1]), r"kappa\[1\] is -1"),
        (lambda: AngleRanking(1.0, THETA), "theta is a single number"),
        (lambda: AngleRanking([THETA] * 2, np.ones(3)), "one kappa for each"),
        (lambda: AngleRanking(THETA, 1.0, "fast"), "normalizer='fast'"),
        (lambda: AngleRanking.from_natural([0, NAN]), r"eta\[1\] is nan"),
        (lambda: AngleRanking(THETA, 1.0).log_prob([1, 2, 3]), "over 4 items"),
        (lambda: AngleRanking(THETA, 1.0).log_prob(ALL.T), "Transpose"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_rounded_theta_passes_and_bad_traced_theta_gives_nan():
    AngleRanking(THETA.round(2), 1.0)
    assert jnp.isnan(jax.jit(lambda theta: AngleRanking(theta, 1.0).log_prob(ALL[0]))(ETA))


def test_importing_the_package_does_not_import_numpyro():
    code = "import sys, anglejax; sys.exit('numpyro' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
