"""The files that CEC's competitions ask for: a matrix of errors for each function and dimension.

A column is a run, and a row is a share of the budget.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from hedepso_jax.core import notices
from hedepso_jax.studies.defining import spelling
from hedepso_jax.studies.defining.competitions import RULES, Rules
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.results import CELL, HISTORY_FIGURES, RUN, Results
from hedepso_jax.studies.storing import runs_file, saved_tables
from hedepso_jax.suites.catalogue import CEC_SUITES

_SUITE_BY_ROWS = {len(RULES[s].marks(10, 10**5)) + RULES[s].ranks_trials: s for s in CEC_SUITES}
_LATEST = 1.1
_NAME = re.compile(r"(.+)_f?(\d+)_(\d+)d?\.txt", re.IGNORECASE)


def _numbers(path: Path) -> list[list[float]]:
    text = spelling.decode(saved_tables.content_of(path), path)
    lines = [
        line.strip().rstrip(",;") for line in text.replace('"', "").splitlines() if line.strip()
    ]
    # A comma parts the numbers only if nothing else does.
    has_other = any(re.search(r"\d\s*[\s;]\s*[-+.\d]", line) for line in lines)
    separator = r"[ \t]*;[ \t]*|[ \t]+" if has_other else r"\s*,\s*"
    return saved_tables.numbers_of([re.split(separator, line) for line in lines])


def is_matrix(path: Path) -> bool:
    """Whether it is named as one, such as jSO_5_10.txt, and is no table with a header."""
    if not _NAME.fullmatch(path.name) or not path.is_file():
        return False
    return b"algorithm" not in saved_tables.content_of(path).replace(b"\0", b"").lower()


def _check_name(path: Path, suite: str, number: int, dim: int) -> None:
    """Other years' competitions have matrices of the same shape."""
    ours, year = CEC_SUITES[suite], re.search(r"cec[-_ ]?(?:20)?(\d\d)", path.name, re.IGNORECASE)
    is_other_year = year is not None and 2000 + int(year[1]) != ours.year
    if is_other_year or dim not in ours.dims or not 1 <= number <= max(ours.biases):
        raise ValueError(
            f"{path} has the rows of a matrix of CEC{ours.year}, but its name has another year, "
            "function or dimension. Name it ALGORITHM_FUNCTION_DIM.txt, or give a table of errors."
        )
    if number not in ours.biases:
        notices.warn(
            f"{path} is of f{number}, which was withdrawn. If its entrant numbered the functions "
            "from 1 to 29, as the final report does, add 1 to each number from 2 on."
        )


def _check_runs(runs: pd.DataFrame, rules: Rules, budget: int) -> None:
    if (runs["max_evals"] != budget).any():
        raise ValueError(f"its budget is not the competition's {budget:,} evaluations")
    if (runs["njev"] > 0).any():
        raise ValueError("it used gradients, which the competition forbids")
    has_stopped, is_solved = runs["status"] == "TARGET_REACHED", runs["error"] <= SOLVED
    if (has_stopped & ~is_solved).any():
        raise ValueError("a tolerance above 1e-8 cut its runs short")
    if rules.ranks_trials and (is_solved & (runs["status"] == "FINISHED")).any():
        raise ValueError("without tolerance = 1e-8, it is not known when it solved the function")


def read(path: Path) -> Results:
    """Its runs, with their history."""
    try:
        errors = np.array(_numbers(path))
    except ValueError:
        errors = np.empty(0)
    name = _NAME.fullmatch(path.name)
    assert name is not None
    suite, dim = _SUITE_BY_ROWS.get(len(errors) * (errors.ndim == 2)), int(name[3])
    if suite is None:
        raise ValueError(
            f"{path} is named as a matrix of CEC2017, which has 14 rows of numbers alone, with a "
            "column for each run; or of CEC2022, which has 17. Mend it, or give a "
            "table of final errors."
        )
    _check_name(path, suite, int(name[2]), dim)
    rules = RULES[suite]
    budget = rules.budget(dim)
    labels = spelling.normal(name[1]), f"{suite}/f{int(name[2])}", dim
    numbers, marks = np.arange(errors.shape[1]), rules.marks(dim, budget)
    runs = pd.DataFrame(dict(zip(CELL, labels, strict=True)) | {"run": numbers})
    history = runs.loc[numbers.repeat(len(marks))].reset_index(drop=True)
    if rules.ranks_trials:
        runs["nfev"], errors = errors[-1], np.where(errors[:-1] <= SOLVED, 0, errors[:-1])
    fractions = np.tile(marks / budget, len(numbers))
    history = history.assign(
        fraction=fractions, nfev=(fractions * budget).round(), error=errors.T.ravel(), violation=0.0
    )
    return runs_file.completed(
        runs.assign(error=errors[-1], max_evals=float(budget)),
        history.reindex(columns=RUN + HISTORY_FIGURES),
    )


def file(name: str, runs: pd.DataFrame, history: pd.DataFrame) -> dict[str, str]:
    """The path and the text of one cell's matrix. An error says why it can have none."""
    _, problem, dim = runs[CELL].iloc[0]
    suite, _, number = problem.partition("/f")
    if suite not in CEC_SUITES or dim not in CEC_SUITES[suite].dims:
        raise ValueError("its suite has no format")
    rules = RULES[suite]
    budget = rules.budget(dim)
    _check_runs(runs, rules, budget)
    marks, due = rules.marks(dim, budget), (history["fraction"] * budget).round()
    # Stored runs may have rounded a mark up.
    records = history.assign(mark=due.where(due.isin(marks), due - 1))
    records = records[records["mark"].isin(marks)].drop_duplicates(["mark", "run"])
    if len(records) < len(marks) * len(runs):
        raise ValueError("its history lacks some of the competition's records")
    if (records["nfev"] > _LATEST * records["mark"]).any():
        notices.warn(
            f"Some early records of {name} on {runs['problem'].iloc[0]} were taken over "
            f"{_LATEST - 1:.0%} later than the competition's marks, at the end of a generation. "
            "Those rows flatter it."
        )
    errors = records.pivot(index="mark", columns="run", values="error")[runs["run"]].to_numpy(float)
    errors = np.where(errors < SOLVED, SOLVED * rules.ranks_trials, errors)
    rows = errors.tolist()
    if rules.ranks_trials:
        # A run that stopped early for another reason did not end by solving the function.
        rows.append(np.where(errors[-1] <= SOLVED, runs["nfev"], budget).astype(int).tolist())
    text = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    return {f"{suite}/{name}_{number}_{dim}.txt": text}
