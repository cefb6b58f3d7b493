"""A mixture for each data set of a batch.

On a CPU this is a loop over `fit_mixture`, whose restarts already run side by side. On devices, the restarts of many
complete data sets climb together from the same starts, and the host finishes each data set's best.
"""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anglejax import inference
from anglejax._errors import NoEstimateError
from anglejax._fitting._batch.ledger import Ledger
from anglejax._fitting._batch.memory import chunk_cells, device_chunk_size
from anglejax._fitting._mixture import Request, check_data, fit_mixture_with, set_up, starts
from anglejax._runtime import (
    Array,
    compiled,
    fetch,
    has_accelerator,
    over_batch,
    padded_length,
    place,
    precision,
    tick,
    tree_map,
)
from anglejax.core import Normalizer
from anglejax.inference import Block, Solution, Status, Target, Units, ascend

# A compiled call takes at most this many steps, so that Ctrl-C is prompt. After this many calls the leader is chosen,
# which is about when `fit_mixture` would give up on the restarts that trail it.
_STEPS_IN_A_CALL, _MOST_CALLS = 50, 8


class Problem(NamedTuple):
    """One data set's starting points, and its target, whose distinct rankings are padded with weights of zero."""

    points: Array
    target: Target


class Shape(NamedTuple):
    """What problems must share to be stacked. `cells` is the work of one step of all a data set's restarts."""

    normalizer: Normalizer
    restarts: int
    n_rows: int
    cells: int


def fit_mixtures(ledger: Ledger, request: Request, chunk_size: int | None, mesh: Any, bar: Any) -> None:
    """Write every data set's mixture into the ledger."""
    sources = ledger.sources
    numbers = range(len(sources.keys))
    # The complete data sets of an array are alike, so one stands for all.
    for number in [*sources.singles, *[number for number in numbers if number not in sources.singles][:1]]:
        with ledger.noting(number):
            check_data(sources[number], request)

    def finish(number: int, request: Request, mesh: Any, points: np.ndarray | None = None) -> None:
        ledger.fit_alone(number, partial(fit_mixture_with, sources[number], request, mesh, points))
        bar.update()

    def run(shape: Shape, size: int) -> None:
        chunk = waiting.pop(shape)
        leaders, steps = _leaders([problem for _, problem in chunk], size, request, mesh)
        for (number, _), leader in zip(chunk, leaders, strict=False):
            # Where no restart stayed finite on the device, the host starts again.
            points = leader[None] if np.isfinite(leader).all() else None
            finish(number, request._replace(max_steps=request.max_steps - steps), None, points)

    is_compiled = mesh is not None or has_accelerator()
    waiting: dict[Shape, list[tuple[int, Problem]]] = defaultdict(list)
    sizes: dict[Shape, int] = {}
    for number in numbers:
        with ledger.noting(number):
            found = _problem(sources[number], request, mesh) if is_compiled else None
        if found is None:
            finish(number, request, mesh)
            continue
        shape, problem = found
        waiting[shape].append((number, problem))
        if shape not in sizes:
            sizes[shape] = device_chunk_size(chunk_size, len(numbers) - number, shape.cells, mesh)
        if len(waiting[shape]) == sizes[shape]:
            run(shape, sizes[shape])
        tick()
    for shape in list(waiting):
        run(shape, sizes[shape])


def _problem(data: Any, request: Request, mesh: Any) -> tuple[Shape, Problem] | None:
    """The data set as a compiled chunk takes it, or None if it needs a fit of its own."""
    settings = request.settings
    # The sphere normaliser rewards a collapsed cluster, so under it the best objective does not pick the leader.
    if settings.normalizer == "sphere" or request.n_clusters == 1 or request.max_steps <= _STEPS_IN_A_CALL:
        return None
    if data.has_blanks or data.has_ties or data.judges is not None:
        return None
    try:
        setup = set_up(data, request)
    except NoEstimateError:
        return None
    points, n_rows = starts(setup, request)[2], padded_length(len(setup.units), 128)
    normalizer = setup.prepared.normalizer.covering(2 * setup.model.split(points)[0])
    if (cells := len(points) * request.n_clusters * (normalizer.cells() + n_rows)) > chunk_cells(mesh):
        return None

    def padded(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([*parts, np.zeros((n_rows - len(setup.units), *parts[0].shape[1:]))])

    block = Block.of_complete(*tree_map(padded, *((own.chunks[0].scores, own.weights) for own in setup.units)))
    return Shape(normalizer, len(points), n_rows, cells), Problem(
        points, Target(setup.model, Units.of_block(block), normalizer)
    )


def _leaders(problems: list[Problem], size: int, request: Request, mesh: Any) -> tuple[np.ndarray, int]:
    """Each problem's best point, and the most steps that any took. The last is repeated to make up `size`."""
    import jax

    with precision(request.settings.dtype) as dtype:
        padded, steps = inference.as_dtype(problems + problems[-1:] * (size - len(problems)), dtype), 0
        chunk = place(jax.tree.map(lambda *parts: np.array(parts), *padded), mesh)
        for _ in range(min(_MOST_CALLS, (request.max_steps - 1) // _STEPS_IN_A_CALL)):
            run = ascend_chunk(mesh, chunk)
            chunk = chunk._replace(points=run.value[0])
            (points, values), status, taken = fetch(run)
            steps += int(taken.max())
            tick()
            if (status != Status.STEP_LIMIT).all():
                break
    best = np.nan_to_num(values, nan=-np.inf).argmax(1)
    return points[np.arange(size), best].astype(float), steps


@compiled(static_argnums=0)
def ascend_chunk(mesh: Any, chunk: Problem) -> Solution:
    """Some steps of every restart of a chunk, which is split over the mesh. Gives the points and their objectives."""
    import jax

    def one(problem: Problem) -> Solution:
        run = ascend(problem.target, problem.points, _STEPS_IN_A_CALL)
        return run._replace(value=(run.value.point, run.value.value))

    return over_batch(jax.vmap(one), mesh)(chunk)
