"""A table of final errors or of their means: a report's runs.csv, or one from elsewhere."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedepso_jax import suites
from hedepso_jax.algorithms import registry
from hedepso_jax.core import notices
from hedepso_jax.studies.defining import spelling
from hedepso_jax.studies.results import (
    CELL,
    CELL_FACTS,
    CELLS,
    HISTORY,
    RUN,
    RUN_FIGURES,
    RUNS,
    Results,
)
from hedepso_jax.studies.storing import saved_tables
from hedepso_jax.studies.storing.saved_tables import Sheet
from hedepso_jax.suites.cec.of_2022 import CEC2022

_OF_RUNS, _OF_MEANS = [*RUN, "error"], [*CELL, "mean"]
_IN_CEC2022 = {f"cec2022/f{number}": number for number in CEC2022.biases}
_PUBLISHED = ["max_evals", "mean", "std"]
_ROUNDING = 1e-2  # of an optimum that is subtracted in float32
_TEXTS = ["algorithm", "problem", "status"]
_NUMERIC = [name for name in (*RUN, *RUN_FIGURES, *_PUBLISHED, "raw_error") if name not in _TEXTS]


def _known(name: str, dim: int) -> dict[str, Any]:
    """What a file need not say about one of our problems."""
    if number := _IN_CEC2022.get(name.lower()):  # whose data may not be installed
        return {"problem": name.lower(), "optimum": CEC2022.biases[number], "is_constrained": False}
    with contextlib.suppress(ValueError):
        problem = suites.get(name, dim)
        facts = {"optimum": problem.optimum, "is_constrained": bool(problem.conditions)}
        return {"problem": problem.name, **facts}
    return {"problem": name, "optimum": np.nan, "is_constrained": False}


def _cell(label: str) -> dict[str, Any]:
    names = {name.replace("-", ""): name for name in registry.descriptions()}
    name = names.get(spelling.key(label).replace("_", ""))
    caveat = name and registry.caveat(registry.algorithm(name))
    facts = {"family": label, "grid": {}, "settings": {}, "caveat": caveat or ""}
    return dict.fromkeys(CELL_FACTS, "") | facts


def _with_facts(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table with our own spelling of our problems, and what is `_known` for each row."""
    cases = list(zip(table["problem"], table["dim"], strict=True))
    known = {case: _known(*case) for case in set(cases)}
    facts = pd.DataFrame([known[case] for case in cases], table.index)
    return table.assign(problem=facts["problem"]), facts


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    facts = {label: _cell(label) for label in table["algorithm"].unique()}
    rows = [cell | facts[cell["algorithm"]] for cell in table.to_dict("records")]
    return pd.DataFrame(rows, columns=CELLS)


def completed(given: pd.DataFrame, history: pd.DataFrame | None = None) -> Results:
    """Results from some columns of runs. Others are NaN, and a run is taken to be feasible."""
    runs, facts = _with_facts(given)

    def filled(name: str, usual: pd.Series | float | str) -> pd.Series | float | str:
        """Rows that were added to a report's file leave its further columns blank."""
        return runs[name].fillna(usual) if name in runs else usual

    runs["optimum"] = pd.Series(filled("optimum", facts["optimum"].astype(float)), dtype=float)
    runs["value"] = filled("value", runs["error"] + runs["optimum"].fillna(0))
    runs["violation"], runs["status"] = runs.get("violation", 0.0), runs.get("status", "")
    runs["is_constrained"] = filled("is_constrained", facts["is_constrained"].astype(float)) == 1
    return Results(
        runs.reindex(columns=RUNS).reset_index(drop=True),
        pd.DataFrame(columns=HISTORY) if history is None else history,
        _cells(runs[CELL].drop_duplicates()),
    )


def _columns(sheet: Sheet, keys: list[str], figures: list[str]) -> pd.DataFrame:
    """Those that the sheet has. No two rows may have the same `keys`."""
    if sheet.table.empty:
        raise ValueError(f"{sheet.place} has a header but no runs.")
    table = pd.DataFrame(
        {
            # A report puts an apostrophe before text that a spreadsheet would run.
            name: sheet.table[name].map(spelling.normal).str.removeprefix("'")
            if name in _TEXTS
            else sheet.numbers(name, is_whole=name in RUN)
            for name in keys + figures
            if name in sheet.table
        }
    )
    for line in table.index[(table[CELL[:2]] == "").any(axis=1)]:
        raise ValueError(f"Line {line} of {sheet.place} has no algorithm or no problem. Name it.")
    table = _with_facts(table)[0]
    for line in table.index[table.duplicated(keys)]:
        what = "a run. Delete it, or renumber it" if "run" in keys else "a mean. Keep one"
        raise ValueError(f"Line {line} of {sheet.place} repeats {what}.")
    return table


def _warn_of_blanks(sheet: Sheet, name: str, is_blank: pd.Series, effect: str) -> None:
    if lines := list(sheet.table.index[is_blank]):
        more = f" and {len(lines) - 1} more" * (len(lines) > 1)
        notices.warn(f"{sheet.place} has no {name} on line {lines[0]}{more}. {effect}")


def _without_blanks(sheet: Sheet) -> Sheet:
    """A blank error is no failure, unless the row says that the run was made."""
    if "raw_error" in sheet.table:  # a report's `error` is the one that it tested
        raw = sheet.table["raw_error"].mask(sheet.is_blank("raw_error"), sheet.table["error"])
        sheet = sheet._replace(table=sheet.table.assign(error=raw))
    is_blank = is_missing = sheet.is_blank("error")
    for name in {"nfev", "status"} & set(sheet.table):
        is_missing = is_missing & sheet.is_blank(name)
    left_out = "Such runs are left out. If they failed, write NaN, which ranks them last."
    _warn_of_blanks(sheet, "error", is_missing, left_out)
    failed = "Such runs count as failed, and rank last. If they were not made, delete their rows."
    _warn_of_blanks(sheet, "error", is_blank & ~is_missing, failed)
    return sheet._replace(table=sheet.table[~is_missing])


def _of_runs(sheet: Sheet) -> Results:
    sheet = _without_blanks(sheet)
    runs = _columns(sheet, RUN, RUN_FIGURES)
    if "violation" in runs:  # where NaN, unlike a blank, is infeasible
        runs["violation"] = runs["violation"].mask(sheet.is_blank("violation"), 0.0)
    results = completed(runs)
    # Only constrained problems have rounded optima, and values below them where infeasible.
    is_exact = results.runs["optimum"].notna() & ~results.runs["is_constrained"]
    for line in runs.index[is_exact & (results.runs["error"] < -_ROUNDING)][:1]:
        notices.warn(
            f"Line {line} of {sheet.place} has a negative error, which counts as solved. An error "
            "is the value minus the optimum: see whether the right optimum was subtracted."
        )
    return results


def _of_means(sheet: Sheet) -> Results:
    cells = _cells(_columns(sheet, CELL, _PUBLISHED))
    effect = "Such problems are left out of every algorithm's rank."
    _warn_of_blanks(sheet, "mean", sheet.is_blank("mean"), effect)
    return Results(pd.DataFrame(columns=RUNS), pd.DataFrame(columns=HISTORY), cells)


def read(path: Path) -> list[Results]:
    """What each table in a file holds."""
    if sheets := saved_tables.read(path, (_OF_RUNS, _OF_MEANS), _NUMERIC):
        return [(_of_runs if set(_OF_RUNS) <= set(s.table) else _of_means)(s) for s in sheets]
    raise ValueError(
        f"{path} needs a header with the columns {', '.join(_OF_RUNS)}; or, for a table of means, "
        f"{', '.join(_OF_MEANS)}."
    )
