"""One run in the fused loop: its beginning, its history, and its legs from search to polish."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.result import History
from hedepso_jax.core.types import Array, Real, Whole
from hedepso_jax.runner.job import Job, Leg
from hedepso_jax.runner.outcome import Outcome
from hedepso_jax.search import engine, fused
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import State

UNLIMITED = np.int32(np.iinfo(np.int32).max)


class Run(NamedTuple):
    """One run, in one of its legs. Records that are not yet due hold its latest figures.

    `stage` is the one that is due, or `engine.OVER`. One that is too early only costs a call.
    """

    state: State
    history: History | None
    stage: Whole


def recorded(
    algorithm: Algorithm, offset: Real, state: State, is_pending: Array, history: History | None
) -> History:
    """The history, with the run's present figures in the records that are still to come."""
    info = engine.report(state.ledger, offset)
    figures = History(info.nfev, info.fun, info.violation, algorithm.diversity(state))
    latest = jax.tree.map(lambda figure: jnp.full(len(is_pending), figure, figure.dtype), figures)
    return latest if history is None else trees.where(is_pending, latest, history)


def next_pause(record_evals: Array, spent: Whole, until: Whole) -> Array:
    """What will have been spent at the next record, or `until` if that comes first."""
    numpy = trees.numpy_for(record_evals, spent)
    return numpy.where(spent < record_evals, record_evals, until).min(initial=until)


def begin(job: Job, index: Whole) -> Run:
    """Score the first population of run `index`. A negative one marks a spare place."""

    @jax.jit  # sharing one trace between the shapes and the branch halves the time that this takes
    def first() -> Run:
        setup, history = job.setup(Leg.SEARCH), None
        state = fused.begin(job.evaluator, setup, job.start.of_run(index))
        if job.record_evals is not None:
            every = np.ones(len(job.record_evals), bool)
            history = recorded(job.algorithm, job.problem.offset, state, every, None)
        return Run(state, history, fused.due_stage(setup, state))

    shapes = jax.eval_shape(first)
    return lax.cond(index >= 0, first, lambda: jax.tree.map(jnp.zeros_like, shapes))


def follow(job: Job, leg: Leg, ledger: Ledger) -> Run:
    """The beginning of a later leg."""
    state = engine.follow(job.setup(leg), ledger)
    return Run(state, None, fused.due_stage(job.setup(leg), state))


def advance(
    job: Job, leg: Leg, stages: Sequence[int], run: Run, until: Whole, rounds: Whole
) -> tuple[Run, jax.Array]:
    """`fused.advance`, with a record of the history wherever one is due."""
    setup, marks = job.setup(leg), job.record_evals

    def to_next_record(carried: tuple[State, jax.Array, History]) -> tuple[State, Array, History]:
        assert marks is not None
        state, rounds, history = carried
        before, pause = state.ledger.spent, next_pause(marks, state.ledger.spent, until)
        state, rounds = fused.advance(job.evaluator, setup, stages, state, pause, rounds)
        return (
            state,
            rounds,
            recorded(job.algorithm, job.problem.offset, state, before < marks, history),
        )

    if (history := run.history) is None:
        state, rounds = fused.advance(job.evaluator, setup, stages, run.state, until, rounds)
    else:
        state, rounds, history = lax.while_loop(
            lambda carried: fused.goes_on(setup, stages, until, carried[:2]),
            to_next_record,  # type: ignore[arg-type]
            (run.state, jnp.asarray(rounds, jnp.int32), history),
        )
    return Run(state, history, fused.due_stage(setup, state)), jnp.asarray(rounds)


def solve(job: Job, index: Whole) -> Outcome:
    """Run `index` from start to end."""

    def to_the_end(leg: Leg, run: Run) -> Run:
        return advance(job, leg, range(len(job.setup(leg).stages)), run, UNLIMITED, UNLIMITED)[0]

    state, history, _ = to_the_end(Leg.SEARCH, begin(job, index))
    ledger = state.ledger
    for leg in job.later_legs:
        ledger = engine.handed_back(ledger, to_the_end(leg, follow(job, leg, ledger)).state.ledger)
    return Outcome(ledger, history, jnp.array(True), job.algorithm._findings(state))
