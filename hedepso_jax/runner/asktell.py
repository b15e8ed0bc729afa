"""Ask and tell, for evaluations that happen elsewhere."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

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
from hedepso_jax.problem.requests import Request
from hedepso_jax.runner import loop
from hedepso_jax.runner.compiling import xla_options
from hedepso_jax.runner.devices.blocks import deliver
from hedepso_jax.runner.devices.placement import check_precision, read_devices
from hedepso_jax.runner.intake import noise, precision
from hedepso_jax.runner.job import as_problem, make_job, with_polish
from hedepso_jax.runner.replaying import ReplayingDriver, Tape, Waiting
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.starts import for_one_run


def _elsewhere(x: PyTree) -> float:
    raise AssertionError("An ask/tell problem is evaluated by its user.")


class AskTell:
    """One run, whose points the caller evaluates: that of `minimize`, without a polish.

    The arguments are those of `minimize`. With `constrained`, each `tell` also gives the values of
    the constraints, and `tolerance` is that of the equalities. The polish's share of `max_evals`
    stays unspent; an algorithm with `polish=None` spends it all. "auto" and "local" descend by
    finite differences, and other algorithms leave their descents out. Equalities without a
    `tolerance` are the exception: a polish asks for the points that meet them to rounding.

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
        algorithm: Algorithm | str = "hedepso",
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
        self._dtype = precision.candidates(dtype, read_devices(None)[0])[0]
        with self._working():
            self._job = make_job(
                problem, algorithm, seed, max_evals, target, x0, 0, tol=tol, minima=minima
            )
            noise.check_algorithm(self._job)
        self._tolerance = 0.0 if tolerance is None else checks.within(tolerance, "tolerance", 0)
        self._tape, self._has_asked = Tape(), False
        self._run: loop.Run | None = None
        self._request: Request | None = None
        self._go_on()

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with flags.turned_off(), flags.in_precision(self._dtype):
            yield

    @functools.cached_property
    def _driver(self) -> ReplayingDriver:
        job, device = self._job, read_devices(None)[0]
        check_precision(device)
        dim = job.problem.dim
        options = xla_options.for_stepping(device, job.algorithm.size(dim), dim, 0)
        return ReplayingDriver(job.evaluator, device, options, self._tape)

    def __getstate__(self) -> dict[str, object]:
        """A copy has its own tape, and finds its compiled programs again."""
        tape = trees.changed(self._tape, entries=list(self._tape.entries))
        return {name: part for name, part in vars(self).items() if name != "_driver"} | {
            "_tape": tape
        }

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target is reached or the search has converged."""
        if self._request is None:
            self._go_on()  # if Ctrl-C cut the last attempt short
        return self._request is None

    def ask(self) -> PyTree:
        """The next points, stacked along the first axis as NumPy arrays; the same until `tell`."""
        if self.done or self._request is None:
            raise RuntimeError("The search is over. Check .done before asking, and read .result().")
        self._has_asked = True
        return self._job.problem.box.point(np.asarray(self._request.points)[self._active])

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
        with self._working():
            self._tell(values, inequalities, equalities)

    def _tell(
        self, values: ArrayLike, inequalities: ArrayLike | None, equalities: ArrayLike | None
    ) -> None:
        if self._request is None or not self._has_asked:
            raise RuntimeError("There is nothing to tell: call ask() first.")
        if bool(self._job.problem.conditions) == (inequalities is None and equalities is None):
            raise ValueError(
                "Give tell() the constraints' values if, and only if, AskTell has constrained=True."
            )
        told = self._rows(values, "values")
        if told.shape[1] != 1:
            raise ValueError(f"values must have one number for each point, not {told.shape[1]}.")
        parts = [
            (self._rows(given, name), low, high)
            for name, given, low, high in (
                ("inequalities", inequalities, -np.inf, 0.0),
                ("equalities", equalities, -self._tolerance, self._tolerance),
            )
            if given is not None
        ]
        excess = [constraints.violation(*part, np) for part in parts]
        score = Score(value=told[:, 0], violation=np.stack(excess).sum(axis=0) if excess else None)
        found = np.concatenate([told[:, :0], *(part[0] for part in parts)], axis=1)
        if self._run is None:
            counts = [part[0].shape[1] for part in parts]
            low, high = (
                (np.repeat([part[i] for part in parts], counts) for i in (1, 2))
                if parts
                else ([], [])
            )
            self._tape.limits = np.asarray(low, told.dtype), np.asarray(high, told.dtype)
            if equalities is not None and not self._tolerance:
                self._begin_with_equalities()
        elif self._request.reads_constraints and found.shape[1] != len(self._tape.limits[0]):
            raise ValueError(
                f"The first tell() gave {len(self._tape.limits[0])} constraints for each point, "
                f"and this one gives {found.shape[1]}. Give the same ones each time."
            )
        self._driver.give(self._request, score, found)
        self._go_on()

    def result(self) -> Result:
        """The best so far."""
        is_done = self.done
        assert self._tape.ledger is not None
        findings = self._run and self._job.algorithm._findings(self._run.state)
        outcome = loop.Outcome(self._tape.ledger, None, np.bool_(is_done), findings or None)
        with self._working():
            return deliver(self._job, loop.as_result(self._job, jax.device_get(outcome)), None)

    @property
    def _active(self) -> np.ndarray:
        assert self._request is not None
        return np.asarray(self._request.active)

    def _rows(self, given: ArrayLike, name: str) -> Any:
        """What was told, as a row for each proposed point."""
        array, count = checks.unmasked(given), int(self._active.sum())
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be real numbers. Use NaN for an evaluation that failed.")
        if np.atleast_1d(array).shape[0] != count:
            raise ValueError(f"ask() gave {count} points, but {name} has shape {array.shape}.")
        rows = np.zeros((len(self._active), array.size // count))
        rows[self._active] = array.reshape(count, -1)
        with np.errstate(over="ignore"):
            return rows.astype(checks.float_type())

    def _next_piece(self) -> loop.Run:
        if self._run is None:
            return loop.start(self._driver, self._job, 0)
        return loop.advance(self._driver, self._job, self._run, generations=1)

    def _begin_with_equalities(self) -> None:
        """Only the first `tell` shows them. The new search asks for the same first points."""
        problem = self._job.problem
        stand_in = constraints.Constraints(equalities=_elsewhere)
        conditions = constraints.as_conditions(stand_in, problem.box, ())
        job = self._job.evaluated_with(problem=trees.changed(problem, conditions=conditions))
        self._job, self._tape.entries = job._replace(algorithm=with_polish(job.algorithm)), []
        del self._driver
        self._go_on()

    def _polish(self) -> None:
        polish, driver = self._job.algorithm.polish, self._driver
        assert polish is not None and self._run is not None
        polish.advance(driver, polish.begin(driver, self._run.state.ledger))

    def _go_on(self) -> None:
        """Search until some points are wanted, or to the end."""
        self._request, self._has_asked = None, False
        try:
            with self._working():
                while self._run is None or self._run.is_searching:
                    self._run, self._tape.entries = self._driver.play(self._next_piece), []
                if self._job.problem.has_exact_rows:
                    self._driver.play(self._polish)
        except Waiting as waiting:
            self._request = waiting.request
