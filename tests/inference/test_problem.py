"""The engine as pure functions."""

import crossed
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
import simulated
from numpy.testing import assert_allclose
from scipy.special import log_softmax

import anglejax as aj
from anglejax.inference import Hyperparameters, Status, init, log_posterior, optimize, problem
from anglejax.inference._engine._minibatch import minibatch
from anglejax.inference._problem import point_of, target_of

pytestmark = pytest.mark.usefixtures("x64")


def enumerated(params, posed, data, people):
    """The log-likelihood, by the meaning that `init` gives to each parameter."""
    x = np.zeros((len(data), 0)) if people is None else (people.to_numpy() - posed.means) / posed.scales
    eta = (
        np.atleast_2d(params["eta"])
        + (x @ params["slopes"] if "slopes" in params else 0 * x.sum(1, keepdims=True))[:, None]
    )
    xi = np.broadcast_to(params.get("xi", 0), eta.shape)
    logits = params.get("logits", np.zeros(1)) + (x @ params["logit_slopes"].T if "logit_slopes" in params else 0)
    return crossed.log_likelihood(data, np.concatenate([eta, xi], axis=-1), log_softmax(logits, axis=-1))


def posed(kind, weights, n_clusters, polarization, has_covariates):
    data, people = crossed.survey(kind, weights)
    people = people if has_covariates else None
    return problem(data, n_clusters, polarization, people), data, people


@pytest.mark.parametrize(
    "case",
    [
        ("top-k", "survey", 1, True, False),
        ("ties", "judges", 2, True, True),
        ("subsets", "counts", 1, True, True),
        ("gaps", "counts", 2, False, False),
        ("pairs", "judges", 1, False, True),
    ],
)
def test_the_likelihood_and_its_gradient_match_enumeration(case):
    (own, *given), rng = posed(*case), np.random.default_rng(0)
    params, step = (
        {name: rng.normal(size=part.shape) for name, part in jax.eval_shape(init, own).items()} for _ in range(2)
    )
    value, gradient = jax.jit(jax.value_and_grad(lambda params, own: own.log_likelihood(params)))(params, own)
    assert value == pytest.approx(enumerated(params, own, *given), rel=1e-10)
    ends = [enumerated(jax.tree.map(lambda at, by, s=s: at + s * by, params, step), own, *given) for s in (-1e-5, 1e-5)]
    assert sum((gradient[name] * step[name]).sum() for name in step) == pytest.approx(
        (ends[1] - ends[0]) / 2e-5, rel=1e-6
    )


def test_the_prior_is_the_one_described_and_has_second_derivatives():
    own, eta = problem(simulated.population(50)), simulated.ETA
    squares = eta @ eta + 4**2 / 50
    expected = (1 - 4) / 2 * np.log(squares) - np.sqrt(squares) / 50
    assert log_posterior({"eta": eta}, own) - own.log_likelihood({"eta": eta}) == pytest.approx(expected)
    y, chances = reference.standardized(reference.all_rankings(5)), np.exp(reference.log_probs(eta))
    hessian = jax.hessian(own.log_likelihood)({"eta": eta})["eta"]["eta"]
    assert_allclose(-hessian, 50 * np.cov(y.T, aweights=chances, ddof=0), atol=1e-9)


def test_the_best_of_several_starts_is_the_mixture_that_fit_mixture_finds():
    own, data, people = posed("complete", "counts", 2, True, True)
    found = jax.jit(jax.vmap(lambda seed: optimize(init(own, seed), own)))(jnp.arange(4))
    assert (found.status == Status.CONVERGED).all()
    best = jax.vmap(log_posterior, (0, None))(found.params, own).argmax()
    params = jax.tree.map(lambda part: part[best][np.argsort(-found.params["logits"][best])], found.params)
    mixture = aj.fit_mixture(data, 2, polarization=True, judge_covariates=people)
    assert_allclose(params["eta"], mixture.eta, atol=0.01)
    assert_allclose(params["xi"], mixture.polarization, atol=0.01)
    slope = np.diff(params["logit_slopes"][:, 0]) / own.scales
    assert_allclose(slope, mixture.membership_coefficients().loc[(1, "x"), "estimate"], rtol=1e-3)


def test_the_maximum_of_a_regression_is_that_of_fit_regression_with_a_prior():
    own, data, people = posed("top-k", "survey", 1, False, True)
    params = optimize(init(own), own).params
    table = aj.fit_regression(data, people, prior=aj.Prior()).coefficients()
    assert_allclose(-params["slopes"][0] / own.scales, table.query("kind == 'judge'")["estimate"], atol=1e-7)


@pytest.mark.parametrize(
    ("case", "optimizer", "batch_size"),
    [
        (("complete", "counts", 1, True, False), optax.adam(0.05), None),
        (("complete", "counts", 1, True, False), optax.lbfgs(), None),
        (("ties", "judges", 2, False, True), None, 40),
        (("pairs", "survey", 1, False, True), optax.sgd(0.5), 8),
    ],
    ids=["adam", "line search", "minibatches of judges", "minibatches with patterns"],
)
def test_optax_optimisers_reach_the_same_maximum(case, optimizer, batch_size):
    own = posed(*case)[0]
    start = init(own)
    expected, found = optimize(start, own), optimize(start, own, optimizer, batch_size)
    assert found.status == Status.CONVERGED
    assert optimize(start, own, optimizer, batch_size, max_steps=1).status == Status.STEP_LIMIT
    for name, part in expected.params.items():
        assert_allclose(found.params[name], part, atol=0.02)


def test_minibatches_are_fair_samples_of_the_judges():
    own = posed("top-k", "judges", 1, False, True)[0]
    params = {"eta": np.linspace(-1, 1, 4), "slopes": np.array([[2.0, 0, -3, 1]])}
    point = point_of(params, own)

    def value(key):
        return minibatch(key, own._target, own._table, False, own._most_cells, 50).log_posterior(point)[0]

    values = jax.jit(jax.vmap(value))(jax.random.split(jax.random.key(0), 400))
    assert values.std() > 0
    assert abs(values.mean() - log_posterior(params, own)) < 4 * values.std() / 20


def test_a_maximum_is_differentiated_in_traced_weights_and_priors_under_vmap():
    ranks, weights = reference.all_rankings(3), np.array([40.0, 11, 9, 6, 4, 20])
    ranks, step = np.where(ranks < 3, ranks, np.nan), np.array([0.3, -0.2, 0.1, 0.25, -0.15, 0.2, 0.1]) / 100

    def first_score(given):
        own = problem(ranks, weights=given[:6], prior=Hyperparameters.default(3)._replace(b0=given[6]), unranked="last")
        params = optimize(init(own), own).params
        return params["eta"][0] + log_posterior(params, own) / 100

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(first_score)))(
        np.append(weights, 1) + np.outer([-1, 0, 1], step)
    )
    assert gradients[1] @ step == pytest.approx(float(values[2] - values[0]) / 2, rel=1e-3)


def test_each_problem_of_a_batch_has_its_own_status():
    ranks = np.array([simulated.population(40, seed).ranks for seed in range(2)])
    ranks[1, 0] = 1
    problems = jax.vmap(problem)(ranks)
    found = jax.vmap(optimize)(jax.vmap(init)(problems), problems)
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE]
    fit = aj.fit(aj.Rankings.from_ranks(ranks[0]))
    assert_allclose(found.params["eta"][0], fit.eta, atol=0.05 * fit.kappa)


def test_ties_that_were_not_declared_are_never_read_as_an_order():
    ranks = np.pad([[1, 2, 3], [1.5, 1.5, 3]], ((0, 0), (0, 2)), constant_values=np.nan)

    def is_valid(rows):
        return np.isfinite(target_of(problem(rows, unranked="unknown", normalizer="sinkhorn")).units.total_weight)

    assert is_valid(ranks[[0, 0]]) and not is_valid(ranks)


def test_many_items_give_the_value_of_a_fit_in_float32():
    rng = np.random.default_rng(0)
    ranks = reference.hide(rng, rng.random((50, 14)).argsort(1) + 1.0, "last", 4)
    data = aj.Rankings.from_ranks(ranks, unranked="last")
    fit = aj.fit(data, refine=False)
    with jax.enable_x64(False):
        value = problem(data).log_likelihood({"eta": fit.eta})
    assert value.dtype == jnp.float32
    assert value == pytest.approx(fit.log_likelihood, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: problem(data, 0), "n_clusters must be"),
        (lambda data: problem(data, polarization=True, normalizer="sphere"), "no term for polarisation"),
        (lambda data: problem(data, prior=aj.Prior()), "Hyperparameters for 5 items"),
        (lambda data: problem(data, unranked="last"), "Rankings carry their own"),
        (lambda data: problem(data.ranks, judge_covariates={"x": np.arange(300)}), "need Rankings"),
        (lambda data: problem(crossed.survey("pairs")[0], polarization=True), "only pairs"),
        (lambda data: problem(data.ranks[:2], weights=[1, -1]), "negative"),
        (lambda data: problem("ranks.csv"), "array of numbers"),
        (lambda data: init(data), "must come from anglejax.inference.problem"),
        (lambda data: log_posterior({"eta": np.zeros(4)}, problem(data)), r"shapes \{'eta': \(5,\)\}"),
        (lambda data: optimize({"eta": np.zeros(5)}, problem(data), "adam"), "one of optax's"),
        (lambda data: optimize({"eta": np.zeros(5)}, problem(data), batch_size=0), "batch_size must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(aj.InputError, match=message):
        call(simulated.population())
