"""Whether stored results were made with the settings and data that a study now asks for.

The user's own functions and algorithms are left to `running.examining`, which calls them.
"""

from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from hedepso_jax.algorithms import registry
from hedepso_jax.algorithms.auto.algorithm import Auto
from hedepso_jax.core import trees
from hedepso_jax.core.settings import UNSET, Settings, defaulted
from hedepso_jax.runner import samples
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining import settings
from hedepso_jax.studies.defining.contenders import RULE, Contender
from hedepso_jax.studies.defining.study import Cell, Study
from hedepso_jax.studies.storing import records
from hedepso_jax.studies.storing.records import Record
from hedepso_jax.studies.storing.store import Shelf, Store

# What must agree between all cells of a problem, and within one cell.
_OF_CASE = ("precision", "max_evals")
_OF_CELL = ("seed", "tolerance", "history")
OTHER_ALGORITHM = "an algorithm that behaved otherwise"


def _difference(stored: Record, wanted: Record, names: Iterable[str]) -> str | None:
    """The first of `names` that has two values, or that only one side has."""
    for name in names:
        was, now = stored.get(name, UNSET), wanted.get(name, UNSET)
        are_marks = name == "history" and type(was) is type(now) is list and len(was) == len(now)
        # A stored mark of a competition may lie a part of an evaluation later.
        if was != now and not (are_marks and np.allclose(was, now, 0, 1 / stored["max_evals"])):
            return f"{name} = {settings.show(was)}, not {settings.show(now)}"
    return None


def _completed(record: Record, other: Record, algorithm: Settings) -> Record:
    """A record's settings. One that only `other` has counts as having had its default."""
    defaults = settings.describe(defaulted(algorithm, record["settings"]))
    return {name: defaults.get(name, UNSET) for name in other["settings"]} | record["settings"]


def _of_settings(stored: Record, wanted: Record, algorithm: Settings, has_rule: bool) -> str | None:
    """A class or function of the user's may be renamed, since its behaviour is compared."""
    is_renamable = stored["is_own"] and wanted["is_own"] and stored["behaviour"]
    if found := _difference(stored, wanted, () if is_renamable else ["class"]):
        return found
    was, now = _completed(stored, wanted, algorithm), _completed(wanted, stored, algorithm)
    names = [name for name in was if has_rule or name != RULE]
    return _difference(was, now, (n for n in names if not settings.are_code(was[n], now[n])))


def _of_algorithm(stored: Record, contender: Contender) -> str | None:
    has_rule = stored["is_constrained"] or bool(contender.outside)
    return _of_settings(stored, contender.identity, contender.algorithm, has_rule)


def _of_stored_algorithms(first: Record, second: Record) -> str | None:
    """Either may be the older. Without the user's class, only our own defaults are known."""
    ours = registry.descriptions() if first["settings"] != second["settings"] else {}
    classes = {type(each).__name__: each for each in map(registry.algorithm, ours)}
    polish = settings.POLISHES.get(str(first["settings"].get("polish")))
    algorithm = trees.changed(classes.get(first["class"], Algorithm()), polish=polish)
    has_rule = first["is_constrained"] and second["is_constrained"]
    if found := _of_settings(first, second, algorithm, has_rule):
        return found
    is_alike = not _difference(first, second, ("dim", "is_constrained", "precision"))
    if is_alike and "path" in first["behaviour"] and "path" in second["behaviour"]:
        was, now = first["behaviour"]["path"], second["behaviour"]["path"]
        return None if same_path(was, now, first["precision"]) else OTHER_ALGORITHM
    codes = {each["class_code"] for each in (first, second) if records.is_older(each)}
    return "other code in the algorithm" if len(codes) > 1 else None


def same_path(first: str, second: str, precision: str) -> bool:
    """Whether two rehearsals agree. Their first numbers differ only if our own generator does."""
    was, now = samples.from_text(first), samples.from_text(second)
    if was.shape != now.shape:
        return False
    is_close = np.isclose(was, now, 0, np.finfo(precision).eps ** (1 / 3), equal_nan=True)
    return bool(is_close.all() or not is_close[0])


def _of_case(stored: Record, wanted: Record) -> str | None:
    if found := _difference(stored, wanted, _OF_CASE):
        return found
    if stored["built_in"] != wanted["built_in"]:
        return f"another problem ({stored['built_in'] or 'your own'})"
    if stored["built_in"]:
        return None
    was, now = stored["data"], wanted["data"]
    found = fingerprint.difference(was, now, was.keys() ^ now.keys())  # their formats may differ
    found = found or _difference(stored, wanted, ["is_constrained"])
    return found and f"other bounds or data: it differs in its {found}"


def _of_stored_values(first: Record, second: Record) -> str | None:
    """Without the user's functions, only the points that both records hold can be compared."""

    def known(record: Record) -> dict[object, np.ndarray]:
        return {
            (each.function, each.probe, each.point.tobytes(), each.key.tobytes()): each.values
            for each in records.samples_of(record)
        }

    was, now, rounding = known(first), known(second), np.finfo(first["precision"]).eps ** 0.6
    for place in was.keys() & now.keys():
        if not samples.agree(was[place], now[place], rounding * np.nan_to_num(np.abs(was[place]))):
            return "a problem that gave other values"
    return None


def key_of(record: Record) -> tuple[str, str, int]:
    """That of its cell."""
    return record["algorithm"], record["problem"], record["dim"]


def check_merge(first: list[Record], second: list[Record], source: object) -> None:
    """Refuse a second folder in which a label means something else. Budgets may differ."""
    algorithms: dict[str, dict[object, Record]] = {}
    for record in first:
        kind = record["dim"], record["is_constrained"]
        algorithms.setdefault(record["algorithm"], {})[kind] = record
    cases = {key_of(record)[1:]: record for record in first}
    cells = {key_of(record): record for record in first}
    for stored in second:
        key = key_of(stored)
        others = algorithms.get(key[0], {}).values()
        found = next(filter(None, (_of_stored_algorithms(stored, each) for each in others)), None)
        found = found or _difference(stored, cells.get(key, stored), _OF_CASE + _OF_CELL)
        case = cases.get(key[1:])
        if not found and case and case["precision"] == stored["precision"]:  # or else data differ
            case = case | {"max_evals": stored["max_evals"]}
            found = _of_case(stored, case) or _of_stored_values(stored, case)
        if found:
            raise ValueError(f"{_holds(source, key, found)} Such results cannot share a label.")


def under_stored_rules(stored: list[Record], contenders: list[Contender]) -> list[Contender]:
    """Each relaxes constraints if its stored runs did so by a default that has since changed."""
    did_relax = {
        each["algorithm"]
        for each in stored
        if each["is_constrained"] and each["inherits_rule"] and each["settings"].get(RULE) is True
    }
    return [
        c.relaxed() if c.label in did_relax and c.is_strict_by_default else c for c in contenders
    ]


def in_stored_revision(stored: list[Record], contender: Contender) -> Contender:
    """An "auto" with nothing left to run stands for the revision that made its stored runs."""
    own = (each for each in stored if each["algorithm"] == contender.label)
    revision = next((each["settings"].get("revision") for each in own), None)
    is_auto = isinstance(contender.algorithm, Auto)
    return contender.in_revision(revision) if revision and is_auto else contender


def in_stored_precision(stored: list[Record], study: Study) -> Study:
    """A study that names no precision goes on in that of the stored runs on its problems."""
    cases = {cell.key[1:] for cell in study.cells}
    found = [record["precision"] for record in stored if key_of(record)[1:] in cases]
    return (
        study if study.has_own_precision or not found else trees.changed(study, precision=found[0])
    )


def check_selection(stored: Record, cell: Cell, source: object) -> None:
    """Refuse to pass stored runs off as those of a study that asks for others."""
    contender = in_stored_revision([stored], cell.contender)
    found = _of_algorithm(stored, *under_stored_rules([stored], [contender]))
    if found := found or _difference(stored, cell.protocol, cell.protocol):
        raise ValueError(f"{_holds(source, cell.key, found)} Change that back in the study.")


def _holds(folder: object, key: tuple[str, str, int], difference: object) -> str:
    return "{} holds {!r} on {} at {}D, made with {}.".format(folder, *key, difference)


def refuse(store: Store, stored: Record, difference: str, of: str) -> NoReturn:
    """Raise for a difference of the "algorithm", of the "problem" or of the "cell"."""
    path = store.shelf(*key_of(stored)).path
    remedy = {
        "algorithm": f"give the algorithm another label, or delete {path.parent}",
        "problem": f"use another folder, or delete {store.path / 'cells' / '*' / path.name}",
        "cell": "or use another folder",
    }[of]
    is_revised = difference.startswith("revision =")
    remedy = (
        f"To add runs of today's method, {remedy}" if is_revised else f"Change that back, {remedy}"
    )
    raise ValueError(f"{_holds(store.path, key_of(stored), difference)} {remedy}.")


def records_of(shelves: Iterable[Shelf]) -> list[Record]:
    """The records of those that hold runs."""
    return [shelf.record() for shelf in shelves if shelf.chunks()]


def check(store: Store, stored: list[Record], cells: list[Cell]) -> None:
    """Refuse to put `cells` beside runs that have their labels but were made otherwise."""
    wanted = {cell.key: cell.record() for cell in cells}
    contenders = {cell.key[0]: cell.contender for cell in cells}
    cases = {key[1:]: record for key, record in wanted.items()}
    for record in stored:
        key = key_of(record)
        if key[0] in contenders and (found := _of_algorithm(record, contenders[key[0]])):
            refuse(store, record, found, "algorithm")
        if key[1:] in cases and (found := _of_case(record, cases[key[1:]])):
            refuse(store, record, found, "problem")
        if key in wanted and (found := _difference(record, wanted[key], _OF_CELL)):
            refuse(store, record, found, "cell")
