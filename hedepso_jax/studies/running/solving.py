"""Solving the runs of one cell, a chunk at a time."""

import functools
import importlib.metadata
import json

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.runner import choice, explaining
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import make_job
from hedepso_jax.runner.plan import Call
from hedepso_jax.runner.runner import Runner
from hedepso_jax.runner.watch import Watch
from hedepso_jax.studies.defining.study import Cell
from hedepso_jax.studies.errors import errors_of
from hedepso_jax.studies.running.progress import Progress
from hedepso_jax.studies.storing.store import Columns

_CPU_BATCH = 32
_ACCELERATOR_BATCH = 256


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

    def __init__(self, progress: Progress, cell: Cell) -> None:
        super().__init__(False, None, None)
        self._study_progress, self._cell, self._shown = progress, cell, 0

    @property
    def says_when_compiling(self) -> bool:
        return self._study_progress.has_bar

    def show(self, evaluations: int) -> None:
        self._study_progress.advance(self._cell, max(evaluations - self._shown, 0))
        self._shown = evaluations

    def say(self, news: str) -> None:
        self._study_progress.say(self._cell, news)


class Solver:
    """Starts to compile a cell, for `first_run`, as it is made.

    The programs never depend on how many runs are asked for or are left, since programs of other
    shapes round differently.
    """

    def __init__(
        self, cell: Cell, devices: tuple[jax.Device, ...], progress: Progress, first_run: int
    ):
        study, given = cell.study, cell.case.problem
        self._cell, self._watch = cell, _Relay(progress, cell)
        # With the offset left out, neither it nor the optimum rounds small errors away.
        optimum = (given.optimum or 0.0) - given.offset
        self._problem = problem = trees.changed(given, offset=0.0, optimum=optimum)
        target = None
        if study.tolerance is not None and given.optimum is not None:
            target = optimum + study.tolerance
        algorithm = cell.contender.algorithm
        job = make_job(problem, algorithm, study.seed, cell.max_evals, target, None, study.history)
        job, frozen = admit(job)
        self._job, self._devices = job, devices
        usual = _ACCELERATOR_BATCH if placement.vectorises(devices[0]) else _CPU_BATCH
        self._size = (
            (study.batch or 1) if given.uses_host else (study.batch or usual) * len(devices)
        )
        places = max(self._size, 2 * len(devices))  # a lone run on a device has its own program
        self._call = Call(job, frozen, places, given=given)
        self._runners: dict[choice.Choice, Runner] = {}
        self._runner(first_run)
        self._device = devices[0].device_kind

    def _runner(self, number: int) -> Runner:
        call = self._call
        chosen = choice.for_study(call.job, number, self._devices, workload_of(call.frozen.problem))
        if chosen not in self._runners:
            call = call._replace(choice=chosen, runs=1 if chosen.is_stepped else call.runs)
            self._runners[chosen] = Runner(call, self._devices, self._watch)
        return self._runners[chosen]

    def chunks(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Split runs into consecutive ones that are solved and stored together."""
        starts_anew = (np.diff(numbers) > 1) | (numbers[1:] == choice.FIRST_RUNS_OF_STUDY)
        stretches = np.split(numbers, np.flatnonzero(starts_anew) + 1)
        size = self._size
        return [part[i : i + size] for part in stretches for i in range(0, len(part), size)]

    def solve(self, numbers: np.ndarray) -> tuple[Columns, Columns | None]:
        """The table of these runs, and that of their history."""
        result = jax.device_get(self._runner(numbers[0]).solve(numbers))
        explaining.name_nan_in_data(self._problem, self._call.frozen.problem, result)
        if self._watch.reason is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return self._runs(numbers, result), self._history(numbers, result)

    def _runs(self, numbers: np.ndarray, result: Result) -> Columns:
        cell, given = self._cell, self._cell.case.problem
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
            "device": self._device,
            "versions": versions(),
            "x": [json.dumps(point, separators=(",", ":")) for point in points.tolist()],
        }

    def _history(self, numbers: np.ndarray, result: Result) -> Columns | None:
        if result.history is None or self._job.record_evals is None:
            return None
        return {
            "run": numbers[:, None],
            "fraction": self._job.record_evals / self._cell.max_evals,
            "nfev": result.history.nfev,
            "error": np.asarray(result.history.fun, float) - self._problem.optimum,
            "violation": result.history.violation,
            "diversity": np.char.mod("%.6g", result.history.diversity),
        }
