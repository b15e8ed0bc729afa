"""The stepped driver: Python calls the solver's programs and the objective in turn.

The solver's programs hold no objective and no data, so they serve every problem of the same shape.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Array, Flag, PyTree, Whole
from hedepso_jax.problem import constraints
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.driver import Carried, Dialogue, Driver, FusedDriver, Returned
from hedepso_jax.problem.evaluation import Evaluator, valued
from hedepso_jax.problem.host import Call
from hedepso_jax.problem.requests import Answer, Inputs, Request
from hedepso_jax.runner.compiling import programs
from hedepso_jax.runner.compiling.programs import Program, Signature
from hedepso_jax.runner.compiling.xla_options import Options, for_work
from hedepso_jax.runner.packing import Packing
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch

_REMEMBERED = 8


def _answer(evaluator: Evaluator, inputs: Inputs, *, kind: tuple[Any, bool, bool]) -> Answer:
    points, keys = inputs
    active = jnp.ones(len(points), bool)
    answer = evaluator(Request(points, active, "all", *kind[:2], keys, kind[2]))
    return answer._replace(answered=None)  # type: ignore[arg-type]


def _traced_outputs(evaluator: Evaluator, inputs: Inputs) -> list[jax.Array | None]:
    return evaluator.traced_outputs(inputs)


def _fused(part: Callable[..., PyTree], evaluator: Evaluator, *traced: PyTree) -> PyTree:
    return part(FusedDriver(evaluator), *traced)


def _exchange(
    arrays: tuple[Array, ...], answer: Answer, *, dialogue: Dialogue, packing: Packing
) -> tuple[tuple[Array, ...], Request, jax.Array]:
    fixed, last, memo = packing.unpack(arrays)
    after = dialogue.tell(fixed, last, memo, answer)
    memo, request = dialogue.ask(fixed, after)
    return packing.pack((fixed, after, memo)), request, after.goes_on


def _on_host(tree: PyTree) -> PyTree:
    """`jax.device_get`, which is too slow to call at every step."""
    if isinstance(tree, Ledger | Score):
        return trees.changed(tree, **{name: _on_host(part) for name, part in vars(tree).items()})
    if isinstance(tree, Tolerance):
        return Tolerance(*map(_on_host, tree))
    if tree is None:
        return None
    if type(tree) is tuple:
        return tuple(map(_on_host, tree))
    return np.asarray(tree) if hasattr(tree, "dtype") else jax.tree.map(np.asarray, tree)


class _Flattener:
    """Flattens arguments, and remembers the last few, since most go to several parts in turn."""

    def __init__(self) -> None:
        self._recent: dict[int, tuple[PyTree, list[Any], int]] = {}
        self._numbers: dict[Hashable, int] = {}

    def __call__(self, arguments: tuple[PyTree, ...]) -> tuple[list[Any], list[int]]:
        """All their leaves, and for each a number that stands for its structure."""
        leaves, numbers = [], []
        for argument in arguments:
            known = self._recent.pop(id(argument), None)
            if known is None:
                own, structure = jax.tree.flatten(argument)
                known = argument, own, self._numbers.setdefault(structure, len(self._numbers))
            self._recent[id(argument)] = known
            leaves += known[1]
            numbers.append(known[2])
        while len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        return leaves, numbers


class SteppedDriver(Driver):
    """Serves one call on one device. `options` are XLA's, for the solver and for the objective.

    While it `is_rehearsing`, nothing is computed and every loop and branch is entered once. That
    traces the programs ahead of their use, so that they compile side by side.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        device: jax.Device,
        options: tuple[Options, Options],
        watch: Watch,
        supervisor: Supervisor,
    ) -> None:
        super().__init__(evaluator)
        self.device, self.supervisor, self._watch = device, supervisor, watch
        self.is_rehearsing = False
        self.avoids_copies = True
        self.fuses_after: float = math.inf  # steps of one loop
        self._solver_options, self._objective_options = options
        self._uses_host = evaluator.problem.uses_host
        self._leaves = jax.tree.leaves(evaluator)
        self._signature = Signature.of(evaluator)
        # Within one call, a part's shapes follow from its structure, which is quicker to find.
        self._programs: dict[Hashable, Program] = {}
        self._ready: dict[Hashable, jax.stages.Compiled] = {}
        self._flattener = _Flattener()
        self._packings: dict[Hashable, Packing] = {}
        self.gradient_mode = self._remembered(evaluator.gradient_mode)
        self.count_constraints = self._remembered(evaluator.count_constraints)

    @property
    def compilations(self) -> list[Future[jax.stages.Compiled]]:
        return [program.compiled for program in self._programs.values()]

    def serve(self, evaluator: Evaluator) -> None:
        """Turn to other data of the same shapes."""
        self.evaluator, self._leaves = evaluator, jax.tree.leaves(evaluator)

    def _remembered(self, method: Callable[..., Returned]) -> Any:
        """Learning these takes a trace, which a later call on the same problem need not repeat."""
        if self._uses_host:
            return functools.cache(method)

        def recall(*given: Hashable, **named: Hashable) -> Returned:
            key = method.__name__, self._signature, given, *named.items()
            return programs.FACTS.get(key, lambda: method(*given, **named))

        return functools.cache(recall)

    def _program(self, key: Hashable, find: Callable[[], Program]) -> Program:
        if key not in self._programs:
            with self._watch.compiling():
                self._programs[key] = find()
        return self._programs[key]

    def _run(self, key: Hashable, find: Callable[[], Program], leaves: list[Any]) -> PyTree:
        compiled, outputs, _ = self._program(key, find)
        if self.is_rehearsing:
            return outputs.zeros()
        if key not in self._ready:
            with self._watch.compiling():
                self._ready[key] = compiled.result()
        return outputs.structure.unflatten(self._run_flat(key, leaves))

    def _run_flat(self, key: Hashable, leaves: list[Any]) -> list[Any]:
        pool = leaves + self._ready[key](*leaves)
        return [pool[place] for place in self._programs[key].sources]

    def call(self, part: Callable[..., Returned], /, *traced: Any, **static: Any) -> Returned:
        leaves, structures = self._flattener(traced)

        def find() -> Program:
            inputs = Signature.of(traced)
            return programs.solver_part(part, static, inputs, self.device, self._solver_options)

        return self._run((part, *structures, *static.values()), find, leaves)

    def prepare(self, part: Callable[..., object], /, *traced: PyTree) -> None:
        if self.is_rehearsing:
            self.call(part, *traced)

    def _with_objective(
        self,
        function: Callable[..., PyTree],
        label: Hashable,
        *traced: PyTree,
        options: Options | None = None,
    ) -> PyTree:
        """`function(evaluator, *traced)`. `label` stands for it and for the shapes of `traced`."""

        def find() -> Program:
            inputs, chosen = (
                Signature.of((self.evaluator, *traced)),
                options or self._objective_options,
            )
            return programs.WITH_OBJECTIVES.get(
                (label, inputs, self.device, *chosen.items()),
                lambda: programs.compile_program(function, inputs, self.device, chosen),
            )

        return self._run(label, find, self._leaves + jax.tree.leaves(traced))

    def call_fused(self, part: Callable[..., Returned], /, *traced: PyTree) -> Returned:
        return self._with_objective(functools.partial(_fused, part), part, *traced)

    def converse(self, dialogue: Dialogue, fixed: PyTree, first: Any, steps: Whole) -> Any:
        """One program tells and asks again, on packed arrays."""
        if not self.is_rehearsing and not np.asarray(first.goes_on):
            return first
        if (
            not self.is_rehearsing
            and steps >= self.fuses_after
            and self.supervisor.allows_evaluation()
        ):
            fused, label = (
                functools.partial(_fused, dialogue.__call__),
                (dialogue, jax.tree.structure(fixed)),
            )
            return self._with_objective(
                fused, label, fixed, first, options=for_work(self.device, math.inf)
            )
        memo, request = self.call(dialogue.ask, fixed, first)
        shapes = dialogue, *self._flattener((fixed, first))[1]
        if shapes not in self._packings:
            self._packings[shapes] = Packing(Signature.of((fixed, first, memo)))
        packing = self._packings[shapes]
        goes_on: Flag = True
        arrays, static = (
            packing.pack((fixed, first, memo)),
            {"dialogue": dialogue, "packing": packing},
        )
        while goes_on and not self.supervisor.has_halted:
            answer = self.evaluate(request)
            key = _exchange, *self._flattener((arrays, answer))[1], *static.values()
            found = self.call(_exchange, arrays, answer, **static)
            if self.is_rehearsing:
                return first
            arrays, request, goes_on = self._hurry(key, answer, *found)
        return packing.unpack(arrays)[1]

    def _hurry(
        self,
        key: Hashable,
        like: Answer,
        arrays: tuple[Array, ...],
        request: Request,
        goes_on: Flag,
    ) -> tuple[tuple[Array, ...], Request, Flag]:
        """Repeat an exchange on flat lists, for as long as its requests need no special care."""
        label = request.kind, len(request.points)
        if (
            self._uses_host
            or self.evaluator.is_costly
            or self.supervisor.examine
            or label not in self._ready
        ):
            return arrays, request, np.asarray(goes_on)
        flat, rebuild = trees.flatten((arrays, request, goes_on))
        count, scores = len(arrays), len(jax.tree.leaves(like.score))
        is_leading = request.coverage == "leading"
        while np.asarray(flat[-1]) and self.supervisor.allows_evaluation():
            points, active, *keys = flat[count:-1]
            if is_leading and not np.asarray(active).all():
                break
            answer = self._run_flat(label, [*self._leaves, points, *keys])
            flat = self._run_flat(key, [*flat[:count], *answer[:scores], active, *answer[scores:]])
        return rebuild([*flat[:-1], np.asarray(flat[-1])])

    def read(self, tree: Carried) -> Carried:
        return _on_host(tree)

    def loop(
        self,
        continues: Callable[[Carried], Flag],
        body: Callable[[Carried], Carried],
        first: Carried,
    ) -> Carried:
        if self.is_rehearsing:
            return body(first)
        while continues(first) and not self.supervisor.has_halted:
            first = body(first)
        return first

    def when(
        self,
        flag: Flag,
        body: Callable[[Carried], Carried],
        carried: Carried,
        is_rare: bool = False,
    ) -> Carried:
        enters = not is_rare if self.is_rehearsing else np.asarray(flag)
        return body(carried) if enters else carried

    def evaluate(self, request: Request) -> Answer:
        answer = self._evaluate(request)
        if self.supervisor.examine is not None and not self.is_rehearsing:
            self.supervisor.examine(self.supervisor.run, request, answer)
        return answer

    def _evaluate(self, request: Request) -> Answer:
        if self._uses_host:
            return self._from_host(request)
        if self.is_rehearsing:
            return self._at(request, request.inputs)._replace(answered=request.active)
        if not self.supervisor.allows_evaluation():
            nothing: Any = np.zeros(len(request.points), bool)
            request = dataclasses.replace(request, active=nothing)
        elif request.coverage != "leading" or np.asarray(request.active).all():
            answer = self._at(request, request.inputs)
            if self.evaluator.is_costly:  # or else Python runs ahead, and looks at the clock early
                jax.block_until_ready(answer)
            return answer._replace(answered=request.active)
        return self._one_by_one(request)

    def _at(self, request: Request, inputs: Inputs) -> Answer:
        kind = request.kind
        function = functools.partial(_answer, kind=kind)
        return self._with_objective(function, (kind, len(inputs.points)), inputs)

    def _one_by_one(self, request: Request) -> Answer:
        """Nothing is computed for the points that are not active."""
        inputs = self.read(request.inputs)
        was_rehearsing, self.is_rehearsing = self.is_rehearsing, True
        try:
            answer = self._at(request, inputs)
        finally:
            self.is_rehearsing = was_rehearsing
        for row in np.flatnonzero(request.active):
            one = self.read(
                self._at(request, jax.tree.map(itemgetter(slice(row, row + 1)), inputs))
            )
            for rows, found in zip(jax.tree.leaves(answer), jax.tree.leaves(one), strict=True):
                rows[row] = found[0]
        return answer._replace(answered=request.active)

    def _from_host(self, request: Request) -> Answer:
        box, points = self._host_box, np.asarray(request.points)
        active: Any = np.asarray(request.active)
        calls, keys = self._host_calls, None if request.keys is None else np.asarray(request.keys)
        outputs: list[Any] = [None] * len(calls)
        if self.is_rehearsing:
            active = np.zeros_like(active)
        if None in calls:
            outputs = self.read(self._with_objective(_traced_outputs, len(points), request.inputs))
        for label, call in enumerate(calls):
            if call is not None:
                outputs[label], active = self.supervisor.call(
                    call, label, box.layout, box.values(points), keys, active
                )
        *parts, value = outputs
        found = constraints.join(self._conditions, parts, (len(points),), np)
        with np.errstate(all="ignore"):
            value, residuals = valued(self.evaluator.problem, value, request.reads_residuals)
        score = Score(value=value, violation=constraints.violation(*found, np) if parts else None)
        found_constraints = found if request.reads_constraints else None
        return Answer(score, active, found_constraints, residuals=residuals)

    @functools.cached_property
    def _host_box(self) -> Box:
        return jax.device_get(self.evaluator.problem.box)

    @functools.cached_property
    def _host_calls(self) -> list[Call | None]:
        return self.evaluator.host_calls

    @functools.cached_property
    def _conditions(self) -> tuple[constraints.Condition, ...]:
        return tuple(
            trees.changed(each, low=np.asarray(each.low), high=np.asarray(each.high))
            for each in self.evaluator.problem.conditions
        )
