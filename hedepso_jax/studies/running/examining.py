"""Whether the user's own problems and algorithms still do what they did for the stored runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks
from hedepso_jax.problem.constraints import Constraints
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import samples
from hedepso_jax.runner.intake.admit import admit_problem
from hedepso_jax.runner.samples import Sample, Witness
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining.cases import Case
from hedepso_jax.studies.defining.contenders import Contender
from hedepso_jax.studies.defining.study import Cell
from hedepso_jax.studies.running import metering, solving
from hedepso_jax.studies.running.progress import Progress
from hedepso_jax.studies.storing import agreement, records
from hedepso_jax.studies.storing.records import Record
from hedepso_jax.studies.storing.store import Columns, Shelf, Store

_GENERATIONS, _STRIDE = 40, 8  # of a rehearsal, and between the ones that are stored


def _ripples(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 0.3) ** 2 - 0.2 * jnp.cos(9 * x + 1))


def _rehearse(dim: int, is_constrained: bool, algorithm: Algorithm) -> jax.Array:
    """Where the first population lies, and then where a short run on a fixed problem goes."""
    limit = Constraints(lambda x: x[0] + 0.2) if is_constrained else None
    problem = Problem(_ripples, [(-1, 1)] * dim, constraints=limit)

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state = algorithm.step(problem, state)[0]
        return state, jnp.stack([state.ledger.best.mean(), state.position.mean()])

    budget = _GENERATIONS * algorithm.size(dim)
    first = Algorithm(population_size=8).init(problem, 0, 8).position.mean()
    path = jax.lax.scan(step, algorithm.init(problem, 0, budget), length=_GENERATIONS)[1]
    return jnp.append(first, path[_STRIDE - 1 :: _STRIDE])


class Examiner:
    """Serves one sweep, in which it asks each function once."""

    def __init__(self, store: Store, devices: tuple[jax.Device, ...]) -> None:
        self._store, self._devices, self._seen = store, devices, set[Hashable]()
        self._witnesses: dict[int, Witness] = {}
        self._paths: dict[Hashable, str] = {}
        # Traced anew in each sweep, since what an algorithm reads may have changed.
        self._rehearsal: Callable[..., Any] = functools.cache(
            lambda *kind: jax.jit(functools.partial(_rehearse, *kind))
        )

    def check(self, stored: list[Record], cells: list[Cell]) -> None:
        """Refuse to put `cells` beside runs that have their labels but were made otherwise."""
        agreement.check(self._store, stored, cells)
        contenders = {cell.key[0]: cell.contender for cell in cells}
        cases = {cell.key[1:]: cell.case for cell in cells}
        # The cells of one problem were held to each other when they were made, so one will do.
        for record in sorted(stored, key=lambda each: not each["samples"]):
            case = cases.get(key := agreement.key_of(record)[1:])
            if case and not case.is_built_in and key not in self._seen:
                self._seen.add(key)
                if found := self.witness(case).difference(self._samples(record, case)):
                    fault = f"a problem that gave other values: {found}"
                    agreement.refuse(self._store, record, fault, "problem")
        by_key = {cell.key: cell for cell in cells}
        for record in stored:
            contender = contenders.get(record["algorithm"])
            cell = by_key.get(agreement.key_of(record))
            if contender and record["is_own"] and not self._is_same(record, contender, cell):
                agreement.refuse(self._store, record, agreement.OTHER_ALGORITHM, "algorithm")

    def witness(self, case: Case, frozen: Problem | None = None) -> Witness:
        """That of all the cells of a problem. `frozen` saves tracing it again."""
        if id(case) not in self._witnesses:
            if frozen is None:
                frozen = admit_problem(case.problem)
            self._witnesses[id(case)] = Witness(frozen, case.problem)
        return self._witnesses[id(case)]

    def evidence(self, cell: Cell, best: np.ndarray | None) -> Record:
        """What a cell's record holds of the user's code, given its `best` point so far."""
        found: Record = {}
        if not cell.case.is_built_in:
            witness = self.witness(cell.case)
            at_best = [] if best is None else witness.take(best)
            found["samples"] = [s.as_json() for s in witness.probed + at_best + witness.of_host()]
        if cell.contender.identity["is_own"] and not cell.contender.outside:
            problem = cell.case.problem
            path = self._path(cell.contender, problem.dim, bool(problem.conditions))
            found["behaviour"] = {"path": path} if path else {}
        return found

    def _samples(self, record: Record, case: Case) -> list[Sample]:
        found = records.samples_of(record)
        if not records.is_older(record):
            return found
        problem, run = case.problem, record["best_run"]
        value, violation = float(run["value"]), float(run["violation"])
        objective, *rest = samples.of_score(
            records.point_of(run["x"]),
            value - problem.offset,
            violation if problem.conditions else None,
        )
        slack = objective.slack + np.nan_to_num(np.spacing(abs(value)))  # it held the offset
        return found + [objective._replace(slack=slack)] * (not problem.is_noisy) + rest

    def _is_same(self, record: Record, contender: Contender, cell: Cell | None) -> bool:
        behaviour = record["behaviour"]
        if record["precision"] != checks.float_type():
            return True
        if "path" in behaviour:
            path = self._path(contender, record["dim"], record["is_constrained"])
            return agreement.same_path(behaviour["path"], path, record["precision"])
        if contender.label in self._seen:
            return True
        if behaviour:
            self._seen.add(contender.label)
            optimiser, budget = contender.outside, record["max_evals"]
            return optimiser is not None and metering.repeats(optimiser, behaviour, budget)
        is_plain = cell and not (contender.outside or cell.case.problem.uses_host)
        if cell and is_plain and records.is_older(record) and not record["is_constrained"]:
            self._seen.add(contender.label)
            return self._repeats_a_run(cell)
        return True

    def _path(self, contender: Contender, dim: int, is_constrained: bool) -> str:
        if (key := (contender.label, dim, is_constrained)) not in self._paths:
            try:
                path = self._rehearsal(dim, is_constrained)(contender.search)
                self._paths[key] = samples.as_text(path)
            except Exception:  # the user's code may fail in any way, and its cells then say why
                self._paths[key] = ""
        return self._paths[key]

    def _repeats_a_run(self, cell: Cell) -> bool:
        """Format 1 holds no rehearsal, so the start of its first runs' history has to serve."""
        shelf = self._store.shelf(*cell.key)
        chunk, held = next(iter(shelf.chunks().items()))
        if not cell.history:
            return True
        rows = records.rows_of(Shelf.history_of(chunk), ("run", "error"))
        numbers, silent = np.array(held[:2]), Progress({cell.key: cell.max_evals}, False)
        task = solving.Task(cell, self._devices)
        solver = solving.Solver([task], silent, held[0], None)
        history = solver.solve([solving.Chunk(0, task.chunks(numbers)[0])])[0][1]
        assert history is not None
        rounding = np.finfo(checks.float_type()).eps ** 0.5
        stored = (next(float(r["error"]) for r in rows if int(r["run"]) == n) for n in numbers)
        pairs = zip(stored, history["error"][:, 0], strict=False)
        return any(np.isclose(*pair, 1e-2, rounding, equal_nan=True) for pair in pairs)


def best_of(runs: Columns) -> np.ndarray:
    """The best point in a table of runs."""
    return records.point_of(runs["x"][np.argsort(runs["value"])[0]])
