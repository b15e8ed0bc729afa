"""A driver whose answers come later, from the caller.

A piece of a search runs until it needs an answer that it lacks, and is then abandoned. It runs
again when that answer is there. Its results so far are on a tape, so none is computed twice.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Flag, PyTree, Whole
from hedepso_jax.problem.driver import Carried, Dialogue, Returned
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, ConstraintValues, Request
from hedepso_jax.runner.compiling.xla_options import Options
from hedepso_jax.runner.stepped import SteppedDriver
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch


class Waiting(Exception):
    """The search needs the answer to a request."""

    def __init__(self, request: Request) -> None:
        self.request = request


class Tape:
    """The results of the present piece, the latest ledger, and the limits of the constraints."""

    def __init__(self) -> None:
        self.entries: list[PyTree] = []
        self.ledger: Ledger | None = None
        self.limits: tuple[np.ndarray, np.ndarray] = np.zeros(0), np.zeros(0)


def _is_ledger(node: object) -> bool:
    return isinstance(node, Ledger)


class ReplayingDriver(SteppedDriver):
    """Its derivatives are finite differences."""

    def __init__(
        self, evaluator: Evaluator, device: jax.Device, options: tuple[Options, Options], tape: Tape
    ) -> None:
        supervisor = Supervisor(lambda: False, None)
        super().__init__(evaluator, device, options, Watch(False, None, None), supervisor)
        self._tape, self._place, self.refines = tape, 0, False
        self.gradient_mode = lambda *_: "finite"  # type: ignore[assignment]
        self.count_constraints = lambda: len(tape.limits[0])  # type: ignore[assignment]

    def play(self, piece: Callable[[], Returned]) -> Returned:
        """Run a piece from its start. It may raise `Waiting`."""
        self._place = 0
        return piece()

    def _next(self, make: Callable[[], Returned], notes_ledger: bool = True) -> Returned:
        entries = self._tape.entries
        if self._place == len(entries):
            entries.append(make())
            for ledger in filter(
                _is_ledger, jax.tree.leaves(entries[-1:] * notes_ledger, _is_ledger)
            ):
                self._tape.ledger = ledger
        self._place += 1
        return entries[self._place - 1]

    def call(self, part: Callable[..., Returned], /, *traced: Any, **static: Any) -> Returned:
        return self._next(lambda: SteppedDriver.call(self, part, *traced, **static))

    def loop(
        self,
        continues: Callable[[Carried], Flag],
        body: Callable[[Carried], Carried],
        first: Carried,
    ) -> Carried:
        """Of the rounds that are over, the tape keeps only what the last one carried."""
        start, carried = self._place, self._next(lambda: first, notes_ledger=False)
        while continues(carried):
            carried = body(carried)
            self._tape.entries[start:], self._place = [carried], start + 1
        return carried

    def converse(self, dialogue: Dialogue, fixed: PyTree, first: Carried, steps: Whole) -> Carried:
        return dialogue(self, fixed, first)

    def evaluate(self, request: Request) -> Answer:
        def unless_idle() -> Answer:
            if np.asarray(request.active).any():
                raise Waiting(request)
            blank: Any = np.zeros(
                (len(request.points), 1 + self.count_constraints()), checks.float_type()
            )
            score = Score(value=blank[:, 0], violation=blank[:, 0] if self.is_constrained else None)
            return self._answer(request, score, blank[:, 1:])

        return self._next(unless_idle)

    def _answer(self, request: Request, score: Score, constraints: Any) -> Answer:
        found = ConstraintValues(constraints, *self._tape.limits)  # type: ignore[arg-type]
        return Answer(score, request.active, found if request.reads_constraints else None)

    def give(self, request: Request, score: Score, constraints: np.ndarray) -> None:
        """The answer for which it is `Waiting`."""
        self._tape.entries.append(self._answer(request, score, constraints))
