"""A block of runs on its devices, and the way from many blocks back to one Result."""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import jax
import numpy as np

from hedepso_jax.algorithms.registry import name_of
from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree
from hedepso_jax.runner import batch
from hedepso_jax.runner.checkpoint.file import Saved
from hedepso_jax.runner.devices.placement import Placement
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.outcome import Outcome, in_structure
from hedepso_jax.runner.runs import Run
from hedepso_jax.search import engine


@dataclasses.dataclass
class Block:
    """Runs that go to the devices together. `indices` is -1 at spare places.

    If it `lacks_polish` for want of memory, its result is final, but a checkpoint can still go on.
    """

    indices: np.ndarray
    run: Run
    is_complete: np.ndarray
    lacks_polish: bool = False

    @classmethod
    def resumed(
        cls,
        indices: np.ndarray,
        saved: Saved,
        placement: Placement,
        begin: Callable[[np.ndarray], Run],
    ) -> "Block":
        """The runs `indices` of a checkpoint. Any that it lacks come from `begin`."""
        filled = placement.fill(indices)
        is_new = filled >= len(saved[1])

        def rows(leaf: np.ndarray) -> np.ndarray:
            picked = leaf[np.where(is_new, 0, filled)]
            picked[is_new | (filled < 0)] = 0
            return picked

        run, is_complete = jax.tree.map(rows, saved)
        if is_new.any():
            fresh = begin(np.where(is_new, indices, -1).astype(np.int32))
            for old, new in zip(jax.tree.leaves(run), jax.tree.leaves(fresh), strict=True):
                old[is_new] = np.asarray(new)[is_new]
        run = jax.device_put(run, placement.sharding(is_per_run=True))
        return cls(indices, run, is_complete | (indices < 0))

    def to_polish(self) -> Ledger:
        """A run that a checkpoint holds as complete gets no budget for a second polish."""
        ledger = self.run.state.ledger
        budget: Any = np.where(self.is_complete, np.int32(0), np.asarray(ledger.max_evals))
        return dataclasses.replace(ledger, max_evals=budget)

    def take_polish(self, ledger: Ledger) -> None:
        """Adopt the ledger of a polish that began with `to_polish`."""
        ledger = engine.handed_back(self.run.state.ledger, ledger)
        self.run = self.run._replace(state=self.run.state.replace(ledger=ledger))

    def _spent(self) -> np.ndarray:
        ledger = self.run.state.ledger
        # In NumPy, since each eager JAX operation compiles.
        counts = {name: getattr(ledger, name) for name in ("nfev", "njev", "gradient_cost")}
        return np.asarray(trees.changed(ledger, **jax.tree.map(np.asarray, counts)).spent)

    def spent(self) -> int:
        """The budget that all its runs have spent."""
        spent = self._spent()
        return int(np.sum(spent[self.indices >= 0], dtype=np.int64))

    def spent_by_searching(self) -> np.ndarray:
        """The evaluations of each run that is still searching."""
        return self._spent()[(np.asarray(self.run.stage) != engine.OVER) & (self.indices >= 0)]

    def next_stage(self, run: Run, until: int) -> int | None:
        """The earliest stage that is due in some runs of this block, before `until` is spent."""
        stages = np.asarray(run.stage)
        is_due = (stages != engine.OVER) & (self.indices >= 0) & (self._spent() < until)
        return int(stages[is_due].min()) if is_due.any() else None

    def outcome(self, job: Job) -> Outcome:
        """What its Results need, on the host."""
        state, history, _ = self.run
        findings, is_over = job.algorithm._findings(state), self.is_complete | self.lacks_polish
        return jax.device_get(Outcome(state.ledger, history, is_over, findings))


def never_begun(like: Outcome) -> Outcome:
    """The outcome of a block that the search was stopped before."""
    return jax.tree.map(lambda x: np.full_like(x, np.nan if x.dtype.kind == "f" else 0), like)


def join(team: Team, parts: Sequence[Any], indices: Sequence[np.ndarray]) -> PyTree:
    """The blocks of all processes as one, on the host, in order and without the spare places."""
    all_parts, all_indices = zip(*team.gather((parts, indices)), strict=True)
    numbers = np.concatenate(list(chain(*all_indices)))
    order = trees.as_slice(np.argsort(numbers, kind="stable")[np.sum(numbers < 0) :])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *chain(*all_parts))


def deliver(job: Job, flat: Result, shape: tuple[int, ...] | None) -> Result:
    """Give results the user's structure, and any leading `shape`, in NumPy."""
    flat = flat if shape is None else batch.by_row(flat, shape)
    named = dataclasses.replace(flat, algorithm=name_of(job.algorithm))
    return trees.as_numpy(in_structure(job.problem, named))
