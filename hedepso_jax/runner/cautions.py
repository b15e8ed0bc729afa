"""Warnings about how a search is carried out. They are given at every call, compiled or not."""

import numpy as np

from hedepso_jax.core import checks, notices
from hedepso_jax.problem.driver import FusedDriver
from hedepso_jax.runner.compiling import programs
from hedepso_jax.runner.compiling.programs import Signature
from hedepso_jax.runner.job import Job


def before_search(job: Job) -> None:
    """Warn of what can be seen in a frozen job, inside a JAX transformation or outside."""
    for condition in job.problem.conditions:
        condition.check_resolution()
    if _falls_back_on_differences(job):
        notices.warn(
            f"JAX cannot differentiate {_functions(job)}, in reverse or in forward mode, so the "
            "polish takes finite differences, which cost an evaluation for each variable and are "
            "less exact. Call jax.grad on it to see why; a callback needs a jax.custom_jvp. To "
            "accept differences, give the algorithm polish=hp.LBFGS(gradient='finite')."
        )


def of_nan_gradient(job: Job) -> None:
    """Warn that a polish found autodiff's derivatives broken."""
    notices.warn(
        f"The gradient of {_functions(job)} is NaN where its value is finite, so the polish went "
        "on with finite differences, which cost more and are less exact. The usual cause is "
        "jnp.where(ok, f(x), 0) with an f such as sqrt or log, which is differentiated even where "
        "it is not chosen. Use the safe double where: jnp.where(ok, f(jnp.where(ok, x, 1)), 0). "
        "The root or norm of a term that is always 0 needs the same. To accept differences, give "
        "the algorithm polish=hp.LBFGS(gradient='finite')."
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
    key = "gradient of the polish", Signature.of(job.evaluator)
    mode = programs.FACTS.get(key, lambda: polish.gradient_mode(FusedDriver(job.evaluator)))
    return mode == "finite"
