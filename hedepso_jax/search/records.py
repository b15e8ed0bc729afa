"""What passes between an algorithm and the core: its state, its proposals and their context."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.findings import Evidence, Minima
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.core.types import Flag, PyTree, Real, Whole
from hedepso_jax.descent.polish import Polish
from hedepso_jax.problem.driver import Dialogue, Driver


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

    def _standing(self) -> tuple[Score, Whole]:
        """The scores by which `tol` judges the population, and how many of the first are alive."""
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
    """What an algorithm adds to its result. The minima are flat, and in no order."""

    evidence: Evidence
    minima: Minima | None


class Info(NamedTuple):
    """What `step` reports: the best value and its violation so far, and the evaluations spent."""

    fun: jax.Array
    violation: jax.Array
    nfev: jax.Array


@dataclasses.dataclass(frozen=True)
class Context:
    """All that an algorithm knows of the problem: the box, the clock, and how scores compare.

    `progress` is the share of the budget that is spent.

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


# `propose` and `accept`. Each algorithm has its own class of state.
Phase = tuple[
    Callable[[Any, Context], Proposal | jax.Array], Callable[[Any, Proposal, Score, Context], State]
]


class Stint(NamedTuple):
    """A loop of requests within a generation. Of an algorithm's stints, exactly one `is_due`.

    `state, fixed, first = open(state)`, then `last = run(state, fixed, first)`, and at last
    `close(state, fixed, last)`. If `run` is only a `dialogue`, runs side by side need not wait for
    one another. One that `is_rare` is not compiled until it is run.
    """

    open: Callable[[Any], tuple[Any, PyTree, Any]]
    run: Callable[[Any, PyTree, Any], Any]
    close: Callable[[Any, PyTree, Any], State]
    dialogue: Dialogue | None
    is_due: Callable[[Any], Flag] = lambda _: True
    is_rare: bool = False

    def take(self, state: State) -> State:
        state, fixed, first = self.open(state)
        return self.close(state, fixed, self.run(state, fixed, first))


class Search(Protocol):
    """What the engine needs of an `Algorithm`, which in turn is built on the engine."""

    @property
    def polish(self) -> Polish | None: ...

    @property
    def relax_constraints(self) -> bool: ...

    def size(self, dim: int) -> int: ...

    def start(self, state: State, context: Context) -> State: ...

    def phases(self) -> Sequence[Phase]: ...

    def _complete(self, driver: Driver, state: State) -> State: ...

    def _stints(self, driver: Driver) -> Sequence[Stint]: ...

    def _refine(self, driver: Driver, state: State) -> State: ...
