"""Results from several folders and files as one."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hedepso_jax.core import notices
from hedepso_jax.studies import kept
from hedepso_jax.studies.defining import spelling
from hedepso_jax.studies.defining.study import Study
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.results import CELL, CELL_FACTS, CELLS, HISTORY, RUN, RUNS, Results
from hedepso_jax.studies.storing import agreement, matrices, runs_file, stored_tables
from hedepso_jax.studies.storing.records import Record
from hedepso_jax.studies.storing.store import Location, Store
from hedepso_jax.studies.storing.stored_tables import stack
from hedepso_jax.suites.catalogue import CEC_SUITES


def _read_folder(path: Path, study: Study | None, earlier: list[Record]) -> Results:
    """`earlier` holds the records of the folders before this one, and gains this one's."""
    store = Store(path)
    if not store.exists:
        fault = "holds no study" if path.exists() else "does not exist"
        raise ValueError(f"{path} {fault}. Give the --out folder of a study, or a runs.csv.")
    index = store.index()
    shelves = store.shelves() if study is None else [store.shelf(*c.key) for c in study.cells]
    found = [(shelf, shelf.record()) for shelf in shelves if shelf.is_begun]
    records = [record for shelf, record in found if shelf.chunks()]
    cells = {cell.key: cell for cell in study.cells} if study else {}
    for record in records if cells else []:
        agreement.check_selection(record, cells[tuple(record[name] for name in CELL)], path)
    agreement.check_merge(earlier, records, path)
    earlier += records
    places = {(kind, name): i for kind in CELL[:2] for i, name in enumerate(index[f"{kind}s"])}
    found.sort(key=lambda pair: [places.get((kind, pair[1][kind]), np.inf) for kind in CELL[:2]])
    return stored_tables.read([pair for pair in found if pair[0].chunks() or pair[1]["failure"]])


def _read_kept(name: str) -> Results:
    (results,), entry = runs_file.read(kept.FOLDER / f"{name}.csv.gz"), kept.index()[name]
    rows = results.cells.to_dict("records")
    cells = pd.DataFrame([row | entry["algorithms"][row["algorithm"]] for row in rows])
    return dataclasses.replace(results, cells=cells.assign(max_evals=entry["max_evals"]))


def _read(source: Location, study: Study | None, records: list[Record]) -> list[Results]:
    if name := kept.name_in(source):
        return [_read_kept(name)]
    path = Path(source).expanduser()
    if path.is_file():
        return [matrices.read(path)] if matrices.is_matrix(path) else runs_file.read(path)
    folders = filter(Path.is_dir, [path, *(path / suite for suite in CEC_SUITES)])  # as exported
    files = [file for folder in folders for file in sorted(folder.iterdir(), key=_by_numbers)]
    if not Store(path).exists and (found := list(filter(matrices.is_matrix, files))):
        return list(map(matrices.read, found))
    return [_read_folder(path, study, records)]


def _by_numbers(path: Path) -> str:
    """So that function 3 comes before function 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(9), path.name)


def _joined(parts: list[tuple[str, Results]]) -> Results:
    """A run or a mean that several hold must be the same, and is taken from the first."""
    runs = stack([part.runs.assign(source=path) for path, part in parts], [*RUNS, "source"])
    cells = stack([part.cells.assign(source=path) for path, part in parts], [*CELLS, "source"])
    for table, keys, figure in ((runs, RUN, "error"), (cells.dropna(subset="mean"), CELL, "mean")):
        for (algorithm, problem, dim, *run), rows in table[
            table.duplicated(keys, keep=False)
        ].groupby(keys, sort=False):
            values = rows[figure].to_numpy(float)
            for source in rows["source"][~np.isclose(values[0], values, 1e-5, SOLVED, True)]:
                raise ValueError(
                    f"{source} has another result for {f'run {run[0]}' if run else 'the mean'} of "
                    f"{algorithm!r} on {problem} at {dim}D than an earlier source. Give one of the "
                    "two another label."
                )
    history = stack([part.history for _, part in parts], HISTORY)
    if runs.duplicated(RUN).any():
        history = history.drop_duplicates([*RUN, "fraction"])
    return Results(runs.drop_duplicates(RUN)[RUNS], history, cells.drop_duplicates(CELL)[CELLS])


def _share_optima(runs: pd.DataFrame) -> pd.DataFrame:
    """A file of errors alone learns about the user's problem from the other sources."""
    cases = runs.groupby(CELL[1:])
    optimum = runs["optimum"].fillna(cases["optimum"].transform("first"))
    return runs.assign(
        value=runs["value"] + optimum.where(runs["optimum"].isna()).fillna(0),
        optimum=optimum,
        is_constrained=cases["is_constrained"].transform("any"),
    )


def _restrict(results: Results, study: Study) -> Results:
    """The study's own cells, grouped as it groups them, and with a row for each that is missing."""
    stored = {tuple(row[name] for name in CELL): row for row in results.cells.to_dict("records")}
    rows = []
    for cell in study.cells:
        absent = dict.fromkeys(CELL_FACTS, "") | {"settings": {}, "failure": "not run yet"}
        grouping = {"family": cell.contender.family, "grid": cell.contender.grid}
        rows.append(
            dict(zip(CELL, cell.key, strict=True)) | stored.get(cell.key, absent) | grouping
        )
    cells = pd.DataFrame(rows, columns=CELLS)
    runs, history = (t.merge(cells[CELL]) if len(t) else t for t in (results.runs, results.history))
    return Results(runs, history, cells).select(runs=study.runs)


def load(sources: Sequence[Location], study: Study | None) -> Results:
    """Read folders and files. Labels come in the order in which they are first met."""
    records: list[Record] = []
    parts = [(str(source), part) for source in sources for part in _read(source, study, records)]
    merged = parts[0][1] if len(parts) == 1 else _joined(parts)
    if len(parts) > 1 and len(merged.runs):
        merged = dataclasses.replace(merged, runs=_share_optima(merged.runs))
    named = [*merged.cells["problem"], *(case.label for case in (study.cases if study else ()))]
    if hint := spelling.short_names(named):
        notices.warn(hint)
    if study is not None:
        return _restrict(merged, study)
    return merged.select() if len(merged.cells) else merged
