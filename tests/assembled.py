"""Results put together from known parameters, so that their answers can be tested apart from any solver."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import polarized
import reference
import simulated
from scipy.linalg import block_diag
from scipy.special import softmax

import anglejax as aj
from anglejax._data.covariates import Column
from anglejax._results import Membership

N_JUDGES = 600
XI = 2.5 * reference.direction([3, 0, -1, -2, 0])
PEOPLE = pd.DataFrame({"age": np.tile([20.0, 40.0, 60.0], N_JUDGES // 3), "region": ["east", "west"] * (N_JUDGES // 2)})
# The log-odds of the second cluster: an intercept, and the slopes of age and of the west.
LOGITS = np.array([-3.0, 0.05, 1.0])


def design(people):
    return np.column_stack([np.ones(len(people)), people["age"], people["region"] == "west"]).astype(float)


def _mixture(data, labels, **options):
    """Two clusters, each fitted to its true members."""
    fits = [aj.fit(data[labels == number], **options) for number in (0, 1)]
    clusters = [replace(fit, _data=None, diagnostics={"plan": fit.diagnostics["plan"]}) for fit in fits]
    weights, value = np.bincount(labels) / len(labels), 0.0
    draws = np.random.default_rng(0).dirichlet(np.bincount(labels), 200)
    return aj.Mixture(clusters, weights, value, True, np.zeros(1), None, draws, data)


@cache
def polarized_mixture():
    """The clusters' errors are independent, and the logits have none."""
    rng = np.random.default_rng(0)
    labels = (rng.random(N_JUDGES) < 0.4).astype(int)
    # Judges who agree strongly leave an item too few places for its polarisation to show.
    each = [polarized.draw(rng, np.append(eta / 2, XI), N_JUDGES) for eta in simulated.CLUSTER_ETAS[:2]]
    data = simulated.observed(rng, np.array(each)[labels, np.arange(N_JUDGES)])
    mixture = _mixture(data, labels, polarization=True)
    root = block_diag(*(np.pad(own._posterior.root, ((0, 1), (0, 0))) for own in mixture.clusters))
    chances = np.exp(polarized.log_probs(np.hstack([mixture.eta, mixture.polarization])))
    value = np.log(mixture.weights @ chances)[row_numbers(data.ranks)].sum()
    return replace(mixture, log_likelihood=float(value), _root=root.reshape(2, 11, -1))


@cache
def explained_mixture():
    """The logit has its true coefficients, and the covariance that known clusters would give. Ages are centred."""
    rng, chances = np.random.default_rng(1), softmax(np.outer(design(PEOPLE) @ LOGITS, [0, 1]), axis=1)
    labels = (rng.random(N_JUDGES) < chances[:, 1]).astype(int)
    each = [reference.draw(rng, eta, N_JUDGES) for eta in simulated.CLUSTER_ETAS[:2]]
    mixture = _mixture(simulated.observed(rng, np.array(each)[labels, np.arange(N_JUDGES)]), labels)
    origin = np.array([40.0, 0.0])
    centred = design(PEOPLE) - np.append(0, origin)
    root = np.linalg.cholesky(np.linalg.inv((centred.T * chances.prod(1)) @ centred))
    # The two clusters' coefficients sum to zero.
    halves, own = np.array([-0.5, 0.5]), LOGITS + np.array([LOGITS[1:] @ origin, 0, 0])
    columns = Column("age", None), Column("region", ("east", "west"))
    membership = Membership(columns, origin, centred[:, 1:], np.outer(halves, own), halves[:, None, None] * root)
    each = np.exp([reference.log_probs(eta) for eta in mixture.eta]).T[row_numbers(mixture.data.ranks)]
    value = float(np.log((chances * each).sum(1)).sum())
    return replace(mixture, weights=chances.mean(0), log_likelihood=value, _membership=membership)


@cache
def polarized_regression():
    """The estimates of a plain regression with XI beside them, and data that are drawn from that model."""
    plain, rng = aj.fit_regression(explained_mixture().data, PEOPLE), np.random.default_rng(2)
    etas = -plain.predict(PEOPLE[:6], kind="score").to_numpy()
    ranks = np.stack([polarized.draw(rng, np.append(eta, XI), N_JUDGES // 6) for eta in etas], axis=1).reshape(-1, 5)
    root = block_diag(plain._root, 0.1 * (np.eye(5) - 1 / 5))
    each = polarized.log_probs(np.hstack([etas, np.tile(XI, (6, 1))]))
    value = float(each[np.arange(N_JUDGES) % 6, row_numbers(ranks)].sum())
    return replace(plain, data=simulated.observed(rng, ranks), log_likelihood=value, polarization=XI, _root=root)


@cache
def polarized_batch():
    data = polarized_mixture().data
    plain, fits = (
        aj.fit_many([data[:300], data[300:]]),
        [aj.fit(own, polarization=True) for own in (data[:300], data[300:])],
    )
    eta, xi = np.array([fit.eta for fit in fits]), np.array([fit.polarization for fit in fits])
    return replace(plain, eta=eta, polarization=xi, _settings=fits[0]._settings, _fits={})


def row_numbers(ranks):
    """Where each complete ranking is among `reference.all_rankings`."""
    return (ranks[:, None] == reference.all_rankings(ranks.shape[1])).all(-1).argmax(1)
