"""The problems of a study: an entry becomes a case for each of its problems and dimensions."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax import suites
from hedepso_jax.core import checks, limits, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.problem import digests
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.inventory.record import Inventory, functions_of, variables_of
from hedepso_jax.problem.inventory.walk import Roots
from hedepso_jax.problem.problem import Problem
from hedepso_jax.problem.requests import Request
from hedepso_jax.studies.defining import loading, spelling
from hedepso_jax.suites.bbob_problems.problems import numbers_in
from hedepso_jax.suites.catalogue import OF_FIXED_SIZE, all_names

_KEYS = ("name", "label", "dims", "instances")
_PROBES = 4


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
        """What the results on this problem depend on. For one of ours, its name says it all."""
        if self.is_built_in:
            return {"problem_code": self.problem.name, "problem_data": "", "problem_values": []}
        return {
            "problem_code": _code(self.problem),
            "problem_data": _data(self.problem),
            "problem_values": _probe(self.problem),
        }

    @functools.cached_property
    def contents(self) -> dict[str, Any] | None:
        """The inventory of its data, which sees what the digests of `identity` pass over."""
        if self.is_built_in:
            return None
        problem = self.problem
        given = {"variables": ", ".join(variables_of(problem.box.layout))}
        roots = Roots(functions_of(problem), problem.host_args or problem.args, given)
        return Inventory.take(roots).as_json()


def _code(problem: Problem) -> str:
    functions = [problem.fun, *(trees.unwrap_static(c.function) for c in problem.conditions)]
    return digests.of([f.fun if isinstance(f, HostFunction) else f for f in functions])


def _data(problem: Problem) -> str:
    limits = [(condition.low, condition.high) for condition in problem.conditions]
    args = problem.host_args or problem.args
    box = tuple(digests.leaves(problem.box))
    return digests.of(box, args, limits, problem.integrality, problem.offset, problem.optimum)


def _score(problem: Problem, points: np.ndarray) -> Score:
    """A new trace each time, since the objective's data may have changed."""
    leaves, rebuild = trees.flatten(problem)

    def score(leaves: list[jax.Array], points: jax.Array) -> Score:
        problem = rebuild(leaves)
        request = Request(problem.space.to_variables(points), jnp.ones(len(points), bool))
        return Evaluator(problem)(request).score

    return jax.jit(score)(leaves, points)


def _probe(problem: Problem) -> list[str]:
    """Values at a few fixed points, which show a change in code or data that cannot be read."""
    if not problem.uses_host:
        shares = np.arange(1, _PROBES * problem.dim + 1).reshape(_PROBES, -1) * 0.6180339887 % 1
        lower, upper = np.asarray(problem.box.lower), np.asarray(problem.box.upper)
        points = (lower + shares * (upper - lower)).astype(checks.float_type())
        with contextlib.suppress(Exception):  # its cells will fail, and say why
            return [
                str(x) for x in np.concatenate(jax.tree.leaves(_score(problem, points))).tolist()
            ]
    return []


def _is_built_in(problem: Problem) -> bool:
    with contextlib.suppress(ValueError, ImportError):
        ours = suites.get(str(problem.name), problem.dim)
        return (_code(ours), _data(ours)) == (_code(problem), _data(problem))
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
        for dim in ([None] if name.lower().partition("/")[0] in OF_FIXED_SIZE else dims)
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
