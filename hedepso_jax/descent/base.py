"""What a descent is: it asks for points and is told the answers. It has no loop and no ledger."""

from typing import NamedTuple, Protocol, TypeVar

import jax

from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Flag, PyTree, Real
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space

Walk = TypeVar("Walk")


class Trial(NamedTuple):
    """The points of one step, (n, D), at which values and derivatives are wanted.

    A step that only rearranges the walk has a false `is_wanted`; None means that there are no such
    steps. `fineness` shortens finite differences, and `memo` is passed on to `advance`.
    """

    points: jax.Array
    is_wanted: jax.Array | None = None
    fineness: Real = 1.0
    memo: PyTree = None


class Descent(Protocol[Walk]):
    """A pytree of settings, with pure functions of a walk. `drive.descend` runs one."""

    @property
    def batch_size(self) -> int:
        """The points of each step."""

    @property
    def reads_constraints(self) -> bool:
        """Whether it needs each constraint's value and gradient, and not only the violation."""

    def next_point(self, space: Space, walk: Walk) -> Trial:
        """Where to evaluate next."""

    def accepts(self, space: Space, walk: Walk, trial: Trial, answer: Answer) -> Flag:
        """Whether the walk moves there. Finite differences are paid for only if it does."""

    def advance(
        self, space: Space, walk: Walk, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Walk:
        """The walk after the answer. The budget allows at most `steps_left` more steps."""

    def is_over(self, space: Space, walk: Walk) -> Flag:
        """Whether more steps would gain nothing."""


class Startable(Descent[Walk], Protocol[Walk]):
    """A descent from one point."""

    def init(self, start: jax.Array, like: Score) -> Walk:
        """A walk whose next point is `start`. `like` is any score of the problem."""
