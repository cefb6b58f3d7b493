"""From blocks of judges to their posterior: the fixed points on a grid of scales, and the average over that grid."""

from typing import NamedTuple

import numpy as np

from anglejax._runtime import parallel_map
from anglejax.inference._engine._backend import Backend
from anglejax.inference._individuals._panel import Block
from anglejax.inference._individuals._population import Hierarchy, log_evidences, matrix_function
from anglejax.inference._individuals._posterior import Hierarchical, root_of
from anglejax.inference._individuals._scale import TOLERANCE, integrate
from anglejax.inference._individuals._solver import Settled, Solver
from anglejax.inference._individuals._update import State, matched, products, regressed

# The typical standard deviation, in log-odds, may be as large as this or as the number of items offered. Judges then
# answer almost without error, so a larger one predicts no better, and the likelihood is too sharp for the rules.
LARGEST_SPREAD = 8


class Estimate(NamedTuple):
    """`log_likelihood` has the judges integrated out. `is_bounded` is as in `Grid`, and `trace` as in `Solver`."""

    posterior: Hierarchical
    log_likelihood: float
    converged: bool
    is_bounded: bool
    trace: np.ndarray


class _Average:
    """Gathers the nodes of the grid. Covariances are summed as they come, and the smaller means are kept."""

    def __init__(self, model: Hierarchy, blocks: tuple[Block, ...]) -> None:
        self.model, self.blocks = model, blocks
        self.nodes: list[tuple] = []
        self.covariances: list = [0.0] * len(blocks)

    def visit(self, node: Settled, weight: float) -> None:
        state = node.state.stretched(node.level)
        population, by_judge = state.population, products(self.model, self.blocks, state)
        judges, regression = regressed(self.model, self.blocks, population, by_judge)
        for number, own in enumerate(judges):
            self.covariances[number] += weight * own.covariances
        means = np.vstack([population.coefficients, *(own.means for own in judges)])
        self.nodes.append((weight, np.exp(node.level), means, population.power(1), regression.covariance))

    def posterior(self, factors: np.ndarray) -> Hierarchical:
        """`factors` are quantiles of the scale. The means are taken as linear in it, as they are along a ridge."""
        weights, scales, means, covariances, errors = map(np.array, zip(*self.nodes, strict=True))
        shares, n_terms = weights / weights.sum(), self.blocks[0].design.shape[1]
        offsets = scales / (shares @ scales) - 1
        variance = shares @ offsets**2
        centres, drifts = np.tensordot(shares, means, 1), np.tensordot(shares * offsets, means, 1) / (variance or 1)
        roots = parallel_map(lambda own: root_of(own / weights.sum()).astype(np.float32), self.covariances)
        return Hierarchical(
            coefficients=centres[:n_terms],
            coefficient_root=matrix_function(lambda values: values.clip(0) ** 0.5, np.tensordot(shares, errors, 1)),
            coefficient_drifts=drifts[:n_terms],
            covariance=np.tensordot(shares, covariances, 1) / (1 + variance),
            factors=factors / factors.mean(),
            design=np.vstack([block.design for block in self.blocks]),
            means=centres[n_terms:],
            roots=np.concatenate(list(roots)),
            drifts=drifts[n_terms:],
        )


def _log_likelihood(model: Hierarchy, blocks: tuple[Block, ...], state: State) -> float:
    """Each site, once scaled, stands for its task's likelihood, and a judge's sites have a Gaussian integral."""
    by_judge = products(model, blocks, state)
    judges = regressed(model, blocks, state.population, by_judge)[0]

    def of_block(number: int) -> float:
        block = blocks[number]
        found = zip(block.tasks, matched(block, state.sites[number], judges[number], 1.0), strict=True)
        scales = sum(block.weights[tasks.owners] @ own.log_scales for tasks, own in found)
        return scales + block.weights @ log_evidences(state.population, block.design, by_judge[number], judges[number])

    return float(sum(parallel_map(of_block, range(len(blocks)))))


def estimate(
    model: Hierarchy, blocks: tuple[Block, ...], backend: Backend, max_steps: int, tolerance: float = TOLERANCE
) -> Estimate:
    solver, average = Solver(model, blocks, backend, max_steps), _Average(model, blocks)
    most_offered = max(tasks.items.shape[1] for block in blocks for tasks in block.tasks)
    grid = integrate(solver, np.log(max(LARGEST_SPREAD, most_offered)), average.visit, tolerance)
    log_likelihood = _log_likelihood(model, blocks, grid.centre.state.stretched(grid.centre.level))
    posterior = average.posterior(np.exp(grid.log_factors))
    return Estimate(posterior, log_likelihood, grid.converged, grid.is_bounded, np.array(solver.trace))
