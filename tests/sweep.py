"""Default fits to rows drawn from the model, each compared with an answer found in another way.

tests/fitting/test_accuracy.py runs a few cases, and benchmarks/sweep.py many. An error is the largest gap in kappa or
in one entry of eta, in posterior standard deviations.
"""

import math
import re
import warnings
import zlib
from typing import NamedTuple
from unittest import mock

import numpy as np
import reference
from scipy import stats
from scipy.special import ndtri, softmax

import anglejax as aj
from anglejax._fitting import _plan
from anglejax._fitting._fit import check_settings
from anglejax._fitting._prepare import prepare
from anglejax._runtime import on_host
from anglejax.core import rank_scale, simulate
from anglejax.inference._target import log_likelihood_value

SHAPES = ("none", "weak", "moderate", "strong", "favourite", "last", "gap")
KINDS = ("complete", "ties", "top", "approval", "subsets", "pairs", "gaps")
# The warnings that tell a user not to trust the figures.
CAUTION = re.compile("Treat kappa|rough|did not converge|no upper bound|rests? mostly on the prior")
# Rankings are enumerated up to this many items. The exact normaliser serves up to the next number, or to the last where
# each row needs a recursion of its own.
ENUMERATED, EXACT, EXACT_BY_ROW = 6, 17, 11
# Importance sampling serves if one value of the likelihood works through at most this many cells, and if so many
# draws carry the weight, which leaves it an error of a tenth of a standard deviation.
SAMPLED_CELLS, FEWEST_DRAWS = 2**14, 100
# Failing that, Markov chains serve for up to this many judges.
SAMPLED_JUDGES = 40
# A population has this many rows for each judge of the sample that it stands for, and at least the second number. The
# sample may have up to the third.
ROWS_PER_JUDGE, FEWEST_ROWS, MOST_JUDGES = 30, 1200, 400


def eta_of(shape, t):
    """Best first. The lopsided shapes put a gap of 2.5 in slope after the first item, before the last, or midway."""
    if shape in SHAPES[:4]:
        return {"none": 0, "weak": 0.2, "moderate": 1, "strong": 6}[shape] * t * reference.direction(np.arange(t))
    rest, gap = np.linspace(0, 6, t - 1), 2.5 * rank_scale(t)
    eta = {
        "favourite": np.append(-gap, rest),
        "last": np.append(rest, 6 + gap),
        "gap": np.linspace(0, 6, t) + gap * (np.arange(t) >= t // 2),
    }[shape]
    return eta - eta.mean()


def observed(rng, ranks, kind):
    """Complete rankings as a survey of this kind would record them."""
    n, t = ranks.shape
    few = min(t - 1, 2 if kind == "pairs" else 3 + t // 10)
    if kind in ("complete", "ties"):
        return aj.Rankings.from_ranks(ranks if kind == "complete" else stats.rankdata((ranks + 1) // 3, axis=1))
    if kind == "approval":
        return aj.Rankings.from_ranks(stats.rankdata(ranks > rng.integers(1, few + 1, (n, 1)), axis=1))
    if kind == "top":
        return aj.Rankings.from_ranks(np.where(ranks <= few, ranks, np.nan), unranked="last")
    shown = np.where(rng.random((n, t)).argsort(1) < few, ranks, np.nan)
    if kind == "gaps":
        return aj.Rankings.from_ranks(shown, unranked="gaps")
    return aj.Rankings.from_ranks(stats.rankdata(shown, axis=1, nan_policy="omit"), unranked="unknown")


class Case(NamedTuple):
    t: int
    n: int
    kind: str = "complete"
    shape: str = "moderate"

    def __str__(self):
        return f"{self.n} x {self.t}, {self.kind}, {self.shape}"

    def data(self, seed=0, n=None):
        rng = np.random.default_rng([zlib.crc32(str(self).encode()), seed])
        ranks = simulate(eta_of(self.shape, self.t)[None], self.t, n or self.n, rng.integers(2**32))[0]
        return observed(rng, ranks.astype(float), self.kind)


class Verdict(NamedTuple):
    """`from_truth` is how far kappa lies from the one that drew the rows, in standard deviations of its interval."""

    reference: str
    error: float
    is_warned: bool
    from_truth: float


def fitted(data, **options):
    """The fit, and whether it warned against its own figures."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", aj.AngleWarning)
        fit = aj.fit(data, **options)
    return fit, any(CAUTION.search(str(warning.message)) for warning in caught)


def eta_draws(fit, count=2000):
    draws = fit.draws(count)
    return draws["kappa"][:, None] * draws["theta"]


def with_kappa(etas):
    return np.column_stack([etas, np.linalg.norm(etas, axis=1)])


def enumerated_likelihood(data):
    """The log-likelihood as a function of many etas, summed over all rankings."""
    rows, counts = np.unique(np.nan_to_num(data.ranks), axis=0, return_counts=True)
    agrees = np.array([reference.compatible(np.where(row > 0, row, np.nan), data.unranked) for row in rows])
    directions = reference.standardized(reference.all_rankings(data.n_items))
    return lambda etas: np.log(softmax(etas @ directions.T, axis=1) @ agrees.T + 1e-300) @ counts


def exact_likelihood(data):
    """The same from the exact recursion, which tests/core compares with enumeration. None if it would be slow."""
    if data.n_items > EXACT:
        return None
    prepared = prepare(data, check_settings("auto", "exact", None, 0, None, {}))
    if _plan.exact_cells(prepared.table, 1) > SAMPLED_CELLS:
        return None

    def of_many(etas):
        with on_host():
            return log_likelihood_value(prepared.evidence, etas[:, prepared.order])

    return of_many


def by_importance(log_likelihood, fit, count=3000):
    """The posterior's means and deviations by importance sampling, or None if too few draws carry the weight.

    Most proposals come from a wide Student's t around the fit. The others have a uniform direction, as the prior has,
    so that the weights stay bounded near eta = 0.
    """
    t, rng, shape = len(fit.items), np.random.default_rng(0), fit.diagnostics.get("prior_shape", 1)
    basis = np.linalg.svd(np.eye(t) - 1 / t)[0][:, :-1]
    near = eta_draws(fit) @ basis
    student = stats.multivariate_t(near.mean(0), 1.1 * np.cov(near.T), df=t + 1, seed=rng)
    length, n_uniform = stats.expon(scale=fit.kappa), count // 3
    directions = stats.uniform_direction(t - 1).rvs(n_uniform, rng)
    points = np.vstack([student.rvs(count), length.rvs((n_uniform, 1), rng) * directions])
    kappas = np.linalg.norm(points, axis=1)
    log_area = (t - 2) * np.log(kappas) + np.log(2 * np.pi ** ((t - 1) / 2) / math.gamma((t - 1) / 2))
    proposal = np.logaddexp(student.logpdf(points), length.logpdf(kappas) - log_area + np.log(n_uniform / count))
    prior = stats.gamma(shape, scale=10 * t).logpdf(kappas) - log_area

    weights = softmax(log_likelihood(points @ basis.T) + prior - proposal)
    values = with_kappa(points @ basis.T)
    means = weights @ values
    return (means, np.sqrt(weights @ (values - means) ** 2)) if 1 / (weights @ weights) >= FEWEST_DRAWS else None


def against_population(case):
    """Maximum likelihood on many rows that weigh as much as the case's few. It must find the eta that drew them.

    What the population's own sampling noise would explain is taken off.
    """
    many = case.data(1, max(ROWS_PER_JUDGE * case.n, FEWEST_ROWS))
    population = aj.Rankings.from_ranks(many.ranks, None, np.full(len(many), case.n / len(many)), many.unranked)
    fit, is_warned = fitted(population, method="mle", uncertainty="model")
    covariance = fit._posterior.covariance()
    deviations = np.sqrt(np.append(covariance.diagonal(), fit.theta @ covariance.times(fit.theta)))
    gaps = np.diff(with_kappa(np.array([eta_of(case.shape, case.t), fit.eta])), axis=0)[0] / deviations
    if case.shape in ("none", "weak"):  # Near 0 the length of an estimate is no estimate of the length.
        gaps = gaps[:-1]
    by_chance = -ndtri(0.025 / len(gaps)) * (case.n / len(many)) ** 0.5
    return float(np.sqrt((gaps**2 - by_chance**2).clip(0).max())), is_warned


def compared(case, data, fit):
    """The best reference that is within reach, the fit's error, and whether the reference warned of that error."""

    def error_from(means, deviations):
        return float(np.abs((np.append(fit.eta, fit.kappa) - means) / deviations).max())

    likelihood = enumerated_likelihood(data) if case.t <= ENUMERATED else exact_likelihood(data)
    if likelihood and (moments := by_importance(likelihood, fit)):
        return "posterior", error_from(*moments), False
    if case.t <= (EXACT_BY_ROW if case.kind in ("subsets", "pairs", "gaps") else EXACT):
        # With few judges the reference samples the posterior, if the plan finds that within reach.
        with mock.patch.object(_plan, "FEW_JUDGES", SAMPLED_JUDGES + 1):
            exact = fitted(data, normalizer="exact", uncertainty="model", seed=1)[0]
        is_sampled = exact.diagnostics["posterior"] == "hmc"
        if is_sampled or (fit.normalizer != "exact" and fit.diagnostics["posterior"] != "hmc"):
            return "exact", error_from(np.append(exact.eta, exact.kappa), with_kappa(eta_draws(exact)).std(0)), False
    if case.n > MOST_JUDGES:
        return "none", np.nan, False
    try:
        return "draws", *against_population(case)
    except aj.InputError:  # Not even the population has a maximum, so the sample should have been warned.
        return "draws", np.inf, False


def examine(case, seed=0):
    """The default fit must be finite. Unless it warns against its own figures, they are `compared`."""
    data = case.data(seed)
    fit, is_warned = fitted(data)
    assert np.isfinite(fit.summary().to_numpy()).all() and np.isfinite(fit.kappa_interval()).all()
    lower, upper = fit.kappa_interval(0.6827)
    from_truth = ((lower + upper) / 2 - np.linalg.norm(eta_of(case.shape, case.t))) / ((upper - lower) / 2)
    return Verdict(*(("none", np.nan, True) if is_warned else compared(case, data, fit)), float(from_truth))


def covered(case, seed, level=0.9):
    """Whether kappa's default interval holds the truth, and the same for each score."""
    eta, fit = eta_of(case.shape, case.t), fitted(case.data(seed))[0]
    (lower, upper), table, kappa = (
        fit.kappa_interval(level),
        fit.summary(level).loc[list(fit.items)],
        np.linalg.norm(eta),
    )
    return np.append(lower <= kappa <= upper, (table["lower"] <= -eta / kappa) & (-eta / kappa <= table["upper"]))
