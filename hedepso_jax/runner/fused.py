"""The fused loop for a block of runs: a program for each stage, with the objective inside."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import forms
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import PyTree
from hedepso_jax.runner import batch, runs
from hedepso_jax.runner.choice import Choice
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.programs import Program, Signature
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices.memory import is_out_of_memory
from hedepso_jax.runner.devices.placement import Placement, numbers_of_batch
from hedepso_jax.runner.job import Job, Leg
from hedepso_jax.runner.runs import Run
from hedepso_jax.runner.watch import Watch

_FIRST_POINTS = 10_000  # of some hundreds of runs
_COUNT = jax.ShapeDtypeStruct((), np.int32)


class _Beginning(NamedTuple):
    """One trace of `runs.begin` gives the shapes of a run, and later its program."""

    function: Callable[[list[Any], jax.Array], Run]
    shape: Run


def _beginning(job: Signature) -> _Beginning:
    def trace() -> _Beginning:
        function = jax.jit(lambda leaves, index: runs.begin(job.structure.unflatten(leaves), index))
        return _Beginning(function, jax.eval_shape(function, list(job.leaves), _COUNT))

    return programs.FACTS.get(("beginning", job, forms.platform()), trace)


def shape_of_run(job: Job, device: jax.Device | None = None) -> Run:
    """The shapes of one run. Its trace is kept for the program of `device`."""
    signature = Signature.of(job)
    with forms.tracing_for(device.platform) if device else contextlib.nullcontext():
        return _beginning(signature).shape


class _Task(NamedTuple):
    """A program: it runs some `stages` of a leg, or else begins that leg."""

    leg: Leg
    stages: tuple[int, ...] = ()


class FusedLoop:
    """Everything has a leading axis, for the runs of a block, whose places are `indices`.

    The first stage of each leg compiles at once, side by side, and any other when it is reached.
    """

    def __init__(
        self,
        job: Job,
        shape: Run,
        choice: Choice,
        placement: Placement,
        workload: Workload,
        watch: Watch,
    ) -> None:
        self._whole, self._seat = job, batch.seats(job, 0)
        self._one = job = batch.seated(job, self._seat)
        self._signature, self._shape, self._choice = Signature.of(job), shape, choice
        self._seat_signature = Signature.of(self._seat)
        self._placement, self._workload, self._watch = placement, workload, watch
        self._programs: dict[_Task, tuple[Program, Placement]] = {}
        self._seated: tuple[np.ndarray, batch.Seat | None] | None = None
        # The search waits longest for its own program, so the others are traced while it compiles.
        for task in (self._task(Leg.SEARCH, 0), _Task(Leg.SEARCH)):
            self._program(task)
        for leg in job.later_legs:
            self._program(self._task(leg, 0))

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]:
        return [program.compiled for program, _ in self._programs.values()]

    def begin(self, indices: np.ndarray) -> Run:
        """The first populations."""
        numbers = batch.run_numbers(self._whole, self._placement.fill(indices))
        if (run := self._run(_Task(Leg.SEARCH), indices, numbers)) is None:
            raise KeyboardInterrupt  # there is no answer yet to return
        return run

    def follow(self, leg: Leg, indices: np.ndarray, ledger: Ledger) -> Run:
        """The beginning of a later leg."""
        self._program(_Task(leg)).compiled.result()
        return self._run(_Task(leg), indices, ledger)

    def advance(
        self, leg: Leg, stage: int, indices: np.ndarray, run: Run, until: int, rounds: int
    ) -> tuple[Run, bool]:
        """Go on in a stage. Also returns whether some run has taken all those `rounds`."""
        limits = np.int32(until), np.int32(rounds)
        after, left = self._run(self._task(leg, stage), indices, run, *limits) or (run, 1)
        return after, not np.asarray(left).all()

    def _task(self, leg: Leg, stage: int) -> _Task:
        """The program that holds a stage."""
        groups = np.cumsum([each.is_apart for each in self._one.setup(leg).stages])
        return _Task(leg, tuple(np.flatnonzero(groups == groups[stage]).tolist()))

    def _options(self, task: _Task) -> xla_options.Options:
        device, job, numbers = self._placement.devices[0], self._one, self._workload.numbers
        is_branching = job.algorithm._stops_by_itself
        if task.leg is Leg.SEARCH and (task.stages or not is_branching):
            options = xla_options.for_search(device, self._choice.is_short, is_branching)
            phases = (phase for stage in job.setup(task.leg).stages for phase in stage.phases)
            has_lanes = any(phase.has_derivatives for phase in phases)
            return options | xla_options.for_lanes(device) if has_lanes else options
        if not task.stages:  # a small share of the work
            return xla_options.for_work(device, _FIRST_POINTS * numbers * (task.leg is Leg.SEARCH))
        # The budget is traced, so the usual one stands for it.
        steps = math.inf if self._placement.depth > 1 else 100 * job.problem.dim
        return xla_options.for_work(device, 0 if self._choice.is_short else steps * max(numbers, 1))

    def _block_input(self, task: _Task) -> PyTree:
        if task.stages and task.leg is not Leg.SEARCH:
            return self._program(_Task(task.leg)).outputs.shapes()
        one = _COUNT if task.leg is Leg.SEARCH else self._shape.state.ledger
        return self._as_block(self._shape if task.stages else one)

    def _as_block(self, one: PyTree) -> PyTree:
        size = self._placement.block_size
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), one)

    def _program(self, task: _Task, placement: Placement | None = None) -> Program:
        if placement is not None or task not in self._programs:
            placement, options = placement or self._placement, self._options(task)
            width = numbers_of_batch(self._one, self._workload)
            options = options | xla_options.for_width(placement.devices[0], width)
            key: Hashable = task, self._signature, self._seat_signature, placement
            platform = forms.MAP if placement.is_map else placement.devices[0].platform
            with self._watch.compiling(), forms.tracing_for(platform):
                make = functools.partial(self._compile, task, placement, options)
                program = programs.WITH_OBJECTIVES.get((key, *options.items()), make)
            self._programs[task] = program, placement
        return self._programs[task][0]

    def _compile(self, task: _Task, placement: Placement, options: xla_options.Options) -> Program:
        signature = self._signature

        def in_seat(shared: tuple[Any, ...], own: tuple[batch.Seat | None, PyTree]) -> PyTree:
            job = placement.prepared(batch.seated(shared[0], own[0]))
            if task.stages:
                return runs.advance(job, *task, own[1], *shared[1:])
            if task.leg is not Leg.SEARCH:
                return runs.follow(job, task.leg, own[1])
            return _beginning(signature).function(jax.tree.leaves(job), own[1])

        shared = signature.shapes(), *[_COUNT] * (2 if task.stages else 0)
        seats, block = self._as_block(self._seat), self._block_input(task)
        count, first = len(jax.tree.leaves(shared)), len(jax.tree.leaves((shared, seats)))
        inputs = Signature.of((shared, (seats, block)))
        whole, split = placement.sharding(is_per_run=False), placement.sharding(is_per_run=True)
        is_spent = task.leg is Leg.SEARCH and task.stages
        return programs.compile_program(
            placement.over_block(in_seat),
            inputs,
            placement.devices[0],
            options,
            shardings=([whole] * count + [split] * (len(inputs.leaves) - count), split),
            donated=range(first, len(inputs.leaves)) if is_spent else (),
            room=placement.room,
        )

    @functools.cached_property
    def _job(self) -> Job:
        return jax.device_put(self._one, self._placement.sharding(is_per_run=False))

    def _seats(self, indices: np.ndarray) -> batch.Seat | None:
        """Those of the latest block stay on its devices, since every slice needs them."""
        if self._seated is None or self._seated[0] is not indices:
            seats = batch.seats(self._whole, self._placement.fill(indices))
            self._seated = indices, jax.device_put(seats, self._placement.sharding(is_per_run=True))
        return self._seated[1]

    def _run(self, task: _Task, indices: np.ndarray, own: PyTree, *numbers: np.int32) -> PyTree:
        """The program's outputs, or None if Ctrl-C comes while it compiles."""
        leaves = jax.tree.leaves((self._job, numbers, self._seats(indices), own))
        while self._watch.waits_for([(program := self._program(task)).compiled]):
            try:
                return program.outputs.structure.unflatten(jax.block_until_ready(program(leaves)))
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                # Fewer runs at a time may fit, unless the attempt has used up its inputs.
                placement = self._programs[task][1]
                is_lost = any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves)
                if is_lost or not is_out_of_memory(error) or placement.abreast == 1:
                    raise
                self._program(task, placement.narrowed(getattr(error, "share", 0.5)))
        return None
