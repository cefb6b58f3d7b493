"""The maximum of a `Problem`, by the engine's own maximiser or by any of optax's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from anglejax._errors import InputError
from anglejax._runtime import check_count, compiled
from anglejax.inference._engine._maximize import ascend
from anglejax.inference._engine._minibatch import minibatch
from anglejax.inference._engine._terms import Target
from anglejax.inference._implicit import implicit
from anglejax.inference._loop import Status
from anglejax.inference._problem import Params, Problem, as_key, check_problem, params_of, point_of, target_of

# An optax optimiser stops once the preconditioned gradient puts the maximum within this many standard deviations.
_TOLERANCE = 0.01
# The default for minibatches moves each parameter by up to about this much in a step. An entry of eta is of order 1.
_LEARNING_RATE = 0.1


class Optimum(NamedTuple):
    """What `optimize` found. Check `status` before using `params`.

    Attributes:
        params: The last finite parameters, in the form that `init` gives. Each eta and xi, and the logits, sum to zero.
        status: How the optimiser ended, as an integer array that compares with the members of `Status`.
        steps: The number of passes over the judges.

    Examples:
        >>> import anglejax as aj
        >>> problem = aj.inference.problem(aj.datasets.load_example())
        >>> found = aj.inference.optimize(aj.inference.init(problem), problem)
        >>> aj.inference.Status(int(found.status)).name
        'CONVERGED'
    """

    params: Params
    status: Int[Array, ""]
    steps: Int[Array, ""]


def optimize(
    params: Params,
    problem: Problem,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    *,
    max_steps: int = 2000,
    seed: Any = 0,
) -> Optimum:
    """Climb from `params` to a maximum of `log_posterior`, in one compiled loop.

    A result that has converged can be differentiated in the problem's weights and prior. The derivative is that of the
    maximum itself, so it does not depend on the start or on the optimiser.

    Args:
        params: The start, in the form that `init` gives.
        problem: A `Problem`.
        optimizer: Any optax optimiser. It is given the parameters as they are here, and minimises minus the log
            posterior divided by the number of judges. The default is the preconditioned L-BFGS of the fitting
            functions, or AMSGrad with `batch_size`.
        batch_size: The number of judges in each update, who are drawn at random with all their rows. The full gradient
            is found once in each pass. It takes the noise out of the updates (stochastic variance-reduced gradients;
            Johnson and Zhang, 2013), so a constant learning rate converges. By default each update uses all the judges.
        max_steps: The most passes over the judges.
        seed: The seed of the minibatches: a whole number, which may be traced, or a JAX random key.

    Returns:
        An `Optimum`. A failure is reported by its status.

    Raises:
        InputError: If the parameters' names or shapes are not the problem's, or another argument is invalid.

    Examples:
        >>> import optax
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> problem = aj.inference.problem(data)
        >>> found = aj.inference.optimize(aj.inference.init(problem), problem, optax.adam(0.05), batch_size=50)
        >>> data.items[found.params["eta"].argmin()]
        'mango'
    """
    point = point_of(params, check_problem(problem))
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise InputError(f"optimizer must be one of optax's, such as optax.adam(0.05), not {optimizer!r}.")
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    return _optimize(point, problem, as_key(seed), check_count("max_steps", max_steps), optimizer, batch_size)


@compiled(static_argnames=("optimizer", "batch_size"))
def _optimize(
    start: Array, problem: Problem, key: Array, max_steps: Array, optimizer: Any, batch_size: int | None
) -> Optimum:
    start, fixed = jax.lax.stop_gradient((start, problem))
    if optimizer is None and batch_size is None:
        state, status, steps = ascend(target_of(fixed), start, max_steps)
        point = state.point
    else:
        chosen = optax.with_extra_args_support(optimizer or optax.amsgrad(_LEARNING_RATE))
        point, status, steps = _descend(start, fixed, key, max_steps, chosen, batch_size)
    return Optimum(params_of(at_maximum(point, problem, target_of), problem), status, steps)


def at_maximum(point: Array, given: Any, as_target: Callable[[Any], Target]) -> Array:
    """`point`, a maximum of ``as_target(given)``, with the derivatives in `given` that this implies."""

    def gradient(point: Array, given: Any) -> Array:
        # Directions that change nothing, such as a shift of an eta, are pinned at zero.
        target = as_target(given)
        return target.log_posterior(point)[1] - (point - target.model.centred(point))

    return implicit(gradient, jax.lax.stop_gradient(as_target(given).model.centred(point)), given)


class _Descent(NamedTuple):
    """A point with the log posterior and its gradient there, and the optimiser's own state."""

    point: Array
    value: Array
    gradient: Array
    status: Array
    steps: Array
    state: Any


def _descend(
    start: Array, problem: Problem, key: Array, max_steps: Array, optimizer: Any, batch_size: int | None
) -> tuple[Array, Array, Array]:
    """An optax optimiser's last finite point, its status and its passes."""
    target = target_of(problem)
    count = target.units.total_weight

    def examined(point: Array, steps: Array, state: Any) -> _Descent:
        value, gradient, terms = target.log_posterior(point)
        is_top = gradient @ target.model.preconditioner(point, terms)(gradient) <= _TOLERANCE**2
        status = jnp.where(is_top, Status.CONVERGED, Status.STEP_LIMIT)
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return _Descent(point, value, gradient, jnp.where(is_finite, status, Status.NOT_FINITE), steps, state)

    def updated(point: Array, state: Any, objective: Callable, found: tuple[Array, Array]) -> tuple[Array, Any]:
        """One update, given ``found = objective(point)``, which is a log posterior and its gradient."""

        def loss(own: Params) -> Array:  # For line searches. This form hands the engine's gradient to JAX.
            moved = point_of(own, problem)
            value, gradient = objective(jax.lax.stop_gradient(moved))
            return -(value + gradient @ (moved - jax.lax.stop_gradient(moved))) / count

        own = params_of(point, problem)
        (slopes,) = jax.vjp(lambda own: point_of(own, problem), own)[1](-found[1] / count)
        moves, state = optimizer.update(slopes, state, own, value=-found[0] / count, grad=slopes, value_fn=loss)
        return point_of(optax.apply_updates(own, moves), problem), state

    def one_pass(last: _Descent) -> _Descent:
        def on_batch(current: tuple[Array, Any], key: Array) -> tuple[tuple[Array, Any], None]:
            assert batch_size is not None
            batch = minibatch(key, target, problem._table, problem._has_ties, problem._most_cells, batch_size)
            value, gradient, _ = batch.log_posterior(last.point)

            def corrected(point: Array) -> tuple[Array, Array]:
                """The batch's log posterior, tilted to agree with the whole's where the last pass ended."""
                own, slope, _ = batch.log_posterior(point)
                tilt = last.gradient - gradient
                return own + last.value - value + tilt @ (point - last.point), slope + tilt

            return updated(*current, corrected, corrected(current[0])), None

        if batch_size is None:
            point, state = updated(last.point, last.state, lambda own: target.log_posterior(own)[:2], last[1:3])
        else:
            keys = jax.random.split(jax.random.fold_in(key, last.steps), -(-len(target.units) // batch_size))
            point, state = jax.lax.scan(on_batch, (last.point, last.state), keys)[0]
        new = examined(point, last.steps + 1, state)
        kept = jax.tree.map(lambda old, own: jnp.where(new.status == Status.NOT_FINITE, old, own), last[:3], new[:3])
        return _Descent._make((*kept, *new[3:]))

    first = examined(start, jnp.int32(0), optimizer.init(params_of(start, problem)))
    end = jax.lax.while_loop(
        lambda last: (last.status == Status.STEP_LIMIT) & (last.steps < max_steps), one_pass, first
    )
    return end.point, end.status.astype(jnp.int32), end.steps
