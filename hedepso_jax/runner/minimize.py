"""The front door."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.typing import DTypeLike

from hedepso_jax.algorithms import registry
from hedepso_jax.core import checks, flags, limits, trees
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree, Real, Whole
from hedepso_jax.problem import rows
from hedepso_jax.problem.bounds import Bounds
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import batch, cautions, choice, explaining, traced
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices.placement import own, read_devices, solving_device, spread_over
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.runner.extras import Extras
from hedepso_jax.runner.job import Job, as_problem, make_job, read_runs
from hedepso_jax.runner.plan import Call
from hedepso_jax.runner.preparing import carry_out
from hedepso_jax.runner.runner import Runner
from hedepso_jax.runner.watch import Watch
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.starts import for_one_run


@checks.explaining_keywords
@flags.turned_off()
def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Bounds | None = None,
    *,
    args: PyTree = (),
    algorithm: Algorithm | str | None = None,
    runs: int | None = None,
    seed: Whole = 0,
    max_evals: Real | None = None,
    target: Real | None = None,
    x0: PyTree = None,
    constraints: object = None,
    integrality: PyTree = None,
    history: int | Sequence[float] = 0,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    devices: jax.Device | Sequence[jax.Device] | None = None,
    spread: str = "runs",
    has_aux: bool = False,
    tol: Real | None = None,
    minima: int | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Find the global minimum of a function over a box.

    Without `progress`, `callback`, `checkpoint` and `max_seconds`, this works inside `jax.jit` and
    `jax.vmap`, and `jax.grad` differentiates the result's `x` and `fun` with respect to `args`.

    Args:
        fun: `fun(x, *args)`, the value at one point, which may be wrapped in `host` or `noisy`; or
            a `Problem`, which brings its own bounds, args, constraints and integrality.
        bounds: a list or a dict with a (low, high) pair for each variable, or in its place a `Log`,
            `Free`, `Periodic`, `Integer` or `Choice`; a `scipy.optimize.Bounds`; or a `Box`. A side
            that is None or infinite is open. Without bounds, the search goes outward from `x0`.
        args: data for `fun`. New values of the same shape compile nothing. `each` marks data
            with a row for each of many problems.
        algorithm: an algorithm or its name; "hedepso" is the paper's method. None is "auto", unless
            the `checkpoint` was written by HeDE-PSO.
        runs: the number of independent runs. None is one run, with no leading axis in the result.
        seed: an int or a JAX key. The random numbers of run i depend on (seed, i) alone.
        max_evals: the budget of each run, polish included; by default 10,000 for each variable.
        target: a run stops once it holds a feasible value at or below this.
        x0: a point, or several, to put in the first population. With an earlier `Result`, run i
            starts from its run i, moved into the bounds. `each` gives each row its own point.
        constraints: `Constraints`, SciPy's constraint objects, or a list of them.
        integrality: a flag for each variable, true where it must be a whole number.
        history: how many evenly spaced records to keep, or a list of fractions of the budget.
        progress: whether to show a bar. None shows one in a terminal or notebook, for long work.
        callback: called with the Result so far, at most once in each hundredth of the budget.
            Returning True stops the search.
        checkpoint: a file that keeps the search's state. The same call again resumes from it,
            also with more `runs`.
        max_seconds: stop after this long, compilation apart, and return the best so far.
        devices: the JAX devices to use. By default all of them, and under `jax.distributed` every
            process must then make the same call. Inside a JAX transformation, runs stay on the
            caller's device by default.
        spread: what the devices divide between them: the "runs", or the points of each run's
            "population", which pays for a costly objective.
        has_aux: whether `fun` returns (value, extras). The result's `aux` then holds those at `x`.
        tol: stop, and polish, once values agree within tol·(abs(value) + 1). 0 spends the budget.
            None is 0, except for "auto" and "local" without a `target`, where it is 1e-8.
        minima: how many of the best distinct minima "auto" is to return, as the result's `minima`.
        dtype: "float32" for speed. The default is "float64", except on a TPU, inside a JAX
            transformation in float32, and for a function that works only in float32.

    Returns:
        A `Result`. A run that fails says so in its `status`; it does not raise.

    Example:
        >>> import jax.numpy as jnp
        >>> import hedepso_jax as hp
        >>> def loss(x, centre):
        ...     return jnp.sum((x - centre) ** 2 + 10 * jnp.sin(jnp.pi * (x - centre)) ** 2)
        >>> result = hp.minimize(loss, [(-5, 5)] * 2, args=(1.5,))
        >>> [round(float(x), 3) for x in result.x]
        [1.5, 1.5]
    """
    chosen = read_devices(devices, of_all_processes=True)
    is_traced = checks.is_traced((fun, args, seed)) or checks.is_inside_jit()
    # A traced call is its own process's business.
    team = Team(own(chosen) or read_devices(None) if is_traced else chosen)
    with team.reporting_failure():
        problem = as_problem(fun, bounds, args, constraints, integrality, x0, has_aux)
        runs, has_rows = read_runs(runs), problem.table is not None or rows.is_each(x0)
        x0 = for_one_run(x0, has_rows) if runs is None else x0
        watch = Watch(progress, callback, max_seconds)
    dtype = checks.float_type() if is_traced and dtype is None else dtype

    def job_of(problem: Problem, stored: Mapping[str, str]) -> Job:
        usual = "hedepso" if stored.get("algorithm") == "HeDEPSO" else "auto"
        options = seed, max_evals, target, x0, history, problem.has_aux, tol, minima
        job = make_job(problem, usual if algorithm is None else algorithm, *options)
        count = math.prod(batch.leading_shape(job, runs))
        checks.whole(count, "The number of rows x runs", 1, limits.MAX_RUNS)
        return job

    def solve(call: Call) -> Result:
        job, frozen = call.job, call.frozen
        is_inside = is_traced or checks.is_traced(frozen)
        with team.reporting_failure(), watch.compiling():
            sequels = [Extras(job, problem, is_inside)] if problem.has_aux else []
            if problem.sequel is not None:
                count = math.prod(batch.leading_shape(job, runs))
                device = solving_device(team.devices, frozen.problem)
                sequels.append(problem.sequel.prepare(frozen, problem, count, device, is_inside))
        if is_inside:
            watchers = {"callback": callback, "checkpoint": checkpoint, "max_seconds": max_seconds}
            _refuse_watching(**watchers, progress=progress or None)
            result = _solve_traced(frozen, runs, chosen, devices is not None, spread)
        else:
            result = Runner(call._replace(runs=runs, spread=spread), chosen, watch).solve()
            explaining.name_nan_in_data(problem, frozen.problem, result)
        with explaining.errors_of_callbacks():
            result = functools.reduce(lambda found, each: each.added_to(found), sequels, result)
        return result if is_inside else trees.as_numpy(result)

    return carry_out(solve, problem, job_of, dtype, team, watch, checkpoint)


def _solve_traced(
    frozen: Job, runs: int | None, devices: tuple[jax.Device, ...], are_named: bool, spread: str
) -> Result:
    if not are_named:
        devices = own(devices)[: None if spread == "population" else 1]
    elif own(devices) != devices:
        raise ValueError(
            "Inside jit, vmap or grad, devices must belong to this process. Leave devices out, "
            "or call hp.minimize outside them to share its runs between processes."
        )
    frozen = frozen.evaluated_with(mesh=spread_over(devices, spread, frozen.problem))
    count = math.prod(batch.leading_shape(frozen, runs))
    frozen = choice.surveyed(frozen, workload_of(frozen.problem), devices[0], count)
    cautions.before_search(frozen)
    result = traced.solve(frozen, runs, devices)
    return dataclasses.replace(result, algorithm=registry.name_of(frozen.algorithm))


def _refuse_watching(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} works from the host, which cannot watch a search inside jit, vmap or "
                f"grad. Leave {name} out, or call hp.minimize outside them."
            )
