"""The folder of a study's results. docs/formats.md describes its format."""

import contextlib
import csv
import gzip
import hashlib
import io
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hedepso_jax.core import files
from hedepso_jax.studies.storing import locks, records

FORMAT = "hedepso-jax study"
VERSION = 2
_ABANDONED_SECONDS = 3600

Location = str | os.PathLike[str]
Columns = dict[str, Any]  # each an array, or one value for all rows


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(
            f"{path} cannot be written ({error.strerror or error}). Make room or allow writing "
            "there, and run the study again: the runs that are stored are kept."
        ) from error


def _write(path: Path, content: bytes) -> None:
    with _writing(path):
        files.write_atomically(path, lambda file: file.write(content))


def _write_json(path: Path, content: dict[str, Any]) -> None:
    _write(path, json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def _read_json(path: Path, check: Callable[[Any], object], remedy: str) -> dict[str, Any]:
    try:
        check(content := json.loads(path.read_bytes()))
    except (ValueError, OSError) as error:
        fault = getattr(error, "strerror", None) or error
        raise ValueError(
            f"{path} is missing, damaged or not a study's ({fault}). {remedy}"
        ) from None
    return content


def _check_index(index: Any) -> None:
    records.check_kinds(index, {"format": str, "version": int})
    if index["format"] == FORMAT and index["version"] <= VERSION:
        for name in ("algorithms", "problems"):
            records.check_kinds(index, {name: list})
            if not all(isinstance(label, str) for label in index[name]):
                raise ValueError(f"its {name!r} are not all text")


def _as_csv(columns: Columns) -> bytes:
    arrays = np.broadcast_arrays(*(np.asarray(column, object) for column in columns.values()))
    text = io.StringIO()
    csv.writer(text).writerows([columns, *zip(*(a.ravel().tolist() for a in arrays), strict=True)])
    return gzip.compress(text.getvalue().encode(), compresslevel=6, mtime=0)


def _slug(name: str) -> str:
    """A name that is safe and distinct on any file system."""
    if re.fullmatch(r"[a-z0-9][a-z0-9-]{0,47}(/[a-z0-9-]{1,32})?", name):
        return name.replace("/", "_")
    plain = re.sub(r"[^a-z0-9.]+", "-", name.lower()).strip("-.")[:48]
    return f"{plain}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _place(algorithm: str, problem: str, dim: int) -> tuple[str, str]:
    return _slug(algorithm), f"{_slug(problem)}-{dim}d"


def _in_order(stored: list[str], wanted: list[str]) -> list[str]:
    """All the names. Those that are `wanted` take each other's places, to come in their order."""
    names = iter(wanted)
    return [next(names) if name in wanted else name for name in dict.fromkeys(stored + wanted)]


class Shelf:
    """The folder of one cell: its record, and its runs in chunks."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def is_begun(self) -> bool:
        return (self.path / "cell.json").exists() or bool(self.chunks())

    @staticmethod
    def history_of(chunk: Path) -> Path:
        return chunk.with_name(chunk.name.replace("runs", "history"))

    def chunks(self) -> dict[Path, range]:
        """Each file of runs, and which it holds."""
        names = sorted(os.listdir(self.path)) if self.path.is_dir() else []
        found = (re.fullmatch(r"runs-(\d+)-(\d+)\.csv\.gz", name) for name in names)
        return {self.path / m[0]: range(int(m[1]), int(m[2]) + 1) for m in found if m}

    def missing(self, runs: int) -> np.ndarray:
        """Which of the first `runs` are not stored."""
        is_missing = np.ones(runs, bool)
        for held in self.chunks().values():
            is_missing[held.start : held.stop] = False
        return np.flatnonzero(is_missing)

    def record(self) -> dict[str, Any]:
        """Its cell.json, in today's terms."""

        def check(record: Any) -> None:
            records.check(record)
            if (
                _place(record["algorithm"], record["problem"], record["dim"])
                != self.path.parts[-2:]
            ):
                raise ValueError("its labels are not those of its folder")

        record = _read_json(self.path / "cell.json", check, "Delete its folder to run it again.")
        if records.is_older(record):
            return records.migrated(record, next(iter(self.chunks()), None))
        return record

    def lock(self, wait: bool) -> contextlib.ExitStack | None:
        """Make the folder, and take it as `locks.acquire` does."""
        with _writing(self.path):
            return locks.acquire(self.path, wait)

    def write_record(self, record: dict[str, Any]) -> None:
        _write_json(self.path / "cell.json", record)

    def write_chunk(self, runs: Columns, history: Columns | None) -> None:
        """Store consecutive runs. Their history comes first, and counts only once they follow."""
        chunk = self.path / f"runs-{runs['run'][0]:07d}-{runs['run'][-1]:07d}.csv.gz"
        if history is not None:
            _write(self.history_of(chunk), _as_csv(history))
        _write(chunk, _as_csv(runs))

    def sweep_up(self) -> None:
        """Remove the history of runs that a killed process did not store.

        Where there are no locks, a recent one may be that of a process between its two writes.
        """
        kept = set(map(self.history_of, self.chunks()))
        for path in set(self.path.glob("history-*.csv.gz")) - kept:
            with contextlib.suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()


class Store:
    """A folder of cells."""

    def __init__(self, path: Location) -> None:
        self.path = Path(path).expanduser()
        self._index = self.path / "study.json"

    @property
    def exists(self) -> bool:
        return self._index.exists()

    def index(self) -> dict[str, Any]:
        """The format's version, and the order of the algorithms and problems."""
        if not self.exists:
            return {"format": FORMAT, "version": VERSION, "algorithms": [], "problems": []}
        remedy = "Name another folder, or delete that file and run the study again."
        index = _read_json(self._index, _check_index, remedy)
        if index["format"] != FORMAT:
            raise ValueError(f"{self._index} is not a study's. Name another folder.")
        if index["version"] > VERSION:
            raise ValueError(
                f"{self.path} has format version {index['version']}. Upgrade hedepso-jax to use it."
            )
        return index

    def enrol(self, algorithms: list[str], problems: list[str]) -> None:
        """Make the folder, and note the order in which a study lists its labels."""
        try:
            lock = locks.acquire(self.path, wait=True)
        except OSError as error:
            raise ValueError(
                f"Results cannot go in {self.path} ({error.strerror}). Name another folder."
            ) from None
        assert lock is not None
        with lock:
            index = self.index()
            labels = {"algorithms": algorithms, "problems": list(dict.fromkeys(problems))}
            orders = {name: _in_order(index[name], wanted) for name, wanted in labels.items()}
            _write_json(self._index, index | orders | {"version": VERSION})

    def shelf(self, algorithm: str, problem: str, dim: int) -> Shelf:
        return Shelf(self.path.joinpath("cells", *_place(algorithm, problem, dim)))

    def shelves(self) -> list[Shelf]:
        return [Shelf(path) for path in sorted(self.path.glob("cells/*/*")) if path.is_dir()]
