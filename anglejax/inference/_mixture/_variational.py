"""The variational mixtures, accelerated by momentum on their statistics (O'Donoghue and Candès 2015)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from anglejax._runtime import Array, compiled, fetch, padded_length, precision, select, tree_map
from anglejax.core import Normalizer
from anglejax.inference import sphere
from anglejax.inference._engine._maximize import Algorithm
from anglejax.inference._engine._terms import Normalized, Target, block_sums
from anglejax.inference._mixture._model import Clusters
from anglejax.inference._prior import Hyperparameters

# The iteration stops when no statistic changes by more than this share of its standard error, sqrt(N).
_TOLERANCE = 1e-5


class VariationalState(NamedTuple):
    """Statistics have each cluster's size in a last column. `image` is those under `factors`; `trial` is tried next."""

    factors: sphere.MixtureVariational
    value: Array
    image: Array
    trial: Array
    streak: Array


@compiled(static_argnames="published")
def _m_step(
    statistics: Array, factors: sphere.MixtureVariational, prior: Hyperparameters, d0: Array, published: bool
) -> tuple:
    """For each restart: the new factors, the terms of the log-odds of membership, and the ELBO's penalty."""

    def one(own: Array, last: sphere.MixtureVariational) -> tuple:
        totals, counts = own[:, :-1], own[:, -1]
        if published:
            # Solving each cluster's equations outright keeps the fixed points and spares thousands of passes.
            clusters = jax.vmap(partial(sphere.vi_published, prior=prior))(totals, counts).value
            new = sphere.MixtureVariational(clusters.m, clusters.beta, clusters.a, clusters.b, counts + d0)
            return new, *sphere.published_mixture_scores(new), 0 * counts[0]
        new = sphere.mixture_update(totals, counts, prior, d0, last)
        return new, *sphere.mixture_scores(new), sphere.mixture_penalty(new, prior, d0)

    return jax.vmap(one)(statistics, factors)


@dataclass(frozen=True)
class VariationalEM(Algorithm):
    """Coordinate ascent on the true ELBO, or Algorithm 2's fixed point if `published`.

    The M step runs in JAX, on `width` restarts at a time so that it compiles once. The target's model is `Clusters`.
    """

    target: Target
    published: bool
    width: int
    dtype: str | None
    is_compiled: bool = False

    @property
    def normalizer(self) -> Normalizer:
        return self.target.normalizer

    def start(self, totals: np.ndarray, counts: np.ndarray) -> VariationalState:
        trial, ones = np.concatenate([totals, counts[..., None]], axis=-1), np.ones_like(counts)
        factors = sphere.MixtureVariational(np.zeros_like(totals), ones, 2 * ones, ones, ones)  # type: ignore[arg-type]
        return VariationalState(factors, np.full(len(counts), -np.inf), trial, trial, np.zeros(len(counts)))

    def coefficients(self, states: VariationalState) -> Array:
        return ((states.factors.a / states.factors.b)[..., None] * states.factors.m)[..., None, :]

    def step(self, state: VariationalState) -> tuple[VariationalState, np.ndarray]:
        count, model = len(state.value), self.target.model
        assert isinstance(model, Clusters)
        filled = np.minimum(
            np.arange(1 if count == 1 and self.normalizer.n_items > 200 else padded_length(self.width, 1)), count - 1
        )
        with precision(self.dtype) as dtype:
            given = tree_map(lambda part: part[filled], (state.trial, state.factors)), model.prior, model.d0
            (trial, factors), *prior = tree_map(lambda part: np.asarray(part, dtype), given)
            found = fetch(_m_step(trial, factors, *prior, self.published))
        factors, etas, offsets, penalty = tree_map(lambda part: part[:count].astype(float), found)
        # With log Z and its gradient set to 0, the gradient of the log-likelihood is the members' sum of rankings.
        etas, offsets = etas[..., None, :], offsets[..., None]
        at = Normalized(etas, offsets, None, 0 * offsets, 0 * etas)
        value, (totals, counts, _) = self.target.units.sum(block_sums, self.normalizer, at)

        eps, value, image = np.finfo(dtype).eps, value - penalty, np.concatenate([totals[..., 0, :], counts], axis=-1)
        is_better = np.isfinite(value) & (self.published | (value >= state.value - 4 * eps * np.abs(value)))
        residual, stride = image - state.trial, image - state.image
        streak = np.where((residual * stride).sum((1, 2)) > 0, state.streak + 1, 0)
        trial = image + stride * (np.maximum(streak - 1, 0) / (streak + 2))[:, None, None]
        # A sum of unit vectors is shorter than their number.
        is_possible = (np.linalg.norm(trial[..., :-1], axis=-1) < trial[..., -1]).all(-1)
        moved = VariationalState(factors, value, image, select(is_possible, trial, image), streak)
        is_kept = is_better | (state.streak <= 1)
        change = np.maximum(np.abs(residual), np.abs(stride)).max((1, 2))
        is_done = change < _TOLERANCE * np.sqrt(model.worth) + 30 * eps * model.worth
        return select(is_kept, moved, state._replace(trial=state.image, streak=0 * streak)), is_kept & is_done
