"""What a study asks for, checked and spread out into cells."""

import dataclasses
import inspect
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from hedepso_jax.core import checks, limits
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.devices.placement import read_devices
from hedepso_jax.runner.job import make_job
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining import (
    cases,
    competitions,
    contenders,
    outside,
    spelling,
    studyfile,
)
from hedepso_jax.studies.defining.precision import suited_to, working_in
from hedepso_jax.suites.catalogue import DEFAULT_DIM

_COMPETITION = "competition"
Item = TypeVar("Item")
# A name, an object or a table, or a list of them.
Entries: TypeAlias = str | Item | Mapping[str, Any] | Sequence[str | Item | Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Cell:
    """One algorithm on one problem at one dimension."""

    study: "Study"
    contender: contenders.Contender
    case: cases.Case

    @property
    def key(self) -> tuple[str, str, int]:
        return self.contender.label, self.case.label, self.case.problem.dim

    @property
    def max_evals(self) -> int:
        study, problem = self.study, self.case.problem
        rules = self._rules if study.history == _COMPETITION else competitions.Rules()
        budget = (study.evals_per_dim or 0) * problem.dim or rules.budget(problem.dim)
        return study.max_evals or min(budget, limits.MAX_EVALS)

    @property
    def _rules(self) -> competitions.Rules:
        return competitions.rules_of(self.case.problem.name if self.case.is_built_in else None)

    @property
    def history(self) -> int | list[float]:
        if self.study.history != _COMPETITION:
            return self.study.history
        return (self._rules.marks(self.case.problem.dim, self.max_evals) / self.max_evals).tolist()

    @property
    def protocol(self) -> dict[str, Any]:
        """How its runs are made."""
        return {
            "seed": self.study.seed,
            "max_evals": self.max_evals,
            "history": self.history,
            "tolerance": None if self.case.problem.optimum is None else self.study.tolerance,
        }

    def __str__(self) -> str:
        return "{} on {} at {}D".format(*self.key)

    def record(self) -> dict[str, Any]:
        """All that is stored about the cell, apart from its runs."""
        return {
            **dict(zip(("algorithm", "problem", "dim"), self.key, strict=True)),
            "family": self.contender.family,
            "grid": self.contender.grid,
            **self.contender.facts(self.case.problem.dim),
            **self.contender.identity,
            **self.case.identity,
            **self.protocol,
            "precision": self.study.precision,
            "failure": "",
        }


def _entries(given: object, name: str) -> list[Any]:
    """A list of entries. A table without a name of its own maps labels to entries."""
    if isinstance(given, Mapping) and "name" not in map(spelling.key, given):
        given = [
            {"label": label, **(entry if isinstance(entry, Mapping) else {"name": entry})}
            for label, entry in given.items()
        ]
    return spelling.listed(given, name)


def _refuse_repeats(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name} appears {count} times. Keep one, or give each its own label.")


def _check_size(algorithms: int, problems: int, runs: int) -> None:
    cells = algorithms * problems
    if cells > limits.MAX_CELLS or cells * runs > limits.MAX_STUDY_RUNS:
        raise ValueError(
            f"Algorithms (with each point of a grid) × problems is {algorithms:,} × {problems:,}, "
            f"which makes {cells:,} cells and {cells * runs:,} runs. A study may have "
            f"{limits.MAX_CELLS:,} cells and {limits.MAX_STUDY_RUNS:,} runs. Use a smaller grid, "
            "or fewer problems or runs."
        )


def _count(value: object, name: str, least: int, most: int) -> int | None:
    return None if value is None else checks.whole(spelling.number(value), name, least, most)


class Study:
    """Every algorithm on every problem, many times. The arguments are the keys of a study file.

    Args:
        problems: names, whole suites, `file.py:name`, `Problem`s, or tables with a `name` and a
            `label`, `dims` or `instances`.
        algorithms: names, `Algorithm`s, functions of (fun, bounds, max_evals, seed), either of
            those as `file.py:name`, or tables with a `name` and a `label`, `settings` or `grid`.
            Reports compare the first with each of the others.
        dims: the dimensions of the problems that have a choice.
        runs: the runs of each algorithm on each problem.
        seed: run i depends on this and i alone.
        max_evals: the budget of each run.
        evals_per_dim: or else the budget for each variable; 10,000 by default.
        history: how many evenly spaced records to keep; a list of fractions of the budget; or
            "competition", for the records that each suite's rules ask for. Its budget is then the
            default too.
        tolerance: a run stops once its error is this small, where the optimum is known.
        precision: "float64" or "float32". By default it is that of the runs that are stored, or
            else the one that `minimize` would take.
        batch: the runs that each device solves between two saves.
        folder: where the path of a `file.py` starts.

    Example:
        >>> import hedepso_jax as hp
        >>> hp.studies.Study("classic/sphere", ["hedepso", "de"], dims=[2, 5], runs=10)
        Study(2 algorithms x 2 problems x 10 runs)
    """

    @checks.explaining_keywords
    def __init__(
        self,
        problems: Entries[Problem],
        algorithms: Entries[Algorithm | type[Algorithm] | Callable[..., object]] = "hedepso",
        *,
        dims: int | Sequence[int] = DEFAULT_DIM,
        runs: int = 30,
        seed: int = 0,
        max_evals: int | None = None,
        evals_per_dim: int | None = None,
        history: int | Sequence[float] | str = 50,
        tolerance: float | None = None,
        precision: str | None = None,
        batch: int | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        if max_evals is not None and evals_per_dim is not None:
            raise ValueError("max_evals and evals_per_dim both set the budget. Keep one.")
        self.runs: int = checks.whole(spelling.number(runs), "runs", 1, limits.MAX_RUNS)
        self.seed: int = checks.whole(spelling.number(seed), "seed", 0, 2**63 - 1)
        self.max_evals = _count(max_evals, "max_evals", 1, limits.MAX_EVALS)
        self.evals_per_dim = _count(evals_per_dim, "evals_per_dim", 1, limits.MAX_EVALS)
        self.batch = _count(batch, "batch", 1, limits.MAX_RUNS)
        with spelling.about("history"):
            self.history = np.asarray(spelling.number(history)).tolist()
            if isinstance(self.history, str):
                self.history = checks.choose(self.history.strip(), [_COMPETITION], "history")
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = checks.within(spelling.number(tolerance), "tolerance", 0, 1e300)
        self.has_own_precision = precision is not None
        wanted = str(checks.float_type()) if precision is None else precision
        self.precision = checks.choose(wanted, ("float64", "float32"), "precision")
        with working_in(self.precision):  # in which the user's files are read
            self._spread(problems, algorithms, cases.read_dims(dims), Path(folder))
        if precision is None:
            own = [case.problem for case in self.cases if not case.is_built_in]
            self.precision = suited_to(own, read_devices(None)[0])
        with working_in(self.precision):
            self._check_cells()

    @classmethod
    def read(cls, path: str | os.PathLike[str], **overrides: Any) -> "Study":
        """The study in a TOML file, with `overrides` in place of its keys."""
        path = Path(path).expanduser()
        given = studyfile.read(path)
        with spelling.about(path):
            keys = studyfile.keys(given, set(inspect.signature(cls).parameters) - {"folder"})
            return cls(**{"folder": path.parent, **keys, **overrides})

    @property
    def cells(self) -> list[Cell]:
        """The points of a grid are neighbours, so that they find their one program compiled."""
        return [Cell(self, each, case) for case in self.cases for each in self.contenders]

    def __repr__(self) -> str:
        sizes = len(self.contenders), len(self.cases), self.runs
        return "Study({} algorithms x {} problems x {} runs)".format(*sizes)

    def _spread(self, problems: object, algorithms: object, dims: list[int], folder: Path) -> None:
        problems, algorithms = _entries(problems, "problems"), _entries(algorithms, "algorithms")
        with spelling.about("problems"):
            self.cases = [case for entry in problems for case in cases.read(entry, dims, folder)]
            _refuse_repeats([f"{case.label!r} at {case.problem.dim}D" for case in self.cases])
        with spelling.about("algorithms"):
            count = sum(map(contenders.count, algorithms))
        _check_size(count, len(self.cases), self.runs)
        with spelling.about("algorithms"):
            self.contenders = [c for entry in algorithms for c in contenders.read(entry, folder)]
            _refuse_repeats([repr(contender.label) for contender in self.contenders])

    def _check_cells(self) -> None:
        for cell in {(cell.key[0], cell.key[2]): cell for cell in self.cells}.values():
            problem, algorithm = cell.case.problem, cell.contender.search
            with spelling.about(cell):
                make_job(problem, algorithm, self.seed, cell.max_evals, None, None, cell.history)
        for cell in self.cells:
            if cell.contender.outside:
                with spelling.about(cell):
                    outside.check_problem(cell.case.problem)
