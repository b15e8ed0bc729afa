"""The files that CEC2017 asks of its entrants: a matrix of errors for each function and dimension.

A column is a run, and a row is a share of the budget (Awad, Ali, Liang, Qu and Suganthan, 2016).
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from hedepso_jax.runner.job import EVALS_PER_DIM
from hedepso_jax.studies.defining import spelling
from hedepso_jax.studies.results import CELL, HISTORY_FIGURES, RUN, Results
from hedepso_jax.studies.storing import runs_file, saved_tables

FRACTIONS = np.array([1, 2, 3, 5, *range(10, 101, 10)]) / 100
_NAME = re.compile(r"(.+)_f?(\d+)_(\d+)d?\.txt", re.IGNORECASE)


def _numbers(path: Path) -> list[list[float]]:
    text = spelling.decode(saved_tables.content_of(path), path)
    lines = [line.strip().rstrip(",;") for line in text.splitlines() if line.strip()]
    # A comma alone parts the numbers, and beside any other separator it marks decimals.
    has_other = any(re.search(r"\d\s*[\s;]\s*[-+.\d]", line) for line in lines)
    lines = [line.replace(",", "." if has_other else " ").replace(";", " ") for line in lines]
    return [list(map(float, line.split())) for line in lines]


def is_matrix(path: Path) -> bool:
    """Whether it is named as one, such as jSO_5_10.txt, and is no table with a header."""
    if not _NAME.fullmatch(path.name) or not path.is_file():
        return False
    return b"algorithm" not in saved_tables.content_of(path).replace(b"\0", b"").lower()


def read(path: Path) -> Results:
    """Its runs, with their history."""
    try:
        errors = np.array(_numbers(path))
    except ValueError:
        errors = np.empty(0)
    if errors.ndim != 2 or len(errors) != len(FRACTIONS):
        raise ValueError(
            f"{path} is named as a matrix of CEC2017, which has {len(FRACTIONS)} rows of numbers "
            "alone, with a column for each run. Mend it, or give a table of final errors."
        )
    name = _NAME.fullmatch(path.name)
    assert name is not None
    labels = spelling.normal(name[1]), f"cec2017/f{int(name[2])}", int(name[3])
    budget, numbers = EVALS_PER_DIM * labels[2], np.arange(errors.shape[1])
    runs = pd.DataFrame(dict(zip(CELL, labels, strict=True)) | {"run": numbers})
    history = runs.loc[numbers.repeat(len(FRACTIONS))].reset_index(drop=True)
    fractions = np.tile(FRACTIONS, len(numbers))
    history = history.assign(
        fraction=fractions, nfev=(fractions * budget).round(), error=errors.T.ravel(), violation=0.0
    )
    return runs_file.completed(
        runs.assign(error=errors[-1], max_evals=float(budget)),
        history.reindex(columns=RUN + HISTORY_FIGURES),
    )
