"""From a problem to a call that is checked and traced, in the precision that suits it."""

import os
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from jax.typing import DTypeLike

from hedepso_jax.core import flags
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import trial
from hedepso_jax.runner.checkpoint.file import stored_request
from hedepso_jax.runner.devices.placement import check_precision
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.runner.intake import precision
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.plan import Call
from hedepso_jax.runner.trial import Surprise, Trial
from hedepso_jax.runner.watch import Watch

Solved = TypeVar("Solved")


def carry_out(
    solve: Callable[[Call], Solved],
    given: Problem,
    make_job: Callable[[Problem, Mapping[str, str]], Job],
    dtype: DTypeLike | None,
    team: Team,
    watch: Watch,
    path: str | os.PathLike[str] | None,
) -> Solved:
    """Prepare a call of one run and `solve` it, and once more if its trial brings a surprise."""
    with team.reporting_failure():
        stored = team.share(path is not None and team.leads and stored_request(path))[0] or {}
        calls = max(int(stored.get("spent", 0)) - given.spent, 0)
        allowed = precision.candidates(dtype, team.devices[0])

    def attempt(found: Trial, options: list[np.dtype]) -> Solved:
        def prepare() -> Call:
            check_precision(team.devices[0])
            may_round = precision.is_widened() and len(allowed) > 1
            if found.is_rounded and may_round:
                raise precision.OtherPrecision(
                    "a host function rounds as float32 does. To override that, give dtype='float64'"
                )
            problem = trial.applied(given, found)
            tries = given.uses_host and not given.is_noisy and found == Trial() and team.is_alone
            jobs = admit(make_job(problem, stored))
            return Call(*jobs, None, path, problem, tries=tries, may_round=may_round)

        with team.reporting_failure(), watch.compiling():
            try:
                working, call = precision.first_that_works(options, prepare)
            except ValueError as error:
                if not found.is_noisy:
                    raise
                raise ValueError(f"The objective gave two values at one point. {error}") from None
        with flags.in_precision(working):
            return solve(call)

    # A checkpoint that holds work decides whatever the call leaves open.
    resumed = precision.candidates(dtype or stored.get("precision"), team.devices[0])
    try:
        return attempt(Trial(calls, is_noisy=bool(calls) and "noisy" in stored), resumed)
    except Surprise as surprise:
        found = surprise.trial
    return attempt(found, allowed)
