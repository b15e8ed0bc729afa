"""The algorithms of a study: an entry becomes one contender, or one for each point of its grid."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hedepso_jax.algorithms import registry
from hedepso_jax.core.settings import Settings
from hedepso_jax.problem import digests, user_code
from hedepso_jax.problem.inventory.record import Inventory, rich_settings
from hedepso_jax.problem.inventory.walk import Roots
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining import loading, outside, settings, spelling
from hedepso_jax.studies.defining.outside import Outside

_KEYS = ("name", "label", "settings", "grid")


@dataclasses.dataclass(frozen=True)
class Contender:
    """An algorithm under its label. `grid` holds the settings that vary within its `family`."""

    label: str
    family: str
    grid: dict[str, Any]
    algorithm: Algorithm | Outside

    @property
    def outside(self) -> Outside | None:
        """The optimiser, if it calls the objective itself."""
        return self.algorithm if isinstance(self.algorithm, Outside) else None

    @property
    def search(self) -> Algorithm:
        """The algorithm, or for an outside one a stand-in, by which its job is checked."""
        if isinstance(self.algorithm, Algorithm):
            return self.algorithm
        return Algorithm(population_size=2)

    def facts(self, dim: int) -> dict[str, Any]:
        """What a report says of it."""
        if self.outside:
            return {"population": None, "caveat": ""}
        caveat = registry.caveat(self.search) or ""
        return {"population": int(self.search.size(dim)), "caveat": caveat}

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """What the results under this label depend on."""
        kinds = [type(self.algorithm), type(self.search.polish)]
        own: list[object] = [kind for kind in kinds if user_code.is_own(kind)]
        if self.outside:
            own = [type(self.outside)._optimiser]
        return {
            "class": kinds[0].__name__,
            "class_code": digests.of(own) if own else "",
            "settings": settings.describe(self.algorithm),
        }

    @functools.cached_property
    def contents(self) -> dict[str, Any] | None:
        """The inventory of the settings that are arrays, functions or other objects."""
        given = dict(rich_settings(self.algorithm))
        return Inventory.take(Roots({}, given=given)).as_json() if given else None


def _labelled(name: str, values: dict[str, Any]) -> str:
    text = ", ".join(f"{path}={settings.show(value)}" for path, value in values.items())
    return f"{name} ({text})" if text else name


def _as_algorithm(given: Any) -> Algorithm | Outside:
    if isinstance(given, type) and not issubclass(given, Algorithm):
        raise TypeError(
            f"The class {given.__name__} is no hp.Algorithm. Start it from a function of "
            "(fun, bounds, max_evals, seed), and name that function."
        )
    return outside.adapted(given) if outside.is_optimiser(given) else registry.as_algorithm(given)


def _named(given: object, folder: Path) -> tuple[str, Algorithm | Outside, Settings]:
    """A name, the algorithm that was given, and the one that the name alone stands for."""
    if isinstance(given, str):
        algorithm = _as_algorithm(loading.resolved(given := given.strip(), folder))
        name = given.rpartition(":")[2] if loading.is_file(given) else given.lower()
        return name, algorithm, algorithm
    algorithm = _as_algorithm(given)
    for name in registry.descriptions():
        if type(plain := registry.algorithm(name)) is type(algorithm):
            return name, algorithm, plain
    try:
        return type(algorithm).__name__, algorithm, type(algorithm)()
    except TypeError:  # a setting has no default
        return type(algorithm).__name__, algorithm, algorithm


def _changes(algorithm: Settings, plain: Settings) -> dict[str, Any]:
    before = settings.describe(algorithm, defaults=True) | settings.describe(plain)
    now = settings.describe(algorithm)
    return {path: value for path, value in now.items() if before[path] != value}


def _axes(grid: object) -> dict[str, list[Any]]:
    return {path: spelling.listed(values, path) for path, values in settings.flatten(grid).items()}


def count(entry: object) -> int:
    """The number of contenders that `read` would make."""
    table = entry if isinstance(entry, Mapping) else {}
    grids = [value for name, value in table.items() if spelling.key(name) == "grid"]
    return math.prod(len(axis) for grid in grids for axis in _axes(grid).values())


def _points(grid: object) -> list[dict[str, Any]]:
    axes = _axes(grid)
    return [
        settings.flatten(dict(zip(axes, values, strict=True)))
        for values in itertools.product(*axes.values())
    ]


def read(entry: object, folder: Path) -> list[Contender]:
    """Read a name, algorithm or function, or a table of one with a label, settings or a grid."""
    table = entry if isinstance(entry, Mapping) else {"name": entry}
    keys = {spelling.key(name): value for name, value in table.items()}
    if "name" not in keys:
        spelling.table(table, _KEYS, "algorithm key")
        raise ValueError('A table needs a name, such as name = "hedepso".')
    name, algorithm, plain = _named(keys["name"], folder)
    with spelling.about(keys.get("label", name)):
        for path in sorted(keys.keys() & settings.describe(algorithm).keys() - set(_KEYS)):
            raise ValueError(f"{path} is a setting. Write settings = {{{path} = ...}}.")
        table = spelling.table(table, _KEYS, "algorithm key")
        fixed = settings.flatten(table.get("settings", {}))
        changes = {} if "label" in table else _changes(settings.apply(algorithm, fixed), plain)
        family = spelling.label(table.get("label", _labelled(name, changes)))
        contenders = []
        for point in _points(table.get("grid", {})):
            varied = settings.apply(algorithm, fixed | point)
            described = settings.describe(varied)
            paths = spelling.table(point, described, "grid key")
            grid = {path: described[path] for path in paths}
            contenders.append(Contender(_labelled(family, grid), family, grid, varied))
    return contenders
