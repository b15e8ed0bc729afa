"""How a checkpoint of `"auto"` goes on with a larger budget, or under another revision."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from hedepso_jax.algorithms.auto.algorithm import Auto
from hedepso_jax.problem.driver import FusedDriver
from hedepso_jax.runner import batch
from hedepso_jax.runner.checkpoint.migration import Entries
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.loop import Run
from hedepso_jax.search.records import State

_REVISION = "algorithm.revision"


def is_revised(stored: Mapping[str, str], present: Mapping[str, str]) -> bool:
    """Whether another revision of the same algorithm wrote it."""
    is_auto = stored.get("algorithm") == present["algorithm"] == Auto.__name__
    return is_auto and stored.get(_REVISION) != present.get(_REVISION)


def has_grown(stored: Mapping[str, str], job: Job) -> bool:
    """Whether the call has a larger budget, and can use it. A noisy answer is already a mean."""
    can_grow = isinstance(job.algorithm, Auto) and not job.problem.is_noisy
    return can_grow and int(stored.get("max_evals", job.start.max_evals)) < int(job.start.max_evals)


def excused(stored: Mapping[str, str], present: Mapping[str, str], job: Job) -> set[str]:
    """The names of the differences that a stored request can go on from."""
    names = set()
    if has_grown(stored, job):
        names |= {"max_evals"} if job.record_evals is None else {"max_evals", "history"}
    if is_revised(stored, present):
        names |= {name for name in {*stored, *present} if name.startswith("algorithm.")}
    return names


def common_part(run: Run) -> Run:
    """What every revision keeps: the ledger, the first population and the history."""
    fields = {field.name: getattr(run.state, field.name) for field in dataclasses.fields(State)}
    return run._replace(state=State(**fields))


def restarted(job: Job, run: Run, stored: Entries) -> Run:
    """Some runs' `common_part`, with new parts that start from the minima that were known."""
    state, minima = run.state, "state.known.catalogue"
    if all(f"{minima}.{name}" in stored for name in ("x", "score.value")):
        values = stored[f"{minima}.score.value"]
        order = np.argsort(values, axis=1)[:, : state.position.shape[1], None]
        x, position = np.take_along_axis(stored[f"{minima}.x"], order, 1), np.array(state.position)
        is_known = np.isfinite(np.take_along_axis(values[..., None], order, 1))
        np.copyto(position[:, : x.shape[1]], x, where=is_known)
        state = state.replace(position=position)
    driver = FusedDriver(batch.seated(job, batch.seats(job, 0)).evaluator)
    complete = jax.jit(jax.vmap(lambda one: job.algorithm._complete(driver, one)))
    return run._replace(state=jax.device_get(complete(state)))


def extended(job: Job, run: Run, is_complete: np.ndarray) -> tuple[Run, np.ndarray]:
    """Some saved runs, with the job's budget. Those that had converged stay as they are."""
    assert isinstance(job.algorithm, Auto)
    ledger, history = run.state.ledger, run.history
    more = job.start.max_evals - ledger.max_evals
    if history is not None and job.record_evals is not None:
        before = job.record_evals * (ledger.max_evals[0] / job.start.max_evals)
        places = np.searchsorted(before, job.record_evals - 1).clip(max=len(before) - 1)
        history = jax.tree.map(lambda records: records[:, places], history)
    ledger = dataclasses.replace(
        ledger, max_evals=ledger.max_evals + more, search_evals=ledger.search_evals + more
    )
    goes_on = ~(ledger.has_converged | ledger.has_reached_target)
    state = job.algorithm._given_more(run.state.replace(ledger=ledger))  # type: ignore[arg-type]
    return Run(state, history, run.is_searching | goes_on), is_complete & ~np.asarray(goes_on)
