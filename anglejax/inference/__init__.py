"""Solvers as pure JAX functions, for use under your own `jit`, `vmap` and `grad`.

`problem`, `init`, `log_posterior` and `optimize` serve every model. `sphere` holds the paper's own methods, with their
ELBOs and update steps. The names in `__all__` are public. The others serve the rest of the package.
"""

from typing import TYPE_CHECKING

from anglejax._runtime import lazy_exports
from anglejax.inference._chains import LEAPFROG_STEPS, SamplerRun, sample_posterior
from anglejax.inference._comparisons import comparison_groups, separated_items
from anglejax.inference._curvature import Covariance, Spectrum, helmert
from anglejax.inference._diagnostics import chain_diagnostics
from anglejax.inference._engine._backend import Backend
from anglejax.inference._engine._data import Block, Units
from anglejax.inference._engine._grouping import members_of, stream_units, units_for, units_of
from anglejax.inference._engine._maximize import Found, ascend, race
from anglejax.inference._engine._model import Components, Model
from anglejax.inference._engine._terms import Normalized, Target, log_likelihood_of, sparse_terms
from anglejax.inference._information import (
    ANALYTIC,
    FINITE_DIFFERENCES,
    LOW_RANK,
    Expansion,
    approximate_curvature,
    expand,
    row_gradients,
)
from anglejax.inference._laplace import (
    Laplace,
    approach_mean,
    kappa_deviation,
    posterior_given,
    skewed_posterior,
    solve_laplace,
)
from anglejax.inference._loop import Solution, Status, iterate
from anglejax.inference._mixture._covariates import membership_design
from anglejax.inference._mixture._model import Clusters
from anglejax.inference._mixture._seeding import sample_of_judges
from anglejax.inference._mixture._sparse import SparseClusters
from anglejax.inference._mixture._sparse_seeding import first_etas, partition, settled
from anglejax.inference._mixture._uncertainty import (
    MOST_LOST,
    JointRoots,
    Shares,
    cluster_shares,
    joint_roots,
    marginal_posterior,
    robust_marginal,
)
from anglejax.inference._mle import approach_maximum, lacks_maximum, least_ridge, newton_step, solve_mle
from anglejax.inference._observed import DistinctRows, distinct_rows_of
from anglejax.inference._places import simultaneous_places, single_places
from anglejax.inference._polarization import check_polarizable_rows, polarization_test
from anglejax.inference._population import approach, typical_ridge
from anglejax.inference._posteriors import (
    GaussianPosterior,
    PolarizedPosterior,
    PolarizedSamples,
    Posterior,
    RadialPosterior,
    Samples,
    SpherePosterior,
    laplace_posterior,
    polar,
    wald_posterior,
    wald_quantiles,
)
from anglejax.inference._predictive import averaged_log_probs, gaussian_log_probs
from anglejax.inference._prior import Hyperparameters, log_prior, polarization_prior, prior_pull
from anglejax.inference._radial import Grid, Quadratic, kappa_quantiles
from anglejax.inference._randomization import Randomized, agreement, agreement_of_total, group_difference
from anglejax.inference._sandwich import (
    Centre,
    GradientSums,
    KappaStretch,
    Member,
    RobustPosterior,
    complete_kappa_stretch,
    gradient_sums,
    robust_from_sums,
    robust_posterior,
)
from anglejax.inference._simulated import (
    AUTOCORRELATION,
    SIMULATED,
    SimulatedGradients,
    simulate_gradients,
    simulated_expansion,
)
from anglejax.inference._target import Evidence, log_likelihood, moment_estimate, null_log_likelihood
from anglejax.inference._two_terms import triangular_root
from anglejax.inference._weights import Weights, effective_judges, fitting_weights, informative, judge_shares
from anglejax.inference._wins import win_chances

if TYPE_CHECKING:
    from anglejax.inference import sphere
    from anglejax.inference._engine._devices import as_dtype
    from anglejax.inference._gibbs import BLOCK, Judges, Tuning, begin, run_block
    from anglejax.inference._mixture._variational import VariationalEM
    from anglejax.inference._optimize import Optimum, optimize
    from anglejax.inference._problem import Problem, init, log_posterior, problem, traced_evidence
    from anglejax.inference._solvers import Estimate, MixtureEstimate, laplace, mixture, mle
else:
    _NEED_JAX = {
        "sphere": (),
        "_mixture._variational": ("VariationalEM",),
        "_engine._devices": ("as_dtype",),
        "_gibbs": ("BLOCK", "Judges", "Tuning", "begin", "run_block"),
        "_problem": ("Problem", "init", "log_posterior", "problem", "traced_evidence"),
        "_optimize": ("Optimum", "optimize"),
        "_solvers": ("Estimate", "MixtureEstimate", "laplace", "mixture", "mle"),
    }
    __getattr__ = lazy_exports(__name__, _NEED_JAX)

__all__ = [
    "Estimate",
    "Hyperparameters",
    "MixtureEstimate",
    "Optimum",
    "Problem",
    "Solution",
    "Status",
    "init",
    "laplace",
    "log_posterior",
    "mixture",
    "mle",
    "optimize",
    "problem",
    "sphere",
]
