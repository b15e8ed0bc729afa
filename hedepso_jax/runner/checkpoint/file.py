"""Checkpoints: one .npz file with a JSON header and each array of the runs, and no pickle."""

import json
import math
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from hedepso_jax.core import files, notices
from hedepso_jax.runner import batch, samples
from hedepso_jax.runner.checkpoint import continuing, fingerprint, journal, migration
from hedepso_jax.runner.checkpoint.spares import Spares
from hedepso_jax.runner.job import Job, Leg
from hedepso_jax.runner.runs import Run
from hedepso_jax.runner.samples import Sample, Witness

FORMAT = "hedepso-jax checkpoint"
VERSION = 3

_LEAST_INTERVAL = 1.0  # seconds
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time
_RUNS_CHECKED = 4  # at whose best points traced functions are sampled

Saved = tuple[Run, np.ndarray]  # every run, and whether each is complete


def read_path(path: object) -> Path:
    """The file that the argument `checkpoint` names."""
    return files.read_path(path, "checkpoint")


def complain_once() -> Callable[[Path, OSError], None]:
    """A function that warns of the first file that could not be written."""
    told: list[Path] = []

    def complain(path: Path, error: OSError) -> None:
        if not told:
            told.append(path)
            notices.warn(
                f"{path} could not be written ({error}). The search goes on and will try again; "
                "until that works, a crash loses the work since the last save."
            )

    return complain


def refuse(path: Path, fault: str) -> NoReturn:
    """Raise for a checkpoint that this call cannot go on from."""
    raise ValueError(
        f"The checkpoint {path} {fault}. It is left as it is; "
        "give another path, or delete it to start again."
    )


class _Stored(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    samples: list[Sample]

    def holds_work(self, path: Path) -> bool:
        return bool(self.arrays or journal.paths_beside(path))


def _read(path: Path) -> _Stored | Exception | None:
    """What the file holds; or what is wrong with it; or None if there is none."""
    if not path.exists():
        return None
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("header")))
            is_whole = header["version"] > VERSION or "precision" in header["request"]
            if header["format"] != FORMAT or not is_whole:
                raise ValueError(header["format"])
            kept = header["samples"] if header["version"] == VERSION else []
            return _Stored(header, arrays, list(map(Sample.read, kept)))
        except Exception as error:  # a damaged archive fails in many ways
            return error


def stored_request(path: object) -> dict[str, str] | None:
    """The call whose work the checkpoint at `path` holds, or None if it holds none."""
    file = read_path(path)
    for found in map(_read, [file, *Spares(file).latest_first()]):
        if isinstance(found, _Stored):
            is_usable = found.header["version"] <= VERSION and found.holds_work(file)
            return found.header["request"] if is_usable else None
    return None


class Checkpoint:
    """The file of one call of `minimize`. `checked` names the functions that it has tried."""

    def __init__(
        self, path: object, job: Job, runs: int | None, request: dict[str, str], witness: Witness
    ) -> None:
        self.path, self.complain = read_path(path), complain_once()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._spares = Spares(self.path)
        self.token = uuid.uuid4().hex  # by which a journal knows that it belongs to this file
        self.checked: list[str] = []
        self._job, self._runs, self._next_save = job, runs or 1, -math.inf
        self._request, self._witness, self._is_refused = request, witness, False
        self._probed = witness.probed  # now, so that no time limit counts its compilation

    def is_due(self) -> bool:
        """Whether enough work has been done since the last save."""
        return time.monotonic() >= self._next_save

    def save(self, saved: Saved) -> bool:
        """Replace the file in one step, so that a kill leaves a whole one. False if that failed."""
        started, is_written = time.monotonic(), True
        taken = [*self._probed, *self._witness.of_host()]
        for place, point in self._best_points(saved[0]):
            taken += self._witness.take(point, place)
        try:
            self._write(migration.as_entries(*saved), taken)
        except OSError as error:
            self.complain(self.path, error)
            is_written = False
        now = time.monotonic()
        self._next_save = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - started))
        return is_written

    def _best_points(self, run: Run) -> list[tuple[int, np.ndarray]]:
        """For a few runs, the place and the best point's values. The best run is last."""
        ledger, box = run.state.ledger, jax.device_get(self._job.problem.box)
        order = np.argsort(np.asarray(ledger.best_score.value))[::-1]
        ranks = np.unique(np.linspace(0, len(order) - 1, _RUNS_CHECKED).round().astype(int))
        best = np.asarray(ledger.best)
        return [(place, box.values(best[place])) for place in order[ranks].tolist()]

    def _write(self, arrays: dict[str, Any], taken: list[Sample]) -> None:
        header = json.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "written_by": fingerprint.versions(),
                "request": self._request,
                "samples": [each.as_json() for each in taken],
                "token": self.token,
            }
        )
        files.write_atomically(self.path, lambda file: np.savez(file, header=header, **arrays))
        if arrays:
            self._spares.refresh(self.complain)

    def _create(self) -> None:
        try:
            if self._job.problem.uses_host:
                self._write({}, [])  # so that even the first answers have a file to belong to
            else:
                tempfile.TemporaryFile(dir=self.path.parent).close()
        except OSError as error:
            raise type(error)(
                f"The checkpoint {self.path} cannot be written ({error}). Give another path."
            ) from error

    def load(self, like: Run, surveyed: Job) -> Saved | None:
        """The saved runs, or None if there are none. A file that does not fit is refused."""
        self._setup = surveyed.setup(Leg.SEARCH)
        found = _read(self.path)
        if found is None or isinstance(found, Exception):
            for spare in self._spares.latest_first():
                if isinstance(kept := _read(spare), _Stored):
                    return self._load_spare(spare, kept, like, is_missing=found is None)
        if found is None:
            self._create()
            return None
        if isinstance(found, Exception):
            self._refuse(f"is damaged, or is no checkpoint ({type(found).__name__})")
        return self._resume(found, like)

    def _load_spare(self, spare: Path, kept: _Stored, like: Run, is_missing: bool) -> Saved | None:
        try:
            saved = self._resume(kept, like)
        except ValueError:
            if not (is_missing and self._is_refused):  # a function may raise one too
                raise
            # The file may have been deleted to make way for this call, or lost before a slip in it.
            notices.warn(
                f"The checkpoint {self.path} is missing, and its earlier copy belongs to another "
                f"call, so this search starts anew. To go on with that call instead, rename "
                f"{self._spares.put_away(spare).name} to {self.path.name}."
            )
            self._create()
            return None
        notices.warn(
            f"The checkpoint {self.path} is {'missing' if is_missing else 'damaged'}, as when "
            f"Google Drive loses a write. The search goes on from its earlier copy, {spare.name}. "
            f"To start again instead, delete {self.path.name}*."
        )
        if saved is not None:
            self.save(saved)
        return saved

    def _resume(self, stored: _Stored, like: Run) -> Saved | None:
        header, arrays, _ = stored
        if header["version"] > VERSION:
            self._refuse(f"has format version {header['version']}, which needs a newer hedepso-jax")
        if not stored.holds_work(self.path):
            self._create()  # so any call may have it
            return None
        request, job = header["request"], self._job
        excused = continuing.excused(request, self._request, job)
        if header["version"] < VERSION:
            excused |= migration.incomparable(request, self._request, job)
        held = int(request["runs"]) if request.get("runs", "").isdigit() else 1
        if held <= self._runs:  # the others begin now
            excused.add("runs")
        if found := fingerprint.difference(
            fingerprint.completed(request, job), self._request, excused
        ):
            self._refuse(f"belongs to another call: it differs in its {found}")
        if not arrays:
            self.token = header.get("token", self.token)
            return None
        count = math.prod(batch.leading_shape(job, held))
        is_revised = continuing.is_revised(request, self._request)
        try:
            run, is_complete = migration.as_runs(arrays, like, count, self._setup, is_revised)
        except KeyError as error:
            self._refuse(f"does not hold the {error.args[0]} that this algorithm keeps")
        self._evaluate_again(stored.samples or self._scores(run, arrays))
        self.token = header.get("token", self.token)
        if continuing.has_grown(request, job):
            run, is_complete = continuing.extended(job, run, is_complete)
        if "token" not in header and job.problem.uses_host:
            self.save((run, is_complete))  # from now on it can have a journal
        return run, is_complete

    def _scores(self, run: Run, stored: migration.Entries) -> list[Sample]:
        """All that formats 1 and 2 hold of the functions. The key of a noisy value is not known."""
        values = run.state.ledger.best_score.value
        violations = stored.get("state.ledger.best_score.violation")  # as they were judged then
        found = []
        for place, point in self._best_points(run):
            violation = None if violations is None else float(violations[place])
            found += samples.of_score(point, float(values[place]), violation, place)
        is_noisy = self._job.problem.is_noisy
        return [each for each in found if not (is_noisy and each.function == samples.OBJECTIVE)]

    def _evaluate_again(self, stored: list[Sample]) -> None:
        if found := self._witness.difference(stored):
            self._refuse(f"belongs to another call: {found}")
        self.checked = [each.function for each in stored]
        if samples.VIOLATION in self.checked:
            self.checked += self._witness.names[:-1]

    def _refuse(self, fault: str) -> NoReturn:
        self._is_refused = True
        refuse(self.path, fault)
