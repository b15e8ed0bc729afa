"""Running the cells of a study that a folder lacks, beside any other process that does so."""

import collections
import contextlib
import dataclasses
import gc
import hashlib
import json
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from hedepso_jax.core import machine, trees
from hedepso_jax.runner.compiling import programs
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.studies.defining.cases import Case
from hedepso_jax.studies.defining.precision import working_in
from hedepso_jax.studies.defining.study import Cell, Study
from hedepso_jax.studies.running import solving
from hedepso_jax.studies.running.examining import Examiner, best_of
from hedepso_jax.studies.running.progress import Progress
from hedepso_jax.studies.storing import agreement, records
from hedepso_jax.studies.storing.records import Record
from hedepso_jax.studies.storing.store import Shelf, Store

_KEPT_PROGRAMS = 24  # JAX's caches are emptied between problems once there are this many
_MOST_TOGETHER = 128  # each holds a file open
_CELLS_PER_MEETING = 16  # for each distributed process; JAX gives up on one that lags far behind


@dataclasses.dataclass
class Tally:
    """What this process did: the runs that it computed, and why each failed cell failed."""

    runs: int = 0
    failures: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class _Claim:
    """A cell whose lock is held, with its `task` once that has been traced."""

    cell: Cell
    shelf: Shelf
    lock: contextlib.ExitStack
    record: Record
    task: solving.Task = dataclasses.field(init=False)

    def amend(self, changes: Record) -> None:
        """Store its record with some changes, if they are any."""
        if self.record | changes != self.record:
            self.record |= changes
            self.shelf.write_record(self.record)

    def missing(self) -> np.ndarray:
        return self.shelf.missing(self.cell.study.runs)


def _grouped(claims: Iterator[_Claim], most: int) -> Iterator[list[_Claim]]:
    """Neighbours of one shape, for as long as a block has room for them."""
    group: list[_Claim] = []
    room = 0
    for claim in claims:
        count = len(claim.missing())
        if group and (claim.task.shape != group[0].task.shape or count > room):
            yield group
            group = []
        room = (room if group else claim.task.size) - count
        group.append(claim)
        if claim.task.shape is None or len(group) == most:
            yield group
            group = []
    if group:
        yield group


def _has_spare_core() -> bool:
    return machine.cores() > 1


def _release_programs() -> None:
    if len(programs.WITH_OBJECTIVES) >= _KEPT_PROGRAMS:
        programs.WITH_OBJECTIVES.clear()
        programs.FACTS.clear()
        jax.clear_caches()
        gc.collect()


class _Worker:
    def __init__(
        self, store: Store, devices: tuple[jax.Device, ...], progress: Progress, examiner: Examiner
    ) -> None:
        self.examiner = examiner
        self.store, self.devices, self.progress, self.tally = store, devices, progress, Tally()
        self._case: Case | None = None
        self._locks = contextlib.ExitStack()

    def work(self, cells: list[Cell]) -> None:
        """Run the cells that are free, and then see to those that another process had."""
        busy: list[Cell] = []
        with self._locks:
            groups = _grouped(self._claims(cells, busy), _MOST_TOGETHER)
            self._run_all(groups, ahead=int(_has_spare_core()))
            # Never wait while holding a lock.
            self._run_all(_grouped(self._claims(busy, None), 1), ahead=0)

    def _run_all(self, groups: Iterator[list[_Claim]], ahead: int) -> None:
        """A group compiles from when it is complete, so those `ahead` do while another runs."""
        held: collections.deque[tuple[list[_Claim], solving.AnySolver | Exception]]
        held = collections.deque()
        for group in groups:
            held.append((group, self._solver(group)))
            if len(held) > ahead:
                self._run(*held.popleft())
        while held:
            self._run(*held.popleft())

    def _claims(self, cells: list[Cell], busy: list[Cell] | None) -> Iterator[_Claim]:
        """Cells that are locked go to `busy`, or are waited for if there is no such list."""
        for cell in cells:
            shelf = self.store.shelf(*cell.key)
            lock = shelf.lock(wait=busy is None)
            if lock is None:
                assert busy is not None
                busy.append(cell)
                self.progress.finish(cell, None)
                continue
            self._locks.enter_context(lock)
            stored = agreement.records_of([shelf])
            self.examiner.check(stored, [cell])  # another study may have come first
            kept = {name: each[name] for each in stored for name in ("samples", "behaviour")}
            claim = _Claim(cell, shelf, lock, cell.record() | kept)
            if not len(claim.missing()):
                self._release(claim, None)
                continue
            shelf.sweep_up()
            shelf.write_record(claim.record)
            if cell.case is not self._case:
                self._case = cell.case
                _release_programs()
            try:
                claim.task = solving.Task(cell, self.devices)
            except Exception as error:
                self._fail(claim, error)
            else:
                yield claim

    def _solver(self, group: list[_Claim]) -> solving.AnySolver | Exception:
        tasks = [claim.task for claim in group]
        try:
            case, frozen = tasks[0].cell.case, tasks[0].frozen.problem
            witness = None if case.is_built_in else self.examiner.witness(case, frozen)
            return solving.solver_for(tasks, self.progress, group[0].missing()[0], witness)
        except Exception as error:
            return error

    def _run(self, group: list[_Claim], solver: solving.AnySolver | Exception) -> None:
        started = time.monotonic()
        error = solver if isinstance(solver, Exception) else self._fill(group, solver)
        seconds = (time.monotonic() - started) / len(group)
        for claim in group:
            if error is None:
                self._release(claim, f"{seconds:.1f} s")
            elif len(group) > 1:  # it may be the fault of one alone
                self._run([claim], self._solver([claim]))
            else:
                self._fail(claim, error)

    def _fail(self, claim: _Claim, error: Exception) -> None:
        failure = f"{type(error).__name__}: {' '.join(str(error).split())}"[:500]
        claim.amend({"failure": failure})
        self.tally.failures[str(claim.cell)] = failure
        self._release(claim, "failed")

    def _release(self, claim: _Claim, news: str | None) -> None:
        claim.lock.close()
        self.progress.finish(claim.cell, news)

    def _fill(self, group: list[_Claim], solver: solving.AnySolver) -> Exception | None:
        """Solve and store. The cells' own error is returned; one of the disk ends the study."""
        chunks = [
            solving.Chunk(place, numbers)
            for place, claim in enumerate(group)
            for numbers in claim.task.chunks(claim.missing())
        ]
        # Cells are grouped only if all their runs fit in one batch.
        for batch in [chunks] if len(group) > 1 else [[chunk] for chunk in chunks]:
            try:
                tables = solver.solve(batch)
                evidence = [
                    self.examiner.evidence(group[chunk.place].cell, best_of(runs))
                    for chunk, (runs, _) in zip(batch, tables, strict=True)
                ]
            except Exception as error:
                return error
            for chunk, found, seen in zip(batch, tables, evidence, strict=True):
                group[chunk.place].amend(seen | solver.evidence)  # so that no run is without it
                group[chunk.place].shelf.write_chunk(*found)
                self.tally.runs += len(chunk.numbers)
        return None


def _share(study: Study, process: int, count: int) -> list[Cell]:
    """One process's cells. The deal moves on with each problem, so all get slow algorithms too."""
    width = len(study.contenders)
    return [c for i, c in enumerate(study.cells) if sum(divmod(i, width)) % count == process]


def _renew(store: Store, stored: list[Record], cells: list[Cell], examiner: Examiner) -> None:
    """Give cells of format 1, which have passed its checks, the records that allow today's."""
    older = {agreement.key_of(record) for record in stored if records.is_older(record)}
    for cell in (cell for cell in cells if cell.key in older):
        shelf = store.shelf(*cell.key)
        with shelf.lock(wait=False) or contextlib.nullcontext() as lock:
            if lock and records.is_older(record := shelf.record()):
                evidence = examiner.evidence(cell, None) | {"failure": record["failure"]}
                shelf.write_record(cell.record() | evidence)


def sweep(
    study: Study,
    store: Store,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Tally:
    """Compute and store the runs of `study` that are missing."""
    chosen = placement.read_devices(devices, of_all_processes=True)
    team, count = Team(chosen), len({device.process_index for device in chosen})
    with team.reporting_failure(), contextlib.ExitStack() as scope:
        store.index()
        stored = agreement.records_of(store.shelves())
        study = agreement.in_stored_precision(stored, study)
        scope.enter_context(working_in(study.precision, study.has_own_precision))
        placement.check_precision(chosen[0])
        # Copies read the user's arrays anew, which may have been changed in place.
        study = trees.changed(study, cases=list(map(dataclasses.replace, study.cases)))
        if not team.is_alone:
            text = json.dumps(
                [study.runs, *(cell.record() for cell in study.cells)], sort_keys=True
            )
            team.check_same({"the study": hashlib.sha256(text.encode()).hexdigest()[:16]})
        unfinished = {c.key[0] for c in study.cells if len(store.shelf(*c.key).missing(study.runs))}
        contenders = [
            each if each.label in unfinished else agreement.in_stored_revision(stored, each)
            for each in agreement.under_stored_rules(stored, study.contenders)
        ]
        study = trees.changed(study, contenders=contenders)
        cells, examiner = study.cells, Examiner(store, placement.own(chosen))
        examiner.check(stored, cells)
        store.enrol([each.label for each in study.contenders], [c.label for c in study.cases])
        _renew(store, stored, cells, examiner)
        solving.versions()
        own = _share(study, team.process % count, count)
        work = {c.key: len(store.shelf(*c.key).missing(study.runs)) * c.max_evals for c in own}
        work = {key: evaluations for key, evaluations in work.items() if evaluations}
        with contextlib.closing(Progress(work, progress if team.leads else False)) as shown:
            worker = _Worker(store, placement.own(chosen), shown, examiner)
            size = len(cells) if team.is_alone else _CELLS_PER_MEETING * count
            for start in range(0, len(cells), size):
                worker.work([c for c in cells[start : start + size] if c.key in work])
                team.share(None)
    return worker.tally
