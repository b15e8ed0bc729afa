"""Studies: sweeps over problems and algorithms, their stored results, and reports."""

from hedepso_jax.studies.api import export, load, run
from hedepso_jax.studies.defining.study import Study
from hedepso_jax.studies.reports import compare, plot, ranks, report, summary
from hedepso_jax.studies.results import Results

__all__ = [
    "Results",
    "Study",
    "compare",
    "export",
    "load",
    "plot",
    "ranks",
    "report",
    "run",
    "summary",
]
