"""The public functions. Each imports its work when called, since pandas is optional and slow."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from hedepso_jax.core import checks
from hedepso_jax.studies import extras
from hedepso_jax.studies.results import Results

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from hedepso_jax.studies.reports.scoring import Scored


def _scored(results: Results, *packages: str) -> "Scored":
    extras.require("pandas", *packages)
    from hedepso_jax.studies.reports.scoring import score

    return score(results)


def summary(results: Results) -> "pd.DataFrame":
    """The statistics of the final errors, in a row for each algorithm, problem and dimension.

    Errors below 1e-8 count as 0. `mean` and `std` are of the runs that ended finite and feasible;
    `not_finite` and `infeasible` count the others, which are infinitely bad in `best`, `median`
    and `worst`. `rank` and `is_best` compare the algorithms on one problem. `mean_value`,
    `mean_violation`, `feasible_rate` and `success_rate` are CEC2020's MF, MV, FR and SR.

    Args:
        results: a study's results.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> hp.studies.summary(results)[["algorithm", "mean"]].values.tolist()
        [['ours', 4.0], ['theirs', 8.0]]
    """
    scored = _scored(results)
    from hedepso_jax.studies.reports.measures import summarise

    return summarise(scored)


def compare(results: Results, test: str = "signed-rank") -> "pd.DataFrame":
    """Test the first algorithm against each other one, on each problem and dimension.

    Args:
        results: a study's results.
        test: "signed-rank" (Wilcoxon's, paired by run) or "rank-sum" (Mann and Whitney's).

    Returns:
        `algorithm` (the rival), `problem`, `dim`, `p_value`, and `outcome`: "win", "tie" or "loss"
        for the first algorithm, at 0.05. `holm_p_value` and `holm_outcome` are corrected for the
        number of rivals on that problem. `runs` is the size of the smaller sample tested.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> hp.studies.compare(results)[["algorithm", "outcome"]].values.tolist()
        [['theirs', 'win']]
    """
    scored = _scored(results)
    from hedepso_jax.studies.reports import comparisons

    return comparisons.against_first(scored, checks.choose(test, comparisons.TESTS, "test"))


def ranks(results: Results) -> "pd.DataFrame":
    """Rank the algorithms, in a row for each algorithm and dimension.

    `average_rank` is the mean rank over the `problems` that all of the algorithms have.
    `best` counts its lowest mean errors, shared ones included. `friedman_p_value` tests whether
    any algorithms differ, and `p_value` and `holm_p_value` whether this one differs from the first.
    With runs on CEC2022, `trial_score` is that competition's score, of which the highest is best.

    Args:
        results: a study's results.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> hp.studies.ranks(results)[["algorithm", "average_rank"]].values.tolist()
        [['ours', 1.0], ['theirs', 2.0]]
    """
    scored = _scored(results)
    from hedepso_jax.studies.reports import comparisons, measures, trials

    return trials.added_to(comparisons.ranks_by_dim(measures.summarise(scored)), scored)


def plot(
    results: Results, kind: str, problem: str | None = None, dim: int | None = None
) -> "Figure":
    """Draw one plot, and return it as a matplotlib figure. Save it with its `savefig` method.

    Args:
        results: a study's results.
        kind: "convergence", "diversity", "box", "ranks", "targets" or "sensitivity".
        problem: the one problem to show; by default all.
        dim: the one dimension to show; by default all.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> hp.studies.plot(results, "box").savefig("errors.png")
        >>> Path("errors.png").is_file()
        True
    """
    scored = _scored(results, "matplotlib")
    from hedepso_jax.studies.reports import fonts, plots

    scored, kind = scored.only(problem, dim), checks.choose(kind, plots.KINDS, "plot")
    with fonts.chosen_for(scored.names):
        return plots.figure(scored, kind)


def report(results: Results, out: str | os.PathLike[str]) -> Path:
    """Write every table and plot into the folder `out`, and return it. Open `index.html` there.

    The files of an earlier report are replaced or removed, and no others are touched.

    Args:
        results: a study's results.
        out: the folder, which is made if it does not exist.

    Example:
        >>> import hedepso_jax as hp
        >>> from pathlib import Path
        >>> rows = ["algorithm,problem,dim,run,error"]
        >>> rows += [f"ours,wing,2,{run},{run + 1}" for run in range(7)]
        >>> rows += [f"theirs,wing,2,{run},{2 * run + 2}" for run in range(7)]
        >>> _ = Path("errors.csv").write_text("\\n".join(rows))
        >>> results = hp.studies.load("errors.csv")
        >>> (hp.studies.report(results, "report") / "index.html").is_file()
        True
    """
    scored = _scored(results, "matplotlib", "jinja2")
    from hedepso_jax.studies.reports import contents, folder, fonts

    path = folder.prepare(out)
    with fonts.chosen_for(scored.names):
        folder.write(path, contents.files(scored))
    return path
