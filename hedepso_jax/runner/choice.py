"""Which loop serves a call, and how many descents go side by side.

The two loops round differently. But the same call must give the same bits, so each choice follows
from the call alone: never from a clock, from what is compiled already, or from what watches it.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.runner import batch, debugging
from hedepso_jax.runner.compiling.programs import FACTS, Signature
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.compiling.xla_options import SOLVER_TOUCHES
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.job import Job, Leg
from hedepso_jax.search import engine
from hedepso_jax.search.records import Traits

# So many steps from Python take about as long as compiling the fused loop.
_BRIEF_STEPS = 10_000
_STEPS_TO_START = 30  # what beginning and ending a run is worth
_WIDE_NUMBERS = 100_000  # in one array, which XLA then shares between the cores
_SHORT_NUMBERS = 2e8  # touched in a whole run

# A study must not choose by its number of runs, since more can be added later. So it chooses as
# if it had the usual number, for its first runs, and gives any further ones the optimised loop.
FIRST_RUNS_OF_STUDY, _USUAL_RUNS = 64, 30
_SHORT_STUDY_NUMBERS = 3e9

_USUAL_LANES, _MOST_LANES = 16, 4096
_CPU_NUMBERS = 2**16  # in one array of all lanes. Past its cache, a CPU gains nothing from more
_CHEAP_NUMBERS, _MOST_CHEAP_POINTS = 1.5e8, 8192  # about a tenth of a second's work
_MATRIX_STEP = 100_000  # the numbers that a step of SQP or Levenberg-Marquardt is worth
_FEW_RUNS, _CHEAP_POINTS_OF_MANY = 32, 2048


class Choice(NamedTuple):
    is_stepped: bool
    is_study: bool = False
    is_short: bool = False  # too short to repay optimising the fused loop


FUSED, STEPPED = Choice(False), Choice(True)


def _steps(job: Job) -> float:
    """About how many batches one run evaluates."""
    budget, polish, dim = int(job.start.max_evals), job.algorithm.polish, job.problem.dim
    reserve = 0 if polish is None else polish.allowance(dim, budget)
    searching = job.algorithm._count_steps(dim, budget - reserve)
    return searching + (0 if polish is None else polish.count_steps(dim, budget)) + _STEPS_TO_START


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
    if workload.is_costly and loses_no_cores:
        return STEPPED
    if runs * _steps(job) <= _BRIEF_STEPS:
        return STEPPED
    return Choice(False, is_short=runs == 1 and _numbers(job, workload) <= _SHORT_NUMBERS)


def for_study(job: Job, run: int, devices: tuple[jax.Device, ...], workload: Workload) -> Choice:
    """The choice for one run of a study's cell."""
    if _must_step(job, devices):
        return STEPPED
    if run >= FIRST_RUNS_OF_STUDY or not _can_step(job, devices):
        return FUSED
    if _USUAL_RUNS * _steps(job) <= _BRIEF_STEPS:
        return Choice(True, is_study=True)
    return Choice(False, is_short=_USUAL_RUNS * _numbers(job, workload) <= _SHORT_STUDY_NUMBERS)


def _power_of_two(number: float, least: int, most: int) -> int:
    return 2 ** int(math.log2(min(max(number, least), most)))


def _with_widths(traits: Traits, job: Job, workload: Workload, fills_device: bool) -> Traits:
    """A run that is alone on an accelerator fills it with lanes, as far as its budget allows."""
    dim, budget = traits.dim, job.start.max_evals
    passes = dim + 1 if traits.has_residuals or traits.mode != "reverse" else 3
    largest = max(workload.largest_made, 1) * (dim if traits.has_residuals else 1)
    lanes = _power_of_two(_CPU_NUMBERS / largest, 1, _USUAL_LANES)
    if fills_device and not checks.is_traced(budget):
        room = placement.NUMBERS_AT_ONCE / max(largest, dim), int(budget) / (1000 + 100 * dim)
        lanes = max(lanes, _power_of_two(min(room), 1, _MOST_LANES))
    solver = (SOLVER_TOUCHES + 4 * min(dim, 100)) * dim
    solver += _MATRIX_STEP * (traits.is_constrained or traits.has_residuals)
    points = _CHEAP_NUMBERS / (passes * workload.numbers + solver)
    points = _power_of_two(points, 1, _MOST_CHEAP_POINTS)
    points = traits.cheap_points if job.problem.uses_host else points
    return dataclasses.replace(traits, lanes=lanes, cheap_points=points)


def has_open_side(job: Job) -> bool:
    """Whether a variable may run away."""
    opens = job.problem.space.opens
    return opens is not None and (checks.is_traced(opens) or bool(np.any(opens)))


def widened(job: Job) -> Job:
    """Descents can follow an open side much farther than a population can search it."""
    problem = job.problem
    if not job.algorithm._stops_by_itself or problem.is_noisy or checks.float_type() != np.float64:
        return job
    return job.evaluated_with(problem=trees.changed(problem, box=problem.box.widened()))


def surveyed(job: Job, workload: Workload, device: jax.Device, runs: int) -> Job:
    """A frozen job with the traits of its legs. Learning those traces its derivatives."""
    if debugging.watches_values() and job.algorithm.polish is not None:
        # Nothing can see the values inside JAX's BFGS.
        polish = job.algorithm.polish.for_budget(job.problem.dim, 0)
        job = job._replace(algorithm=trees.changed(job.algorithm, polish=polish))
    one = batch.seated(job := widened(job), batch.seats(job, 0))

    def traits_of(leg: Leg) -> Traits | None:
        if (method := one.method(leg)) is None or (
            leg is Leg.RUNAWAY_CHECK and not has_open_side(job)
        ):
            return None
        if job.problem.uses_host:  # whose functions and data must not be kept
            return engine.traits_of(one.evaluator, method)
        key = "traits", Signature.of((one.evaluator, method))
        return FACTS.get(key, lambda: engine.traits_of(one.evaluator, method))

    first, *later = map(traits_of, Leg)
    if first is not None and job.algorithm._stops_by_itself:
        has_rows = batch.count_rows(job) is not None
        is_alone = runs == 1 and not (has_rows or job.problem.uses_host)
        first = _with_widths(first, job, workload, is_alone and placement.vectorises(device))
        if has_rows or runs > _FEW_RUNS:
            points = first.cheap_points if job.problem.uses_host else _CHEAP_POINTS_OF_MANY
            first = dataclasses.replace(first, cheap_points=min(first.cheap_points, points))
    return job._replace(traits=(first, *later))
