"""What passes between an algorithm and the core: its state, its proposals and their context."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.findings import Evidence, Minima
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.core.types import Flag, PyTree, Real, Whole
from hedepso_jax.local.differences import Plan
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, GradientMode, Wants
from hedepso_jax.problem.space import Space


@trees.record
class State:
    """One run between two generations. An algorithm adds its own fields in a subclass.

    `position` is the population, (N, D), and `score` its scores. `ledger`, `key`, `tick` and
    `initial_epsilon` belong to the core.

    Example:
        >>> import jax
        >>> import hedepso_jax as hp
        >>> class CountingState(hp.State):
        ...     failures: jax.Array
        >>> state = hp.algorithm("de").init(hp.suites.classic("sphere", 2), 0, max_evals=100)
        >>> state = CountingState.extending(state, failures=0).replace(failures=1)
        >>> state.position.shape, int(state.nfev), state.failures
        ((20, 2), 20, 1)
    """

    position: jax.Array
    score: Score
    ledger: Ledger
    key: jax.Array
    tick: jax.Array
    initial_epsilon: jax.Array | None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        trees.record(cls)

    @classmethod
    def extending(cls, state: "State", **fields: PyTree) -> Self:
        """Add a subclass's own fields to the state that `Algorithm.start` receives."""
        return cls(**{**vars(state), **fields})

    def replace(self, **fields: PyTree) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    @property
    def nfev(self) -> jax.Array:
        """The evaluations spent so far."""
        return self.ledger.nfev

    def _standing(self) -> tuple[Score, Whole] | None:
        """The scores by which `tol` judges the population, and how many of the first are alive.

        None means that the algorithm says by itself when it has converged.
        """
        return self.score, len(self.position)


class Proposal(NamedTuple):
    """Points that an algorithm wants scored, (n, D).

    Only rows where `active` holds are charged; None means all. `memo` is any pytree that `accept`
    needs. In `accept`, `points` are confined to the box and `active` marks the rows that were
    evaluated, which the end of the budget may cut short.

    Example:
        >>> import jax.numpy as jnp
        >>> import hedepso_jax as hp
        >>> class FirstOnly(hp.Algorithm):  # of each batch, only one point is charged
        ...     def propose(self, state, context):
        ...         return hp.Proposal(state.position / 2, active=jnp.arange(50) == 0)
        ...     def accept(self, state, proposal, score, context):
        ...         return state
        >>> result = hp.minimize(jnp.sum, [(0, 1)], algorithm=FirstOnly(), max_evals=60)
        >>> int(result.nit)
        10
    """

    points: jax.Array
    active: Any = None  # never None in `accept`
    memo: PyTree = None


class Findings(NamedTuple):
    """What an algorithm adds to its result. The minima are flat, with the best first."""

    evidence: Evidence
    minima: Minima | None


class Info(NamedTuple):
    """What `step` reports: the best value and its violation so far, and the evaluations spent."""

    fun: jax.Array
    violation: jax.Array
    nfev: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What kind of problem it is. An algorithm chooses its stages and its state by this alone.

    `mode` is how derivatives are had. `lanes` is how many descents the device can take side by
    side with profit, and `cheap_points` how many it evaluates in a small part of a second. The
    default serves a function whose cost is not known.
    """

    dim: int
    is_constrained: bool
    constraint_count: int
    is_noisy: bool
    has_residuals: bool
    mode: GradientMode = "reverse"
    lanes: int = 16
    cheap_points: int = 4096


@dataclasses.dataclass(frozen=True)
class Context:
    """All that an algorithm knows of the problem: the box, the clock, and how scores compare.

    `progress` is the share of the budget that is spent. In the `accept` of a `Phase` that wants
    them, `gradients` has a row for each point.

    Example:
        >>> import hedepso_jax as hp
        >>> class RandomSearch(hp.Algorithm):
        ...     def propose(self, state, context):
        ...         return context.random.between(context.lower, context.upper, (50, context.dim))
        ...     def accept(self, state, proposal, score, context):
        ...         return state  # the core keeps the best point
        >>> result = hp.minimize(lambda x: x[0], [(1, 2)], algorithm=RandomSearch())
        >>> round(float(result.fun), 2)
        1.0
    """

    lower: jax.Array
    upper: jax.Array
    random: Random
    progress: jax.Array
    epsilon: Real
    # These serve the package's own descents. `rounds_left` is what the budget still allows.
    space: Space
    traits: Traits
    answer: Answer | None = None
    rounds_left: Any = None

    @property
    def gradients(self) -> jax.Array:
        """The objective's gradient at each point. It is 0 for whole and fixed variables."""
        if self.answer is None or self.answer.derivatives is None:
            raise ValueError(
                "Only the accept of an hp.Phase(..., wants='gradients') has gradients."
            )
        return jnp.where(self.space.is_continuous(), self.answer.gradients, 0)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def width(self) -> jax.Array:
        """The range of each variable."""
        return self.upper - self.lower

    def better(self, first: Score, second: Score) -> jax.Array:
        """Whether `first` strictly beats `second`, element by element."""
        return compare.better(first, second, self.epsilon)

    def best_index(self, score: Score) -> jax.Array:
        """The index of the best score along the last axis."""
        return compare.best_index(score, self.epsilon)

    def rank(self, score: Score) -> jax.Array:
        """The place of each score, from 0 for the best."""
        return compare.rank(score, self.epsilon)

    def order(self, score: Score) -> jax.Array:
        """The indices of the scores from best to worst."""
        return compare.order(score, self.epsilon)


class Phase(NamedTuple):
    """A batch of points: `propose` makes it, and `accept` takes in its scores.

    A phase that `wants="gradients"` finds them in `context.gradients`. They come from autodiff, or
    else from finite differences, which are charged to the budget. The other fields are internal.

    Example:
        >>> import hedepso_jax as hp
        >>> class Downhill(hp.Algorithm):
        ...     def phases(self):
        ...         return [hp.Phase(self.propose, self.accept, wants="gradients")]
        ...     def propose(self, state, context):
        ...         return state.position
        ...     def accept(self, state, proposal, score, context):
        ...         return state.replace(position=proposal.points - 0.25 * context.gradients)
        >>> result = hp.minimize(lambda x: (x[0] - 3) ** 2, [(0, 9)], algorithm=Downhill())
        >>> round(float(result.x[0]), 6)
        3.0
    """

    # Each algorithm has its own class of state, which is why that is Any.
    propose: Callable[[Any, Context], Proposal | jax.Array]
    accept: Callable[[Any, Proposal, Score, Context], State]
    wants: Wants = "values"
    by_differences: bool = False  # even where there is autodiff
    plan: Callable[[Any, Proposal, Context], Plan] | None = None  # of those differences

    @property
    def has_derivatives(self) -> bool:
        return self.wants not in ("values", "projection")


class Stage(NamedTuple):
    """Phases that are repeated in rounds, while this is the first stage that `is_due`.

    A stage that `is_apart` is compiled only once it is reached; others share the program of the
    stage before. A round that `is_generation` counts in `nit`, and one that `is_whole` starts only
    if the budget has room for all its points. JAX's BFGS calls the objective itself, so its stage
    has a `closed` round in place of phases.
    """

    phases: Sequence[Phase]
    is_due: Callable[[Any], Flag] = lambda _: True
    is_apart: bool = False
    is_generation: bool = True
    is_whole: bool = False
    closed: Callable[[Evaluator, Any], State] | None = None


class Method(Protocol):
    """What the engine runs: an algorithm, or one of the polishes that follow it."""

    @property
    def _gradient(self) -> str:
        """The kind of derivative that its user has chosen, or "auto"."""

    def start(self, state: State, context: Context) -> State:
        """Add the method's own fields to the first state."""

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        """Its stages for this kind of problem."""
