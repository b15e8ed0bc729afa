"""How the stepped loop answers a request: by a compiled objective, or by calling host functions."""

import dataclasses
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem import constraints
from hedepso_jax.problem.evaluation import Evaluator, valued
from hedepso_jax.problem.requests import Answer, Inputs, Request
from hedepso_jax.runner.compiling import programs
from hedepso_jax.runner.compiling.programs import Program, Signature
from hedepso_jax.runner.compiling.xla_options import Options
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch

_MOST_NUMBERS = 1_000_000  # in the points of finite differences that are made at a time


class Answerer:
    """Serves one call on one device. `options` are XLA's, for the programs of the objective."""

    def __init__(
        self,
        evaluator: Evaluator,
        device: jax.Device,
        options: Options,
        watch: Watch,
        supervisor: Supervisor,
    ) -> None:
        self._device, self._options, self._watch = device, options, watch
        self._supervisor, self._calls = supervisor, evaluator.host_calls
        self._box = jax.device_get(evaluator.problem.box)
        self._conditions = tuple(
            trees.changed(each, low=np.asarray(each.low), high=np.asarray(each.high))
            for each in evaluator.problem.conditions
        )
        self._programs: dict[Hashable, Program] = {}
        self.serve(evaluator)

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]:
        return [program.compiled for program in self._programs.values()]

    def serve(self, evaluator: Evaluator) -> None:
        """Turn to other data of the same shapes."""
        self.evaluator, self._leaves = evaluator, jax.tree.leaves(evaluator)

    def program(self, function: Callable[..., PyTree], *inputs: PyTree, **static: int) -> Program:
        """That of `function(evaluator, *inputs, **static)`."""
        leaves, structure = jax.tree.flatten(inputs)
        key = function, structure, *(leaf.shape for leaf in leaves)
        if key not in self._programs:
            with self._watch.compiling():
                self._programs[key] = programs.kept(
                    function, (self.evaluator, *inputs), self._device, self._options, True, **static
                )
        return self._programs[key]

    def _run(self, function: Callable[..., PyTree], given: PyTree) -> Any:
        program = self.program(function, given)
        self._watch.waits_for([program.compiled])
        return program.outputs.structure.unflatten(program(self._leaves + jax.tree.leaves(given)))

    def blank(self, like: Request) -> Answer:
        """The answer to such a request when nothing is evaluated. It starts any compilation."""
        request = dataclasses.replace(Signature.of(like).zeros(), coverage="any")
        if any(self._calls):
            return self._from_host(request)
        return self.program(Evaluator.__call__, request).outputs.zeros()

    def __call__(self, request: Request) -> Answer:
        if any(self._calls):
            answer = self._from_host(request)
        elif not (
            (active := np.asarray(request.active)).any() and self._supervisor.allows_evaluation()
        ):
            answer = self.blank(request)
        else:
            # Only a batch that the budget cuts short needs a program of its own.
            coverage = "leading" if request.coverage == "leading" and not active.all() else "any"
            answer = self._run(Evaluator.__call__, dataclasses.replace(request, coverage=coverage))  # type: ignore[arg-type]
        if self._supervisor.examine is not None:
            self._supervisor.examine(self._supervisor.run, request, answer)
        return answer

    def _from_host(self, request: Request) -> Answer:
        problem, (count, dim), points = self.evaluator.problem, request.points.shape, None
        if request.wants == "projection":
            points = self._run(Evaluator.projected, request.points)
            request = dataclasses.replace(request, points=points)
        request = jax.tree.map(np.asarray, request)
        total = len(request.active)
        size = total if request.moved is None else min(count * dim, max(_MOST_NUMBERS // dim, 1))
        blocks = [self._of_block(request, np.arange(i, i + size)) for i in range(0, total, size)]
        *parts, value, answered = (
            np.concatenate(each)[:total] for each in zip(*blocks, strict=True)
        )
        found = constraints.join(self._conditions, parts, (total,), np)  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            value, residuals = valued(problem, value, request.wants == "residuals")  # type: ignore[assignment]
        score = Score(value=value, violation=constraints.violation(*found, np) if parts else None)  # type: ignore[arg-type]
        limited = found if request.reads_constraints else None
        return Answer(score, answered, limited, residuals=residuals, points=points)  # type: ignore[arg-type]

    def _of_block(self, request: Request, index: np.ndarray) -> list[np.ndarray]:
        """The outputs of each function at some of the points, and which of those were answered."""
        within = np.minimum(index, len(request.active) - 1)
        active: Any = request.active[within] & (index == within)
        points, keys = request.rows(within), None if request.keys is None else request.keys[within]
        outputs: list[Any] = [None] * len(self._calls)
        if None in self._calls and active.any():
            outputs = self._run(Evaluator.traced_outputs, Inputs(points, keys))
        elif None in self._calls:
            outputs = self.program(Evaluator.traced_outputs, Inputs(points, keys)).outputs.zeros()
        for label, call in enumerate(self._calls):
            if call is not None:
                given = self._box.layout, self._box.values(points), keys, active
                outputs[label], active = self._supervisor.call(call, label, *given)  # type: ignore[arg-type]
        return [*outputs, active]
