"""What a reader must know before trusting the tables."""

from collections.abc import Iterable, Iterator

import pandas as pd

from hedepso_jax.studies.defining import spelling
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.reports.document import counted
from hedepso_jax.studies.reports.measures import has_results
from hedepso_jax.studies.reports.scoring import CASE, NOT_FINITE, PENALTY, Scored
from hedepso_jax.studies.reports.statistics import LEAST_PAIRS
from hedepso_jax.studies.results import CELL

_NAMED = 6
_LITTLE = 0.8  # of a budget


def _cases(table: pd.DataFrame) -> str:
    names = [f"{problem} ({dim}D)" for problem, dim in table[CASE].drop_duplicates().to_numpy()]
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _distinct(values: Iterable[object]) -> list[str]:
    return list(dict.fromkeys(_phrase(value) for value in values if value))


def _phrase(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {item}" for name, item in value.items())
    return str(value)


def _by_algorithm(table: pd.DataFrame, phrases: pd.Series) -> str:
    """One phrase if it holds for all, and otherwise each with its algorithms."""
    groups = table["algorithm"].groupby(phrases, sort=False).unique()
    if len(groups) == 1:
        return str(groups.index[0])
    return "; ".join(f"{phrase} for {', '.join(names)}" for phrase, names in groups.items())


def _stated(numbers: pd.Series, style: str) -> pd.Series:
    return numbers.map(
        lambda number: "not stated" if pd.isna(number) else format(int(number), style)
    )


def _budgets(table: pd.DataFrame) -> str:
    """For each variable, if that takes fewer numbers."""
    per_variable = table["max_evals"] / table["dim"]
    if per_variable.nunique() < table["max_evals"].nunique() and not (per_variable % 1).any():
        return (
            f"in evaluations for each variable: {_by_algorithm(table, _stated(per_variable, ','))}"
        )
    return f"in evaluations: {_by_algorithm(table, _stated(table['max_evals'], ','))}"


def _allows_gradients(settings: object) -> str | None:
    """What our kept runs' settings say, since those runs have no count of gradients."""
    if not isinstance(settings, dict) or not settings:
        return None
    modes = {mode for name, mode in settings.items() if name.endswith("gradient")}
    return "yes" if modes - {"finite"} else "no"


def _protocol(scored: Scored) -> Iterator[str]:
    if len(scored.budgets):
        yield f"Budget, {_budgets(scored.budgets)}."
    if len(runs := scored.runs):
        seeds = runs[["algorithm", "seed"]].drop_duplicates()
        yield f"Seed: {_by_algorithm(seeds, _stated(seeds['seed'], 'd'))}."
        most = runs["njev"].astype(float).groupby(runs["algorithm"], sort=False).max().reset_index()
        counted_uses = most["njev"].map(lambda n: "yes" if n else "no", na_action="ignore")
        given = scored.cells.groupby("algorithm")["settings"].first().map(_allows_gradients)
        uses = counted_uses.astype(object).where(most["njev"].notna(), most["algorithm"].map(given))
        uses = uses.where(uses.notna(), "not stated")
        yield f"Gradients by autodiff: {_by_algorithm(most, uses)}."


def introduction(scored: Scored) -> str:
    """The study's size, and what made it."""
    problems = len({problem for problem, _ in scored.cases})
    dims = ", ".join(f"{dim}D" for dim in scored.dims)
    sentences = [
        f"{counted(len(scored.algorithms), 'algorithm')} on {counted(problems, 'problem')} at "
        f"{dims}: {counted(len(scored.runs), 'run')} in all.",
        *_protocol(scored),
    ]
    for column in ("precision", "device", "versions"):
        if found := _distinct(scored.cells[column]):
            sentences.append(f"{column.capitalize()}: {'; '.join(found)}.")
    return " ".join(sentences)


def settings(scored: Scored) -> list[tuple[str, str]]:
    """Each algorithm's settings; more than once if they differ between its cells."""
    found: dict[str, list[object]] = {}
    for name, given, size in scored.cells[["algorithm", "settings", "population"]].to_numpy():
        # An algorithm may work out its size, whatever the setting says.
        real = given if pd.isna(size) else given | {"population_size": int(size)}
        found.setdefault(name, []).append(real)
    return [(name, text) for name, values in found.items() for text in _distinct(values)]


def _fairness(scored: Scored) -> Iterator[str]:
    if len(unequal := scored.unequal_budgets):
        yield (
            f"WARNING: the algorithms had different budgets on {_cases(unequal)}, so their tests "
            f"and ranks are no fair comparison. The budgets, {_budgets(unequal)}."
        )
    unknown = scored.budgets[scored.budgets["max_evals"].isna()]["algorithm"].unique()
    if len(unknown) and len(scored.algorithms) > 1:
        yield (
            f"No budget is stated for {', '.join(unknown)}, so check that the comparison is fair. "
            "A column max_evals in the file states it."
        )
    runs = scored.runs
    # Gradients may be charged at more than one evaluation, so `nfev` does not show their share.
    unsolved = runs[(runs["error"] != 0) & (runs["status"] == "FINISHED") & (runs["njev"] == 0)]
    shares = (unsolved["nfev"] / unsolved["max_evals"]).astype(float)
    for name, share in shares.groupby(unsolved["algorithm"], sort=False).median().items():
        if share < _LITTLE:
            yield (
                f"{name} stopped by itself after {100 * share:.2g}% of its budget, in the median "
                "run that did not reach the optimum. Restarts or a tighter tolerance may help it."
            )
    if hint := spelling.short_names(problem for problem, _ in scored.cases):
        yield hint
    if len(scored.published):
        names = ", ".join(scored.published["algorithm"].unique())
        yield (
            f"Only published means are known of {names}. They are ranked as they were rounded, and "
            "cannot be tested or plotted as runs."
        )


def _gaps(scored: Scored, summary: pd.DataFrame) -> Iterator[str]:
    failures = scored.cells.set_index(CELL)["failure"].to_dict()
    absent = summary[~has_results(summary)]
    absent = absent.assign(why=[failures.get(tuple(cell), "") for cell in absent[CELL].to_numpy()])
    for (name, why), cells in absent.groupby(["algorithm", "why"], sort=False):
        yield f"There are no runs of {name} on {_cases(cells)}" + (f": {why}" if why else ".")
    unranked = summary[has_results(summary) & summary["rank"].isna()]
    if len(unranked):
        cases = _cases(unranked)
        yield f"Ranks, best counts and bold type leave out what not all algorithms have: {cases}."


def _failed_runs(summary: pd.DataFrame) -> Iterator[str]:
    for column, ending in {"not_finite": "NaN or infinite", "infeasible": "infeasible"}.items():
        for name, cells in summary[summary[column] > 0].groupby("algorithm", sort=False):
            runs = counted(cells[column].sum(), "run")
            yield f"In {runs}, {name} ended {ending}: {_cases(cells)}."
    if summary["not_finite"].any() or summary["infeasible"].any():
        yield (
            f"Such runs rank last. In the tests and in runs.csv, an infeasible run's error is "
            f"{PENALTY:g} times its violation, and that of a NaN or infinite one is {NOT_FINITE:g}."
        )


def _differing(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table[table.groupby(CASE)[column].transform("nunique") > 1]


def _cautions(scored: Scored, summary: pd.DataFrame, comparison: pd.DataFrame) -> Iterator[str]:
    runs, cells = scored.runs, scored.cells
    sizes = summary[summary["runs"] > 0]
    paired = pd.concat([sizes[[*CASE, "runs"]], comparison[[*CASE, "runs"]]])
    concerns = {
        "The algorithms do not have the same runs on {}. The signed-rank test uses the runs that "
        "both have, and everything else uses all.": _differing(paired, "runs"),
        f"There are too few runs for any significance on {{}}: the signed-rank test needs "
        f"{LEAST_PAIRS} pairs, so these ties say nothing.": comparison[
            comparison["runs"] < LEAST_PAIRS
        ],
        "The algorithms ran in different precisions on {}.": _differing(
            cells[cells["precision"] != ""], "precision"
        ),
        "Some feasible runs ended below the stated optimum of {}, and count as an error of 0. "
        "Check the optimum.": runs[
            runs["is_usable"] & ~runs["is_value"] & (runs["raw_error"] < -SOLVED)
        ],
    }
    return (text.format(_cases(table)) for text, table in concerns.items() if len(table))


def notes(scored: Scored, summary: pd.DataFrame, comparison: pd.DataFrame) -> list[str]:
    """A sentence or two for each gap, failure and caveat."""
    found = [*_fairness(scored), *(f"The algorithm {caveat}" for caveat in scored.caveats)]
    found += [*_gaps(scored, summary), *_failed_runs(summary)]
    found += _cautions(scored, summary, comparison)
    if len(scored.algorithms) == 1:
        found.append("With one algorithm, there is nothing to compare or rank.")
    if scored.history.empty:
        found.append("There is no history, so no plots of convergence, diversity or targets.")
    elif lacking := sorted(set(scored.runs["algorithm"]) - set(scored.history["algorithm"])):
        names = ", ".join(lacking) if len(lacking) <= _NAMED else f"{len(lacking)} algorithms"
        found.append(
            f"The plots of convergence, diversity and targets leave out {names}, of which only "
            "final errors are known. Add an algorithm to your study to see it there."
        )
    return found
