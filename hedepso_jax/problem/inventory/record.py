"""An inventory as it is stored, and how two of them differ."""

import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.settings import Settings
from hedepso_jax.problem.inventory import values
from hedepso_jax.problem.inventory.values import Entry
from hedepso_jax.problem.inventory.walk import Roots, Walk
from hedepso_jax.problem.layout import Layout
from hedepso_jax.problem.problem import Problem

# Whoever changes a path or a digest raises this. An inventory of another version is not compared.
VERSION = 1

_MOST_NAMED = 3


class Differences(NamedTuple):
    """Each names a value. Those that are `clear` make another problem; the rest may not."""

    clear: list[str]
    doubtful: list[str]


def listed(names: list[str]) -> str:
    """The first few differences, for a message."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _is_within(path: str, others: Collection[str]) -> bool:
    ends = (match.start() for match in re.finditer(r"[.\[]|$", path))
    return any(path[:end] in others for end in ends)


def _is_attribute(path: str) -> bool:
    """A container's own entry says which members it has. An object's does not."""
    return not path.endswith(("]", ")"))


@dataclasses.dataclass
class Inventory:
    """Values by their paths. Those in `changing` are changed by the functions, and do not count."""

    entries: dict[str, Entry]
    changing: set[str]

    @classmethod
    def take(cls, roots: Roots, has_code: bool = False, is_watched: bool = False) -> "Inventory":
        """Of the data as it is now. `Walk` explains the options."""
        walk = Walk(roots, has_code, is_watched)
        return cls(walk.entries, walk.writes)

    @classmethod
    def read(cls, stored: Mapping[str, Any] | None) -> "Inventory | None":
        """Undo `as_json`. None for work that was stored without one."""
        if not stored or stored["version"] != VERSION:
            return None
        entries = {path: Entry(*entry) for path, entry in stored["entries"].items()}
        return cls(entries, set(stored["changing"]))

    def as_json(self) -> dict[str, Any]:
        entries = {path: list(entry) for path, entry in self.entries.items()}
        return {"version": VERSION, "entries": entries, "changing": sorted(self.changing)}

    def note_changes(self, later: "Inventory") -> None:
        """Learn what the functions change, from an inventory that was taken after they ran."""
        for path, entry in later.entries.items():
            before = self.entries.get(path)
            has_changed = before.whole != entry.whole if before else _is_attribute(path)
            if has_changed and not _is_within(path, self.changing):
                self.changing.add(path)

    def after(self, first: "Inventory | None") -> "Inventory":
        """The values that the work began with, and those that only a mended function holds."""
        if first is None:
            return self
        held = {path: entry for path, entry in self.entries.items() if not entry.is_given}
        return Inventory(held | first.entries, self.changing | first.changing)

    @property
    def has_tallies(self) -> bool:
        """Whether the functions change counters or logs among their arguments, and no array."""
        given = [
            path for path in self.changing if re.match(r"args\[|[\w ]+\.(args|keywords)\[", path)
        ]
        shown = {self.entries[path].shown for path in given if path in self.entries}
        return bool(given) and values.ARRAY not in shown

    def differences(self, present: "Inventory") -> Differences:
        """Between this stored inventory and that of the present call."""
        found, settled = Differences([], []), set(self.changing)
        for path in present.entries | self.entries:
            there, here = self.entries.get(path), present.entries.get(path)
            if _is_within(path, settled):
                continue
            if there and here:
                if there.whole == here.whole:
                    continue
                is_clear = there.core and here.core and there.core != here.core
                is_shown = there.shown and here.shown and there.shown != here.shown
                name = f"{path} ({there.shown} there, {here.shown} here)" if is_shown else path
                (found.clear if is_clear else found.doubtful).append(name)
                if is_clear:
                    settled.add(path)
            elif (
                (there or present.entries[path]).is_given
                and _is_attribute(path)
                and not _is_within(path, present.changing)
            ):
                found.doubtful.append(f"{path} (only {'there' if there else 'here'})")
                settled.add(path)
        return found


def functions_of(problem: Problem) -> dict[str, object]:
    """The objective and the constraints, under the names by which messages call them."""
    constraints = (trees.unwrap_static(each.function) for each in problem.conditions)
    return {"objective": problem.fun} | {
        f"constraint {number}": function for number, function in enumerate(constraints, 1)
    }


def variables_of(layout: Layout) -> list[str]:
    """The name and the shape of each part of a point."""
    paths = jax.tree.leaves_with_path(layout.structure.unflatten(range(len(layout.shapes))))
    pairs = zip(paths, layout.shapes, strict=True)
    return [f"x{jax.tree_util.keystr(path)}{shape}" for (path, _), shape in pairs]


def rich_settings(settings: Settings, name: str = "algorithm") -> Iterator[tuple[str, object]]:
    """The settings that their text does not define: arrays, functions and other objects."""
    for field in dataclasses.fields(settings):
        path, value = f"{name}.{field.name}", getattr(settings, field.name)
        if isinstance(value, Settings):
            yield from rich_settings(value, path)
        elif not (
            isinstance(value, str | None) or (trees.is_numeric(value) and not np.ndim(value))
        ):
            yield path, value
