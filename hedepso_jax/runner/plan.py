"""All that is settled before a search starts, so that a bad call fails before any work."""

import functools
import os
from typing import Any, NamedTuple

import jax

from hedepso_jax.runner import choice, debugging
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.checkpoint.file import Checkpoint, Saved, complain_once, read_path
from hedepso_jax.runner.checkpoint.journal import Journal
from hedepso_jax.runner.choice import Choice
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.devices.placement import (
    Placement,
    check_memory,
    own,
    spread_over,
)
from hedepso_jax.runner.devices.processes import Team, held_here
from hedepso_jax.runner.executors import Executor, FusedExecutor, SteppedExecutor, shape_of_run
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch


class Call(NamedTuple):
    """A checked call. `job` and `frozen` come from `admit`, and `path` is that of the checkpoint.

    `host_args` come from the user's own Problem. Only a study makes its own `choice`.
    """

    job: Job
    frozen: Job
    runs: int | None
    path: str | os.PathLike[str] | None = None
    host_args: tuple[Any, ...] | None = None
    spread: str = "runs"
    choice: Choice | None = None


class Plan(NamedTuple):
    """One process's part in a call. Only the leader has the `checkpoint`; all have `saved`."""

    job: Job
    placement: Placement
    executor: Executor
    checkpoint: Checkpoint | None
    saved: Saved | None
    is_lockstep: bool


def make_plan(team: Team, call: Call, watch: Watch, supervisor: Supervisor) -> Plan:
    """Agree on the call, place its runs, read its checkpoint and start compiling."""
    runs, path, host_args = call.runs, call.path, call.host_args
    given, job = jax.tree.map(held_here, (call.job, call.frozen))
    workload = workload_of(job.problem)
    job = job.evaluated_with(
        problem=job.problem.without_host_data(),
        mesh=spread_over(team.devices, call.spread, job.problem),
        is_costly=choice.is_costly(workload) and not placement.vectorises(team.devices[0]),
    )
    # These see or stop all runs at once, so all advance together. Otherwise each block is
    # finished before the next begins, which keeps memory flat.
    watchers = {
        "a callback": watch.callback is not None,
        "a checkpoint": path is not None,
        "max_seconds": watch.has_time_limit,
    }
    is_lockstep = any(watchers.values())
    if not team.is_alone:
        team.check_same(
            {
                "software": fingerprint.versions(),
                **fingerprint.of_request(given, runs, host_args),
                **fingerprint.of_code(given.problem),
                "devices": str([device.id for device in team.devices]),
                **{f"having {name}": str(has) for name, has in watchers.items()},
            }
        )
    # The leader alone touches the file, so the processes need no common file system.
    has_file = path is not None and team.leads
    checkpoint = Checkpoint(path, given, runs, host_args) if has_file else None

    chosen = call.choice or choice.for_call(job, runs or 1, team.devices, workload)
    if chosen.is_stepped:
        if debugging.watches_values():
            supervisor.examine = functools.partial(debugging.examine, given.problem)
        # One run at a time, so a host function need not be thread-safe.
        placed = Placement(own(team.devices)[:1], 1, False)
        stepped = SteppedExecutor(job, chosen, placed, workload, watch, supervisor)
        shape = stepped.shape
    else:
        shape = shape_of_run(job)
        placed = placement.place(runs or 1, placement.bytes_of(shape), team.devices, job.evaluator)
    check_memory(placed, runs or 1, shape, team.devices, job.problem, is_lockstep)
    saved = team.from_leader(checkpoint.load(shape) if checkpoint else None, like=(shape, False))
    if path is not None and job.problem.uses_host:
        token = team.share(checkpoint.token if checkpoint else None)[0]
        complain = checkpoint.complain if checkpoint else complain_once()
        on_first = checkpoint.note_first_answer if checkpoint else None
        supervisor.journal = Journal(read_path(path), token, team.process, complain, on_first)
    executor = (
        stepped if chosen.is_stepped else FusedExecutor(job, shape, chosen, placed, workload, watch)
    )
    return Plan(job, placed, executor, checkpoint, saved, is_lockstep)
