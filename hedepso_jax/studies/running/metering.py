"""Running an outside optimiser: the function that it is given charges our ledger."""

import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hedepso_jax.core import checks
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger, open_ledger
from hedepso_jax.core.result import History, Result
from hedepso_jax.problem.requests import Request
from hedepso_jax.problem.space import Space
from hedepso_jax.runner import samples
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.outcome import Outcome, as_result, in_structure
from hedepso_jax.studies.defining.outside import Outside
from hedepso_jax.studies.running.minding import Brake, described, seeded

_HELD = 2048  # points are charged in batches, since one charge takes longer than a benchmark's call
_REPLAYED = 1000  # the first points of a run, by which its optimiser is recognised
_ONE_PROCESS = "fun counts its calls, so it cannot go to another process. Use one worker."


def _variables(space: Space, points: jax.Array) -> jax.Array:
    return space.to_variables(space.fold(points))


@jax.jit
def _record(
    space: Space, ledger: Ledger, points: jax.Array, values: jax.Array, count: int
) -> Ledger:
    evaluated = jnp.arange(len(points)) < count
    return ledger.record(_variables(space, points), Score(value=values), evaluated)[0]


def evaluating(job: Job) -> Callable[[np.ndarray], np.ndarray]:
    """The values at any number of points, without the problem's offset."""

    @jax.jit
    def values(points: jax.Array) -> jax.Array:
        variables = _variables(job.problem.space, points)
        answer = job.evaluator(Request(variables, jnp.ones(len(points), bool), "all"))
        # A wall in the place of NaN would hide that the optimiser has diverged.
        return jnp.where(jnp.isnan(points).any(axis=1), jnp.nan, answer.score.value)

    def in_powers_of_two(points: np.ndarray) -> np.ndarray:
        """So that few shapes compile. A host function is never called for padding."""
        count = len(points)
        if not count & (count - 1):
            return np.asarray(values(points))
        if job.problem.uses_host:
            return np.concatenate([values(point[None]) for point in points])
        padded = points.take(np.arange(1 << count.bit_length()), axis=0, mode="clip")
        return np.asarray(values(padded))[:count]

    return in_powers_of_two


def _marks(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """One number for each point, which depends on all its coordinates."""
    low, high = bounds.T
    weights = np.arange(1, len(low) + 1) * 0.6180339887 % 1 + 1
    shares = (np.nan_to_num(points, nan=0, posinf=0, neginf=0) - low) / np.where(
        high > low, high - low, 1
    )
    return shares @ weights / len(low)


class Meter:
    """The objective of one run: of a point, a float; of a row for each point, an array.

    A `witness` sees every point that is charged, in the variables' own values, and its value.
    """

    def __init__(
        self,
        job: Job,
        offset: float,
        evaluate: Callable[[np.ndarray], np.ndarray],
        advance: Callable[[int], None],
        witness: samples.Witness | None,
    ) -> None:
        self.bounds = np.column_stack(job.problem.space.bounds()).astype(float)
        self._witness, self._asked, self._told = witness, list[float](), list[float]()
        self._job, self._offset, self._evaluate, self._advance = job, offset, evaluate, advance
        self._space, self._target = job.problem.space, float(job.start.target)
        self._points = np.zeros((_HELD, job.problem.dim), checks.float_type())
        self._values = np.zeros(_HELD, checks.float_type())
        self._marks = [] if job.record_evals is None else job.record_evals.tolist()
        self._records: list[Ledger] = []
        self._lock, self._process, self.brake = threading.Lock(), os.getpid(), Brake()
        first = jnp.asarray(self._points[0])
        self._settle(open_ledger(first, job.start.max_evals, 0, self._target, False))

    def _settle(self, ledger: Ledger) -> None:
        """Take any record that is due, and see how many points may be held before the next."""
        self.ledger = ledger = jax.device_get(ledger)
        spent, budget = int(ledger.spent), int(ledger.max_evals)
        self.is_over = spent >= budget or bool(ledger.has_reached_target)
        self._records += [ledger for mark in self._marks[len(self._records) :] if mark <= spent]
        stop = min([budget, *self._marks[len(self._records) :][:1]])
        self._held, self._room = 0, min(stop - spent, _HELD)

    def _charge(self) -> None:
        self._advance(self._held)
        rows = np.flatnonzero(~np.isnan(self._points[: self._held]).any(axis=1))
        if self._witness is not None and len(rows):
            points = np.asarray(_variables(self._space, jnp.asarray(self._points)))[rows]
            values = self._values[rows, None].astype(float)
            self._witness.note(-1, 0, self._job.problem.box.values(points), None, values)
        self._settle(_record(self._space, self.ledger, self._points, self._values, self._held))

    def _answer(self, points: np.ndarray) -> np.ndarray:
        """The values at as many of the points as there is room for."""
        if self.is_over:
            self.brake.pull()
        points = points[: self._room - self._held]
        values, rows = self._evaluate(points), slice(self._held, self._held + len(points))
        self._points[rows], self._values[rows], self._held = points, values, rows.stop
        if room := _REPLAYED - len(self._asked):
            self._asked += _marks(points[:room], self.bounds).tolist()
            self._told += (values[:room].astype(float) + self._offset).tolist()
        if self._held == self._room or (values <= self._target).any():
            self._charge()
        return values

    def __call__(self, x: ArrayLike) -> float | np.ndarray:
        if os.getpid() != self._process:
            raise RuntimeError(_ONE_PROCESS)
        given, dim = np.asarray(x, self._points.dtype), self._points.shape[1]
        if given.ndim not in (1, 2) or given.shape[-1] != dim:
            raise ValueError(
                f"fun takes a point of shape ({dim},), or points of shape (n, {dim}), "
                f"but got {given.shape}."
                + " For points in columns, pass on lambda x: fun(x.T)."
                * (given.shape[:1] == (dim,))
            )
        points, done = given.reshape(-1, dim), 0
        values = np.empty(len(points))
        with self._lock:
            while done < len(points):
                found = self._answer(points[done:])
                values[done : done + len(found)] = found
                done += len(found)
        return values + self._offset if given.ndim == 2 else float(values[0]) + self._offset

    def __deepcopy__(self, _: object) -> "Meter":
        return self

    def __copy__(self) -> "Meter":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(_ONE_PROCESS)

    def behaviour(self, seed: int) -> dict[str, Any]:
        """What the optimiser asked first and was told, once it has returned."""
        arrays = {"bounds": self.bounds, "marks": self._asked, "values": self._told}
        has_ended = not self.is_over and len(self._asked) < _REPLAYED
        texts = {name: samples.as_text(array) for name, array in arrays.items()}
        return {"seed": seed, "has_ended": has_ended, **texts}

    def outcome(self) -> Outcome:
        """End the run. Records that it did not reach are filled in with its result."""
        self._charge()
        self.is_over = True
        if not self.ledger.nfev:
            raise ValueError("The optimiser returned without calling fun.")
        records = self._records + [self.ledger] * (len(self._marks) - len(self._records))
        values = np.array([each.best_score.value for each in records])
        counts = np.array([each.nfev for each in records])
        columns: list[Any] = [counts, values, np.zeros_like(values), np.full_like(values, np.nan)]
        return Outcome(self.ledger, History(*columns) if records else None, np.True_, None)


def _run(optimiser: Outside, meter: Meter, job: Job, number: int) -> tuple[Outcome, dict[str, Any]]:
    # Never 0, which some libraries take to mean the clock.
    seed = 1 + int(job.start.of_run(number).key[0]) % (2**31 - 1)
    try:
        with seeded(seed), meter.brake:
            optimiser(meter, meter.bounds.copy(), int(job.start.max_evals), seed)
    except (Exception, SystemExit) as error:
        if not meter.is_over:  # or else a library has wrapped our own stop
            raise RuntimeError(f"Run {number} raised {described(error)}") from error
    behaviour = meter.behaviour(seed)
    return meter.outcome(), behaviour


def solve(
    optimiser: Outside, new_meter: Callable[[], Meter], job: Job, numbers: np.ndarray
) -> tuple[Result, dict[str, Any]]:
    """The Result of these runs, one after another, and the behaviour of the first."""
    runs = [_run(optimiser, new_meter(), job, number) for number in numbers.tolist()]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(outcome for outcome, _ in runs))
    return in_structure(job.problem, as_result(job, stacked)), runs[0][1]


def repeats(optimiser: Outside, behaviour: dict[str, Any], max_evals: int) -> bool:
    """Whether it asks for the stored points when it is told their values. No objective is called.

    One that ignores its seed cannot be judged, and passes.
    """
    bounds, marks, values = (samples.from_text(behaviour[n]) for n in ("bounds", "marks", "values"))
    bounds, rounding = bounds.reshape(-1, 2), np.finfo(checks.float_type()).eps ** 0.5
    # Threads ask in any order, so some of the points that they reach last may not be stored.
    limit = len(marks) + 1 if behaviour["has_ended"] else len(marks) - len(marks) // 10

    def replay() -> tuple[bool, list[float]]:
        asked: list[float] = []
        brake, lock, strays = Brake(), threading.Lock(), list[float]()

        def answer(mark: float) -> float:
            if strays or len(asked) >= limit:
                brake.pull()
            gaps, turn = np.abs(marks - mark), min(len(asked), len(marks) - 1)
            place = turn if gaps[turn] <= gaps.min() else gaps.argmin()
            asked.append(mark)
            if gaps[place] > rounding * max(1, abs(mark)):
                strays.append(mark)
            return float(values[place])

        def fun(x: ArrayLike) -> float | np.ndarray:
            points = np.asarray(x, checks.float_type())
            with lock:
                found = list(map(answer, _marks(np.atleast_2d(points), bounds).tolist()))
            return np.array(found) if points.ndim == 2 else found[0]

        # A library may wrap our stop in any error. A fault of its own shows as too few points.
        with contextlib.suppress(Exception, SystemExit), seeded(behaviour["seed"]), brake:
            optimiser(fun, bounds.copy(), max_evals, behaviour["seed"])
        return not strays and len(asked) == min(limit, len(marks)), sorted(asked)

    is_same, asked = replay()
    return is_same or asked != replay()[1]
