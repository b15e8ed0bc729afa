"""A checked request: everything that a run needs, as one pytree."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.algorithms.registry import as_algorithm
from hedepso_jax.core import checks, limits, resolution, trees
from hedepso_jax.core.random import key_words
from hedepso_jax.core.tolerance import USUAL
from hedepso_jax.core.types import Array, PyTree, Real, Whole
from hedepso_jax.problem.bounds import Bounds, around
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.problem import Problem
from hedepso_jax.search import averaging, population
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.engine import Setup
from hedepso_jax.search.polish import LBFGS
from hedepso_jax.search.records import Method, Traits
from hedepso_jax.search.runaway import RunawayCheck
from hedepso_jax.search.starts import example, fitted_to, read_starts

EVALS_PER_DIM = 10_000


class Variants(NamedTuple):
    """The leaves of `count` algorithms that differ in nothing else, with a row for each."""

    count: int  # type: ignore[assignment]
    leaves: list[Array]

    @classmethod
    def of(cls, algorithms: Sequence[Algorithm]) -> "Variants":
        leaves = zip(*map(jax.tree.leaves, algorithms), strict=True)
        return cls(len(algorithms), list(map(np.stack, leaves)))


class Leg(enum.IntEnum):
    """The methods that a run goes through, in order. Each hands its ledger to the next."""

    SEARCH, RUNAWAY_CHECK, POLISH = range(3)


class Job(NamedTuple):
    """`start.target` leaves out the problem's offset. History is recorded at `record_evals`.

    Any `variants` stand in turn for `algorithm`, as the rows of `each` do for the data. `traits`
    has an entry for each leg, which is None if the job lacks it; `choice.surveyed` fills them in.
    """

    evaluator: Evaluator
    algorithm: Algorithm
    start: population.Start
    record_evals: Array | None
    variants: Variants | None = None
    traits: tuple[Traits | None, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    def method(self, leg: Leg) -> Method | None:
        return (self.algorithm, RunawayCheck(), self.algorithm.polish)[leg]

    def setup(self, leg: Leg) -> Setup:
        method, traits = self.method(leg), self.traits[leg]
        assert method is not None and traits is not None
        return Setup(method, self.problem.space, traits)

    @property
    def later_legs(self) -> list[Leg]:
        return [leg for leg in Leg if leg is not Leg.SEARCH and self.traits[leg] is not None]

    def evaluated_with(self, **changes: object) -> "Job":
        """The same job, with other fields in its evaluator."""
        return self._replace(evaluator=trees.changed(self.evaluator, **changes))


def as_problem(
    fun: Callable[..., Any] | Problem,
    bounds: Bounds | None,
    args: PyTree,
    constraints: object,
    integrality: PyTree,
    x0: PyTree = None,
    has_aux: bool = False,
) -> Problem:
    """The Problem that was given, or the one that its parts describe."""
    if not isinstance(fun, Problem):
        if bounds is None and x0 is not None:
            bounds = around(example(x0))
        return Problem(
            fun, bounds, args, constraints=constraints, integrality=integrality, has_aux=has_aux
        )
    parts = {"bounds": bounds, "constraints": constraints, "integrality": integrality}
    parts["args"] = None if isinstance(args, tuple) and not args else args
    parts["has_aux"] = has_aux if has_aux and not fun.has_aux else None
    for name, part in parts.items():
        if part is not None:
            raise TypeError(f"A Problem brings its own {name}. Give {name} to hp.Problem instead.")
    return fun


def usual_budget(dim: int) -> int:
    """The budget of a run that is given none."""
    return min(EVALS_PER_DIM * dim, limits.MAX_EVALS)


def read_runs(runs: object) -> int | None:
    """The number of runs, or None for one run without a leading axis."""
    return None if runs is None else checks.whole(runs, "runs", 1, limits.MAX_RUNS)


def _record_evals(history: Any, max_evals: Whole) -> Array | None:
    if np.ndim(history) == 0:
        count = checks.whole(history, "history", 0, limits.MAX_RECORDS)
        fractions = np.arange(1, count + 1) / max(count, 1)
    else:
        checks.whole(len(history), "The length of history", 0, limits.MAX_RECORDS)
        fractions = np.array(
            [checks.within(part, "A fraction in history", 0, 1) for part in history]
        )
        if np.any(np.diff(fractions) <= 0):
            raise ValueError(f"The fractions in history must increase, but are {history}.")
    if not len(fractions):
        return None
    return (max_evals * fractions).round().astype(np.int32).clip(1, max_evals)


def with_fixed_type(leaf: Any) -> Array:
    """Give a number a fixed type, so that 1, 1.0 and their arrays do not each compile anew."""
    if trees.is_key(leaf):
        return leaf
    if isinstance(leaf, jax.Array):  # which may be from a program in float64
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return leaf if dtype == leaf.dtype else leaf.astype(dtype)
    array = np.asarray(leaf)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and dtype != array.dtype and np.any(array.astype(dtype) != array):
        raise ValueError(
            f"A setting or args holds whole numbers that overflow {dtype}. Pass them as floats, "
            f"or {resolution.WIDEN}."
        )
    with np.errstate(over="ignore"):
        # A new object, since JAX may remember the user's own in another precision.
        return array.astype(dtype, copy=False).view()


def _check_room(budget: Whole, population: int, kept: int, problem: Problem) -> None:
    least = population + kept + problem.is_noisy * averaging.LEAST_EVALS
    if not checks.is_traced(budget) and budget < least:
        last = "the errors of a fit" if problem.sequel else "the extras of has_aux"
        last = "the mean of a noisy objective" if problem.is_noisy else last
        raise ValueError(
            f"max_evals is {budget}, but the first population and {last} need {least}. "
            f"Give at least {least}, or a smaller population_size."
        )


def with_polish(algorithm: Algorithm) -> Algorithm:
    """The algorithm for equalities, which a population can near but only a descent can meet."""
    has_descents = algorithm._stops_by_itself or algorithm.polish is not None
    return algorithm if has_descents else trees.changed(algorithm, polish=LBFGS())


def _read_tol(
    algorithm: Algorithm, tol: Real | None, target: Real | None, is_noisy: bool
) -> Array | None:
    """None for a run that needs no tolerance, and 0 for one that only compares values by it."""
    if tol is None:
        tol = USUAL if algorithm._stops_by_itself and target is None and not is_noisy else 0
    is_off = not checks.is_traced(tol := checks.within(tol, "tol", 0, 1)) and tol == 0
    if is_noisy and not is_off:
        raise ValueError("Noisy values never agree within a tol. Leave it out, and set max_evals.")
    return None if is_off and not algorithm._stops_by_itself else checks.as_array(tol, float)


def make_job(
    problem: Problem,
    algorithm: Algorithm | str,
    seed: Whole,
    max_evals: Real | None,
    target: Real | None,
    x0: PyTree,
    history: int | Sequence[float],
    keeps_extras: bool = False,
    tol: Real | None = 0,
    minima: int | None = None,
) -> Job:
    """Check a request, on the host and before anything compiles. Its data are left to `admit`.

    If it `keeps_extras`, one evaluation is left out of the budget for them.
    """
    algorithm, dim = as_algorithm(algorithm), problem.dim
    algorithm = algorithm if minima is None else algorithm._listing(minima)
    tol = _read_tol(algorithm, tol, target, problem.is_noisy)
    max_evals = usual_budget(dim) if max_evals is None else max_evals
    budget = population.check_budget(algorithm, dim, max_evals)
    kept = keeps_extras + problem.spent + (problem.sequel.evaluations if problem.sequel else 0)
    _check_room(budget, algorithm.size(dim), kept, problem)
    budget = budget - np.int32(kept)
    target = np.nan if target is None else checks.within(target, "target") - problem.offset
    algorithm = with_polish(algorithm) if problem.has_exact_rows else algorithm
    if problem.is_noisy:
        if minima is not None:
            raise ValueError("Noise allows no descents, and so no list of minima. Ask for runs.")
        if not algorithm._copes_with_noise:
            raise ValueError(
                "Noise misleads a descent. Use algorithm='auto', or a mean over fixed keys."
            )
        polish = trees.changed(averaging.Averaging(), target=target)
        algorithm, target = trees.changed(algorithm, polish=polish), np.nan
    if algorithm.polish is not None and not checks.is_traced((algorithm.polish, budget)):
        algorithm = trees.changed(algorithm, polish=algorithm.polish.for_budget(dim, int(budget)))
    problem = fitted_to(problem, x0)
    problem.box.check_resolution(problem.integrality)
    box = problem.box.in_working_precision()
    # The solver is not told what it is solving, nor the answer.
    evaluator = Evaluator(trees.changed(problem, box=box, name=None, optimum=None, sequel=None))
    key, points = key_words(seed), read_starts(problem, x0, algorithm.size(dim))
    start = population.Start(key, budget, points, checks.as_array(target, float), tol)
    rest = jax.tree.map(with_fixed_type, (algorithm, start, _record_evals(history, budget)))
    return Job(evaluator, *rest)
