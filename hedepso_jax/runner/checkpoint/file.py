"""Checkpoints: one .npz file with a JSON header and each array of the runs, and no pickle."""

import contextlib
import json
import math
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import numpy as np

from hedepso_jax.core import files, notices
from hedepso_jax.problem import constraints
from hedepso_jax.problem.inventory.record import Differences, listed
from hedepso_jax.runner import batch
from hedepso_jax.runner.checkpoint import continuing, fingerprint, journal, migration
from hedepso_jax.runner.checkpoint.contents import Contents
from hedepso_jax.runner.checkpoint.spares import Spares
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.loop import Run

FORMAT = "hedepso-jax checkpoint"
VERSION = 2  # which added `token`, and files from before any run has begun

_LEAST_INTERVAL = 1.0  # seconds
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time
_RUNS_CHECKED = 4  # at whose best points functions are recognised after an upgrade

Saved = tuple[Run, np.ndarray]  # every run, and whether each is complete
Leaf = TypeVar("Leaf", np.ndarray, jax.ShapeDtypeStruct)


def _named(run: Run, is_complete: Leaf) -> dict[str, Leaf]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(run)
    } | {"is_complete": is_complete}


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


class _Stored(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def _read(path: Path) -> _Stored | Exception | None:
    """What the file holds; or what is wrong with it; or None if there is none."""
    if not path.exists():
        return None
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("header")))
            is_whole = header["version"] > VERSION or header.keys() >= {"request", "code"}
            if header["format"] != FORMAT or not is_whole:
                raise ValueError(header["format"])
        except Exception as error:  # a damaged archive fails in many ways
            return error
    return _Stored(header, arrays)


class Checkpoint:
    """The file of one call of `minimize`."""

    def __init__(
        self, path: object, job: Job, runs: int | None, host_args: tuple[object, ...] | None
    ) -> None:
        self.path, self.complain = read_path(path), complain_once()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._spares = Spares(self.path)
        self.token = uuid.uuid4().hex  # by which a journal knows that it belongs to this file
        self._job, self._runs, self._next_save = job, runs or 1, -math.inf
        self._request = fingerprint.of_request(job, runs, host_args)
        self._code = fingerprint.of_code(job.problem)
        self._contents, self._has_begun = Contents(job, host_args), False
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": fingerprint.versions(),
            "request": self._request,
            "code": self._code,
        }

    def is_due(self) -> bool:
        """Whether enough work has been done since the last save."""
        return time.monotonic() >= self._next_save

    def save(self, saved: Saved) -> bool:
        """Replace the file in one step, so that a kill leaves a whole one. False if that failed."""
        started, is_written = time.monotonic(), True
        self._contents.look_again()
        try:
            self._write(_named(*saved))
        except OSError as error:
            self.complain(self.path, error)
            is_written = False
        now = time.monotonic()
        self._next_save = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - started))
        return is_written

    def note_first_answer(self) -> None:
        """Record what a host function changes as it runs, since it may fail before any save."""
        if not self._has_begun and self._contents.look_again():
            with contextlib.suppress(OSError):  # the journal, which is written next, complains
                self._write({})

    def _write(self, arrays: dict[str, Any]) -> None:
        news = {"contents": self._contents.as_json(), "token": self.token}
        header = json.dumps(self._header | news | {"has_begun": bool(arrays)})
        files.write_atomically(self.path, lambda file: np.savez(file, header=header, **arrays))
        self._has_begun = bool(arrays)
        if arrays:
            self._spares.refresh(self.complain)

    def _create(self) -> None:
        try:
            if self._job.problem.uses_host:
                self._write({})  # so that even the first answers have a file to belong to
            else:
                tempfile.TemporaryFile(dir=self.path.parent).close()
        except OSError as error:
            raise type(error)(
                f"The checkpoint {self.path} cannot be written ({error}). Give another path."
            ) from error

    def load(self, like: Run) -> Saved | None:
        """The saved runs, or None if there are none. A file that does not fit is refused."""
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
            if not is_missing:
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
        header, arrays = stored
        if header["version"] > VERSION:
            self._refuse(f"has format version {header['version']}, which needs a newer hedepso-jax")
        request, code = header["request"], header["code"]
        if not header.get("has_begun", True) and not journal.paths_beside(self.path):
            self._create()  # it holds no work, so any call may have it
            return None
        contents, written_by = header.get("contents", {}), str(header.get("written_by"))
        held = int(request["runs"]) if request.get("runs", "").isdigit() else 1
        if held <= self._runs:  # the others begin now
            request = request | {"runs": self._request["runs"]}
        is_revised, has_grown = (
            continuing.is_revised(request, self._request),
            continuing.has_grown(request, self._job),
        )
        request = continuing.excused(request, self._request, self._job)
        doubts = self._compare_call(request, code, contents, written_by)
        self._has_begun = header.get("has_begun", True)
        saved = None
        if self._has_begun:
            run, is_complete = self._saved(
                arrays, continuing.common_part(like) if is_revised else like, held
            )
            run = continuing.restarted(self._job, run, arrays) if is_revised else run
            saved = (
                continuing.extended(self._job, run, is_complete)
                if has_grown
                else (run, is_complete)
            )
        if written_by != self._header["written_by"] and code != self._code:
            if saved is not None:
                doubts += self._compare_values(saved[0])
            doubts += self._doubts(self._contents.differences(contents, "traced"))
        if doubts:
            notices.warn(
                f"The checkpoint {self.path} may belong to another call: it differs in "
                f"{listed(doubts)}. The search goes on from it. If that changes what your "
                "functions return, give another path, or delete it to start again."
                + f" Delete its copies too: {self.path.name}*."
                * bool(self._spares.latest_first())
            )
        self.token = header.get("token", self.token)
        self._contents.go_on_from(contents)
        if saved is not None and "token" not in header and self._job.problem.uses_host:
            self.save(saved)  # from now on it can have a journal
        return saved

    def _saved(self, arrays: migration.Entries, like: Run, runs: int) -> Saved:
        wanted = _named(like, jax.ShapeDtypeStruct((), bool))
        count = math.prod(batch.leading_shape(self._job, runs))
        *leaves, is_complete = (
            self._entry(arrays, name, leaf, count) for name, leaf in wanted.items()
        )
        return jax.tree.unflatten(jax.tree.structure(like), leaves), is_complete

    def _entry(
        self, arrays: migration.Entries, name: str, leaf: jax.ShapeDtypeStruct, count: int
    ) -> np.ndarray:
        """One leaf of the state, with a row for each run."""
        like = jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype)
        found = migration.entry(arrays, name, like)
        if found is None or (found.shape, found.dtype) != (like.shape, like.dtype):
            self._refuse(f"does not hold the {name} that this algorithm keeps")
        return found

    def _compare_call(
        self, request: dict[str, str], code: dict[str, str], contents: dict[str, Any], software: str
    ) -> list[str]:
        """Refuse what is clearly another call, and return the differences that may be innocent."""
        of_data = self._contents.differences(contents, "host")
        present = self._code
        if software != self._header["written_by"]:
            is_same_python = software.endswith(str(sys.implementation.cache_tag))
            code, present = (fingerprint.of_host_code(c, is_same_python) for c in (code, present))
            # What a traced function's digest looks like is up to the release that wrote it.
            code = {name: code.get(name, text) if text else "" for name, text in present.items()}
        request = fingerprint.completed(request, self._job)
        for pair in ((request, self._request), (code, present)):
            sides = (fingerprint.superseded(side, contents, self._job) for side in pair)
            if difference := fingerprint.difference(*sides):
                # The inventory can say where in the args.
                places = [name for name in of_data.clear if name.startswith(difference)]
                self._doubts(Differences(places or [difference], []))
        return self._doubts(of_data) + self._doubts(
            self._contents.differences(contents, "settings")
        )

    def _doubts(self, differences: Differences) -> list[str]:
        if differences.clear:
            self._refuse(f"belongs to another call: it differs in its {listed(differences.clear)}")
        return differences.doubtful

    def _compare_values(self, run: Run) -> list[str]:
        """Other releases trace other programs, so recognise the functions by their best scores.

        A violation is only a doubt: it is a small difference of numbers that may be large.
        """
        problem, ledger, doubts = self._job.problem, run.state.ledger, []
        tolerance = math.sqrt(np.finfo(ledger.best.dtype).eps)
        are_traced = problem.conditions and not any(each.is_host for each in problem.conditions)
        for index, best in enumerate(ledger.best[:_RUNS_CHECKED]):
            problem = batch.seated(self._job, batch.seats(self._job, index)).problem
            point = jax.numpy.asarray(best)
            saved = jax.tree.map(itemgetter(index), ledger.best_score)
            value = saved.value if problem.is_host or problem.is_noisy else problem.value(point)
            if not np.isclose(value, saved.value, tolerance, tolerance, equal_nan=True):
                fault = f"its objective gave {saved.value}, this one {value}"
                self._refuse(f"belongs to another call: {fault}")
            if are_traced and saved.violation is not None and np.isfinite(saved.violation):
                violation = constraints.violation(*problem.constraint_values(point))
                if not np.isclose(violation, saved.violation, tolerance, tolerance):
                    doubts.append(f"the violation ({saved.violation} there, {violation} here)")
        return doubts[:1]

    def _refuse(self, fault: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self.path} {fault}. It is left as it is; "
            "give another path, or delete it to start again."
        )
