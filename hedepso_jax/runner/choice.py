"""Which driver serves a call.

The two round differently, and a replayed round of BFGS may be shorter. But the same call must give
the same bits, so the choice follows from the call alone: never from a clock, from what is compiled
already, or from what watches the search.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from hedepso_jax.runner import debugging
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.compiling.xla_options import SOLVER_TOUCHES
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.loop import UNLIMITED

# So many steps from Python take about as long as compiling the fused loop.
_BRIEF_STEPS = 10_000
_HOT_STEPS = 10_000  # and so many, as long as compiling one loop of a search
_FEW_RUNS = 64
_STEPS_TO_START = 30  # what beginning and ending a run is worth
# An objective that touches so many numbers at one point makes the time of a step negligible.
_COSTLY_NUMBERS = 1_000_000
_WIDE_NUMBERS = 100_000  # in one array, which XLA then shares between the cores
_SHORT_NUMBERS = 2e8  # touched in a whole run
# A study must not choose by its number of runs, since more can be added later. So it chooses as
# if it had the usual number, for its first runs, and gives any further ones the optimised loop.
FIRST_RUNS_OF_STUDY, _USUAL_RUNS = 64, 30
_SHORT_STUDY_NUMBERS = 3e9


class Choice(NamedTuple):
    """A run is stepped until it has spent `stepped_evals`, and fused after that."""

    stepped_evals: int
    is_study: bool = False
    is_short: bool = False  # too short to repay optimising the fused loop
    fuses_polish: bool = False  # though the search is stepped
    fuses_after: float = math.inf  # the steps after which one loop of a stepped search is fused

    @property
    def is_stepped(self) -> bool:
        return self.stepped_evals > 0


FUSED, STEPPED = Choice(0), Choice(int(UNLIMITED))


def is_costly(workload: Workload) -> bool:
    return workload.numbers >= _COSTLY_NUMBERS


def _points_a_step(job: Job) -> int:
    return min(job.algorithm._points_a_step, job.algorithm.size(job.problem.dim))


def _steps(job: Job, with_polish: bool = True) -> float:
    """About how many batches one run evaluates."""
    budget, polish = int(job.start.max_evals), job.algorithm.polish
    reserve = 0 if polish is None else polish.allowance(job.problem.dim, budget)
    polishing = reserve / polish.batch_size(job.problem.dim) if polish and with_polish else 0
    return (budget - reserve) / _points_a_step(job) + polishing + _STEPS_TO_START


def _numbers(job: Job, workload: Workload) -> float:
    """About how many numbers one run touches."""
    return int(job.start.max_evals) * (workload.numbers + SOLVER_TOUCHES * job.problem.dim)


def _can_step(job: Job, devices: tuple[jax.Device, ...]) -> bool:
    is_local = placement.own(devices) == devices
    return is_local and job.evaluator.mesh is None and not placement.vectorises(devices[0])


def _must_step(job: Job, devices: tuple[jax.Device, ...]) -> bool:
    return job.problem.uses_host or (debugging.watches_values() and _can_step(job, devices))


def for_call(job: Job, runs: int, devices: tuple[jax.Device, ...], workload: Workload) -> Choice:
    """The choice for a call of `minimize`."""
    if _must_step(job, devices):
        return STEPPED
    if not _can_step(job, devices):
        return FUSED
    loses_no_cores = runs == 1 or len(devices) == 1 or workload.widest >= _WIDE_NUMBERS
    if job.algorithm._stops_by_itself and runs <= _FEW_RUNS:
        # Nobody knows how long it will be, or which of its parts it will need.
        return STEPPED._replace(fuses_after=math.inf if is_costly(workload) else _HOT_STEPS // runs)
    if runs * _steps(job) <= _BRIEF_STEPS or (is_costly(workload) and loses_no_cores):
        return STEPPED
    if runs > 1:
        return FUSED
    # A target may end the run early. Several runs would lose the other cores by waiting to see.
    stepped = 0 if np.isnan(job.start.target) else _BRIEF_STEPS * _points_a_step(job) // 2
    return Choice(stepped, is_short=_numbers(job, workload) <= _SHORT_NUMBERS)


def for_study(job: Job, run: int, devices: tuple[jax.Device, ...], workload: Workload) -> Choice:
    """The choice for one run of a study's cell."""
    if _must_step(job, devices):
        return STEPPED
    if run >= FIRST_RUNS_OF_STUDY or not _can_step(job, devices):
        return FUSED
    if _USUAL_RUNS * _steps(job) <= _BRIEF_STEPS:
        return STEPPED._replace(is_study=True)
    is_short = _USUAL_RUNS * _numbers(job, workload) <= _SHORT_STUDY_NUMBERS
    if _USUAL_RUNS * _steps(job, with_polish=False) <= _BRIEF_STEPS:
        return STEPPED._replace(is_study=True, is_short=is_short, fuses_polish=True)
    return Choice(0, is_short=is_short)
