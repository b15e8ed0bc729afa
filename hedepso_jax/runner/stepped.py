"""The stepped loop: Python calls the links of a round and the objective in turn.

A link holds no objective and no data, so its program serves every problem of the same shape.
"""

from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.runner import batch, runs
from hedepso_jax.runner.answering import Answerer
from hedepso_jax.runner.choice import Choice
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.programs import Program, Signature
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices.placement import Placement
from hedepso_jax.runner.job import Job, Leg
from hedepso_jax.runner.runs import Run
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch
from hedepso_jax.search import engine, fused
from hedepso_jax.search.engine import Setup
from hedepso_jax.search.records import State


def _standing(setup: Setup, state: State) -> tuple[jax.Array, jax.Array]:
    return engine.due_stage(setup, state), state.ledger.spent


def link(setup: Setup, held: PyTree, answer: Answer | None, *, stage: int, place: int) -> PyTree:
    """Run `engine.link`. The last of a round returns the next stage and the budget spent."""
    held, request = engine.link(setup, held, answer, stage=stage, place=place)
    return held, request or _standing(setup, held)


def follow(setup: Setup, ledger: Ledger) -> tuple[State, jax.Array]:
    """The first state of a later leg, and its stage."""
    state = engine.follow(setup, ledger)
    return state, engine.due_stage(setup, state)


def _closed(evaluator: Evaluator, setup: Setup, state: State, *, stage: int) -> PyTree:
    state = fused.one_round(evaluator, setup, state, stage=stage)
    return state, _standing(setup, state)


def _plans(setup: Setup, stage: int) -> bool:
    """Whether a round begins with the quadratic programs of SQP."""
    return setup.stages[stage].phases[0].wants == "constraints"


def _as_numpy(leaf: Array) -> Array:
    return leaf if trees.is_key(leaf) else np.asarray(leaf)


def _only(block: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _as_numpy(leaf)[0, ...], block)


def _as_block(one: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _as_numpy(leaf)[None], one)


class SteppedLoop:
    """It has the methods of `FusedLoop`, for blocks of one run on one device."""

    def __init__(
        self,
        job: Job,
        choice: Choice,
        placement: Placement,
        workload: Workload,
        watch: Watch,
        supervisor: Supervisor,
    ) -> None:
        self._device, dim = placement.devices[0], job.problem.dim
        sizes = job.algorithm.size(dim), dim, workload.numbers
        self._options, options = xla_options.for_stepping(self._device, *sizes, choice.is_study)
        self._planning = xla_options.for_planning(self._device, dim)
        self._whole, self._watch, self._supervisor = job, watch, supervisor
        self._job = jax.device_put(batch.seated(job, batch.seats(job, 0)), self._device)
        self._answerer = Answerer(self._job.evaluator, self._device, options, watch, supervisor)
        self._row: int | None = None
        self._rounds: dict[tuple[Leg, int], list[Program]] = {}

        state = self._round(Leg.SEARCH, engine.FIRST, self._start(0))[-1].outputs.shapes()[0]
        self._round(Leg.SEARCH, 0, state)
        history = None
        if job.record_evals is not None:
            history = self._recording(state, job.record_evals > 0, None)[0].outputs.shapes()
        self.shape = Run(state, history, programs.shape_of(np.int32(0)))  # type: ignore[arg-type]
        # A run that reaches its target needs no polish, so that waits until it is needed.
        for leg in job.later_legs if np.isnan(job.start.target) else ():
            self._round(
                leg, 0, self._part(follow, self._job.setup(leg), state.ledger).outputs.shapes()[0]
            )

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]:
        own = [program.compiled for links in self._rounds.values() for program in links]
        return own + self._answerer.compilations

    def begin(self, indices: np.ndarray) -> Run:
        if indices[0] < 0:
            return _as_block(Signature.of(self.shape).zeros())
        start, marks, history = self._start(self._serve(indices)), self._whole.record_evals, None
        links = self._round(Leg.SEARCH, engine.FIRST, start)
        if not self._watch.waits_for(program.compiled for program in links):
            raise KeyboardInterrupt  # there is no answer yet to return
        leaves, stage, _ = self._play(Leg.SEARCH, links, jax.tree.leaves(start))
        state = jax.tree.unflatten(jax.tree.structure(self.shape.state), leaves)
        if marks is not None:
            history = self._call(*self._recording(state, marks > 0, None))
        return _as_block(Run(state, history, np.int32(stage)))

    def follow(self, leg: Leg, indices: np.ndarray, ledger: Ledger) -> Run:
        inputs = self._job.setup(leg), _only(ledger)
        state, stage = self._call(self._part(follow, *inputs), inputs)
        return _as_block(Run(state, None, stage))

    def advance(
        self, leg: Leg, stage: int, indices: np.ndarray, run: Run, until: int, rounds: int
    ) -> tuple[Run, bool]:
        self._serve(indices)
        (state, history, _), marks = _only(run), self._whole.record_evals
        inputs = self._job.setup(leg), state
        due, spent = map(int, self._call(self._part(_standing, *inputs), inputs))
        links = self._round(leg, stage, state) if due == stage else []
        if not self._watch.waits_for(self.compilations if leg else [p.compiled for p in links]):
            return run, False
        leaves, rebuild = trees.flatten(state)
        while due == stage and spent < until and rounds and self._supervisor.allows_evaluation():
            before, rounds = spent, rounds - 1
            leaves, due, spent = self._play(leg, links, leaves)
            if history is not None and marks is not None:
                is_pausing = due != stage or not rounds or self._supervisor.has_halted
                if is_pausing or spent >= runs.next_pause(marks, before, until):
                    history = self._call(*self._recording(rebuild(leaves), before < marks, history))
        return _as_block(Run(rebuild(leaves), history, np.int32(due))), not rounds

    def _play(
        self, leg: Leg, links: list[Program], leaves: list[Any]
    ) -> tuple[list[Any], int, int]:
        """One round, on flat lists. Returns the state, the next stage and the budget spent."""
        setup, answer = jax.tree.leaves(self._job.setup(leg)), list[Any]()
        if len(links) == 1:  # a closed round
            setup = jax.tree.leaves(self._answerer.evaluator) + setup
        for program in links[:-1]:
            leaves, form = program(setup + leaves + answer), program.outputs.structure.children()[1]
            leaves, request = leaves[: -form.num_leaves], form.unflatten(leaves[-form.num_leaves :])
            answer = jax.tree.leaves(self._answerer(request))
        *leaves, stage, spent = links[-1](setup + leaves + answer)
        return leaves, int(stage), int(spent)

    def _round(self, leg: Leg, stage: int, held: PyTree) -> list[Program]:
        """The programs of a round. All are traced before any runs, so they compile side by side."""
        if (leg, stage) not in self._rounds:
            setup, answer, links = self._job.setup(leg), None, []
            if stage != engine.FIRST and setup.stages[stage].closed:
                links = [self._answerer.program(_closed, setup, held, stage=stage)]
            for place in range(0 if links else engine.count_links(setup, stage)):
                is_planning = place == 0 and stage != engine.FIRST and _plans(setup, stage)
                options = self._planning if is_planning else self._options
                with self._watch.compiling():
                    inputs, static = (setup, held, answer), {"stage": stage, "place": place}
                    links.append(
                        programs.kept(link, inputs, self._device, options, False, **static)
                    )
                held, request = links[-1].outputs.shapes()
                answer = self._answerer.blank(request) if isinstance(request, Request) else None
            self._rounds[leg, stage] = links
        return self._rounds[leg, stage]

    def _part(self, function: Any, *inputs: PyTree) -> Program:
        with self._watch.compiling():
            return programs.kept(function, inputs, self._device, self._options)

    def _call(self, program: Program, inputs: PyTree) -> Any:
        self._watch.waits_for([program.compiled])
        return program.outputs.structure.unflatten(program(jax.tree.leaves(inputs)))

    def _recording(self, *inputs: PyTree) -> tuple[Program, PyTree]:
        inputs = self._job.algorithm, self._job.problem.offset, *inputs
        return self._part(runs.recorded, *inputs), inputs

    def _start(self, index: int) -> PyTree:
        # The key stays in NumPy, where deriving another compiles nothing.
        start = batch.seated(self._whole, batch.seats(self._whole, index)).start
        return start.of_run(batch.run_numbers(self._whole, index)).keyed()

    def _serve(self, indices: np.ndarray) -> int:
        """Turn to the block's one run, and to the data of its row."""
        supervisor, count = self._supervisor, batch.count_rows(self._whole)
        supervisor.run = index = int(indices[0])
        if count is not None and self._row != index % count:
            self._row = row = index % count
            self._answerer.serve(batch.seated(self._job, batch.seats(self._whole, row)).evaluator)
            if supervisor.args_of_row is not None:
                supervisor.args = supervisor.args_of_row(row)
        return index
