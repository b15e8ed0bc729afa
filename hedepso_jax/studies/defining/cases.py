"""The problems of a study: an entry becomes a case for each of its problems and dimensions."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hedepso_jax import suites
from hedepso_jax.core import checks, limits, trees
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.studies.defining import loading, spelling
from hedepso_jax.suites.bbob_problems.problems import numbers_in
from hedepso_jax.suites.catalogue import OF_FIXED_SIZE, all_names, full_name

_KEYS = ("name", "label", "dims", "instances")


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem at one dimension, under its label."""

    label: str
    problem: Problem
    is_built_in: bool

    def __post_init__(self) -> None:
        self.problem.refuse_rows("A study")

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """What the results on this problem depend on. For one of ours, its name says it all.

        Its `samples` are added when it runs.
        """
        problem, data = self.problem, {}
        if not self.is_built_in:
            data = fingerprint.of_problem(problem) | {
                "bounds": fingerprint.digest(problem.box),
                "optimum": str(np.nan if problem.optimum is None else problem.optimum),
            }
        return {
            "built_in": problem.name if self.is_built_in else "",
            "data": data,
            "is_constrained": bool(problem.conditions),
            "samples": [],
        }


def _is_built_in(problem: Problem) -> bool:
    """Whether it has the very functions, and the data, of the problem that it is named after."""
    with contextlib.suppress(ValueError, ImportError):
        ours = suites.get(str(problem.name), problem.dim)
        is_alike = trees.same_structure(ours, problem)
        return is_alike and all(map(np.array_equal, *map(jax.tree.leaves, (ours, problem))))
    return False


def _cases(given: object, dims: list[int], folder: Path) -> list[Case]:
    if isinstance(given, Problem):
        name = given.name or getattr(given.fun, "__name__", "problem").replace(
            "<lambda>", "problem"
        )
        return [Case(name, given, _is_built_in(given))]
    if not isinstance(given, str):
        raise TypeError(f"A problem is a name, such as 'cec2017/f5', or an hp.Problem: {given!r}.")
    if loading.is_file(given := given.strip()):
        problem = loading.load_problem(given, None, folder)
        return [Case(problem.name or given, problem, _is_built_in(problem))]
    members = [name for name in all_names() if name.startswith(f"{given.lower().rstrip('/')}/")]
    if "/" not in given and not members and not any(given.lower() in n for n in all_names()):
        checks.choose(given, [*{name.split("/")[0]: 0 for name in all_names()}], "suite")
    problems = [
        suites.get(name, dim)
        for name in members or [given]
        for dim in ([None] if full_name(name) in OF_FIXED_SIZE else dims)
    ]
    return [Case(str(problem.name), problem, True) for problem in problems]


def _instances(case: Case, given: object) -> list[Case]:
    numbers = numbers_in(case.label) if case.is_built_in else None
    if numbers is None:
        raise ValueError(f"Only BBOB's functions have instances, and {case.label} is not one.")
    if not np.ndim(given):  # type: ignore[arg-type]
        raise ValueError(f"instances is a list of their numbers, such as [1, 2, 3], not {given!r}.")
    listed = (
        checks.whole(spelling.number(i), "instances") for i in spelling.listed(given, "instances")
    )
    problems = (suites.bbob(numbers[0], case.problem.dim, instance) for instance in listed)
    return [Case(str(problem.name), problem, True) for problem in problems]


def read_dims(dims: object) -> list[int]:
    """Distinct dimensions."""
    listed = spelling.listed(dims, "dims")
    dims = (checks.whole(spelling.number(dim), "dims", 1, limits.MAX_DIM) for dim in listed)
    return list(dict.fromkeys(dims))


def read(entry: object, dims: list[int], folder: Path) -> list[Case]:
    """Read a name, a suite, a `Problem`, or a table with a name and a label, dims or instances."""
    given = entry if isinstance(entry, Mapping) else {"name": entry}
    table = spelling.table(given, _KEYS, "problem key")
    if "name" not in table:
        raise ValueError('A table needs a name, such as name = "cec2017/f5".')
    cases = _cases(table["name"], read_dims(table.get("dims", dims)), folder)
    if "instances" in table:
        cases = [each for case in cases for each in _instances(case, table["instances"])]
    if "label" not in table:
        return cases
    return [dataclasses.replace(case, label=spelling.label(table["label"])) for case in cases]
