"""The engine as pure functions: a problem, its starting parameters, its log posterior, and its maximum."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from anglejax._data import Rankings
from anglejax._data.covariates import read_covariates, terms_of
from anglejax._errors import InputError
from anglejax._runtime import check_count, check_flag, compiled, dot, is_jax, is_traced, key_of, on_host
from anglejax.core import (
    Normalizer,
    Table,
    as_float,
    check_polarizable,
    neutral_scores,
    normalizer_named,
    pattern_of,
    with_enough_nodes,
)
from anglejax.inference._engine._data import Units
from anglejax.inference._engine._devices import as_dtype, register_pytrees
from anglejax.inference._engine._grouping import units_of
from anglejax.inference._engine._minibatch import cell_ranks, fixed_block
from anglejax.inference._engine._model import Components, Terms
from anglejax.inference._engine._terms import Target
from anglejax.inference._mixture._covariates import membership_design
from anglejax.inference._mixture._model import Clusters
from anglejax.inference._mixture._seeding import Sample, sample_of_judges
from anglejax.inference._observed import distinct_rows_of, worth_of
from anglejax.inference._polarization import check_polarizable_rows
from anglejax.inference._prior import Hyperparameters
from anglejax.inference._regression import Design, Objective, penalised
from anglejax.inference._target import Evidence, moment_estimate
from anglejax.inference._weights import fitting_weights, informative

Params = dict[str, Array]


@dataclass(frozen=True)
class _Target(Target):
    """A target that chooses its Gauss nodes as it runs, since nothing is known of the parameters beforehand."""

    def terms(self, components: Components) -> Terms:
        def with_nodes(normalizer: Normalizer) -> Terms:
            return Target.terms(replace(self, normalizer=normalizer), components)

        return with_enough_nodes(with_nodes, self.normalizer, components.coefficients)


@dataclass(frozen=True, repr=False)
class Problem:
    """A data set with a model of it, from `problem`. It is a pytree, so it can be an argument of `jit` and `vmap`.

    Attributes:
        covariates: The names of the coded covariates, in the order of the slopes.
        means: Their means over the judges.
        scales: Their standard deviations. A slope is the effect of one of these.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_ranks([[1, 2], [2, 1]] * 2, weights=[30, 10, 10, 30])
        >>> problem = aj.inference.problem(data, judge_covariates={"age": [20, 20, 60, 60]})
        >>> problem.covariates, problem.means.tolist(), problem.scales.tolist()
        (('age',), [40.0], [20.0])
    """

    covariates: tuple[str, ...] = field(metadata={"static": True})
    means: Float[Array | np.ndarray, " p"]
    scales: Float[Array | np.ndarray, " p"]
    _target: Target
    _n_clusters: int
    # The judges that `init` starts from.
    _sample: Sample
    # For minibatches: the cells' ranks, whether any has ties, and the most cells that one judge has.
    _table: Table
    _has_ties: bool
    _most_cells: int

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """Compute the log-likelihood without any prior, as a part of a model with priors of its own.

        Args:
            params: The parameters, in the form that `init` gives.

        Returns:
            The natural log of the probability of the data.

        Raises:
            InputError: If the parameters' names or shapes are not the problem's.

        Examples:
            >>> import jax.numpy as jnp
            >>> import anglejax as aj
            >>> problem = aj.inference.problem(aj.Rankings.from_ranks([[1, 2, 3]]))
            >>> round(float(jnp.exp(problem.log_likelihood({"eta": jnp.zeros(3)}))), 3)  # One ranking of six.
            0.167
        """
        return _evaluated(point_of(params, self), self, with_prior=False)

    def __repr__(self) -> str:
        return f"Problem with parameters of shapes {_shapes(self)}"


register_pytrees(Problem)


def _shapes(problem: Problem) -> dict[str, tuple[int, ...]]:
    """The parameters' names and shapes. With one cluster they have no axis of clusters."""
    n_items, n_clusters, n_covariates = problem._table.n_items, problem._n_clusters, len(problem.covariates)
    shape = (n_items,) if n_clusters == 1 else (n_clusters, n_items)
    shapes = dict.fromkeys(("eta", "xi")[: problem._target.model.n_terms], shape)
    if n_clusters > 1:
        return (
            shapes | {"logits": (n_clusters,)} | ({"logit_slopes": (n_clusters, n_covariates)} if n_covariates else {})
        )
    return shapes | ({"slopes": (n_covariates, n_items)} if n_covariates else {})


def _regression_scales(problem: Problem) -> dict[str, float]:
    """A regression's parameters in the order of its point, and their multiples of that point's entries."""
    scale = math.sqrt(problem._table.n_items)
    return {name: sign * scale for name, sign in (("eta", -1), ("slopes", -1), ("xi", 1)) if name in _shapes(problem)}


def point_of(params: Params, problem: Problem) -> Array:
    """The parameters as the model's flat point."""
    shapes, dtype = _shapes(problem), problem.means.dtype
    given = (
        {name: jnp.shape(part) for name, part in params.items()} if isinstance(params, dict) else type(params).__name__
    )
    if given != shapes:
        raise InputError(f"params must be a dict of arrays with the shapes {shapes}, as init gives, not {given}.")
    params = {name: jnp.asarray(params[name], dtype) for name in shapes}
    if "slopes" in shapes:
        return jnp.concatenate([params[name].ravel() / scale for name, scale in _regression_scales(problem).items()])
    columns = params if "logits" in shapes else params | {"logits": jnp.zeros(1, dtype)}
    return jnp.hstack([part.reshape(problem._n_clusters, -1) for part in columns.values()]).ravel()


def params_of(point: Array, problem: Problem) -> Params:
    """The inverse of `point_of`."""
    shapes, n_rows = _shapes(problem), problem._n_clusters
    scales = _regression_scales(problem) if "slopes" in shapes else dict.fromkeys(shapes, 1.0)
    parts = jnp.split(
        point.reshape(n_rows, -1), np.cumsum([math.prod(shapes[name]) // n_rows for name in scales]), axis=1
    )
    return {
        name: scale * part.reshape(shapes[name]) for (name, scale), part in zip(scales.items(), parts, strict=False)
    }


def problem(
    data: Rankings | Float[ArrayLike, "n t"],
    n_clusters: int = 1,
    polarization: bool = False,
    judge_covariates: Any = None,
    *,
    prior: Hyperparameters | None = None,
    normalizer: str = "auto",
    weights: Float[ArrayLike, " n"] | None = None,
    unranked: str | None = None,
    ties: bool = False,
) -> Problem:
    """Describe a data set and a model to `init`, `log_posterior` and `optimize`.

    The models are those of `anglejax.fit`, of `anglejax.fit_mixture`, and of `anglejax.fit_regression` with a prior.
    The problem's floats are JAX's default ones.

    Args:
        data: `Rankings` of any kind. Or an array with a row for each judge and a column for each item, where 1 is best.
            An array may be traced, and an invalid row in it makes the log posterior NaN.
        n_clusters: The number of clusters of judges.
        polarization: Whether each item also gets a parameter for how far it divides the judges.
        judge_covariates: A table with a row for each of the `Rankings`. With one cluster the covariates explain the
            judges' scores, and with more they explain which cluster a judge belongs to.
        prior: The prior of each cluster's eta, or of the average judge's. The default is `Hyperparameters.default`.
        normalizer: How to compute the constant that makes probabilities sum to 1: "auto", "exact", "sinkhorn" or
            "sphere", as in `anglejax.core.log_partition`.
        weights: For an array, the number of judges that each row stands for. The default is 1.
        unranked: For an array, what a NaN means: "last", "unknown" or "gaps", as in `anglejax.Rankings`.
        ties: For an array, whether rows may have ties. Unless this or `unranked` is given, every row must hold each
            rank once.

    Returns:
        A `Problem`.

    Raises:
        InputError: If an argument is invalid, the covariates do not match the rankings, no row orders two items, or
            polarisation is asked of `Rankings` that hold only pairs or first choices.

    Examples:
        >>> import anglejax as aj
        >>> aj.inference.problem(aj.datasets.load_example(), n_clusters=2, polarization=True)
        Problem with parameters of shapes {'eta': (2, 6), 'xi': (2, 6), 'logits': (2,)}
    """
    n_clusters, n_terms = check_count("n_clusters", n_clusters), 1 + check_flag("polarization", polarization)
    if isinstance(data, Rankings):
        if weights is not None or unranked is not None or ties:
            raise InputError("weights, unranked and ties describe an array of ranks. Rankings carry their own.")
        n_items, unranked = data.n_items, data.unranked if data.has_blanks else None
    elif judge_covariates is not None:
        raise InputError("judge_covariates need Rankings, whose rows they match. Use Rankings.from_ranks.")
    else:
        data, weights = as_table(data, weights)
        if not is_traced(weights) and not (np.asarray(weights) >= 0).all():
            raise InputError("weights count judges, so none may be negative or NaN.")
        n_items = data.shape[1]
    chosen = normalizer_named(normalizer, n_items, unranked)
    if polarization:
        check_polarizable(n_items, chosen.name)
    prior = Hyperparameters.default(n_items) if prior is None else prior
    if not isinstance(prior, Hyperparameters) or jnp.shape(prior.m0) != (n_items,):
        raise InputError(f"prior must be anglejax.inference.Hyperparameters for {n_items} items.")
    model = Clusters(n_items, n_terms, np.ones((1, 1)), 1.0, prior, 1.0, True, chosen.has_hessian)
    if isinstance(data, Rankings):
        with on_host():
            found, dtype = _of_rankings(data, n_clusters, model, chosen, judge_covariates), jnp.result_type(float)
    else:
        found, dtype = (
            _of_array(data, weights, n_clusters, model, chosen, unranked, check_flag("ties", ties)),
            data.dtype,
        )
    return jax.tree.map(jnp.asarray, as_dtype(found, dtype))


def as_table(ranks: Any, weights: ArrayLike | None) -> tuple[Array, Array]:
    """An array of ranks and its rows' weights, checked."""
    try:
        ranks = as_float(ranks)
    except (TypeError, ValueError) as error:
        raise InputError(f"The ranks must be an array of numbers, not {type(ranks).__name__}.") from error
    weights = jnp.ones(ranks.shape[:1], ranks.dtype) if weights is None else jnp.asarray(weights, ranks.dtype)
    if ranks.ndim != 2 or weights.shape != ranks.shape[:1]:
        raise InputError(
            f"ranks must have shape (judges, items) and weights (judges,), not {ranks.shape} and {weights.shape}. "
            "Use jax.vmap for a batch."
        )
    return ranks, weights


def _sample_of(ranks: Array, weights: Array, unranked: str | None) -> Sample:
    """All the rows of an array, each at its expected ranking for eta = 0."""
    pattern = pattern_of(jax.lax.stop_gradient(ranks), unranked)
    midranks = jnp.where(pattern.blank, jnp.nan, (pattern.first + pattern.last).astype(ranks.dtype) / 2)
    scores = neutral_scores(midranks, ranks.shape[-1], unranked)
    return Sample(scores, weights, scores, dot(scores, scores))


def traced_evidence(ranks: Array, weights: Array, normalizer: Normalizer, unranked: str | None, ties: bool) -> Evidence:
    """The evidence of rows of shape (judges, items) that may be traced. It is NaN if a row is no ranking."""
    block = fixed_block(ranks, weights, normalizer, 1, unranked, ties, is_apart=False)
    if block.is_complete:
        return Evidence.of_complete(normalizer, block.weights.first @ block.chunks[0].scores, weights.sum())
    _, weights, scores, worths = _sample_of(ranks, block.weights.first, unranked)
    zeros = jnp.zeros(normalizer.n_items, ranks.dtype)
    nothing = Evidence.of_complete(normalizer, zeros, zeros[0])
    return nothing.with_rows(block.chunks, weights, weights @ scores, weights @ worths)


@compiled(static_argnums=(2, 4, 5, 6))
def _of_array(
    ranks: Array,
    weights: Any,
    n_clusters: int,
    model: Clusters,
    normalizer: Normalizer,
    unranked: str | None,
    ties: bool,
) -> Problem:
    sample, table, nothing = _sample_of(ranks, weights, unranked), Table(ranks, model.n_items, unranked), np.zeros(0)  # type: ignore[arg-type]
    target = _Target(replace(model, worth=weights @ sample.worths), None, normalizer)  # type: ignore[arg-type]
    found = Problem((), nothing, nothing, target, n_clusters, sample, table, ties, 1)  # type: ignore[arg-type]
    if unranked is None and not ties:
        return replace(found, _target=target_of(found).pooled(n_clusters * model.width))
    return found


def target_of(problem: Problem) -> Target:
    """The tied and incomplete rows of an array are laid out only here, since their layout cannot leave a trace."""
    target, table = problem._target, problem._table
    if target.units is not None:
        return target
    layout = target.normalizer, target.model.n_terms, table.unranked, problem._has_ties
    return replace(
        target, units=Units.of_block(fixed_block(table.ranks, problem._sample.weights, *layout, is_apart=False))
    )


def _of_rankings(data: Rankings, n_clusters: int, model: Clusters, normalizer: Normalizer, covariates: Any) -> Problem:
    weights, distinct = informative(data, fitting_weights(data)), distinct_rows_of(data, None, data.weights > 0)
    if not weights.any():
        raise InputError("No row puts two items in order, so there is nothing to fit.")
    table, design, n_terms = distinct.table, None, model.n_terms
    if n_terms > 1 and not len(distinct.complete):
        check_polarizable_rows(table)
    worth = worth_of(table, weights @ distinct.incidence) + weights[distinct.complete].sum()
    # Minibatches need all the rows in one block, which is how rows with patterns are kept.
    patterns, model = np.zeros(len(data), int) if len(table) else None, replace(model, worth=worth)
    if covariates is not None and n_clusters > 1:
        design = membership_design(data, covariates, weights)
        patterns, model = design.groups, replace(model, design=design.judge_design())
    chunks = normalizer.rows(table, n_terms, to_compile=True) if len(table) else []
    units = units_of(data, np.arange(data.n_items), distinct, chunks, True, n_terms, patterns).in_memory(is_joined=True)
    sample = sample_of_judges(units, table, np.random.default_rng(0))
    target = _Target(model, units, normalizer).pooled(n_clusters * model.width)
    if covariates is not None and n_clusters == 1:
        design = Design(*read_covariates(data, covariates, None, None, True, False), weights, False, True, n_terms)
        objective = Objective(design, data, weights, normalizer, model.prior)
        found, table = objective.built(to_compile=True)
        target = _Target(penalised(found.model, objective.penalty(0, 0)), found.units, normalizer, found.evidence)

    (block,) = target.units.blocks
    return Problem(
        covariates=() if design is None else tuple(terms_of(design.terms.judge)),
        means=np.zeros(0) if design is None else design.mean,
        scales=np.zeros(0) if design is None else design.spreads[0],
        _target=target,
        _n_clusters=n_clusters,
        _sample=sample,
        _table=cell_ranks(block, table),
        _has_ties=data.has_ties and not data._is_pairs,
        _most_cells=1 if block.incidence is None else int(np.bincount(block.incidence.units).max()),
    )


def init(problem: Problem, seed: Any = 0) -> Params:
    """Make starting parameters. With several clusters each seed gives another start, so try a few under `vmap`.

    Args:
        problem: A `Problem`.
        seed: A whole number, which may be traced, or a JAX random key.

    Returns:
        A dict of arrays. "eta" is kappa * theta, so lower is better, and "xi" is the polarisation if there is any. With
        several clusters these have a row for each, and the clusters' weights are the softmax of "logits". Covariates
        add "slopes" (covariates by items) to eta, or "logit_slopes" (clusters by covariates) to the logits, for each
        standard deviation by which they exceed their means.

    Raises:
        InputError: If `problem` is not a `Problem`, or `seed` is no seed.

    Examples:
        >>> import anglejax as aj
        >>> problem = aj.inference.problem(aj.datasets.load_example(), n_clusters=2)
        >>> {name: part.shape for name, part in aj.inference.init(problem).items()}
        {'eta': (2, 6), 'logits': (2,)}
    """
    return _init(check_problem(problem), as_key(seed))


def as_key(seed: Any) -> Array:
    if not is_jax(seed):
        return key_of(check_count("seed", seed, 0))
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.wrap_key_data(seed) if seed.shape == (2,) else jax.random.key(seed)


@compiled
def _init(problem: Problem, key: Array) -> Params:
    totals, counts, worths = (
        part[0] for part in jax.lax.stop_gradient(problem._sample).statistics(key, problem._n_clusters, 1)
    )
    known = {"eta": moment_estimate(totals, worths, is_partial=True), "logits": jnp.log(counts / counts.sum())}
    shapes = _shapes(problem).items()
    return {
        name: known[name].reshape(shape) if name in known else jnp.zeros(shape, totals.dtype) for name, shape in shapes
    }


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must come from anglejax.inference.problem, but it is a {type(problem).__name__}.")
    return problem


def log_posterior(params: Params, problem: Problem) -> Float[Array, ""]:
    """Compute the log-likelihood plus the log prior, up to a constant. It is what the fitting functions climb.

    The prior of eta is infinite at 0. So its kappa^2 is replaced by kappa^2 + (t - 1)^2 G / N, for t items, G clusters
    and data worth N complete rankings, which puts the maximum near the posterior mean. The squared length of xi
    gains that and kappa^2 / 16. The weights have a uniform prior, and the slopes weak normal ones. Adding a constant to
    an eta, to a xi or to the logits changes nothing.

    Args:
        params: The parameters, in the form that `init` gives.
        problem: A `Problem`.

    Returns:
        A scalar, which can be differentiated in the parameters and in the problem's weights and prior.

    Raises:
        InputError: If the parameters' names or shapes are not the problem's.

    Examples:
        >>> import jax
        >>> import anglejax as aj
        >>> problem = aj.inference.problem(aj.datasets.load_example())
        >>> jax.grad(aj.inference.log_posterior)(aj.inference.init(problem), problem)["eta"].shape
        (6,)
    """
    return _evaluated(point_of(params, check_problem(problem)), problem, with_prior=True)


@compiled(static_argnames="with_prior")
def _evaluated(point: Array, problem: Problem, with_prior: bool) -> Array:
    return _log_likelihood(point, problem) + (problem._target.model.log_prior(point)[0] if with_prior else 0)


def _value(point: Array, problem: Problem) -> Array:
    target = target_of(problem)
    return target.terms(target.model.components(point)).value


_log_likelihood = jax.custom_jvp(_value)


@partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: tuple[Array, Problem], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """The engine's gradient in the point is faster and more stable than JAX's, which serves only for the data."""
    (point, problem), target = primals, target_of(primals[1])
    terms = target.terms(target.model.components(point))
    change = jnp.zeros_like(terms.value)
    if not isinstance(tangents[0], SymbolicZero):
        change += target.model.pull_back(point, terms.gradient) @ tangents[0]
    leaves, structure = jax.tree.flatten(problem)
    moved = {
        number: own for number, own in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(own, SymbolicZero)
    }

    def of_data(given: dict[int, Array]) -> Array:
        return _value(
            point, jax.tree.unflatten(structure, [given.get(number, leaf) for number, leaf in enumerate(leaves)])
        )

    if moved:
        change += jax.jvp(of_data, ({number: leaves[number] for number in moved},), (moved,))[1]
    return terms.value, change
