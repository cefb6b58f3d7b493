"""Run a mixture algorithm for a batch of restarts, on one device or over a mesh."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from anglejax.inference._loop import Solution, iterate
from anglejax.inference._mixture.ascent import Ascent, MixturePrior
from anglejax.inference._mixture.statistics import Rows, statistics
from anglejax.inference._mixture.variational import Variational

Algorithm = Ascent | Variational
STEPS_PER_CALL = 50


class Progress(NamedTuple):
    """An algorithm's state, and its objective after each step of this call."""

    state: Any
    trace: Float[Array, " steps"]
    step: Int[Array, ""]


def over_rows(function: Any, mesh: Mesh | None) -> Any:
    """`function(shared, rows, axis)`, with the rows split over the mesh and all else on every device."""
    if mesh is None:
        return partial(function, axis=None)
    (axis,) = mesh.axis_names
    specs = (PartitionSpec(), PartitionSpec(axis))
    return jax.shard_map(partial(function, axis=axis), mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)


@partial(jax.jit, static_argnames=("algorithm", "mesh"))
def advance(
    algorithm: Algorithm, states: Any, rows: Rows, prior: MixturePrior, n_steps: Any, mesh: Mesh | None = None
) -> Solution:
    """Up to `n_steps` (at most `STEPS_PER_CALL`) for each restart. The restarts share each pass over the rows."""
    width = len(states.objective)

    def run(shared: tuple, rows: Rows, axis: str | None) -> Solution:
        states, prior, n_steps = shared

        def step(progress: Progress) -> tuple[Progress, Array]:
            etas, offsets, extra = algorithm.scores(progress.state, prior)
            found = statistics(etas, offsets, rows, algorithm.scheme, width, axis)
            state, done = algorithm.update(progress.state, extra, found, prior)
            return Progress(state, progress.trace.at[progress.step].set(state.objective), progress.step + 1), done

        def restart(state: Any) -> Solution:
            trace = jnp.zeros(STEPS_PER_CALL, state.objective.dtype)
            return iterate(step, Progress(state, trace, jnp.int32(0)), n_steps)

        return jax.vmap(restart)(states)

    return over_rows(run, mesh)((states, prior, n_steps), rows)


@partial(jax.jit, static_argnames=("scheme", "mesh"))
def batch_statistics(etas: Array, offsets: Array, rows: Rows, scheme: Any, mesh: Mesh | None = None) -> Any:
    """`statistics` for several sets of parameters in one pass."""

    def run(shared: tuple, rows: Rows, axis: str | None) -> Any:
        return jax.vmap(lambda *pair: statistics(*pair, rows, scheme, len(etas), axis))(*shared)

    return over_rows(run, mesh)((etas, offsets), rows)


@partial(jax.jit, static_argnames=("algorithm", "name"))
def for_each_restart(algorithm: Algorithm, name: str, prior: MixturePrior, arguments: tuple) -> Any:
    """One of the algorithm's methods, over a batch of restarts."""
    return jax.vmap(lambda *each: getattr(algorithm, name)(*each, prior))(*arguments)
