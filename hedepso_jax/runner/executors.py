"""The loop of `loop.py` for a block of runs, under each of the two drivers."""

import contextlib
import functools
from collections.abc import Callable, Container
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from hedepso_jax.core import forms, trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Array, PyTree, Whole
from hedepso_jax.descent.polish import Polishing
from hedepso_jax.problem.driver import FusedDriver
from hedepso_jax.runner import batch, loop
from hedepso_jax.runner.choice import Choice
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.programs import Program, Signature
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices.memory import is_out_of_memory
from hedepso_jax.runner.devices.placement import Placement
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.loop import Run
from hedepso_jax.runner.stepped import SteppedDriver
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch

_FIRST_POINTS = 10_000  # of some hundreds of runs
_COUNT = jax.ShapeDtypeStruct((), np.int32)
_FLAG = jax.ShapeDtypeStruct((), bool)


class Executor(Protocol):
    """Everything has a leading axis, for the runs of a block, whose places are `indices`."""

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]: ...

    def begin(self, indices: np.ndarray) -> Run: ...

    def advance(self, indices: np.ndarray, run: Run, until: int, generations: int) -> Run: ...

    def polish(
        self, indices: np.ndarray, ledger: Ledger, progress: Polishing | None, evaluations: int
    ) -> Polishing:
        """Go on from `progress`, or else start from `ledger`, for about so many evaluations."""

    def mending(self) -> "Executor":
        """One whose polish takes over from unsound derivatives. It is compiled on demand."""


def _with_mending(job: Job) -> Job:
    assert job.algorithm.polish is not None
    polish = job.algorithm.polish.mending()  # which has the same leaves, as variants need
    return job._replace(algorithm=trees.changed(job.algorithm, polish=polish))


class _Beginning(NamedTuple):
    """One trace of `loop.begin` gives the shapes of a run, and later its program."""

    function: Callable[[list[Any], jax.Array], Run]
    shape: Run


def _beginning(job: Signature) -> _Beginning:
    def trace() -> _Beginning:
        function = jax.jit(lambda leaves, index: loop.begin(job.structure.unflatten(leaves), index))
        return _Beginning(function, jax.eval_shape(function, list(job.leaves), _COUNT))

    return programs.FACTS.get(("beginning", job, forms.platform()), trace)


def shape_of_run(job: Job, device: jax.Device | None = None) -> Run:
    """The shapes of one run. Its trace is kept for the program of `device`."""
    signature = Signature.of(job)
    with forms.tracing_for(device.platform) if device else contextlib.nullcontext():
        return _beginning(signature).shape


def _advance(shared: tuple[Job, Whole, Whole], run: Run) -> Run:
    job, until, generations = shared
    return loop.advance(FusedDriver(job.evaluator), job, run, until, generations)


def _polish(shared: tuple[Job, jax.Array, Whole], progress: Polishing) -> Polishing:
    """One program starts a polish and goes on with it, so that it compiles once."""
    job, is_new, evaluations = shared
    driver, polish = FusedDriver(job.evaluator), job.algorithm.polish
    assert polish is not None
    progress = driver.when(is_new, lambda old: polish.begin(driver, old.ledger), progress)
    return polish.advance(driver, progress, evaluations)


class FusedExecutor:
    """Three programs with the objective inside. They compile side by side."""

    def __init__(
        self,
        job: Job,
        shape: Run,
        choice: Choice,
        placement: Placement,
        workload: Workload,
        watch: Watch,
        stages: Container[str] = ("begin", "advance", "polish"),
    ) -> None:
        self._whole, self._seat = job, batch.seats(job, 0)
        whole, job = job, batch.seated(job, self._seat)
        self._placement, self._watch, self._signature = placement, watch, Signature.of(job)
        self._workload = workload
        self._fuse_mending = functools.cache(
            lambda: FusedExecutor(
                _with_mending(whole), shape, choice, placement, workload, watch, ["polish"]
            )
        )
        device = placement.devices[0]
        is_branching = job.algorithm._stops_by_itself
        search = xla_options.for_search(device, choice.is_short, is_branching)
        self._programs: dict[str, Program] = {}
        self._recipes: dict[str, tuple[Callable[[Placement], Program], Placement]] = {}
        # The search waits for this one, so the others are traced while it compiles.
        if "advance" in stages:
            counts = _COUNT, _COUNT
            self._add("advance", _advance, counts, lambda: shape, search)

        def begin(shared: tuple[Job], index: jax.Array) -> Run:
            return _beginning(self._signature).function(jax.tree.leaves(shared), index)

        if "begin" in stages:
            # The start of a search that branches is a small share of it.
            options = xla_options.for_work(device, _FIRST_POINTS * workload.numbers)
            options = options if is_branching else search
            self._add("begin", begin, (), lambda: _COUNT, options)
        if "polish" in stages and job.algorithm.polish is not None:

            def progress() -> Polishing:
                def start(leaves: list[Any], ledger: Ledger) -> Polishing:
                    job = self._signature.structure.unflatten(leaves)
                    return job.algorithm.polish.begin(FusedDriver(job.evaluator), ledger)

                with forms.tracing_for(device.platform):
                    return jax.eval_shape(start, list(self._signature.leaves), shape.state.ledger)

            # The budget is traced, so the usual one stands for it.
            steps = np.inf if placement.lanes > 1 else 100 * job.problem.dim
            numbers = 0 if choice.is_short else steps * max(workload.numbers, 1)
            options = xla_options.for_work(device, numbers)
            self._add("polish", _polish, (_FLAG, _COUNT), progress, options)

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]:
        return [program.compiled for program in self._programs.values()]

    @functools.cached_property
    def _job(self) -> Job:
        job = batch.seated(self._whole, self._seat)
        return jax.device_put(job, self._placement.sharding(is_per_run=False))

    def _add(self, name: str, *recipe: Any) -> None:
        make: Callable[[Placement], Program] = functools.partial(self._compile, *recipe)
        self._programs[name], self._recipes[name] = make(self._placement), (make, self._placement)

    def _narrow(self, name: str, error: Exception) -> bool:
        """Compile a program for fewer runs at a time, if that could mend the error."""
        make, placement = self._recipes[name]
        if not is_out_of_memory(error) or placement.abreast == 1:
            return False
        placement = placement.narrowed(getattr(error, "share", 0.5))
        with self._watch.compiling():
            self._programs[name], self._recipes[name] = make(placement), (make, placement)
        return True

    def _compile(
        self,
        function: Callable[..., PyTree],
        numbers: tuple[jax.ShapeDtypeStruct, ...],
        one: Callable[[], PyTree],
        options: xla_options.Options,
        placement: Placement,
    ) -> Program:
        """`function((job, *numbers), one run's input)`, over a block."""

        def in_seat(shared: tuple[Any, ...], own: tuple[batch.Seat | None, PyTree]) -> PyTree:
            job = placement.prepared(batch.seated(shared[0], own[0]), self._workload)
            return function((job, *shared[1:]), own[1])

        def trace() -> Program:
            shared = (self._signature.structure.unflatten(self._signature.leaves), *numbers)
            size = placement.block_size
            block = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), (self._seat, one())
            )
            inputs, count = Signature.of((shared, block)), len(jax.tree.leaves(shared))
            whole, split = placement.sharding(is_per_run=False), placement.sharding(is_per_run=True)
            of_block = range(count, len(inputs.leaves))
            return programs.compile_program(
                placement.over_block(in_seat),
                inputs,
                placement.devices[0],
                options,
                shardings=([whole] * count + [split] * len(of_block), split),
                donated=of_block[len(jax.tree.leaves(self._seat)) :]
                if function is _advance
                else (),
                room=placement.room,
            )

        key = (
            function.__name__,
            self._signature,
            Signature.of(self._seat),
            placement,
            *options.items(),
        )
        return programs.WITH_OBJECTIVES.get(key, trace)

    def _run(self, name: str, indices: np.ndarray, *inputs: PyTree) -> PyTree:
        *numbers, own = inputs
        seats = batch.seats(self._whole, self._placement.fill(indices))
        leaves = jax.tree.leaves((self._job, numbers, seats, own))
        while True:
            compiled, outputs, _ = self._programs[name]
            try:
                with contextlib.nullcontext() if compiled.done() else self._watch.compiling():
                    program = compiled.result()
                return outputs.structure.unflatten(jax.block_until_ready(program(*leaves)))
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                is_lost = any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves)
                if is_lost or not self._narrow(name, error):
                    raise

    def begin(self, indices: np.ndarray) -> Run:
        return self._run(
            "begin", indices, batch.run_numbers(self._whole, self._placement.fill(indices))
        )

    def advance(self, indices: np.ndarray, run: Run, until: int, generations: int) -> Run:
        return self._run("advance", indices, np.int32(until), np.int32(generations), run)

    def polish(
        self, indices: np.ndarray, ledger: Ledger, progress: Polishing | None, evaluations: int
    ) -> Polishing:
        is_new = progress is None
        if progress is None:
            progress = self._programs["polish"].outputs.zeros()._replace(ledger=ledger)
        return self._run("polish", indices, np.bool_(is_new), np.int32(evaluations), progress)

    def mending(self) -> Executor:
        with self._watch.compiling():
            return self._fuse_mending()


def _as_numpy(leaf: Array) -> Array:
    return leaf if trees.is_key(leaf) else np.asarray(leaf)


def _only(block: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _as_numpy(leaf)[0, ...], block)


def _as_block(one: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _as_numpy(leaf)[None], one)


class SteppedExecutor:
    """Blocks of one run. A run that outlasts the choice goes on in the fused loop."""

    def __init__(
        self,
        job: Job,
        choice: Choice,
        placement: Placement,
        workload: Workload,
        watch: Watch,
        supervisor: Supervisor,
    ) -> None:
        device, self._switch = placement.devices[0], choice.stepped_evals
        dim = job.problem.dim
        sizes = job.algorithm.size(dim), dim, workload.numbers
        options = xla_options.for_stepping(device, *sizes, choice.is_study)
        self._whole = whole = job
        self._job = job = jax.device_put(batch.seated(job, batch.seats(job, 0)), device)
        self._served: list[int | None] = [None]  # the row, which copies of this executor share
        self._driver = SteppedDriver(job.evaluator, device, options, watch, supervisor)
        self._driver.fuses_after = choice.fuses_after
        self._fuse = functools.cache(
            lambda stage: FusedExecutor(
                whole, self.shape, choice, placement, workload, watch, [stage]
            )
        )
        self._watch, self._placement, self._fuses_polish = watch, placement, choice.fuses_polish
        self.shape: Run = jax.tree.map(programs.shape_of, self._rehearse())
        if self._fuses_polish:
            self._fuse("polish")

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]:
        fused = self._fuse("polish").compilations if self._fuses_polish else []
        return self._driver.compilations + fused

    def _rehearse(self) -> Run:
        driver, job = self._driver, self._job
        polish = None if self._fuses_polish else job.algorithm.polish
        driver.is_rehearsing = True
        run = self._start(0)
        loop.advance(driver, job, run)
        # A run that reaches its target needs no polish, so that waits until it is needed.
        if polish is not None and np.isnan(np.asarray(job.start.target)):
            polish.advance(driver, polish.begin(driver, run.state.ledger))
        elif polish is not None:
            polish.begin(driver, run.state.ledger)  # which refuses a gradient that is not there
        driver.is_rehearsing = False
        return run

    def _start(self, index: int) -> Run:
        # The key stays in NumPy, where deriving another compiles nothing.
        start = batch.seated(self._whole, batch.seats(self._whole, index)).start
        number = batch.run_numbers(self._whole, index)
        return loop.start(self._driver, self._job._replace(start=start), number)

    def _serve(self, indices: np.ndarray) -> int:
        """Turn the driver to the block's one run."""
        supervisor, count = self._driver.supervisor, batch.count_rows(self._whole)
        supervisor.run = index = int(indices[0])
        if count is not None and self._served != [row := index % count]:
            self._served[:] = [row]
            self._driver.serve(batch.seated(self._job, batch.seats(self._whole, row)).evaluator)
            if supervisor.args_of_row is not None:
                supervisor.args = supervisor.args_of_row(row)
        return index

    def begin(self, indices: np.ndarray) -> Run:
        if indices[0] < 0:
            return _as_block(Signature.of(self.shape).zeros())
        return _as_block(self._start(self._serve(indices)))

    def advance(self, indices: np.ndarray, run: Run, until: int, generations: int) -> Run:
        if not np.asarray(run.is_searching)[0]:
            return run
        spent = int(self._driver.read(run.state.ledger).spent[0])
        if 2 * spent >= self._switch:  # it compiles while the other half is stepped
            with self._watch.compiling():
                fused = self._fuse("advance")
            if spent >= self._switch:
                run = jax.device_put(run, self._placement.sharding(is_per_run=True))
                return fused.advance(indices, run, until, generations)
        self._serve(indices)
        limit = min(until, self._switch)
        return _as_block(loop.advance(self._driver, self._job, _only(run), limit, generations))

    def polish(
        self, indices: np.ndarray, ledger: Ledger, progress: Polishing | None, evaluations: int
    ) -> Polishing:
        if self._fuses_polish:
            return self._fuse("polish").polish(indices, ledger, progress, evaluations)
        driver, polish = self._driver, self._job.algorithm.polish
        assert polish is not None
        self._serve(indices)
        one = polish.begin(driver, _only(ledger)) if progress is None else _only(progress)
        return _as_block(polish.advance(driver, one, evaluations))

    def mending(self) -> Executor:
        if self._fuses_polish:
            return self._fuse("polish").mending()
        return trees.changed(self, _job=_with_mending(self._job))
