"""`run`, `load` and `export`. They import pandas when called, since it is optional and slow."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from hedepso_jax.core import checks, flags
from hedepso_jax.studies import extras
from hedepso_jax.studies.defining.study import Study
from hedepso_jax.studies.results import Results, check_type
from hedepso_jax.studies.running.sweep import sweep
from hedepso_jax.studies.storing.store import Location, Store


def _as_study(given: object) -> Study:
    if isinstance(given, str | os.PathLike):
        return Study.read(given)
    if not isinstance(given, Study):
        raise TypeError(f"study must be a Study or the path of a study file, but is {given!r}.")
    return given


@checks.explaining_keywords
@flags.turned_off()
def run(
    study: Study | Location,
    out: Location | None = None,
    *,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Results:
    """Compute the runs of a study that `out` lacks, and return all of the study's results.

    A cell that fails gives a warning, and its reason is in `cells["failure"]`.

    Args:
        study: a `Study`, or the path of a study file.
        out: the folder that stores the results. With None, nothing is kept.
        progress: whether to show it. None does so in a terminal or notebook.
        devices: the JAX devices to use. By default all of them, and under `jax.distributed` every
            process must then make the same call.

    Example:
        >>> import hedepso_jax as hp
        >>> study = hp.studies.Study("classic/sphere", "de", dims=2, runs=3, max_evals=200)
        >>> results = hp.studies.run(study, "sphere-study", progress=False)
        >>> results.runs["nfev"].tolist()
        [200, 200, 200]
    """
    extras.require("pandas")
    study = _as_study(study)
    with tempfile.TemporaryDirectory() as scratch:
        out = scratch if out is None else out
        for cell, failure in sweep(study, Store(out), progress, devices).failures.items():
            warnings.warn(f"{cell} failed: {failure}", RuntimeWarning, stacklevel=4)
        return load(out, study=study)


@checks.explaining_keywords
def load(*sources: Location, study: Study | Location | None = None) -> Results:
    """Read stored results, and merge them in the order given.

    Args:
        sources: studies' folders; our own runs, such as "kept:cec2017-30d", which `hedepso list`
            shows; CSV files or workbooks with the columns `algorithm`, `problem`, `dim`, and either
            `run` and `error` or `mean`; and the CEC competitions' matrices, or their folder.
        study: keep only the cells and runs of this study, in its order.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> results
        Results(14 runs of 2 algorithms on 1 problems; see .runs, .history and .cells)
    """
    if not sources or not all(isinstance(source, str | os.PathLike) for source in sources):
        raise TypeError(f'Give folders or CSV files, as in load("a", "b"), not {sources!r}.')
    extras.require("pandas")
    from hedepso_jax.studies.storing import merging

    return merging.load(sources, None if study is None else _as_study(study))


def export(results: Results, out: Location) -> Path:
    """Write runs as their suite's organisers ask for them, and return the folder.

    Runs on CEC2017 and CEC2022 become the competitions' matrices, and those on BBOB take COCO's
    format. Their study needs `history="competition"`, and for CEC2022 `tolerance=1e-8`. Other cells
    are left out, with a warning. That includes CEC runs that used gradients, which are forbidden.

    Args:
        results: a study's results.
        out: a folder that is new or empty.

    Example:
        >>> import hedepso_jax as hp
        >>> study = hp.studies.Study(
        ...     "bbob/f1", "de", dims=2, runs=3, max_evals=200, history="competition"
        ... )
        >>> folder = hp.studies.export(hp.studies.run(study, progress=False), "exported")
        >>> (folder / "bbob" / "de" / "bbobexp_f1.info").is_file()
        True
    """
    check_type(results)
    from hedepso_jax.studies.storing import exporting

    exporting.write(results, folder := Path(out).expanduser())
    return folder
