"""Results checked, and each run given the one number by which it is tested."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

from hedepso_jax.core import checks, flags
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.results import (
    CELL,
    CELL_FACTS,
    CELL_FIGURES,
    CELLS,
    RUN,
    RUN_FIGURES,
    Results,
    check_type,
)
from hedepso_jax.suites.catalogue import OF_FIXED_SIZE
from hedepso_jax.suites.design import TOLERANCE

CASE = CELL[1:]
FLAGS = ["is_finite", "is_usable", "is_value"]

# The signed-rank test subtracts errors, so the runs that rank last need finite stand-ins. These
# depend on the run alone, and no reader of runs.csv will take them for measurements.
NOT_FINITE = 1e308
PENALTY = 1e200  # times the violation
_SPAN = 1e100  # keeps feasible, infeasible and NaN runs apart whatever their sizes


@dataclasses.dataclass(frozen=True)
class Scored:
    """`Results` whose runs have the tested `error`, the `raw_error`, and the `FLAGS`.

    A run `is_usable` if it `is_finite` and feasible. If it `is_value`, its problem has no known
    optimum, and its error is the objective's value.

    Attributes:
        algorithms: all of the study's, in order, even in a selection: a place decides a style.
        cases: the (problem, dim) pairs, in order.
    """

    runs: pd.DataFrame
    history: pd.DataFrame
    cells: pd.DataFrame
    algorithms: list[str]
    cases: list[tuple[str, int]]

    @property
    def dims(self) -> list[int]:
        return sorted({dim for _, dim in self.cases})

    @property
    def names(self) -> list[str]:
        """Those of the algorithms and the problems."""
        return [*self.algorithms, *(problem for problem, _ in self.cases)]

    @property
    def caveats(self) -> list[str]:
        """A sentence on each algorithm that could mislead. A grid shares one if it can."""
        noted = self.cells[self.cells["caveat"] != ""]
        is_shared = self.cells.groupby("family")["caveat"].transform("nunique") == 1
        names = noted["family"].where(is_shared & (noted["family"] != ""), noted["algorithm"])
        return list(dict.fromkeys(map("{} is {}.".format, names, noted["caveat"])))

    @functools.cached_property
    def published(self) -> pd.DataFrame:
        """The cells that have a mean, and no runs."""
        has_runs = self.cells.set_index(CELL).index.isin(self.runs.set_index(CELL).index)
        return self.cells[self.cells["mean"].notna() & ~has_runs]

    @functools.cached_property
    def budgets(self) -> pd.DataFrame:
        """Each `max_evals` of each cell that has results; NaN where it is not stated."""
        tables = [table[[*CELL, "max_evals"]] for table in (self.runs, self.published)]
        found = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
        return found.drop_duplicates().astype({"max_evals": float})

    @property
    def unequal_budgets(self) -> pd.DataFrame:
        """The `budgets` on the problems where they differ."""
        return self.budgets[self.budgets.groupby(CASE)["max_evals"].transform("nunique") > 1]

    @property
    def warning(self) -> str:
        """What every table and plot must say, since it may be printed without the notes."""
        return "The algorithms had different budgets." * bool(len(self.unequal_budgets))

    def has_caveat(self, algorithm: str) -> bool:
        return bool((self.cells.loc[self.cells["algorithm"] == algorithm, "caveat"] != "").any())

    def problems_where(self, flag: str) -> list[str]:
        """The problems whose runs have this flag."""
        return list(self.runs.loc[self.runs[flag], "problem"].unique())

    def only(self, problem: str | None = None, dim: int | None = None) -> "Scored":
        """The part that concerns one problem, one dimension, or both."""
        if problem is not None:
            names = dict.fromkeys(name for name, _ in self.cases)
            name = problem if problem in names else checks.choose(problem, names, "problem")
            return self._where("problem", name).only(dim=dim)
        if dim is not None and checks.whole(dim, "dim") not in self.dims:
            raise ValueError(f"There are no results at dim={dim}. Choose from: {self.dims}.")
        return self if dim is None else self._where("dim", dim)

    def _where(self, column: str, value: object) -> "Scored":
        runs, history, cells = (
            table[table[column] == value] if len(table) else table
            for table in (self.runs, self.history, self.cells)
        )
        cases = [case for case in self.cases if case[CASE.index(column)] == value]
        return Scored(runs, history, cells, self.algorithms, cases)


def _check(results: Results) -> None:
    check_type(results)
    if results.runs.empty and results.cells.empty:
        raise ValueError("There are no results to report yet; run the study first.")
    if missing := [name for name in (*RUN, "error") if name not in results.runs]:
        raise ValueError(f"results.runs lacks {', '.join(missing)}; keep all of its columns.")
    repeated = results.runs.loc[results.runs.duplicated(RUN), RUN]
    if len(repeated):
        algorithm, problem, dim, run = repeated.iloc[0]
        raise ValueError(
            f"Run {run} of {algorithm!r} on {problem!r} at {dim}D appears twice; "
            "give each algorithm its own label."
        )


def _having(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """With a fresh index, and NaN for any of `columns` that it lacks."""
    return table.reset_index(drop=True).reindex(columns=list(dict.fromkeys([*table, *columns])))


def _is_error_alone(runs: pd.DataFrame) -> pd.Series:
    """Whether a run came from a table of errors, so that its other figures are at best assumed."""
    return runs["nfev"].isna()


def _violations(runs: pd.DataFrame) -> pd.Series:
    """A NaN is infeasible. An error given alone is feasible, unless it is a report's penalty."""
    is_alone, given = _is_error_alone(runs), runs["violation"]
    is_penalty = is_alone & runs["error"].between(_SPAN, NOT_FINITE, inclusive="neither")
    known = given.mask(given.isna() & runs["is_constrained"] & ~is_alone, np.inf).fillna(0.0)
    return known.mask(is_penalty & (known == 0), runs["error"] / PENALTY)


def _are_values(runs: pd.DataFrame) -> pd.Series:
    """Whether a run's problem has no optimum. Errors given alone are errors, unless negative."""
    cases = [runs[name] for name in CASE]
    looks_so = ~_is_error_alone(runs) | (runs["error"] < -SOLVED)
    has_optimum = runs["optimum"].notna().groupby(cases).transform("any")
    return looks_so.groupby(cases).transform("any") & ~has_optimum


def _whole_violations(runs: pd.DataFrame, violation: pd.Series) -> pd.Series:
    """The competitions count all of |h| for an equality that is broken, and not just its excess.

    That takes the run's point, which a table of runs lacks.
    """
    whole = violation.copy()
    is_known = runs["x"].notna() & violation.between(0, np.inf, inclusive="neither")
    for name, points in runs.loc[is_known, "x"].groupby(runs["problem"]):
        design = OF_FIXED_SIZE.get(str(name))
        if design and design.equalities and len(points.iloc[0]) == len(design.bounds):
            with flags.in_precision(np.float64):
                misses = np.abs(jax.vmap(design.equalities)(jax.numpy.array(points.tolist())))
            whole[points.index] += TOLERANCE * (misses > TOLERANCE).reshape(len(points), -1).sum(1)
    return whole


def _tested(given: pd.DataFrame) -> pd.DataFrame:
    runs = _having(given, [*RUN, *RUN_FIGURES, "x"])
    runs = runs.astype(dict.fromkeys(["error", "value", "violation", "optimum"], float))
    runs["is_constrained"] = runs["is_constrained"].isin([True])
    raw, violation, is_value = runs["error"], _violations(runs), _are_values(runs)
    is_finite, is_feasible = raw.abs() < NOT_FINITE, violation == 0
    error = raw.mask(~is_value & (raw < SOLVED), 0.0)
    error = error.mask(runs["is_constrained"], error.clip(upper=_SPAN))
    error = error.where(is_feasible, PENALTY * violation.clip(10 / _SPAN, _SPAN))
    return runs.drop(columns="x").assign(
        error=error.where(is_finite, NOT_FINITE),
        violation=violation,
        whole_violation=_whole_violations(runs, violation),
        value=runs["value"].mask(_is_error_alone(runs) & (raw > _SPAN)),
        raw_error=raw,
        is_finite=is_finite,
        is_usable=is_finite & is_feasible,
        is_value=is_value,
    )


def score(results: Results) -> Scored:
    """Check `results`, count tiny errors as 0, and put infeasible and NaN runs last."""
    _check(results)
    runs, cells = _tested(results.runs), _having(results.cells, CELLS)
    cells = cells.astype(dict.fromkeys(CELL_FIGURES, float))
    cells[CELL_FACTS] = cells[CELL_FACTS].astype(object).where(cells[CELL_FACTS].notna(), "")
    named = [
        cell
        for table in (cells, runs)
        for cell in table[CELL].drop_duplicates().itertuples(index=False)
    ]
    return Scored(
        runs=runs,
        history=results.history,
        cells=cells,
        algorithms=list(dict.fromkeys(cell.algorithm for cell in named)),
        cases=list(dict.fromkeys((cell.problem, int(cell.dim)) for cell in named)),
    )
