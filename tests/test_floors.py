"""A short use of each required dependency. CI also runs it at their lowest versions, without any extra."""

import jax
import numpy as np
import numpyro
import optax
import pandas as pd
import pytest
import reference
import simulated
from numpyro.infer import SVI, Trace_ELBO, autoguide

import anglejax as aj
from anglejax.cli import main
from anglejax.distributions import AngleRanking, VonMisesFisher, population_model

THETA = np.array([-1.0, 0.0, 1.0]) / 2**0.5
DATA = simulated.population()


@pytest.mark.parametrize("is_numpyro_checking", [False, True])
@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: AngleRanking(3 * THETA, 1.0), "unit vector"),
        (lambda: AngleRanking(THETA, -1.0), "kappa is -1"),
        (lambda: AngleRanking.from_natural([0.0, np.nan, 1.0]), "finite"),
        (lambda: AngleRanking(THETA, 1.0).log_prob([0, 1, 2]), "zero-based"),
        (lambda: VonMisesFisher(3 * THETA, 1.0), "unit vector"),
        (lambda: VonMisesFisher(THETA, -1.0), "concentration is -1"),
    ],
)
def test_bad_input_is_refused_whatever_numpyro_checks(is_numpyro_checking, use, message):
    with numpyro.validation_enabled(is_numpyro_checking), pytest.raises(aj.InputError, match=message):
        use()


def test_bad_traced_parameters_give_no_number_unless_checks_are_declined():
    def log_prob(theta, kappa, validate_args=None):
        return AngleRanking(theta, kappa, validate_args=validate_args).log_prob(np.array([1, 2, 3]))

    with numpyro.validation_enabled(False):
        assert np.isnan(jax.jit(log_prob)(3 * THETA, 1.0))
        assert np.isnan(jax.jit(log_prob)(THETA, -1.0))
        np.testing.assert_allclose(log_prob(3 * THETA, 1.0, False), reference.log_probs(3 * THETA)[0], rtol=1e-5)


@pytest.mark.parametrize(("method", "options"), [("auto", {}), ("nuts", {"n_chains": 2, "progress": False})])
def test_a_fit_recovers_eta(method, options):
    fit = aj.fit(DATA, method, **options)
    draws = fit.draws(500)
    errors = (draws["theta"] * draws["kappa"][:, None]).std(0)
    np.testing.assert_array_less(np.abs(fit.eta - simulated.ETA), 4 * errors)
    assert "Consensus" in repr(fit)


def test_svi_finds_the_mode():
    guide = autoguide.AutoDelta(population_model)
    run = SVI(population_model, guide, numpyro.optim.Adam(0.03), Trace_ELBO()).run(
        jax.random.key(0), 600, DATA, progress_bar=False
    )
    fit = aj.fit(DATA)
    lower, upper = fit.kappa_interval(0.5)
    assert lower < guide.median(run.params)["kappa"] < upper


def test_the_other_fits_agree_with_the_plain_one():
    eta = aj.fit(DATA, "mle").eta
    np.testing.assert_allclose(aj.fit_many([DATA, DATA], method="mle").eta, [eta, eta], atol=0.01)
    np.testing.assert_allclose(aj.fit_mixture(DATA, 1, method="mle").eta, [eta], atol=0.01)
    np.testing.assert_allclose(aj.fit_regression(DATA).summary()["estimate"], -eta, atol=0.01)


def test_a_file_and_a_frame_are_read(tmp_path, capsys):
    DATA.to_csv(tmp_path / "ranks.csv")
    assert aj.read(tmp_path / "ranks.csv") == aj.read(pd.read_csv(tmp_path / "ranks.csv")) == DATA
    main(["example"])
    assert "mango" in capsys.readouterr().out


def test_optax_reaches_the_default_fit():
    problem = aj.inference.problem(DATA)
    for optimizer, batch_size in ((optax.lbfgs(), None), (None, 50)):
        found = aj.inference.optimize(aj.inference.init(problem), problem, optimizer, batch_size)
        assert found.status == aj.inference.Status.CONVERGED
        np.testing.assert_allclose(found.params["eta"], aj.fit(DATA).eta, atol=0.03)
