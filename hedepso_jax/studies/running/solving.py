"""Solving the runs of one cell, or of several that share a program, a chunk at a time."""

import functools
import importlib.metadata
import json
from collections.abc import Hashable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.runner import choice, explaining
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.compiling.programs import Signature
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import Variants, make_job
from hedepso_jax.runner.plan import Call
from hedepso_jax.runner.runner import Runner
from hedepso_jax.runner.samples import Witness
from hedepso_jax.runner.watch import Watch
from hedepso_jax.studies.defining.outside import Outside
from hedepso_jax.studies.defining.study import Cell
from hedepso_jax.studies.errors import errors_of
from hedepso_jax.studies.running import metering
from hedepso_jax.studies.running.progress import Progress
from hedepso_jax.studies.storing.store import Columns

_CPU_BATCH = 32


@functools.cache
def versions() -> str:
    """The software, for the record. It has no say in whether stored runs are still good."""
    try:
        release = importlib.metadata.version("hedepso-jax")
    except importlib.metadata.PackageNotFoundError:
        release = "uninstalled"
    return fingerprint.versions().replace("hedepso-jax ", f"hedepso-jax {release}+", 1)


class _Relay(Watch):
    """Passes evaluations on to the study's progress, in place of showing a bar."""

    def __init__(self, progress: Progress, cells: list[Cell]) -> None:
        super().__init__(False, None, None)
        self._study_progress, self._cells, self._shown = progress, cells, 0

    @property
    def says_when_compiling(self) -> bool:
        return self._study_progress.has_bar

    def show(self, evaluations: int) -> None:
        for cell in self._cells:
            self._study_progress.advance(
                cell, max(evaluations - self._shown, 0) // len(self._cells)
            )
        self._shown = evaluations

    def say(self, news: str) -> None:
        self._study_progress.say(self._cells[0], news)


class Task:
    """A cell, checked and traced. `size` of its runs are solved and stored together.

    Tasks with the same `shape` can share a block of an accelerator. Any other has None.
    """

    def __init__(self, cell: Cell, devices: tuple[jax.Device, ...]) -> None:
        study, given = cell.study, cell.case.problem
        self.cell, self.devices = cell, devices
        self.shape: Hashable
        # With the offset left out, neither it nor the optimum rounds small errors away.
        optimum = (given.optimum or 0.0) - given.offset
        self._problem = problem = trees.changed(given, offset=0.0, optimum=optimum)
        target = None
        if study.tolerance is not None and given.optimum is not None:
            target = optimum + study.tolerance
        algorithm = cell.contender.search
        job = make_job(problem, algorithm, study.seed, cell.max_evals, target, None, cell.history)
        self.job, self.frozen = admit(job)
        if cell.contender.outside:
            self.job, self.shape, self.size = job, None, study.batch or 1
            return
        self.workload = workload_of(self.frozen.problem)
        is_shared = placement.vectorises(devices[0]) and not given.uses_host
        self.shape = (id(cell.case), Signature.of(self.frozen)) if is_shared else None
        usual = placement.runs_that_fill(job, self.workload) if is_shared else _CPU_BATCH
        self.size = (study.batch or 1) if given.uses_host else (study.batch or usual) * len(devices)

    def chunks(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Split runs into consecutive ones that are stored together."""
        is_other_program = (numbers[1:] == choice.FIRST_RUNS_OF_STUDY) & (self.shape is None)
        stretches = np.split(numbers, np.flatnonzero((np.diff(numbers) > 1) | is_other_program) + 1)
        size = self.size
        return [part[i : i + size] for part in stretches for i in range(0, len(part), size)]

    def tables(self, numbers: np.ndarray, result: Result) -> tuple[Columns, Columns | None]:
        """The table of these runs, and that of their history."""
        explaining.name_nan_in_data(self._problem, self.frozen.problem, result)
        return self._runs(numbers, result), self._history(numbers, result)

    def _runs(self, numbers: np.ndarray, result: Result) -> Columns:
        cell, given = self.cell, self.cell.case.problem
        points = np.asarray(given.box.layout.flatten(result.x, "x"))
        return {
            **dict(zip(("algorithm", "problem", "dim"), cell.key, strict=True)),
            "run": numbers,
            "error": errors_of(self._problem, result),
            "value": np.asarray(result.fun, float) + given.offset,
            "violation": result.violation,
            "nfev": result.nfev,
            "njev": result.njev,
            "status": [Status(code).name for code in result.status],
            "seed": cell.study.seed,
            "max_evals": cell.max_evals,
            "optimum": np.nan if given.optimum is None else given.optimum,
            "is_constrained": bool(given.conditions),
            "precision": cell.study.precision,
            "device": self.devices[0].device_kind,
            "versions": versions(),
            "x": [json.dumps(point, separators=(",", ":")) for point in points.tolist()],
        }

    def _history(self, numbers: np.ndarray, result: Result) -> Columns | None:
        if result.history is None or self.job.record_evals is None:
            return None
        return {
            "run": numbers[:, None],
            "fraction": self.job.record_evals / self.cell.max_evals,
            "nfev": result.history.nfev,
            "error": np.asarray(result.history.fun, float) - self._problem.optimum,
            "violation": result.history.violation,
            "diversity": np.char.mod("%.6g", result.history.diversity),
        }


class Chunk(NamedTuple):
    """Consecutive runs of the task at `place` in a solver."""

    place: int
    numbers: np.ndarray


class Solver:
    """Starts to compile some tasks of one shape, for `first_run`, as it is made.

    The programs never depend on how many runs or cells are asked for or are left, since programs of
    other shapes round differently.
    """

    def __init__(
        self, tasks: list[Task], progress: Progress, first_run: int, witness: Witness | None
    ) -> None:
        self.evidence: dict[str, Any] = {}
        self._witness = witness
        self._tasks, self._watch = tasks, _Relay(progress, [task.cell for task in tasks])
        first = tasks[0]
        frozen = first.frozen
        if first.shape is not None:
            frozen = frozen._replace(variants=Variants.of([t.frozen.algorithm for t in tasks]))
        places = max(first.size, 2 * len(first.devices))  # a lone run has its own program
        self._call = Call(first.job, frozen, places, given=first.cell.case.problem)
        self._runners: dict[choice.Choice, Runner] = {}
        self._runner(first_run)

    def _runner(self, number: int) -> Runner:
        call, first = self._call, self._tasks[0]
        chosen = choice.for_study(call.job, number, first.devices, first.workload)
        if chosen not in self._runners:
            call = call._replace(choice=chosen, runs=1 if chosen.is_stepped else call.runs)
            self._runners[chosen] = Runner(call, first.devices, self._watch)
            self._runners[chosen].supervisor.witness = self._witness
        return self._runners[chosen]

    def solve(self, batch: list[Chunk]) -> list[tuple[Columns, Columns | None]]:
        """The tables of each chunk."""
        places = np.concatenate([numbers * len(self._tasks) + place for place, numbers in batch])
        runner = self._runner(batch[0].numbers[0])
        result = jax.device_get(runner.solve(places))
        if runner.polish_error is not None:  # once stored, they would pass for the algorithm's runs
            raise MemoryError(f"The polish does not fit. {runner.polish_error}")
        if self._watch.reason is Status.INTERRUPTED:
            raise KeyboardInterrupt
        order = np.argsort(np.argsort(places))  # the result comes in the order of the places
        rows = np.split(order, np.cumsum([len(each.numbers) for each in batch]))
        return [
            self._tasks[place].tables(numbers, jax.tree.map(itemgetter(own), result))
            for (place, numbers), own in zip(batch, rows, strict=False)
        ]


class OutsideSolver:
    """The same for the one task of an outside optimiser, which runs in Python.

    `evidence` is what the cell's record is to hold of the optimiser.
    """

    def __init__(
        self, task: Task, optimiser: Outside, progress: Progress, witness: Witness | None
    ) -> None:
        self.evidence: dict[str, Any] = {}
        self._task, self._optimiser = task, optimiser
        self._new_meter = functools.partial(
            metering.Meter,
            task.job,
            task.cell.case.problem.offset,
            metering.evaluating(task.job),
            functools.partial(progress.advance, task.cell),
            witness if task.job.problem.is_host else None,
        )

    def solve(self, batch: list[Chunk]) -> list[tuple[Columns, Columns | None]]:
        task, numbers = self._task, batch[0].numbers
        result, behaviour = metering.solve(self._optimiser, self._new_meter, task.job, numbers)
        self.evidence.setdefault("behaviour", behaviour)
        return [task.tables(numbers, result)]


AnySolver = Solver | OutsideSolver


def solver_for(
    tasks: list[Task], progress: Progress, first_run: int, witness: Witness | None
) -> AnySolver:
    """What solves these tasks, which have one shape. `witness` sees what host functions give."""
    if optimiser := tasks[0].cell.contender.outside:
        return OutsideSolver(tasks[0], optimiser, progress, witness)
    return Solver(tasks, progress, first_run, witness)
