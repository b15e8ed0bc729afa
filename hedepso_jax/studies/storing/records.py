"""What a cell.json must hold, and how one of format 1 becomes one of today's."""

import contextlib
import csv
import gzip
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import UnionType
from typing import Any

import numpy as np

from hedepso_jax.runner import samples

_OLD_PROBES = 4

Record = dict[str, Any]
Kinds = Mapping[str, type | UnionType]

_OF_ANY_FORMAT: Kinds = {
    **dict.fromkeys(("algorithm", "problem", "family", "class", "caveat", "failure"), str),
    **dict.fromkeys(("dim", "seed", "max_evals"), int),
    **dict.fromkeys(("settings", "grid"), dict),
    "precision": str,
    "history": int | float | list,
    "tolerance": int | float | None,
}
_OF_FORMAT_1: Kinds = {
    **dict.fromkeys(("class_code", "problem_code", "problem_data"), str),
    "problem_values": list,
}
_OF_FORMAT_2: Kinds = {
    **dict.fromkeys(("is_own", "inherits_rule", "is_constrained"), bool),
    **dict.fromkeys(("data", "behaviour"), dict),
    "built_in": str,
    "samples": list,
}
# What `behaviour` holds if it is not empty: for a class, or else for an outside optimiser.
_OF_REHEARSAL: Kinds = {"path": str}
_OF_REPLAY: Kinds = {"seed": int, "has_ended": bool, "bounds": str, "marks": str, "values": str}


def check_kinds(content: object, kinds: Kinds) -> None:
    """Raise a ValueError for the first key that is missing or has another type."""
    if not isinstance(content, dict):
        raise ValueError("it holds no table")
    for name, kind in kinds.items():
        if name not in content:
            raise ValueError(f"it lacks {name!r}")
        if not isinstance(content[name], kind):
            raise ValueError(f"its {name!r} is {content[name]!r:.40}")


def is_older(record: Record) -> bool:
    """Whether it was read from format 1."""
    return "problem_code" in record


def check(record: Record) -> None:
    """Raise a ValueError that says what is wrong with a record of any format."""
    check_kinds(record, _OF_ANY_FORMAT)
    check_kinds(record, _OF_FORMAT_1 if is_older(record) else _OF_FORMAT_2)
    check_kinds({"population": None} | record, {"population": int | None})
    if record["precision"] not in ("float32", "float64"):
        raise ValueError(f"its 'precision' is {record['precision']!r:.40}")
    try:
        if is_older(record):
            np.reshape(list(map(float, record["problem_values"])), (-1, _OLD_PROBES))
            return
        check_kinds(record["data"], dict.fromkeys(record["data"], str))
        list(map(samples.Sample.read, record["samples"]))
        if behaviour := record["behaviour"]:
            kinds = _OF_REHEARSAL if "path" in behaviour else _OF_REPLAY
            check_kinds(behaviour, kinds)
            [samples.from_text(behaviour[name]) for name in kinds if kinds[name] is str]
    except (KeyError, TypeError) as error:
        raise ValueError("its samples cannot be read") from error


@contextlib.contextmanager
def reading(chunk: Path) -> Iterator[None]:
    """Name the remedy if a file of runs or of history cannot be read."""
    try:
        yield
    except (OSError, EOFError, KeyError, ValueError, zlib.error):
        raise ValueError(
            f"{chunk} is missing or damaged. Delete {chunk.name.replace('history', 'runs')} there, "
            "and run the study again."
        ) from None


def rows_of(chunk: Path, columns: tuple[str, ...]) -> list[dict[str, str]]:
    """Some columns of a file of runs or of history, read without pandas."""
    limit = csv.field_size_limit(2**30)  # a point may be long
    try:
        with reading(chunk), gzip.open(chunk, "rt", encoding="utf-8", newline="") as file:
            return [{name: row[name] for name in columns} for row in csv.DictReader(file)]
    finally:
        csv.field_size_limit(limit)


def point_of(text: str) -> np.ndarray:
    """That of the column `x`."""
    return np.array(json.loads(text), float)


def samples_of(record: Record) -> list[samples.Sample]:
    """Format 1 holds a traced problem's scores at the first probes in their place."""
    if not is_older(record):
        return list(map(samples.Sample.read, record["samples"]))
    scores = np.array(record["problem_values"], float).reshape(-1, _OLD_PROBES).T
    return [
        each._replace(probe=probe)
        for probe, score in enumerate(scores if scores.size else ())
        for each in samples.of_score(np.zeros(0), score[0], score[1] if len(score) > 1 else None)
    ]


def migrated(record: Record, chunk: Path | None) -> Record:
    """A record of format 1 in today's terms, with what its first `chunk` of runs adds.

    It has no samples. In their place it keeps its `problem_values`, and gains its `best_run`.
    """
    columns = ("x", "value", "violation", "optimum", "is_constrained")
    runs = rows_of(chunk, columns) if chunk else []
    # A value of 0 or NaN stays what it is under many an edit.
    telling = [run for run in runs if float(run["value"]) and math.isfinite(float(run["value"]))]
    best = min(telling or runs, key=lambda run: float(run["value"]), default={})
    digests = {"code": record["problem_code"], "data": record["problem_data"]}
    return record | {
        "is_own": bool(record["class_code"]),
        "inherits_rule": True,
        "behaviour": {},
        "built_in": "" if record["problem_data"] else record["problem_code"],
        "data": digests | ({"optimum": best["optimum"]} if best else {}),
        "is_constrained": best.get("is_constrained") == "True",
        "samples": [],
        "best_run": best,
    }
