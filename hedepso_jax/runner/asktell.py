"""Ask and tell, for evaluations that happen elsewhere."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from hedepso_jax.core import checks, flags, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree, Real, Whole
from hedepso_jax.problem import constraints
from hedepso_jax.problem.bounds import Bounds
from hedepso_jax.problem.requests import Answer, ConstraintValues, Request
from hedepso_jax.runner import choice, stepped
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.devices.blocks import deliver
from hedepso_jax.runner.devices.placement import beside_host, check_precision, read_devices
from hedepso_jax.runner.intake import noise, precision
from hedepso_jax.runner.job import Job, Leg, as_problem, make_job, with_polish
from hedepso_jax.runner.outcome import Outcome, as_result
from hedepso_jax.search import engine
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import State, Traits
from hedepso_jax.search.starts import for_one_run

_MOST_NUMBERS = 10_000_000  # in the points of finite differences that one `ask` gives


class _Place(NamedTuple):
    """Where a run stands: before link `number` of a round, or past its end with no `request`.

    The rows of `told` hold a value and then the constraints, except where they are `waiting`.
    """

    leg: Leg
    stage: int
    number: int
    held: PyTree
    searched: State | None = None  # the state in which the search ended
    request: Request | None = None
    waiting: np.ndarray = np.zeros(0, int)
    told: np.ndarray | None = None

    @property
    def state(self) -> Any:
        return getattr(self.held, "state", self.held)


def _elsewhere(x: PyTree) -> float:
    raise AssertionError("An ask/tell problem is evaluated by its user.")


def _device() -> jax.Device:
    return beside_host(read_devices(None)[0])


def _surveyed(job: Job, constraint_count: int) -> Job:
    problem = job.problem
    traits = Traits(problem.dim, bool(problem.conditions), constraint_count, False, False, "finite")
    is_polished = problem.has_exact_rows and job.algorithm.polish is not None
    later = (traits if has_leg else None for has_leg in (choice.has_open_side(job), is_polished))
    return job._replace(traits=(traits, *later))


class AskTell:
    """One run, whose points the caller evaluates: that of `minimize`, but with no polish.

    The arguments are those of `minimize`. With `constrained`, each `tell` also gives the values of
    the constraints, and `tolerance` is that of the equalities. Descents take finite differences.
    If the algorithm has a polish, its share of `max_evals` stays unspent; `polish=None` frees it.
    Equalities without a `tolerance` are the exception: a polish meets them to rounding.

    Example:
        >>> import hedepso_jax as hp
        >>> search = hp.AskTell([(-5, 5)] * 2, max_evals=3000)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell(((points - 1) ** 2).sum(axis=1))
        >>> [round(float(x), 1) for x in search.result().x]
        [1.0, 1.0]
    """

    @checks.explaining_keywords
    def __init__(
        self,
        bounds: Bounds | None = None,
        *,
        algorithm: Algorithm | str = "auto",
        seed: Whole = 0,
        max_evals: Real | None = None,
        target: Real | None = None,
        x0: PyTree = None,
        integrality: PyTree = None,
        constrained: bool = False,
        tolerance: float | None = None,
        tol: Real | None = None,
        minima: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        x0 = for_one_run(x0)
        stand_in = constraints.Constraints(_elsewhere) if constrained else None
        problem = as_problem(_elsewhere, bounds, (), stand_in, integrality, x0)
        self._dtype = precision.candidates(dtype, _device())[0]
        with self._working():
            check_precision(_device())
            job = make_job(
                problem, algorithm, seed, max_evals, target, x0, 0, tol=tol, minima=minima
            )
            noise.check_algorithm(job)
            self._job = _surveyed(choice.widened(job), 0)
        self._tolerance = 0.0 if tolerance is None else checks.within(tolerance, "tolerance", 0)
        self._limits: tuple[np.ndarray, np.ndarray] | None = None  # of the constraints
        # The place is replaced whole, so that neither a copy nor Ctrl-C finds it half changed.
        self._place, self._has_asked = self._first_place(), False

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with flags.turned_off(), flags.in_precision(self._dtype):
            yield

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target is reached or the search has converged."""
        with self._working():
            while not len(self._place.waiting) and (after := self._next(self._place)):
                self._place = after
        return not len(self._place.waiting)

    def ask(self) -> PyTree:
        """The next points, stacked along the first axis as NumPy arrays; the same until `tell`."""
        if self.done or self._place.request is None:
            raise RuntimeError("The search is over. Check .done before asking, and read .result().")
        self._has_asked = True
        return self._job.problem.box.point(self._place.request.rows(self._asked))

    def tell(
        self,
        values: ArrayLike,
        *,
        inequalities: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Give the value of each point of the last `ask`, in order; NaN or masked where it failed.

        `inequalities` and `equalities` have a row for each point, as `Constraints` would return.
        """
        if not self._has_asked:
            raise RuntimeError("There is nothing to tell: call ask() first.")
        if bool(self._job.problem.conditions) == (inequalities is None and equalities is None):
            raise ValueError(
                "Give tell() the constraints' values if, and only if, AskTell has constrained=True."
            )
        rows, band = self._rows(values, "values"), self._tolerance
        if rows.shape[1] != 1:
            raise ValueError(f"values must have one number for each point, not {rows.shape[1]}.")
        kinds = (
            ("inequalities", inequalities, -np.inf, 0.0),
            ("equalities", equalities, -band, band),
        )
        limits: list[tuple[float, float]] = []
        for name, given, low, high in (kind for kind in kinds if kind[1] is not None):
            rows = np.hstack([rows, part := self._rows(given, name)])  # type: ignore[arg-type]
            limits += [(low, high)] * part.shape[1]
        if self._limits is None:
            self._learn_constraints(np.array(limits, self._dtype).reshape(-1, 2))
        elif len(limits) != len(self._limits[0]):
            raise ValueError(
                f"The first tell() gave {len(self._limits[0])} constraints for each point, "
                f"and this one gives {len(limits)}. Give the same ones each time."
            )
        place = self._place
        assert place.request is not None
        shape = len(place.request.active), rows.shape[1]
        told = np.zeros(shape, self._dtype) if place.told is None else place.told.copy()
        told[self._asked] = rows
        self._place = place._replace(waiting=place.waiting[len(rows) :], told=told)
        self._has_asked = False

    def result(self) -> Result:
        """The best so far."""
        is_done, place = self.done, self._place
        state, ledger = place.searched or place.state, place.state.ledger
        findings = None if place.stage == engine.FIRST else self._job.algorithm._findings(state)
        outcome = Outcome(
            engine.handed_back(state.ledger, ledger), None, np.bool_(is_done), findings
        )
        with self._working():
            return deliver(self._job, as_result(self._job, jax.device_get(outcome)), None)

    @property
    def _asked(self) -> np.ndarray:
        request, waiting = self._place.request, self._place.waiting
        is_plain = request is None or request.moved is None
        return waiting if is_plain else waiting[: max(_MOST_NUMBERS // self._job.problem.dim, 1)]

    def _rows(self, given: ArrayLike, name: str) -> np.ndarray:
        """What was told, as a row for each point that was asked for."""
        array, count = checks.unmasked(given), len(self._asked)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be real numbers. Use NaN for an evaluation that failed.")
        if np.atleast_1d(array).shape[0] != count:
            raise ValueError(f"ask() gave {count} points, but {name} has shape {array.shape}.")
        with np.errstate(over="ignore"):
            return array.reshape(count, -1).astype(self._dtype)

    def _learn_constraints(self, limits: np.ndarray) -> None:
        """Only the first `tell` shows them. The search for them asks for the same first points."""
        job, problem = self._job, self._job.problem
        if np.any(limits[:, 0] == limits[:, 1]):
            stand_in = constraints.Constraints(equalities=_elsewhere)
            conditions = constraints.as_conditions(stand_in, problem.box, ())
            job = job.evaluated_with(problem=trees.changed(problem, conditions=conditions))
            job = job._replace(algorithm=with_polish(job.algorithm))
        self._job = _surveyed(job, len(limits))
        self._place, self._limits = self._first_place(), (limits[:, 0], limits[:, 1])

    def _first_place(self) -> _Place:
        with self._working():
            place = self._next(
                _Place(Leg.SEARCH, engine.FIRST, 0, self._job.start.of_run(0).keyed())
            )
        assert place is not None
        return place

    def _call(self, function: Any, leg: Leg, *inputs: PyTree, **static: int) -> Any:
        setup, device = self._job.setup(leg), _device()
        sizes = self._job.algorithm.size(setup.space.dim), setup.space.dim, 0
        options = xla_options.for_stepping(device, *sizes)[0]
        program = programs.kept(function, (setup, *inputs), device, options, False, **static)
        return program.outputs.structure.unflatten(program(jax.tree.leaves((setup, *inputs))))

    def _answer(self, request: Request, told: np.ndarray | None) -> Answer:
        assert self._limits is not None
        if told is None:
            told = np.zeros((len(request.active), 1 + len(self._limits[0])), self._dtype)
        found: Any = ConstraintValues(told[:, 1:], *self._limits)  # type: ignore[arg-type]
        violation = (
            constraints.violation(found.values, found.low, found.high, np)
            if self._job.problem.conditions
            else None
        )
        score = Score(value=told[:, 0], violation=violation)  # type: ignore[arg-type]
        return Answer(score, request.active, found if request.reads_constraints else None)

    def _next(self, place: _Place) -> _Place | None:
        """Take one link, or begin the next leg. None means that the run is over."""
        leg, stage, number, held, searched, request, _, told = place
        if stage == engine.OVER:
            for later in (each for each in self._job.later_legs if each > leg):
                state, stage = self._call(stepped.follow, later, held.ledger)
                return _Place(later, int(stage), 0, state, searched or held)
            return None
        answer = None if request is None else self._answer(request, told)
        held, asked = self._call(stepped.link, leg, held, answer, stage=stage, place=number)
        if not isinstance(asked, Request):
            return _Place(leg, int(asked[0]), 0, held, searched)
        waiting = np.flatnonzero(asked.active)
        return _Place(leg, stage, number + 1, held, searched, jax.device_get(asked), waiting)
