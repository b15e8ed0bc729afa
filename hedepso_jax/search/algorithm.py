"""The base of every algorithm: it proposes points and accepts scores; the core does the rest."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from hedepso_jax.core import checks, flags, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import key_words
from hedepso_jax.core.settings import Settings
from hedepso_jax.core.tolerance import USUAL
from hedepso_jax.core.types import PyTree, Real, Whole
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.problem import Problem
from hedepso_jax.search import engine, fused, population
from hedepso_jax.search.polish import Polish
from hedepso_jax.search.records import (
    Context,
    Findings,
    Info,
    Phase,
    Proposal,
    Stage,
    State,
    Traits,
)
from hedepso_jax.search.starts import for_one_run, read_starts


class Algorithm(Settings):
    """A population algorithm. A subclass declares its settings and writes `propose` and `accept`.

    The budget, the box, NaN, constraints, integers, history and checkpoints come from the core.

    Args:
        population_size: the number of members.
        polish: the local search that ends the run, or None.
        relax_constraints: whether small violations count as none early in the run. They always
            do under equalities that have no tolerance.

    Example:
        >>> import hedepso_jax as hp
        >>> class Jitter(hp.Algorithm):
        ...     step_size: float = 0.02
        ...     def propose(self, state, context):
        ...         noise = context.random.normal(state.position.shape)
        ...         return state.position + self.step_size * context.width * noise
        ...     def accept(self, state, proposal, score, context):
        ...         wins = context.better(score, state.score)
        ...         return state.replace(
        ...             position=hp.where(wins, proposal.points, state.position),
        ...             score=hp.where(wins, score, state.score),
        ...         )
        >>> result = hp.minimize(lambda x: (x[0] - 3) ** 2, [(0, 9)], algorithm=Jitter())
        >>> round(float(result.x[0]), 2)
        3.0
    """

    population_size: int | None = 50
    polish: Polish | None = None
    relax_constraints: bool = False  # many converge while ε is large, and are then stuck outside

    least_population: ClassVar[int] = 2
    _stops_by_itself: ClassVar[bool] = False  # whether its `tol` is on unless the user says
    _copes_with_noise: ClassVar[bool] = True
    _can_be_extended: ClassVar[bool] = False  # whether a checkpoint goes on with a larger budget

    def __post_init__(self) -> None:
        if self.population_size is not None:
            least, most = self.least_population, limits.MAX_POPULATION
            checks.whole(self.population_size, "population_size", least, most)
        if self.polish is not None and not isinstance(self.polish, Polish):
            raise TypeError(f"polish must be hp.BFGS(), hp.LBFGS() or None, not {self.polish!r}.")

    # What a subclass writes. Its states are of its own class, which is why they are Any here.

    def propose(self, state: Any, context: Context) -> Proposal | jax.Array:
        """The next points to score."""
        raise NotImplementedError(f"{type(self).__name__} needs a method propose(state, context).")

    def accept(self, state: Any, proposal: Proposal, score: Score, context: Context) -> State:
        """The state after `proposal` got `score`. Rows that were not evaluated score worst."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method accept(state, proposal, score, context)."
        )

    # What a subclass may override.

    def size(self, dim: int) -> int:
        """The size of the first population, in `dim` dimensions."""
        if self.population_size is None:
            raise ValueError(f"{type(self).__name__} needs a whole number as population_size.")
        return self.population_size

    def start(self, state: State, context: Context) -> State:
        """Add the algorithm's own fields to the first population, which is already scored."""
        return state

    def phases(self) -> Sequence[Phase | tuple[Any, Any]]:
        """The phases of one generation, in order. Each is a `Phase` or a (propose, accept) pair."""
        return ((self.propose, self.accept),)

    def diversity(self, state: Any) -> jax.Array:
        """The mean distance of the population from its centroid."""
        return jnp.mean(jnp.linalg.norm(state.position - state.position.mean(axis=0), axis=1))

    # What only this package's algorithms override.

    @property
    def _gradient(self) -> str:
        return "auto"

    def _count_steps(self, dim: int, evaluations: float) -> float:
        """Estimate the rounds that a search takes, by which its loop is chosen."""
        return evaluations / min(self.size(dim), 25)

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        """With a polish to spend the remainder, a generation starts only if it fits whole."""
        phases = [Phase(*phase) for phase in self.phases()]
        return [Stage(phases, is_whole=self.polish is not None)]

    def _listing(self, minima: int) -> Self:
        """The same algorithm, which keeps so many minima for its result."""
        raise ValueError("Only algorithm='auto' keeps minima. Choose it, or leave minima out.")

    def _findings(self, state: Any) -> Findings | None:
        """What the result gets from the state, apart from the ledger. It computes nothing."""
        return None

    def _given_more(self, state: Any) -> State:
        """The state of some saved runs, now that their budget has grown."""
        return state

    # What a caller uses.

    @flags.turned_off()
    def init(self, problem: Problem, key: Whole, max_evals: Real, x0: PyTree = None) -> Any:
        """Draw and score the first population of one run. `x0` takes its first places."""
        problem.refuse_rows("init")
        budget = population.check_budget(self, problem.dim, max_evals)
        problem.box.check_resolution(problem.integrality)
        points = read_starts(problem, for_one_run(x0), self.size(problem.dim))
        # The flag would take a NaN in the state for a fault.
        never = jnp.finfo(checks.float_type()).min if flags.is_on("debug_nans") else jnp.nan
        points = points[0] if points is not None and points.ndim == 3 else points
        start = population.Start(
            key_words(key), budget, points, never, USUAL if self._stops_by_itself else None
        )
        evaluator = Evaluator(problem)
        return fused.begin(evaluator, engine.Setup.of(evaluator, self), start)

    @flags.turned_off()
    def step(self, problem: Problem, state: State) -> tuple[Any, Info]:
        """One generation. Once the budget before the polish is spent, it changes nothing."""
        evaluator = Evaluator(problem)
        state = fused.step(evaluator, engine.Setup.of(evaluator, self), state)
        return state, engine.report(state.ledger, problem.offset)
