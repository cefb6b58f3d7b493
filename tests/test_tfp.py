"""The TFP adapter, and TFP as an independent reference."""

import importlib
import sys
import warnings

import jax
import numpy as np
import pytest
import reference

from anglejax._errors import InputError
from anglejax.distributions import VonMisesFisher
from anglejax.special import log_iv

THETA = reference.random_eta(0, 4, 1.0)
ALL = reference.all_rankings(4)

# TFP still uses names that JAX and NumPy have deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:tensorflow_probability")


@pytest.fixture(scope="module")
def tfp():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return pytest.importorskip("tensorflow_probability.substrates.jax")


@pytest.fixture(scope="module")
def AngleRanking(tfp):
    return importlib.import_module("anglejax.tfp").AngleRanking


def test_matches_enumeration(AngleRanking):
    ranking = AngleRanking(THETA, [0.5, 2.0])
    chances = np.exp([reference.log_probs(kappa * THETA) for kappa in (0.5, 2.0)])
    assert (tuple(ranking.batch_shape), tuple(ranking.event_shape)) == ((2,), (4,))
    np.testing.assert_allclose(ranking.prob(ALL[:, None]).T, chances, rtol=1e-5)
    np.testing.assert_allclose(ranking[1].mean(), chances[1] @ ALL, rtol=1e-5)
    np.testing.assert_allclose(ranking.variance(), chances @ ALL**2 - (chances @ ALL) ** 2, rtol=1e-4)
    np.testing.assert_array_equal(ranking.mode(), ALL[chances.argmax(1)])
    draws = ranking.sample(4000, seed=jax.random.key(0))
    np.testing.assert_allclose(draws.mean(0), chances @ ALL, atol=4 * 1.12 / 4000**0.5)


def test_joint_distribution(tfp, AngleRanking):
    tfd = tfp.distributions
    joint = tfd.JointDistributionNamedAutoBatched(
        {"kappa": tfd.Exponential(1.0), "ranks": lambda kappa: tfd.Sample(AngleRanking(THETA, kappa), 3)}
    )
    draws = jax.jit(lambda key: joint.sample(2, seed=key))(jax.random.key(0))
    expected = [
        sum(reference.observed_log_prob(row, kappa * THETA, None) for row in rows) - kappa
        for kappa, rows in zip(np.asarray(draws["kappa"]), draws["ranks"], strict=True)
    ]
    np.testing.assert_allclose(jax.jit(joint.log_prob)(draws), expected, rtol=1e-5)


def test_passes_in_and_out_of_jit_and_vmap(AngleRanking, x64):
    row, kappas = [np.nan, 1, 2, np.nan], np.array([0.5, 2.0])
    batch = jax.jit(jax.vmap(lambda kappa: AngleRanking(THETA, kappa, unranked="last")))(kappas)
    found = jax.jit(jax.vmap(lambda ranking: ranking.log_prob(row)))(batch)
    np.testing.assert_allclose(found, [reference.observed_log_prob(row, k * THETA, "last") for k in kappas])


def test_bad_input_is_named(AngleRanking):
    with pytest.raises(InputError, match="unit vector"):
        AngleRanking(2 * THETA, 1.0)
    with pytest.raises(InputError, match="zero-based"):
        AngleRanking(THETA, 1.0).log_prob([0, 1, 2, 3])


def test_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_probability.substrates", None)
    monkeypatch.delitem(sys.modules, "anglejax.tfp", raising=False)
    with pytest.raises(ImportError, match="pip install tfp-nightly"):
        importlib.import_module("anglejax.tfp")


def test_bessel_and_vmf_agree_with_tfp(tfp, x64):
    kappas, loc = np.array([0.1, 3.0, 500.0]), np.array([0.6, 0, 0, 0.8])

    @jax.jit
    def both():
        theirs = tfp.math.log_bessel_ive(np.float64(3.5), kappas) + kappas
        return [
            (log_iv(3.5, kappas), VonMisesFisher(loc, kappas).log_prob(THETA)),
            (theirs, tfp.distributions.VonMisesFisher(loc, kappas).log_prob(THETA)),
        ]

    np.testing.assert_allclose(*both(), rtol=1e-7)
