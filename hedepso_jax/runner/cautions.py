"""Warnings about how a search is carried out. They are given at every call, compiled or not."""

import numpy as np

from hedepso_jax.core import checks, notices
from hedepso_jax.runner.job import Job, Leg


def before_search(job: Job) -> None:
    """Warn of what can be seen in a surveyed job, inside a JAX transformation or outside."""
    for condition in job.problem.conditions:
        condition.check_resolution()
    if _falls_back_on_differences(job):
        notices.warn(
            f"JAX cannot differentiate {_functions(job)}, in reverse or in forward mode, so the "
            "polish takes finite differences, which cost an evaluation for each variable and are "
            "less exact. Call jax.grad on it to see why; a callback needs a jax.custom_jvp. To "
            "accept differences, give the algorithm polish=hp.LBFGS(gradient='finite')."
        )


def of_lost_polish(error: str) -> None:
    """Warn that a polish did not fit in memory."""
    notices.warn(
        "The polish does not fit in memory, so this is the result without it, which may lack its "
        "last digits. Reverse mode keeps every intermediate value: use jax.checkpoint in the "
        "objective, or give the algorithm polish=hp.LBFGS(gradient='forward'). "
        + error.partition(". ")[0]
    )


def _functions(job: Job) -> str:
    return "the objective" + " or a constraint" * bool(job.problem.conditions)


def _falls_back_on_differences(job: Job) -> bool:
    polish, integrality = job.algorithm.polish, job.problem.integrality
    if polish is None or polish.gradient != "auto" or job.problem.uses_host:
        return False
    if not checks.is_traced(integrality) and np.all(integrality):
        return False  # nothing is polished
    return job.setup(Leg.POLISH).traits.mode == "finite"
