"""What a study found, as three tables. Reports are made from these alone."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from hedepso_jax.core import checks
from hedepso_jax.studies.defining import spelling

if TYPE_CHECKING:
    import pandas as pd

CELL = ["algorithm", "problem", "dim"]
RUN = [*CELL, "run"]
RUN_FIGURES = [
    *("error", "value", "violation", "nfev", "njev", "status"),
    *("seed", "max_evals", "optimum", "is_constrained"),
]
HISTORY_FIGURES = ["fraction", "nfev", "error", "violation", "diversity"]
CELL_FACTS = ["family", "grid", "settings", "caveat", "precision", "device", "versions", "failure"]
CELL_FIGURES = ["population", "max_evals", "mean", "std"]
RUNS, HISTORY = [*RUN, *RUN_FIGURES, "x"], RUN + HISTORY_FIGURES
CELLS = CELL + CELL_FACTS + CELL_FIGURES


def _chosen(given: object, what: str, labels: Iterable[Any], groups: Iterable[Any]) -> list[Any]:
    """The labels that are named, each by itself or else by its group."""
    group_of = dict(zip(labels, groups, strict=True))
    known = dict.fromkeys(str(name) for name in (*group_of, *group_of.values()))
    chosen = []
    for name in map(str, group_of if given is None else spelling.listed(given, f"{what}s")):
        name = name if name in known else checks.choose(name, known, what)
        exact = [label for label in group_of if str(label) == name]
        chosen += exact or [label for label, group in group_of.items() if group == name]
    return list(dict.fromkeys(chosen))


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """Stored results. A cell is one algorithm on one problem at one dimension.

    Rows come in the study's order, so the first algorithm is the one that the others are compared
    with. `algorithm` is a label, and each point of a grid has its own.

    Attributes:
        runs: a row for each run: `algorithm`, `problem`, `dim`, `run`, `error`, `value`,
            `violation`, `nfev`, `njev`, `status`, `seed`, `max_evals`, `optimum`,
            `is_constrained`, and `x`, the best point as a flat tuple. `error` is the value less the
            optimum, unrounded. Where the optimum is unknown (NaN), it is the value itself.
        history: a row for each record of each run: `algorithm`, `problem`, `dim`, `run`,
            `fraction` (of the budget), `nfev`, `error`, `violation` and `diversity`. It may be
            empty.
        cells: a row for each cell: `algorithm`, `problem`, `dim`, `family` (the label that a grid's
            points share), `grid` (a dict of the settings that it varies; empty without a grid),
            `settings` (a dict of them all), `caveat`, `precision`, `device`, `versions`, and
            `failure` (why it has no runs). Text that does not apply or is unknown is empty.
            `population` is the size of the first one, and `max_evals` the budget. `mean` and `std`
            are those of a table of published means, and otherwise NaN.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> results.select(algorithms="theirs", runs=3).runs["error"].tolist()
        [2.0, 4.0, 6.0]
    """

    runs: "pd.DataFrame"
    history: "pd.DataFrame"
    cells: "pd.DataFrame"

    @checks.explaining_keywords
    def select(
        self,
        algorithms: str | Sequence[str] | None = None,
        problems: str | Sequence[str] | None = None,
        dims: int | Sequence[int] | None = None,
        runs: int | None = None,
    ) -> "Results":
        """A part of the results, in the order asked for.

        Args:
            algorithms: labels, or the label that a grid's points share.
            problems: names, or whole suites.
            dims: dimensions.
            runs: how many of each cell's first runs to keep.
        """
        cells, sizes = self.cells, sorted(set(self.cells["dim"]))
        suites = [name.partition("/")[0] for name in cells["problem"]]
        orders = {
            "algorithm": _chosen(algorithms, "algorithm", cells["algorithm"], cells["family"]),
            "problem": _chosen(problems, "problem", cells["problem"], suites),
            "dim": _chosen(dims, "dim", sizes, sizes),
        }
        places = {key: {name: i for i, name in enumerate(names)} for key, names in orders.items()}
        count = None if runs is None else checks.whole(runs, "runs")

        def part(table: "pd.DataFrame") -> "pd.DataFrame":
            if table.empty:
                return table
            if count is not None and "run" in table:
                table = table[table["run"] < count]
            table = table.reset_index(drop=True)
            ranks = table[CELL].assign(**{key: table[key].map(places[key]) for key in CELL})
            order = ranks.dropna().sort_values(CELL, kind="stable").index
            return table.loc[order].reset_index(drop=True)

        return Results(part(self.runs), part(self.history), part(cells))

    def __repr__(self) -> str:
        algorithms, problems = (self.cells[name].nunique() for name in CELL[:2])
        return (
            f"Results({len(self.runs):,} runs of {algorithms} algorithms on {problems} problems; "
            "see .runs, .history and .cells)"
        )


def check_type(results: object) -> None:
    """Refuse what is not `Results`, such as the path of their folder."""
    if not isinstance(results, Results):
        raise TypeError(
            f"results must be a study's Results, but is a {type(results).__name__}; "
            "read a folder with hp.studies.load."
        )
