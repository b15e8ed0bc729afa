"""From a problem to a job that is checked and traced, in the precision that suits it."""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from hedepso_jax.core import checks
from hedepso_jax.descent import averaging
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.checkpoint.file import stored_request
from hedepso_jax.runner.devices.placement import check_precision
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.runner.intake import precision, trial
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.intake.trial import Trial
from hedepso_jax.runner.job import Job

_TRIAL_SHARE = 0.01  # of the budget, beyond the first round


class Prepared(NamedTuple):
    """`problem` is the user's own, with what a trial has shown. The jobs are from `admit`."""

    dtype: np.dtype
    problem: Problem
    job: Job
    frozen: Job


def _room_for_trial(job: Job) -> int:
    budget = int(job.start.max_evals)
    spare = budget - job.algorithm.size(job.problem.dim) - averaging.LEAST_EVALS
    return min(spare, trial.MOST_CALLS, max(trial.ROUND, int(_TRIAL_SHARE * budget)))


def prepare(
    given: Problem,
    make_job: Callable[[Problem], Job],
    dtype: DTypeLike | None,
    devices: tuple[jax.Device, ...],
    checkpoint: str | os.PathLike[str] | None,
    is_traced: bool = False,
) -> Prepared:
    """A checkpoint that holds work decides whatever the call leaves open."""
    team, stored = Team(devices), None
    if checkpoint is not None and not is_traced:
        stored = team.share(stored_request(checkpoint) if team.leads else None)[0]
    found: Trial | None = None
    if stored is not None:
        dtype = stored["precision"] if dtype is None else dtype
        calls = int(stored.get("spent", given.spent)) - given.spent
        found = Trial(max(calls, 0), is_noisy="noisy" in stored) if given.is_host else None
    options = precision.candidates(dtype, devices[0], is_traced)

    def attempt() -> tuple[Problem, Job, Job]:
        nonlocal found
        check_precision(devices[0])
        job, frozen = admit(make_job(given))  # so that no simulator is paid for a faulty call
        if not given.is_host or given.is_noisy or is_traced or checks.is_traced(frozen):
            return given, job, frozen
        if found is None:
            run = functools.partial(trial.run, frozen.problem, given, _room_for_trial(job))
            found = Trial(*team.share(tuple(run()) if team.leads else None)[0])
        if found.is_rounded and checks.float_type() != options[-1]:
            raise precision.OtherPrecision(
                "the objective rounds as float32 does. To override that, give dtype='float64'"
            )
        try:
            problem = trial.applied(given, found)
            return problem, *admit(make_job(problem))
        except ValueError as error:
            if not found.is_noisy:
                raise
            raise ValueError(f"The objective gave two values at one point. {error}") from None

    working, parts = precision.first_that_works(options, attempt)
    return Prepared(working, *parts)
