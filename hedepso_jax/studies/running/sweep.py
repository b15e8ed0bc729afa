"""Running the cells of a study that a folder lacks, beside any other process that does so."""

import collections
import contextlib
import dataclasses
import gc
import time
from collections.abc import Iterator, Sequence
from typing import IO

import jax

from hedepso_jax.core import machine
from hedepso_jax.problem import digests
from hedepso_jax.runner.compiling import programs
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.studies.defining.cases import Case
from hedepso_jax.studies.defining.precision import working_in
from hedepso_jax.studies.defining.study import Cell, Study
from hedepso_jax.studies.running import solving
from hedepso_jax.studies.running.progress import Progress
from hedepso_jax.studies.storing import agreement, locks
from hedepso_jax.studies.storing.store import Store

_KEPT_PROGRAMS = 24  # JAX's caches are emptied between problems once there are this many
_CELLS_PER_MEETING = 16  # for each distributed process; JAX gives up on one that lags far behind


@dataclasses.dataclass
class Tally:
    """What this process did: the runs that it computed, and why each failed cell failed."""

    runs: int = 0
    failures: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class _Claim:
    """A cell whose lock is held, with its solver or the reason that it has none."""

    cell: Cell
    lock: IO[bytes]
    solver: solving.Solver | Exception


def _has_spare_core() -> bool:
    return machine.cores() > 1


def _release_programs() -> None:
    if len(programs.WITH_OBJECTIVES) >= _KEPT_PROGRAMS:
        programs.WITH_OBJECTIVES.clear()
        programs.FACTS.clear()
        jax.clear_caches()
        gc.collect()


class _Worker:
    def __init__(self, store: Store, devices: tuple[jax.Device, ...], progress: Progress) -> None:
        self.store, self.devices, self.progress, self.tally = store, devices, progress, Tally()
        self._case: Case | None = None

    def work(self, cells: list[Cell]) -> None:
        """Run the cells that are free, and then see to those that another process had."""
        busy: list[Cell] = []
        self._run_all(self._claims(cells, busy), ahead=int(_has_spare_core()))
        self._run_all(self._claims(busy, None), ahead=0)  # never wait while holding a lock

    def _run_all(self, claims: Iterator[_Claim], ahead: int) -> None:
        """A cell compiles from when it is claimed, so those `ahead` do while another runs."""
        held: collections.deque[_Claim] = collections.deque()
        try:
            for claim in claims:
                held.append(claim)
                if len(held) > ahead:
                    self._run(held.popleft())
            while held:
                self._run(held.popleft())
        finally:
            for claim in held:
                claim.lock.close()

    def _claims(self, cells: list[Cell], busy: list[Cell] | None) -> Iterator[_Claim]:
        """Cells that are locked go to `busy`, or are waited for if there is no such list."""
        for cell in cells:
            shelf = self.store.shelf(*cell.key)
            lock = locks.acquire(shelf.path, wait=busy is None)
            if lock is None:
                assert busy is not None
                busy.append(cell)
                self.progress.finish(cell, None)
                continue
            with contextlib.ExitStack() as stack:
                stack.enter_context(lock)
                agreement.check(self.store, [shelf], [cell])  # another study may have come first
                if not len(missing := shelf.missing(cell.study.runs)):
                    self.progress.finish(cell, None)
                    continue
                claim = _Claim(cell, lock, self._solver(cell, missing[0]))
                stack.pop_all()
            yield claim

    def _solver(self, cell: Cell, first_run: int) -> solving.Solver | Exception:
        if cell.case is not self._case:
            self._case = cell.case
            _release_programs()
        try:
            return solving.Solver(cell, self.devices, self.progress, first_run)
        except Exception as error:
            return error

    def _run(self, claim: _Claim) -> None:
        cell, started = claim.cell, time.monotonic()
        shelf = self.store.shelf(*cell.key)
        with claim.lock:
            shelf.sweep_up()
            shelf.write_record(cell.record())
            solver = claim.solver
            error = solver if isinstance(solver, Exception) else self._fill(cell, solver)
            news = f"{time.monotonic() - started:.1f} s"
            if error is not None:
                failure = f"{type(error).__name__}: {' '.join(str(error).split())}"[:500]
                shelf.write_record(cell.record() | {"failure": failure})
                self.tally.failures[str(cell)], news = failure, "failed"
        self.progress.finish(cell, news)

    def _fill(self, cell: Cell, solver: solving.Solver) -> Exception | None:
        """Solve and store. The cell's own error is returned; one of the disk ends the study."""
        shelf = self.store.shelf(*cell.key)
        for numbers in solver.chunks(shelf.missing(cell.study.runs)):
            try:
                tables = solver.solve(numbers)
            except Exception as error:
                return error
            shelf.write_chunk(*tables)
            self.tally.runs += len(numbers)
        return None


def _share(study: Study, process: int, count: int) -> list[Cell]:
    """One process's cells. The deal moves on with each problem, so all get slow algorithms too."""
    width = len(study.contenders)
    return [c for i, c in enumerate(study.cells) if sum(divmod(i, width)) % count == process]


def sweep(
    study: Study,
    store: Store,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Tally:
    """Compute and store the runs of `study` that are missing."""
    chosen = placement.read_devices(devices, of_all_processes=True)
    team, count = Team(chosen), len({device.process_index for device in chosen})
    with working_in(study.precision), team.reporting_failure():
        store.index()
        agreement.check(store, store.shelves(), study.cells)
        if not team.is_alone:
            records = [cell.record() | {"problem_values": None} for cell in study.cells]
            team.check_same({"the study": digests.of(records, study.runs)})
        store.enrol([each.label for each in study.contenders], [c.label for c in study.cases])
        solving.versions()
        cells = _share(study, team.process % count, count)
        work = {c.key: len(store.shelf(*c.key).missing(study.runs)) * c.max_evals for c in cells}
        work = {key: evaluations for key, evaluations in work.items() if evaluations}
        with contextlib.closing(Progress(work, progress if team.leads else False)) as shown:
            worker = _Worker(store, placement.own(chosen), shown)
            size = len(study.cells) if team.is_alone else _CELLS_PER_MEETING * count
            for start in range(0, len(study.cells), size):
                worker.work([c for c in study.cells[start : start + size] if c.key in work])
                team.share(None)
    return worker.tally
