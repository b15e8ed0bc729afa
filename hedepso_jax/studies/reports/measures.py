"""The figures of each cell, and its rank among the algorithms on its problem."""

import jax
import numpy as np
import pandas as pd

from hedepso_jax import suites
from hedepso_jax.studies.defining.competitions import rules_of
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.reports.scoring import CASE, Scored
from hedepso_jax.studies.results import CELL

_COUNTS = ["runs", "not_finite", "infeasible"]
_ERRORS = ["mean", "std", "best", "median", "worst"]
CONSTRAINED = {
    "mean_value": "MF",
    "mean_violation": "MV",
    "feasible_rate": "FR",
    "success_rate": "SR",
}


def constraint_count(problem: str) -> int | None:
    """How many constraints a ready-made problem has. Results do not say it of the user's own."""
    if problem not in suites.names():
        return None
    found = suites.get(problem)
    return jax.eval_shape(found.constraint_values, found.box.lower)[0].size


def _mean(values: np.ndarray) -> float:
    """Sorted, so that the same numbers in another order tie to the last bit."""
    return float(np.sort(values).mean()) if len(values) else np.nan


@np.errstate(over="ignore", invalid="ignore")
def _figures(runs: dict[str, np.ndarray], constraints: int, success: float) -> dict[str, float]:
    is_usable = runs["is_usable"]
    usable, ranked = runs["error"][is_usable], np.where(is_usable, runs["error"], np.inf)
    return {
        "runs": len(ranked),
        "not_finite": np.sum(~runs["is_finite"]),
        "infeasible": np.sum(runs["is_finite"] & ~is_usable),
        "mean": _mean(usable),
        "std": usable.std(ddof=1) if len(usable) > 1 else np.nan,
        "best": ranked.min(),
        "median": np.median(ranked),
        "worst": ranked.max(),
        "mean_value": _mean(runs["value"]),
        "mean_violation": _mean(runs["whole_violation"]) / constraints,
        "feasible_rate": np.mean(runs["violation"] == 0),
        "success_rate": np.nan if runs["is_value"][0] else np.mean(ranked <= success),
    }


def _places(cells: pd.DataFrame) -> pd.Series:
    """Ranks on one problem: by the share of failed runs, the violation, and then the mean."""
    runs = cells["runs"].clip(lower=1)  # a published mean has none
    keys = np.column_stack(
        [
            (cells["not_finite"] + cells["infeasible"]) / runs,
            cells["not_finite"] / runs,
            cells["mean_violation"].fillna(0),
            cells["mean"].fillna(np.inf),
        ]
    )
    order = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return pd.Series(order, cells.index).rank()


def has_results(summary: pd.DataFrame) -> pd.Series:
    """Whether a cell has runs, or else a published mean."""
    return (summary["runs"] > 0) | summary["mean"].notna()


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Add `rank` and `is_best` on the problems that every algorithm with any results here has."""
    present = table[has_results(table)]
    rank = pd.Series(np.nan, table.index)
    for _, cells in present.groupby(CASE):
        if len(cells) == present["algorithm"].nunique():
            rank[cells.index] = _places(cells)
    lowest = rank.groupby([table[name] for name in CASE]).transform("min")
    has_value = table["not_finite"] < table["runs"].clip(lower=1)
    return table.assign(rank=rank, is_best=(rank == lowest) & has_value)


def summarise(scored: Scored) -> pd.DataFrame:
    """A row for every algorithm on every problem, with `runs` 0 where it has none."""
    runs = scored.runs
    columns = {name: runs[name].to_numpy() for name in runs}
    constrained = scored.problems_where("is_constrained")
    counts = {problem: constraint_count(problem) for problem in constrained}
    figures = {
        cell: _figures(
            {name: column[rows] for name, column in columns.items()},
            counts.get(cell[1]) or 1,
            rules_of(cell[1]).success,
        )
        for cell, rows in runs.groupby(CELL).indices.items()
    }
    cells = [(algorithm, *case) for case in scored.cases for algorithm in scored.algorithms]
    absent = dict.fromkeys(_COUNTS, 0)
    for *cell, mean, std in scored.published[[*CELL, "mean", "std"]].itertuples(index=False):
        figures[tuple(cell)] = absent | {"mean": mean * (abs(mean) >= SOLVED), "std": std}
    table = pd.DataFrame(
        [dict(zip(CELL, cell, strict=True)) | figures.get(cell, absent) for cell in cells],
        columns=[*CELL, *_COUNTS, *_ERRORS, *CONSTRAINED],
    )
    return pd.concat(ranked(part) for _, part in table.groupby("dim")).sort_index()
