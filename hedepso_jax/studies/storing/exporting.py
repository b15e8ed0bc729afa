"""Results in the files that each suite's organisers ask for."""

import re
from pathlib import Path

import pandas as pd

from hedepso_jax.core import notices
from hedepso_jax.studies.results import CELL, Results
from hedepso_jax.studies.storing import coco, matrices
from hedepso_jax.suites.bbob_problems.problems import numbers_in

_REMEDY = (
    'Run a study on cec2017, cec2022 or bbob, with history = "competition" and tolerance = 1e-8. '
    'For CEC, give an algorithm or its polish gradient = "finite".'
)


def _file_names(labels: list[str]) -> dict[str, str]:
    names = {
        label: re.sub(r"[^\w.+]+", "-", label).strip("-.")[:80] or "unnamed" for label in labels
    }
    first: dict[str, str] = {}
    for label, name in names.items():
        if (other := first.setdefault(name.casefold(), label)) != label:
            raise ValueError(
                f"{other!r} and {label!r} would have the same files. Export one at a time."
            )
    return names


def _of_algorithm(
    name: str, runs: pd.DataFrame, history: pd.DataFrame, left_out: list[str]
) -> dict[str, str]:
    """The files of one algorithm. Each cell that has none adds its reason to `left_out`."""
    files: dict[str, str] = {}
    of_bbob = []
    records = dict(list(history.groupby(CELL)))
    for cell, rows in runs.groupby(CELL, sort=False):
        try:
            if cell not in records:
                raise ValueError("it has no history")
            if numbers_in(cell[1]):
                of_bbob.append((rows, records[cell]))
            else:
                files |= matrices.file(name, rows, records[cell])
        except ValueError as reason:
            left_out.append("{} on {} at {}D is left out: ".format(*cell) + f"{reason}.")
    if of_bbob:
        runs, history = map(pd.concat, zip(*of_bbob, strict=True))
        comment = "Errors were recorded at set times, so each runtime is rounded up to the next."
        if (runs["njev"] > 0).any():
            comment += " It used gradients, which are not counted."
            notices.warn(
                f"{name} used gradients, which COCO's format does not count. To compare it with "
                'black-box results, run it with gradient = "finite".'
            )
        found = coco.files(name, runs, history, comment)
        files |= {f"bbob/{name}/{path}": text for path, text in found.items()}
    return files


def write(results: Results, folder: Path) -> None:
    """Write every cell that can be written, into a folder that is new or empty."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} is not empty. Name another folder, or delete that one.")
    files: dict[str, str] = {}
    left_out: list[str] = []
    for label, name in _file_names(list(results.runs["algorithm"].unique())).items():
        runs, history = (t[t["algorithm"] == label] for t in (results.runs, results.history))
        files |= _of_algorithm(name, runs, history, left_out)
    others = [f"In all, {len(left_out)} cells are left out."] * (len(left_out) > 1)
    news = " ".join([*left_out[:1], *others, _REMEDY])
    if not files:
        raise ValueError(f"There is nothing to export. {news}")
    if left_out:
        notices.warn(news)
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, "utf-8")
