"""All that is settled before a search starts, so that a bad call fails before any work."""

import functools
import math
import os
from typing import Any, NamedTuple

import jax

from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import batch, choice, debugging
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.checkpoint.file import Checkpoint, Saved, complain_once, read_path
from hedepso_jax.runner.checkpoint.journal import Journal
from hedepso_jax.runner.choice import Choice
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import memory, placement
from hedepso_jax.runner.devices.placement import (
    Placement,
    check_memory,
    solving_device,
    spread_over,
)
from hedepso_jax.runner.devices.processes import Team, held_here
from hedepso_jax.runner.fused import FusedLoop, shape_of_run
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.samples import Sample, Witness
from hedepso_jax.runner.stepped import SteppedLoop
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch


class Call(NamedTuple):
    """A checked call. `job` and `frozen` come from `admit`, and `path` is that of the checkpoint.

    `given` is the user's own Problem, whose very args host functions get. Only a study makes
    its own `choice`. A call that `tries` its host functions `may_round` to float32 as a result.
    """

    job: Job
    frozen: Job
    runs: int | None
    path: str | os.PathLike[str] | None = None
    given: Problem | None = None
    spread: str = "runs"
    choice: Choice | None = None
    tries: bool = False
    may_round: bool = False

    @property
    def host_args(self) -> tuple[Any, ...] | None:
        return None if self.given is None else self.given.host_args


class Plan(NamedTuple):
    """One process's part in a call. Only the leader has the `checkpoint`; all have `saved`."""

    job: Job
    placement: Placement
    loop: FusedLoop | SteppedLoop
    checkpoint: Checkpoint | None
    saved: Saved | None
    is_lockstep: bool


def make_plan(team: Team, call: Call, watch: Watch, supervisor: Supervisor) -> Plan:
    """Agree on the call, place its runs, read its checkpoint and start compiling."""
    runs, path = call.runs, call.path
    given, job = jax.tree.map(held_here, (call.job, call.frozen))
    users = call.given or given.problem
    witness, workload = Witness(job.problem, users), workload_of(job.problem)
    job = job.evaluated_with(
        problem=job.problem.without_host_data(),
        mesh=spread_over(team.devices, call.spread, job.problem),
    )
    count, has_rows = math.prod(batch.leading_shape(job, runs)), batch.count_rows(job) is not None
    planned = placement.planned_rows(count, team.devices, job, workload) if has_rows else count
    if job.variants is not None:  # a study's cells share the places of one batch
        count = planned = runs or 1
    whole = choice.surveyed(job, workload, team.devices[0], planned)
    job = batch.seated(whole, batch.seats(whole, 0))
    # These see or stop all runs at once, so all advance together. Otherwise each block is
    # finished before the next begins, which keeps memory flat.
    watchers = {
        "a callback": watch.callback is not None,
        "a checkpoint": path is not None,
        "max_seconds": watch.has_time_limit,
    }
    is_lockstep = any(watchers.values())
    is_compared = path is not None or not team.is_alone
    request = fingerprint.of_request(given, users, runs) if is_compared else {}
    if not team.is_alone:
        team.check_same(
            {
                "software": fingerprint.versions(),
                **request,
                "devices": str([device.id for device in team.devices]),
                **{f"having {name}": str(has) for name, has in watchers.items()},
            }
        )
        _check_same_functions(team, witness)
    # The leader alone touches the file, so the processes need no common file system.
    has_file = path is not None and team.leads
    checkpoint = Checkpoint(path, given, runs, request, witness) if has_file else None

    chosen = call.choice or choice.for_call(job, planned, team.devices, workload)
    if chosen.is_stepped:
        if debugging.watches_values():
            supervisor.examine = functools.partial(debugging.examine, given)
        if has_rows and call.given is not None and job.problem.uses_host:
            supervisor.args_of_row = call.given.args_of_row
        # One run at a time, so a host function need not be thread-safe.
        placed = Placement((solving_device(team.devices, job.problem),), 1, False)
        stepped = SteppedLoop(whole, chosen, placed, workload, watch, supervisor)
        shape = stepped.shape
    else:
        shape = shape_of_run(job, team.devices[0])
        run_bytes = memory.bytes_of((shape, batch.seats(whole, 0)))
        is_map = placement.is_map(whole, workload)
        placed = placement.place(planned, run_bytes, team.devices, job, workload, is_map)
    check_memory(placed, count, shape, team.devices, job.problem, is_lockstep)
    saved = team.from_leader(
        checkpoint.load(shape, job) if checkpoint else None, like=(shape, False)
    )
    if path is not None and job.problem.uses_host:
        token, checked = team.share(checkpoint and (checkpoint.token, checkpoint.checked))[0]
        complain = checkpoint.complain if checkpoint else complain_once()
        supervisor.journal = Journal(read_path(path), token, team.process, complain)
        supervisor.witness = witness
        supervisor.unchecked = set(witness.names) - set(checked)
    loop = (
        stepped if chosen.is_stepped else FusedLoop(whole, shape, chosen, placed, workload, watch)
    )
    return Plan(job, placed, loop, checkpoint, saved, is_lockstep)


def _check_same_functions(team: Team, witness: Witness) -> None:
    own = witness.probed if team.leads else []
    first = team.share([each.as_json() for each in own])[0]
    if not team.leads and (found := witness.difference(list(map(Sample.read, first)))):
        raise ValueError(
            f"Every process must make the same call, but that of process 0 is another: {found}. "
            "For a call of its own, a process gives devices=jax.local_devices()."
        )
