"""Which differences a checkpoint goes on from: a larger budget, or another revision."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from hedepso_jax.runner.job import Job
from hedepso_jax.runner.runs import Run

_REVISION = "algorithm.revision"


def is_revised(stored: Mapping[str, str], present: Mapping[str, str]) -> bool:
    """Whether another revision of the same algorithm wrote it."""
    is_same = stored.get("algorithm") == present["algorithm"]
    return is_same and stored.get(_REVISION) != present.get(_REVISION)


def has_grown(stored: Mapping[str, str], job: Job) -> bool:
    """Whether the call has a larger budget, and can use it. A noisy answer is already a mean."""
    can_grow = job.algorithm._can_be_extended and not job.problem.is_noisy
    return can_grow and int(stored.get("max_evals", job.start.max_evals)) < int(job.start.max_evals)


def excused(stored: Mapping[str, str], present: Mapping[str, str], job: Job) -> set[str]:
    """The names of the differences that a stored request can go on from."""
    names = set()
    if has_grown(stored, job):
        names |= {"max_evals"} if job.record_evals is None else {"max_evals", "history"}
    if is_revised(stored, present):
        names |= {name for name in {*stored, *present} if name.startswith("algorithm.")}
    return names


def extended(job: Job, run: Run, is_complete: np.ndarray) -> tuple[Run, np.ndarray]:
    """Some saved runs, with the job's budget. Those that had converged stay as they are."""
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
    state = job.algorithm._given_more(run.state.replace(ledger=ledger))
    return Run(
        state, history, np.where(goes_on, np.int32(0), run.stage)
    ), is_complete & ~np.asarray(goes_on)
