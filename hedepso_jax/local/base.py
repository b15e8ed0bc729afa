"""What the descents have in common. Every array of their states has a row for each lane."""

from typing import Any, NamedTuple, Protocol

import jax

from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem.requests import Answer, Penalty, Wants
from hedepso_jax.problem.space import Space


class Trial(NamedTuple):
    """The next point of each lane, at which a value and derivatives are wanted.

    A step that only rearranges a lane has a false `is_wanted`; None means that there are no such
    steps. `fineness` shortens finite differences, and `memo` is passed on to `advance`.
    """

    points: jax.Array
    is_wanted: jax.Array | None = None
    fineness: jax.Array | None = None
    penalty: Penalty | None = None
    memo: PyTree = None


class Descent(Protocol):
    """A method that evaluates one point in each lane at each step.

    A rejected step is shortened in the next one, so no lane waits for another's line search. Its
    state has the `score` of the point that each lane stands on, and says which `is_done`.
    """

    @property
    def wants(self) -> Wants:
        """The kind of derivative that it needs."""

    def begin(self, starts: jax.Array, like: Score) -> Any:
        """Lanes whose next points are `starts`. `like` is any one score of the problem."""

    def propose(self, space: Space, lanes: Any) -> Trial:
        """Where to evaluate next."""

    def needs_slopes(self, space: Space, lanes: Any, trial: Trial, answer: Answer) -> jax.Array:
        """Which lanes move to their trial. Finite differences are paid for only there."""

    def advance(
        self, space: Space, lanes: Any, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Any:
        """The lanes after the answer. The budget allows about `steps_left` more steps."""
