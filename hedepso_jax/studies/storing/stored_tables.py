"""A study's folder as tables."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from hedepso_jax.studies.results import (
    CELL,
    CELLS,
    HISTORY,
    HISTORY_FIGURES,
    RUN_FIGURES,
    RUNS,
    Results,
)
from hedepso_jax.studies.storing import records
from hedepso_jax.studies.storing.store import Shelf

_PROVENANCE = ["device", "versions"]
# Before version 3.1, pandas' own parser may be off in the last bit.
_CONVERTERS: dict[str, Any] = dict.fromkeys(["error", "value", "violation", "optimum"], float)
_CONVERTERS["x"] = lambda text: tuple(json.loads(text))


def stack(tables: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """The rows of all the tables, of which there may be none."""
    filled = [table for table in tables if len(table)]
    if not filled:
        return pd.DataFrame(columns=columns)
    return pd.concat(filled, ignore_index=True).reindex(columns=columns)


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    with records.reading(path):
        return pd.read_csv(path, usecols=columns, converters=_CONVERTERS)


def _chunks(shelf: Shelf, has_history: bool) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """Chunks overlap only where there were no locks, and then hold the same numbers."""
    runs, history, end = [], [], 0
    for path, held in shelf.chunks().items():
        runs.append(_read(path, ["run", *RUN_FIGURES, "x", *_PROVENANCE]))
        if has_history:
            history.append(_read(shelf.history_of(path), ["run", *HISTORY_FIGURES]))
        if held.start < end:
            for tables in filter(None, (runs, history)):
                tables[-1] = tables[-1][tables[-1]["run"] >= end]
        end = max(end, held.stop)
    return runs, history


def read(shelves: list[tuple[Shelf, dict[str, Any]]]) -> Results:
    """The tables of some cells, each given with its record."""
    all_runs, all_history, cells = [], [], []
    for shelf, record in shelves:
        runs, history = _chunks(shelf, bool(record["history"]))
        labels = {name: record[name] for name in CELL}
        all_runs += [table.assign(**labels) for table in runs]
        all_history += [table.assign(**labels) for table in history]
        made = {name: {text: None for t in runs for text in t[name]} for name in _PROVENANCE}
        cells.append(record | {name: "; ".join(texts) for name, texts in made.items()})
    return Results(
        stack(all_runs, RUNS), stack(all_history, HISTORY), pd.DataFrame(cells, columns=CELLS)
    )
