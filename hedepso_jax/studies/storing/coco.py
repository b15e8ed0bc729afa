"""Runs on BBOB in the format of the COCO platform, which cocopp reads ("bbob-new2")."""

from collections.abc import Iterator

import pandas as pd

from hedepso_jax.studies.results import RUN
from hedepso_jax.suites.bbob_problems.problems import numbers_in

_COLUMNS = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt ({optimum:.12e}) + sum g_i+ "
    "| measured fitness | best measured fitness"
)


def _trial(records: pd.DataFrame, only_gains: bool) -> Iterator[str]:
    """One run's best so far. The last line says how many evaluations it made in all."""
    optimum = records["optimum"].iloc[0]
    yield _COLUMNS.format(optimum=optimum)
    counts, errors = records["nfev"].tolist(), records["error"].clip(lower=0).tolist()
    for place, (count, error) in enumerate(zip(counts, errors, strict=True)):
        if not only_gains or place in (0, len(counts) - 1) or error < errors[place - 1]:
            yield f"{int(count)} 0 {error:+.9e} {error + optimum:+.9e} {error + optimum:+.9e}"


def files(name: str, runs: pd.DataFrame, history: pd.DataFrame, comment: str) -> dict[str, str]:
    """The text of each file of one algorithm's folder, by its path there."""
    columns = [*RUN, "nfev", "error"]
    records = pd.concat([history[columns], runs[columns]]).sort_values("nfev", kind="stable")
    records = records.drop_duplicates([*RUN, "nfev"], keep="last").merge(runs[[*RUN, "optimum"]])
    records[["function", "instance"]] = list(map(numbers_in, records["problem"]))
    lines: dict[str, list[str]] = {}
    for (function, dim), cell in records.groupby(["function", "dim"]):
        stem = f"data_f{function}/bbobexp_f{function}_DIM{dim}"
        endings = [f"{stem}.dat"]
        for (instance, _), trial in cell.groupby(["instance", "run"]):
            lines.setdefault(f"{stem}.dat", []).extend(_trial(trial, only_gains=True))
            lines.setdefault(f"{stem}.tdat", []).extend(_trial(trial, only_gains=False))
            count, error = trial[["nfev", "error"]].iloc[-1]
            endings.append(f"{instance}:{int(count)}|{max(error, 0):.1e}")
        lines.setdefault(f"bbobexp_f{function}.info", []).extend(
            [
                f"suite = 'bbob', funcId = {function}, DIM = {dim}, Precision = 1.000e-08, "
                f"algId = '{name}', logger = 'bbob', data_format = 'bbob-new2'",
                f"% {comment}",
                ", ".join(endings),
            ]
        )
    return {path: "\n".join(text) + "\n" for path, text in lines.items()}
