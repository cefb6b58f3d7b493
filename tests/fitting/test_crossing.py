"""Every model with every kind of row, every kind of weights, and both back ends.

A compiled fit takes seconds, so by default the JAX back end meets each model, each kind of row and each kind of weights
in turn. With ANGLEJAX_FULL set it meets every combination.
"""

import os
import warnings
from itertools import product

import crossed
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import anglejax as aj

MODELS = {
    "fit": lambda data, people, **options: aj.fit(data, refine=False, **options),
    "mixture": lambda data, people, **options: aj.fit_mixture(data, 2, restarts=2, **options),
    "membership": lambda data, people, **options: aj.fit_mixture(
        data, 2, restarts=2, judge_covariates=people, **options
    ),
    "regression": aj.fit_regression,
    "regression with a prior": lambda data, people, **options: aj.fit_regression(
        data, people, prior=aj.Prior(), **options
    ),
    "batch": lambda data, people, **options: aj.fit_many([data], refine=False, **options)[0],
}
CASES = list(product(MODELS, (False, True), crossed.KINDS, crossed.WEIGHTS))


def is_on_devices(model, polarization, kind, weights):
    number = 2 * list(MODELS).index(model) + polarization
    is_its_turn = kind == crossed.KINDS[(number + 5) % 6] and weights == crossed.WEIGHTS[number // 2 % 3]
    return is_its_turn or bool(os.environ.get("ANGLEJAX_FULL"))


def parameters(result, people):
    """The coefficients and the log-weights of each row, from what the result reports."""
    if isinstance(result, aj.Regression):
        eta, log_weights = -result.predict(people, kind="score").to_numpy()[:, None], np.zeros(1)
    elif isinstance(result, aj.Mixture):
        is_explained = result._membership is not None
        eta, log_weights = (
            result.eta[None],
            np.log(result.membership(judge_covariates=people) if is_explained else result.weights),
        )
    else:
        eta, log_weights = result.eta[None, None], np.zeros(1)
    xi = np.broadcast_to(0 if result.polarization is None else result.polarization, eta.shape)
    return np.concatenate([eta, xi], axis=-1), log_weights


@pytest.mark.parametrize(("model", "polarization", "kind", "weights"), CASES)
def test_every_combination_fits_or_is_refused(model, polarization, kind, weights):
    data, people = crossed.survey(kind, weights)
    if polarization and kind == "pairs":
        with pytest.raises(aj.InputError, match="only pairs"):
            MODELS[model](data, people, polarization=True)
        return
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        result = MODELS[model](data, people, polarization=polarization)
    assert result.converged
    assert result.diagnostics["plan"]["backend"] == "numpy"
    assert np.isfinite(result.summary().select_dtypes(float)).all(axis=None)
    coefficients, log_weights = parameters(result, people)
    assert result.log_likelihood == pytest.approx(crossed.log_likelihood(data, coefficients, log_weights), rel=1e-9)

    # No multiple of eta, or of xi, fits the data better by more than the prior's pull could account for.
    for scales in np.array([[0.7, 1], [1.3, 1], [1, 0.7], [1, 1.3]]).repeat(crossed.N_ITEMS, axis=1):
        assert (
            crossed.log_likelihood(data, scales * coefficients, log_weights) < result.log_likelihood + crossed.N_ITEMS
        )

    if is_on_devices(model, polarization, kind, weights):
        with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
            other = MODELS[model](data, people, polarization=polarization, devices=jax.devices())
        # A stacked fit keeps only a digest, and its full result is worked out in NumPy on request.
        assert (model, polarization) == ("batch", False) or other.diagnostics["plan"]["backend"] == "jax"
        assert_allclose(parameters(other, people)[0], coefficients, atol=0.01)
        assert_allclose(
            other.summary().select_dtypes(float), result.summary().select_dtypes(float), rtol=0.01, atol=0.01
        )


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
@pytest.mark.parametrize("kind", crossed.KINDS if os.environ.get("ANGLEJAX_FULL") else ["pairs"])
def test_the_back_ends_agree_under_the_sinkhorn_normaliser(kind):
    """Its rows have other layouts than the exact normaliser's. Many pairs share one table."""
    data = crossed.survey(kind, "judges")[0]
    on_host, on_devices = (
        aj.fit_mixture(data, 2, normalizer="sinkhorn", restarts=2, devices=devices) for devices in (None, jax.devices())
    )
    assert on_devices.converged and on_devices.diagnostics["plan"]["backend"] == "jax"
    assert_allclose(on_devices.eta, on_host.eta, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, people: aj.fit_mixture(data, 2, "vi", judge_covariates=people), "cannot take judge_covariates"),
        (lambda data, people: aj.fit_mixture(aj.RankStream(data.ranks), 2, judge_covariates=people), "need Rankings"),
        (lambda data, people: aj.fit_mixture(data, 2, judge_covariates=people[:5]), "judge_covariates"),
        (lambda data, people: aj.fit_mixture(data, 2, judge_covariates=people * 0), "'x' is constant"),
        (
            lambda data, people: aj.fit_mixture(data, 2, judge_covariates=people.assign(y=2 * people.x)),
            r"Leave it out\.$",
        ),
        (
            lambda data, people: aj.fit_mixture(
                aj.Rankings.from_ranks(data.ranks, judges=np.arange(len(data)) // 2), 2, judge_covariates=people
            ),
            "differ between the rows of judge",
        ),
        (
            lambda data, people: aj.fit_regression(data, people, item_intercepts=False, prior=aj.Prior()),
            "item_intercepts",
        ),
        (lambda data, people: aj.fit_regression(data, people, prior="weak"), "prior must be"),
        (lambda data, people: aj.fit_regression(data, people, devices="gpu"), "devices must be"),
        (lambda data, people: aj.fit(data, "nuts", devices=jax.devices()), "default device"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_named(call, message):
    with pytest.raises(aj.InputError, match=message):
        call(*crossed.survey("complete"))
