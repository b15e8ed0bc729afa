"""The algorithms of a study: an entry becomes one contender, or one for each point of its grid."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hedepso_jax.algorithms import registry
from hedepso_jax.core import trees
from hedepso_jax.core.settings import Settings
from hedepso_jax.problem import user_code
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining import loading, outside, settings, spelling
from hedepso_jax.studies.defining.outside import Outside

_KEYS = ("name", "label", "settings", "grid")
RULE = "relax_constraints"


@dataclasses.dataclass(frozen=True)
class Contender:
    """An algorithm under its label. `grid` holds the settings that vary within its `family`.

    It `inherits_rule` if its rule for constraints is that of stored runs, and not its default.
    """

    label: str
    family: str
    grid: dict[str, Any]
    algorithm: Algorithm | Outside
    names_rule: bool = False
    inherits_rule: bool = False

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

    @property
    def is_strict_by_default(self) -> bool:
        """Whether it relaxes no constraints, though the study does not say so."""
        relaxes = self.search.relax_constraints or type(self.search).relax_constraints
        return not (relaxes or self.names_rule)

    def relaxed(self) -> "Contender":
        """The same under the rule that all rivals had by default in format 1."""
        algorithm = dataclasses.replace(self.search, relax_constraints=True)
        return dataclasses.replace(self, algorithm=algorithm, inherits_rule=True)

    def in_revision(self, revision: int) -> "Contender":
        """The same under the name of an earlier method, for stored runs alone."""
        return dataclasses.replace(self, algorithm=trees.changed(self.search, revision=revision))

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """What the results under this label depend on. Its `behaviour` is added when it runs."""
        return {
            "class": type(self.algorithm).__name__,
            "is_own": bool(self.outside) or user_code.is_own(type(self.algorithm)),
            "settings": settings.describe(self.algorithm),
            "inherits_rule": self.inherits_rule,
            "behaviour": {},
        }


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
        contenders: list[Contender] = []
        for point in _points(table.get("grid", {})):
            varied = settings.apply(algorithm, fixed | point)
            described = settings.describe(varied)
            paths = spelling.table(point, described, "grid key")
            grid = {path: described[path] for path in paths}
            label, names_rule = _labelled(family, grid), RULE in map(spelling.key, fixed | point)
            if settings.are_code(*grid.values()):  # two lambdas have one name
                label += f" {len(contenders) + 1}"
            contenders.append(Contender(label, family, grid, varied, names_rule))
    return contenders
