"""Ask and tell, for evaluations that happen elsewhere."""

import functools
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from hedepso_jax.core import checks, flags
from hedepso_jax.core.compare import Score
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree, Real, Whole
from hedepso_jax.problem import constraints
from hedepso_jax.problem.bounds import Bounds
from hedepso_jax.problem.outputs import check_first_values
from hedepso_jax.problem.requests import Answer
from hedepso_jax.runner import loop
from hedepso_jax.runner.compiling import xla_options
from hedepso_jax.runner.devices.blocks import deliver
from hedepso_jax.runner.devices.placement import read_devices
from hedepso_jax.runner.intake import noise
from hedepso_jax.runner.job import as_problem, make_job
from hedepso_jax.runner.stepped import SteppedDriver
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch
from hedepso_jax.search import engine, runaway
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Proposal
from hedepso_jax.search.starts import for_one_run

_FIRST_POPULATION = -1  # the phase before the algorithm's own


def _elsewhere(x: PyTree) -> float:
    raise AssertionError("An ask/tell problem is evaluated by its user.")


class AskTell:
    """One run, whose points the caller evaluates: that of `minimize`, without local searches.

    The arguments are those of `minimize`. With `constrained`, each `tell` also gives the values of
    the constraints, and `tolerance` is that of the equalities. The polish's share of `max_evals`
    stays unspent; an algorithm with `polish=None` spends it all.

    Example:
        >>> import hedepso_jax as hp
        >>> search = hp.AskTell([(-5, 5)] * 2, max_evals=3000)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell(((points - 1) ** 2).sum(axis=1))
        >>> [round(float(x), 1) for x in search.result().x]
        [1.0, 1.0]
    """

    _look: runaway.Look | None = None  # follows the search, if a side is open

    @checks.explaining_keywords
    @flags.turned_off()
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
        tolerance: float = constraints.DEFAULT_TOLERANCE,
    ) -> None:
        x0 = for_one_run(x0)
        stand_in = constraints.Constraints(_elsewhere) if constrained else None
        problem = as_problem(_elsewhere, bounds, (), stand_in, integrality, x0)
        self._job = make_job(problem, algorithm, seed, max_evals, target, x0, history=0)
        self._tolerance = checks.within(tolerance, "tolerance", 0)
        job = self._job
        noise.check_algorithm(job)
        self._state, request = engine.draw(self._driver, job.algorithm, job.start.of_run(0))
        self._phase, self._is_done, self._has_asked = _FIRST_POPULATION, False, False
        self._proposal: Proposal | None = None
        self._points = np.asarray(request.points)
        self._active: Any = np.asarray(request.active)

    @functools.cached_property
    def _driver(self) -> SteppedDriver:
        job, device = self._job, read_devices(None)[0]
        dim = job.problem.dim
        options = xla_options.for_stepping(device, job.algorithm.size(dim), dim, 0)
        watch, supervisor = Watch(False, None, None), Supervisor(lambda: False, None)
        return SteppedDriver(job.evaluator, device, options, watch, supervisor)

    def __getstate__(self) -> dict[str, object]:
        """A copy finds its compiled programs again."""
        return {name: part for name, part in vars(self).items() if name != "_driver"}

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target is reached."""
        return self._is_done

    def ask(self) -> PyTree:
        """The next points, stacked along the first axis as NumPy arrays; the same until `tell`."""
        if self._is_done:
            raise RuntimeError("The search is over. Check .done before asking, and read .result().")
        self._has_asked = True
        return self._job.problem.box.point(self._points[self._active])

    @flags.turned_off()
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
        told = self._rows(values, "values")
        if told.shape[1] != 1:
            raise ValueError(f"values must have one number for each point, not {told.shape[1]}.")
        if self._phase == _FIRST_POPULATION:
            check_first_values(checks.unmasked(values).ravel())
        excess = [
            constraints.violation(self._rows(given, name), low, high, np)
            for name, given, low, high in (
                ("inequalities", inequalities, -np.inf, 0.0),
                ("equalities", equalities, -self._tolerance, self._tolerance),
            )
            if given is not None
        ]
        violation = np.stack(excess).sum(axis=0) if excess else None
        self._take(Score(value=told[:, 0], violation=violation))
        self._prepare()

    @flags.turned_off()
    def result(self) -> Result:
        """The best so far."""
        outcome = loop.Outcome(jax.device_get(self._state.ledger), None, np.bool_(self._is_done))
        return deliver(self._job, loop.as_result(self._job, outcome), None)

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

    def _take(self, score: Score) -> None:
        driver, answer = self._driver, Answer(score, self._active)
        parts = self._job.algorithm, driver.space
        if self._look is not None:
            return self._look_on(
                driver.call(runaway.tell, driver.space, self._look, self._points, answer)
            )
        if self._proposal is None:
            self._state = driver.call(engine.accept_population, *parts, self._state, answer)
        else:
            told = self._state, self._proposal, answer
            self._state = driver.call(engine.accept, *parts, *told, phase=self._phase)
        self._phase, self._has_asked = (self._phase + 1) % len(self._job.algorithm.phases()), False
        if self._phase == 0:
            least = driver.call(engine.least_to_continue, *parts, self._state)
            self._is_done = not engine.is_searching(*driver.read((self._state.ledger, least)))
            if self._is_done and driver.space.opens is not None:
                self._look_on(driver.call(runaway.begin, driver.space, True, self._state.ledger))

    def _look_on(self, look: runaway.Look) -> None:
        self._look, self._is_done = look, not look.goes_on
        self._state = self._state.replace(ledger=look.ledger)

    def _prepare(self) -> None:
        """Find the next phase that wants any point."""
        while not self._is_done:
            algorithm, space = self._job.algorithm, self._job.problem.space
            if self._look is not None:
                request = self._driver.call(runaway.ask, space, self._look)
            else:
                self._proposal, request = self._driver.call(
                    engine.propose, algorithm, space, self._state, phase=self._phase
                )
            self._points, self._active = np.asarray(request.points), np.asarray(request.active)
            if self._active.any():
                return
            blank = np.zeros(len(self._active), checks.float_type())
            self._take(jax.tree.map(lambda _, blank=blank: blank, self._state.ledger.best_score))
