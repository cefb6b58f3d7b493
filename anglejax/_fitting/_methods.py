"""The default method and maximum likelihood. A method takes prepared data, and gives an `Outcome`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from anglejax._fitting import _plan
from anglejax._fitting._accuracy import Method, solve_accurately
from anglejax._fitting._outcome import Outcome, from_samples, laplace_outcome, wald_outcome
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import check_flag, progress_bar
from anglejax.inference import (
    SIMULATED,
    Centre,
    Expansion,
    GradientSums,
    Hyperparameters,
    Posterior,
    SimulatedGradients,
    Solution,
    Status,
    Target,
    Units,
    approach,
    approach_maximum,
    approach_mean,
    expand,
    gradient_sums,
    kappa_deviation,
    log_likelihood,
    newton_step,
    null_log_likelihood,
    polarization_test,
    prior_pull,
    robust_from_sums,
    robust_posterior,
    sample_posterior,
    skewed_posterior,
    solve_laplace,
    solve_mle,
    typical_ridge,
)

# A start need only be within this many standard deviations of the plain fit.
_START_TOLERANCE = 3.0
# A climb on devices takes at most this many steps, which is several times what it usually needs.
_MOST_DEVICE_STEPS = 500
# The prior is weakened up to this many times, until its pull is within this many standard deviations of the aim.
_MOST_WEAKENINGS, _PULL_TOLERANCE = 4, 0.2


def with_polarization_test(
    outcome: Outcome, prior: Hyperparameters, n_units: float, sums: GradientSums | None = None
) -> Outcome:
    """The outcome with the test of xi = 0 among its diagnostics. The units' `sums` make it robust."""
    assert outcome.centre is not None and outcome.expansion is not None
    test = polarization_test(outcome.expansion, float(outcome.centre.ridge), prior_pull(prior), n_units, sums)
    return replace(outcome, diagnostics=outcome.diagnostics | {"polarization_test": test})


def made_robust(outcome: Outcome, prepared: Prepared, units: Units, prior: Hyperparameters | None = None) -> Outcome:
    """The same estimate, with its posterior stretched to the sandwich. Polarisation needs the `prior` for its test."""
    assert outcome.centre is not None
    gradient = log_likelihood(prepared.evidence.at(outcome.eta), outcome.eta)[1]
    centre = outcome.centre._replace(eta=outcome.eta, mean_gradient=gradient / prepared.count)
    robust: Posterior
    if outcome.root is None or prior is None:
        robust = robust_posterior(outcome.posterior, outcome.kappa, centre, units, prepared.normalizer)
    else:
        sums = gradient_sums(centre, units, prepared.normalizer)
        robust = robust_from_sums(outcome.posterior, outcome.kappa, centre, outcome.root, sums, units)
        outcome = with_polarization_test(outcome, prior, units.effective_count, sums)
    return replace(outcome, posterior=robust, for_predictions=outcome.posterior)


def _start(prepared: Prepared, prior: Hyperparameters) -> np.ndarray | None:
    """With polarisation: roughly the plain fit, and xi = 0.

    For an item at one end, a larger xi does at first what a larger eta does, until the item flips to the other end.
    From a short eta the solver would take that road, and then creep along the edge.
    """
    if prepared.n_terms == 1:
        return None
    plain = replace(prepared, complete_squares=None).evidence
    eta = approach(plain, prior, _plan.curvature_for(plain), _START_TOLERANCE).value
    return np.append(eta, 0 * eta)


def _on_backend(prepared: Prepared, prior: Hyperparameters, is_penalised: bool) -> np.ndarray | None:
    """`_start`, taken all the way to the top if there are devices. NumPy then only confirms it."""
    start, evidence = _start(prepared, prior), prepared.evidence
    if prepared.backend.mesh is None:
        return start
    model, count = prepared.clusters(prior, is_penalised), np.full((1, 1), prepared.count)
    if start is None:
        points = model.starting_points(evidence.neutral_total[None, None], count, evidence.worth + 0 * count)
    else:
        points = model.joined(start[None, None], 0 * count[None])
    target = Target(model, prepared.units_for_passes(), prepared.normalizer.at(np.zeros(prepared.n_items)))
    top = model.split(prepared.backend.climb(target).maximize(points, _MOST_DEVICE_STEPS).state.point)[0][0, 0]
    return top if np.isfinite(top).all() else start


def _laplace(prepared: Prepared, prior: Hyperparameters, may_simulate: bool) -> Method:
    def come_near(data: Prepared, curvature: str) -> Solution:
        return approach_mean(data.evidence, prior, curvature, _on_backend(data, prior, True))

    def finish(data: Prepared, curvature: str, near: Solution) -> Outcome:
        def solve(own: Hyperparameters, start: np.ndarray | None) -> Outcome:
            run = solve_laplace(data.evidence, own, curvature, start, near if start is None else None)
            return laplace_outcome(run, curvature)

        return _with_limited_pull(solve, prepared, prior)

    def step(expansion: Expansion, found: SimulatedGradients, n_steps: int) -> Outcome:
        def solve(own: Hyperparameters, start: np.ndarray | None) -> Outcome:
            ridge = typical_ridge(evidence, expansion.point)
            moved = skewed_posterior(expansion, ridge, own, null_value, lambda of: prepared.count * found.skew(of))
            return laplace_outcome(Solution(moved, Status.CONVERGED, n_steps), SIMULATED)

        evidence, null_value = prepared.evidence, null_log_likelihood(prepared.evidence)
        return _with_limited_pull(solve, prepared, prior)

    return Method(come_near, finish, step if may_simulate else None)


def _with_limited_pull(
    solve: Callable[[Hyperparameters, np.ndarray | None], Outcome], prepared: Prepared, prior: Hyperparameters
) -> Outcome:
    """What `solve` gives from a prior and a start, with the default prior weakened if it pulls kappa too far down.

    A uniform direction expects all items to stand about equally far apart. Where one lead makes up most of kappa, it
    pulls as t - 1 extra upsets of the leader would. Adding c to the shape of kappa's Gamma prior raises kappa by
    c var(kappa) / kappa, so c is chosen to leave `_plan.PULL_LEFT` standard deviations. The variance changes with c.
    Limiting a prior's pull in this way goes back to Efron and Morris (1971).
    """
    outcome, added = solve(prior, None), 0.0
    for _ in range(_MOST_WEAKENINGS if prepared.may_weaken_prior and _is_good(outcome, prepared) else 0):
        assert outcome.centre is not None
        deviation = float(kappa_deviation(outcome.eta, outcome.covariance()))
        pull = -outcome.centre.kappa_bias / deviation
        if (pull <= _plan.LONGEST_PULL and not added) or abs(excess := pull - _plan.PULL_LEFT) < _PULL_TOLERANCE:
            break
        added = max(added + excess * outcome.kappa / deviation, 0.0)
        moved = solve(prior._replace(a0=prior.a0 + added), outcome.eta)
        if not _is_good(moved, prepared) or moved.centre is None:
            break
        bias = moved.centre.kappa_bias + added * kappa_deviation(moved.eta, moved.covariance()) ** 2 / moved.kappa
        diagnostics = moved.diagnostics | {"prior_shape": float(prior.a0 + added)}
        outcome = replace(moved, centre=moved.centre._replace(kappa_bias=float(bias)), diagnostics=diagnostics)
    return outcome


def _is_good(outcome: Outcome, prepared: Prepared) -> bool:
    return outcome.converged and not _plan.is_rough(outcome.diagnostics["skewness"], prepared.count)


def fit_auto(
    prepared: Prepared, prior: Hyperparameters, seed: int, *, refine: bool = True, progress: bool | None = None
) -> Outcome:
    refine = check_flag("refine", refine)
    with progress_bar(progress):
        outcome = solve_accurately(prepared, _laplace(prepared, prior, refine), seed)
        if _is_good(outcome, prepared):
            return outcome
        evidence, curvature = (outcome.prepared or prepared).evidence, str(outcome.curvature)
        # Chains would run on the approximate likelihood, and so undo a correction by simulation.
        if not refine or not np.isfinite(outcome.kappa) or curvature == SIMULATED:
            return outcome
        runs = _plan.sampler_runs(evidence.at(outcome.eta))
        if (draws := sample_posterior(evidence, prior, outcome.posterior, seed, runs)) is None:
            return outcome
    sampled = from_samples(*draws, "hmc", curvature, evidence.n_terms, **outcome.diagnostics)
    sampled = replace(sampled, error=outcome.error, prepared=outcome.prepared)
    if evidence.n_terms > 1 or (outcome.converged and outcome.diagnostics["skewness"] < _plan.LOST_SKEWNESS):
        return replace(sampled, centre=outcome.centre, expansion=outcome.expansion, root=outcome.root)
    # The approximation has ended far from the draws, where its curvature says nothing about them.
    eta = sampled.eta
    centre = Centre(eta, 0 * eta, expand(evidence, eta, curvature).curvature, typical_ridge(evidence, eta))
    return replace(sampled, centre=centre)


def fit_mle(prepared: Prepared, prior: Hyperparameters, seed: int, *, progress: bool | None = None) -> Outcome:
    def come_near(data: Prepared, curvature: str) -> Solution:
        return approach_maximum(data.evidence, curvature, _on_backend(data, prior, False))

    def finish(data: Prepared, curvature: str, near: Solution) -> Outcome:
        expansion, status, steps = solve_mle(data.evidence, curvature, near=near)
        outcome = wald_outcome(expansion, curvature, data.n_terms)
        return replace(outcome, converged=bool(status == Status.CONVERGED), diagnostics={"steps": int(steps)})

    def step(expansion: Expansion, found: SimulatedGradients, n_steps: int) -> Outcome:
        point = expansion.point + newton_step(expansion, np.zeros(()))[0]
        outcome = wald_outcome(expansion._replace(point=point, gradient=0 * point), SIMULATED, prepared.n_terms)
        return replace(outcome, diagnostics={"steps": n_steps})

    with progress_bar(progress):
        return solve_accurately(prepared, Method(come_near, finish, step), seed)
