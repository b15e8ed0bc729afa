"""Whether stored results were made in the way that a study now asks for."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hedepso_jax.algorithms import registry
from hedepso_jax.core import notices, trees
from hedepso_jax.core.settings import UNSET, Settings, defaulted
from hedepso_jax.problem.inventory.record import Differences, Inventory, listed
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining import settings
from hedepso_jax.studies.defining.contenders import Contender
from hedepso_jax.studies.defining.study import Cell
from hedepso_jax.studies.storing.store import Shelf, Store

Record = dict[str, Any]

# What must agree between all cells of an algorithm, all cells of a problem, and within one cell.
_OF_ALGORITHM = ("class", "class_code")
_OF_CASE = ("precision", "max_evals", "problem_code", "problem_data")
_OF_CELL = ("seed", "tolerance", "history")
_UNREADABLE = {
    "class_code": "other code in the algorithm",
    "problem_code": "other code in the problem",
    "problem_data": "other bounds or data",
}


def _difference(stored: Record, wanted: Record, names: Iterable[str]) -> str | None:
    """The first of `names` that has two values, or that only one side has."""
    for name in names:
        was, now = stored.get(name, UNSET), wanted.get(name, UNSET)
        if was != now:
            return _UNREADABLE.get(name, f"{name} = {settings.show(was)}, not {settings.show(now)}")
    return None


def _of_contents(stored: Record, wanted: Record, part: str) -> Differences:
    """Of the "algorithm" or the "problem". A record may be older than its inventories."""
    was, now = (Inventory.read(each.get("contents", {}).get(part)) for each in (stored, wanted))
    return was.differences(now) if was and now else Differences([], [])


def _other(names: list[str]) -> str | None:
    return f"other data in {listed(names)}" if names else None


def _warn(doubts: list[str]) -> None:
    for doubt in doubts[:1]:
        notices.warn(
            f"{doubt} Those runs are used all the same. If that changes the results, "
            "use another label or another folder."
        )


def _completed(record: Record, other: Record, algorithm: Settings) -> Record:
    """A record's settings. One that only `other` has counts as having had its default."""
    defaults = settings.describe(defaulted(algorithm, record["settings"]))
    return {name: defaults.get(name, UNSET) for name in other["settings"]} | record["settings"]


def _of_algorithm(stored: Record, contender: Contender) -> str | None:
    wanted = contender.identity
    was = _completed(stored, wanted, contender.algorithm)
    return _difference(stored, wanted, _OF_ALGORITHM) or _difference(was, wanted["settings"], was)


def _of_stored_algorithms(first: Record, second: Record) -> str | None:
    """Either may be the older. Without the user's class, only our own defaults are known."""
    if found := _difference(first, second, _OF_ALGORITHM):
        return found
    if first["settings"] == second["settings"]:
        return None
    ours = {type(each).__name__: each for each in map(registry.algorithm, registry.descriptions())}
    polish = settings.POLISHES.get(first["settings"].get("polish"))
    algorithm = trees.changed(ours.get(first["class"], Algorithm()), polish=polish)
    was, now = _completed(first, second, algorithm), _completed(second, first, algorithm)
    return _difference(was, now, was)


def _of_case(stored: Record, wanted: Record) -> str | None:
    if difference := _difference(stored, wanted, _OF_CASE):
        return difference
    was, now = (np.array(record["problem_values"], float) for record in (stored, wanted))
    rounding = np.finfo(wanted["precision"]).eps ** 0.6
    if len(was) == len(now) > 0 and not np.allclose(was, now, rounding, 0, equal_nan=True):
        return "a problem that gave other values"
    return None


def check_merge(first: list[Record], second: list[Record], source: object) -> None:
    """Refuse a second folder in which a label means something else. Budgets may differ."""
    algorithms = {record["algorithm"]: record for record in first}
    cases = {(record["problem"], record["dim"]): record for record in first}
    cells = {(record["algorithm"], record["problem"], record["dim"]): record for record in first}
    doubts = []
    for stored in second:
        key = stored["algorithm"], stored["problem"], stored["dim"]
        case = cases.get(key[1:], stored)
        is_alike = case["precision"] == stored["precision"]  # or else their data differs too
        if found := (
            _of_stored_algorithms(stored, algorithms.get(key[0], stored))
            or _difference(stored, cells.get(key, stored), _OF_CASE + _OF_CELL)
            or (is_alike and _of_case(stored, case | {"max_evals": stored["max_evals"]}))
        ):
            raise ValueError(f"{_holds(source, key, found)} Such results cannot share a label.")
        # Folders from several machines may well have found the same data under other paths.
        others = {"algorithm": algorithms.get(key[0], stored), "problem": case} if is_alike else {}
        for part, other in others.items():
            clear, doubtful = _of_contents(stored, other, part)
            if found := _other(clear + doubtful):
                doubts.append(_holds(source, key, found))
    _warn(doubts)


def check_selection(stored: Record, cell: Cell, source: object) -> None:
    """Refuse to pass stored runs off as those of a study that asks for others."""
    wanted = {"contents": {"algorithm": cell.contender.contents}}
    if found := (
        _of_algorithm(stored, cell.contender)
        or _other(_of_contents(stored, wanted, "algorithm").clear)
        or _difference(stored, cell.protocol, cell.protocol)
    ):
        raise ValueError(f"{_holds(source, cell.key, found)} Change that back in the study.")


def _holds(folder: object, key: tuple[str, str, int], difference: object) -> str:
    return "{} holds {!r} on {} at {}D, made with {}.".format(folder, *key, difference)


def check(store: Store, shelves: Iterable[Shelf], cells: list[Cell]) -> None:
    """Refuse to put `cells` beside runs that have their labels but were made otherwise."""
    # Each cell is checked again when its turn comes, by when the functions may have run.
    is_start = bool(cells) and cells is cells[0].study.cells
    for cell in cells if is_start else ():
        cell.forget_contents()
    records = {cell.key: cell.record() for cell in cells}
    algorithms = {key[0]: record for key, record in records.items()}
    doubts = []
    contenders = {cell.key[0]: cell.contender for cell in cells}
    cases = {key[1:]: record for key, record in records.items()}
    for shelf in filter(Shelf.chunks, shelves):
        stored = shelf.record()
        key = label, problem, dim = stored["algorithm"], stored["problem"], stored["dim"]
        case = cases.get((problem, dim))
        of_algorithm = _of_contents(stored, algorithms.get(label, {}), "algorithm")
        of_case = _of_contents(stored, case or {}, "problem")
        if found := _other(of_algorithm.doubtful + of_case.doubtful):
            doubts.append(_holds(store.path, key, found))
        if label in contenders and (
            found := _of_algorithm(stored, contenders[label]) or _other(of_algorithm.clear)
        ):
            remedy = f"give the algorithm another label, or delete {shelf.path.parent}"
            if contenders[label].outside:
                remedy += ". A log or a count that it keeps is part of its code, so reset that"
        elif case and (found := _of_case(stored, case) or _other(of_case.clear)):
            remedy = f"use another folder, or delete {store.path / 'cells' / '*' / shelf.path.name}"
        elif key in records and (found := _difference(stored, records[key], _OF_CELL)):
            remedy = "or use another folder"
        else:
            continue
        raise ValueError(f"{_holds(store.path, key, found)} Change that back, {remedy}.")
    if is_start:
        _warn(doubts)
