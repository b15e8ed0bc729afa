"""The one loop: begin a run, advance it, polish it, and read off its result."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hedepso_jax.core import checks, lanes, trees
from hedepso_jax.core.findings import Minima
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.result import History, Result, Status
from hedepso_jax.core.types import Array, Flag, Real, Whole
from hedepso_jax.problem.driver import Driver, FusedDriver
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.job import Job
from hedepso_jax.search import engine, interleaving, runaway
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Findings, State

UNLIMITED = np.int32(np.iinfo(np.int32).max)


class Run(NamedTuple):
    """One run. Records that are not yet due hold its latest figures."""

    state: State
    history: History | None
    is_searching: Array


class Outcome(NamedTuple):
    """All of a run that its Result needs. `is_complete` says that the polish is over too."""

    ledger: Ledger
    history: History | None
    is_complete: Flag
    findings: Findings | None = None


def _recorded(
    algorithm: Algorithm, offset: Real, state: State, is_pending: Array, history: History | None
) -> History:
    """The history, with the run's present figures in the records that are still to come."""
    info = engine.report(state.ledger, offset)
    figures = History(info.nfev, info.fun, info.violation, algorithm.diversity(state))
    latest = jax.tree.map(lambda figure: jnp.full(len(is_pending), figure, figure.dtype), figures)
    return latest if history is None else trees.where(is_pending, latest, history)


def start(driver: Driver, job: Job, index: Whole) -> Run:
    """Draw and score the first population of run `index`."""
    state, history = engine.begin(driver, job.algorithm, job.start.of_run(index)), None
    if job.record_evals is not None:
        every = np.ones(len(job.record_evals), bool)
        history = driver.call(_recorded, job.algorithm, job.problem.offset, state, every, None)
    return Run(state, history, np.array(True))


def begin(job: Job, index: Whole) -> Run:
    """`start`, fused. A negative index fills a spare place in a batch, and does nothing."""
    # Sharing one trace between the shapes and the branch halves the time that this takes.
    first = jax.jit(lambda: start(FusedDriver(job.evaluator), job, index))
    shapes = jax.eval_shape(first)
    return lax.cond(index >= 0, first, lambda: jax.tree.map(jnp.zeros_like, shapes))


def advance(
    driver: Driver, job: Job, run: Run, until: Whole = UNLIMITED, generations: Whole = UNLIMITED
) -> Run:
    """Search until `until` evaluations are spent, for about so many generations.

    Where a run pauses has no effect on what it finds.
    """
    algorithm, record_evals = job.algorithm, driver.read(job.record_evals)
    least = engine.least_for(driver, algorithm, run.state)
    first_tick = driver.read(run.state.tick)
    ticks = np.uint32(engine.TICKS_PER_PHASE * max(len(algorithm.phases()), 1))

    is_interleaved = interleaving.suits(driver, algorithm)

    def continues(state: State, limit: Whole) -> jax.Array:
        ledger, tick = driver.read((state.ledger, state.tick))
        goes_on = engine.is_searching(ledger, least) & (ledger.spent < limit)
        has_time = ((tick - first_tick) // ticks).astype(np.int32) < generations
        if is_interleaved:  # the quick runs go on, where they would wait for the slow
            has_time = lanes.count(goes_on & has_time) > 0
        return goes_on & has_time

    def record(before: jax.Array, state: State, history: History | None) -> History | None:
        """The history after some generations, which began when `before` was spent."""
        if record_evals is None:
            return None
        is_pending = before < record_evals
        return driver.call(_recorded, algorithm, job.problem.offset, state, is_pending, history)

    def search(state: State, limit: Whole) -> State:
        return driver.loop(
            lambda state: continues(state, limit),
            lambda state: engine.generation(driver, algorithm, state),
            state,
        )

    def search_to_next_record(run: Run) -> Run:
        assert record_evals is not None
        before = driver.read(run.state.ledger).spent
        is_pending = before < record_evals
        state = search(
            run.state, (is_pending * record_evals + ~is_pending * until).min(initial=until)
        )
        return run._replace(state=state, history=record(before, state, run.history))

    if is_interleaved:
        state, history = interleaving.search(
            driver, algorithm, run.state, lambda state: continues(state, until), record, run.history
        )
        run = run._replace(state=state, history=history)
    elif record_evals is None:
        run = run._replace(state=search(run.state, until))
    else:
        run = driver.loop(lambda run: continues(run.state, until), search_to_next_record, run)
    is_searching = engine.is_searching(driver.read(run.state.ledger), least)
    if driver.space.opens is not None:
        has_ended = driver.read(run.is_searching) & ~is_searching
        ledger = runaway.look(driver, has_ended, run.state.ledger)
        run = run._replace(state=run.state.replace(ledger=ledger))
    return run._replace(is_searching=is_searching)


def polish(job: Job, ledger: Ledger) -> Ledger:
    """Spend what the search left on the algorithm's polish, fused."""
    if job.algorithm.polish is None:
        return ledger
    return job.algorithm.polish.run(FusedDriver(job.evaluator), ledger)


def solve(job: Job, index: Whole) -> Outcome:
    """Run `index` from start to end, fused."""
    run = advance(FusedDriver(job.evaluator), job, begin(job, index))
    return Outcome(
        polish(job, run.state.ledger),
        run.history,
        jnp.array(True),
        job.algorithm._findings(run.state),
    )


def as_result(job: Job, outcome: Outcome, reason: Status = Status.RUNNING) -> Result:
    """The Result of one run or of a batch, with a flat x. `reason` is why some are incomplete.

    Outside a trace this works in NumPy, so that nothing compiles.
    """
    numpy = trees.numpy_for(outcome)
    ledger, history = outcome.ledger, outcome.history
    value, violation = ledger.best_score.value, ledger.best_score.violation
    violation = numpy.zeros_like(value) if violation is None else violation
    fun = value + numpy.asarray(job.problem.offset, value.dtype)
    box = job.problem.box if numpy is jnp else jax.device_get(job.problem.box)
    status = numpy.full(value.shape, Status.FINISHED.value, np.int32)
    for code, holds in (  # later ones take precedence
        (Status.CONVERGED, ledger.has_converged),
        (Status.UNBOUNDED, box.has_run_away(ledger.best)),
        (Status.TARGET_REACHED, ledger.has_reached_target),
        (Status.INFEASIBLE, violation != 0),
        (Status.NOT_FINITE, ~numpy.isfinite(fun)),
        (reason, ~numpy.asarray(outcome.is_complete)),
    ):
        status = numpy.where(holds, np.int32(code), status)
    if history is not None and job.record_evals is not None:
        is_final = job.record_evals >= ledger.spent[..., None]
        final = (ledger.nfev, fun, violation)
        records = zip(final, (history.nfev, history.fun, history.violation), strict=True)
        nfev, funs, violations = (numpy.where(is_final, a[..., None], b) for a, b in records)
        history = History(nfev, funs, violations, history.diversity)
    result = Result(
        ledger.best, fun, violation, ledger.nfev, ledger.njev, ledger.nit, status, history
    )
    if outcome.findings is None:
        return result
    evidence, minima = outcome.findings
    return dataclasses.replace(result, evidence=evidence, minima=minima and _best(job, minima))


def _best(job: Job, minima: Minima) -> Minima:
    """As many as were asked for, in order."""
    numpy, count = trees.numpy_for(minima), job.algorithm.minima  # type: ignore[attr-defined]
    order = numpy.argsort(minima.fun, axis=-1)[..., :count]
    fun, counts = (numpy.take_along_axis(each, order, -1) for each in (minima.fun, minima.count))
    x = numpy.take_along_axis(minima.x, order[..., None], -2)
    return Minima(x, fun + numpy.asarray(job.problem.offset, fun.dtype), counts)


def in_structure(problem: Problem, flat: Result) -> Result:
    """Give a Result the user's variables in the place of its coordinates."""
    box, integrality = problem.box, problem.integrality
    if not checks.is_traced(flat):
        box, integrality = jax.device_get((box, integrality))
    at_bounds = box.layout.unflatten(box.at_bounds(flat.x, integrality))
    minima = flat.minima
    if minima is not None:
        values = trees.numpy_for(flat).where(
            minima.count[..., None] > 0, box.values(minima.x), np.nan
        )
        minima = dataclasses.replace(minima, x=box.layout.unflatten(values))
    return dataclasses.replace(flat, x=box.point(flat.x), at_bounds=at_bounds, minima=minima)
