"""What a model tells the engine. A model is a frozen dataclass, and its arrays make it a pytree."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from anglejax._runtime import Array, epsilon, namespace
from anglejax.inference._lbfgs import Ascent

# The ascent stops when it promises less than this many nats for each parameter.
TOLERANCE = 1e-8
# The standard deviation of the normal prior of a standardised covariate's effect on log-odds. It is the usual weak
# prior of logistic regression (Gelman, Jakulin, Pittau and Su 2008), and keeps an estimate finite under separation.
SLOPE_SCALE = 2.5
# On the way to infinity each Newton step adds about 1 to some log-odds. At a maximum it adds far less than this.
ENDLESS_STEP = 0.2


class Components(NamedTuple):
    """A model's G components at one point, or a gradient in them. Leading axes are a batch of points.

    An axis of patterns has length 1 where the covariates make no difference.

    Attributes:
        coefficients: eta, followed by any xi, of shape (..., G, patterns, terms t).
        logits: The logs of the components' weights up to a constant, of shape (..., G, patterns).
        advantage: For pairs, the log-odds that being shown first adds, of shape (..., G). Otherwise None.
    """

    coefficients: Array
    logits: Array
    advantage: Array | None = None


class Terms(NamedTuple):
    """What one pass over the judges gives.

    Attributes:
        value, gradient: The log-likelihood, and its gradient in the components.
        sizes: The expected weight of the judges in each component and pattern, shaped as the logits.
        means: The expected features of a ranking, shaped as the coefficients. They are 0 if no row needs them.
        information: Under the sparse likelihood, `SummedTies.information` of each component. Otherwise None.
    """

    value: Array
    gradient: Components
    sizes: Array
    means: Array
    information: tuple[Array, Array, Array] | None = None


class Model(ABC):
    """A map from a flat point, (..., parameters), to `Components`. Only the map and its transpose are needed."""

    # 1, or 2 if xi follows eta among the coefficients.
    n_terms: int
    # The weights of a penalty on the absolute values of the parameters, if there is one.
    lasso: Array | None = None

    @abstractmethod
    def components(self, point: Array) -> Components: ...

    @abstractmethod
    def pull_back(self, point: Array, gradient: Components) -> Array:
        """The gradient in the point, from that in the components."""

    def select(self, patterns: Array) -> "Model":
        """The same model for some of its patterns. Minibatches need this of a model that has covariates."""
        raise NotImplementedError

    def centred(self, point: Array) -> Array:
        """The point without its part along the directions that change nothing."""
        return point

    def log_prior(self, point: Array) -> tuple[Array, Array]:
        """The log-density of the prior up to a constant, and its gradient."""
        return 0.0, 0.0

    def preconditioner(self, point: Array, terms: Terms) -> Callable[[Array], Array]:
        """Multiplies a vector by a rough inverse of the curvature at `point`."""
        return lambda vector: vector / terms.sizes.sum((-2, -1))[..., None]

    def reach(self, point: Array, step: Array) -> Array:
        """A step's length as a multiple of the longest allowed. About doubling the point keeps log Z in range."""
        xp = namespace(point)
        return xp.abs(step).max(-1) / (1 + xp.abs(point).max(-1))

    def noise(self, point: Array, value: Array) -> Array:
        """A fall this small in the objective, which is `value` near `point`, is put down to its error."""
        return 0.0

    def is_finished(self, state: Ascent, promise: Array) -> Array:
        """Whether to stop, given twice the gain that the next step promises."""
        return promise < max(TOLERANCE * state.point.shape[-1], 1e3 * epsilon(state.point))
