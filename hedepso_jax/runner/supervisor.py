"""What stands between a stepped search and the user's functions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from hedepso_jax.core import flags
from hedepso_jax.problem import host
from hedepso_jax.problem.layout import Layout
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.runner.checkpoint.file import refuse
from hedepso_jax.runner.checkpoint.journal import Journal
from hedepso_jax.runner.samples import Witness


@dataclasses.dataclass
class Supervisor:
    """Halts evaluations when it is time, and keeps the exception and the answers of host functions.

    `args` are the very objects that the user gave, and `run` is the run that is being served.
    The journal's answers for an `unchecked` function are used only once it has repeated one.
    """

    should_halt: Callable[[], bool]
    args: tuple[Any, ...] | None
    is_interrupted: Callable[[], bool] = bool
    journal: Journal | None = None
    witness: Witness | None = None
    unchecked: set[str] = dataclasses.field(default_factory=set)
    examine: Callable[[int, Request, Answer], None] | None = None  # sees every answer, and its run
    args_of_row: Callable[[int], tuple[Any, ...]] | None = None
    run: int = 0
    error: BaseException | None = None
    has_halted: bool = False

    def allows_evaluation(self) -> bool:
        self.has_halted = self.has_halted or self.should_halt()
        return not self.has_halted

    def call(
        self,
        call: host.Call,
        label: int,
        layout: Layout,
        points: np.ndarray,
        keys: np.ndarray | None,
        active: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A host function's outputs at the active points, and which points it answered.

        `label` tells the problem's functions apart in the journal.
        """
        outputs = np.full((len(points), call.size or 1), np.nan)
        answered, journal = np.zeros(len(points), bool), self.journal
        if journal is not None and not self.has_halted:
            for row in np.flatnonzero(active):
                if (kept := journal.recall(self.run, label, points[row])) is not None:
                    outputs[row], answered[row] = kept, True
        if answered.any() and not self._trusts(label, points, keys, outputs, answered):
            answered[:] = False
        args = (self.args or ()) if call.takes_args else ()
        with flags.restored():  # once, since that takes longer than many a function
            for rows in call.batches(active & ~answered):
                if not self.allows_evaluation():
                    break
                try:
                    own = keys if keys is None else keys[rows]
                    outputs[rows] = call.at(layout, points[rows], own, args)
                except (
                    BaseException
                ) as error:  # the runner raises it, once it has saved what it can
                    self.error, self.has_halted = error, True
                    break
                # A signal also reaches a simulator's own process, whose failure is then no answer.
                if self.is_interrupted() and not np.isfinite(outputs[rows]).all():
                    self.has_halted = True
                    break
                answered[rows] = True
                if journal is not None:
                    journal.note(self.run, label, *np.atleast_2d(points[rows], outputs[rows]))
        self._show(label, points, keys, outputs, answered)
        with np.errstate(over="ignore"):
            return outputs.astype(points.dtype), answered

    def _show(
        self,
        label: int,
        points: np.ndarray,
        keys: np.ndarray | None,
        outputs: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        if self.witness is not None and rows.any():
            own = None if keys is None else keys[rows]
            self.witness.note(label, self.run, points[rows], own, outputs[rows])

    def _trusts(self, label: int, *recalled: Any) -> bool:
        """A journal holds no points, so one can be evaluated again only when the search asks."""
        assert self.witness is not None and self.journal is not None
        if (name := self.witness.names[label]) in self.unchecked:
            self.unchecked.remove(name)
            self._show(label, *recalled)
            try:
                kept = [each for each in self.witness.of_host() if each.function == name]
                if found := self.witness.difference(kept):
                    refuse(self.journal.checkpoint, f"belongs to another call: {found}")
            except BaseException as error:  # the runner raises it
                self.error, self.has_halted = error, True
        return not self.has_halted
