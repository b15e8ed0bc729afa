"""The residuals and the constraints around each answer, with their slopes in the user's units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, flags, trees
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem import rows
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.programs import Program
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.job import Job

_BATCH, _BATCH_NUMBERS = 32, 10_000_000
_STEPS = 3  # lengths of a difference, of which the best is kept
_SMOOTH, _ROUGH = 1e-3, 0.5  # by how much the slopes on two sides differ


def most_evaluations(dim: int) -> int:
    """What the slopes at one answer may take from the budget."""
    return 1 + 2 * _STEPS * dim


class Slopes(NamedTuple):
    """For k answers: the residuals and then the constraints, (k, n), with slopes, (k, D, n)."""

    outputs: Array
    columns: Array
    are_differences: bool
    nfev: int
    njev: int


def output_sizes(frozen: Problem) -> list[int]:
    """The number of residuals, and then that of each constraint's values."""
    assert frozen.loss is not None
    roles = [
        (frozen.loss.size, frozen.function),
        *((c.size, c.function) for c in frozen.conditions),
    ]
    return [size or int(bound.trace.jaxpr.outvars[0].aval.size) for size, bound in roles]


def usual_sizes(box: Box, values: Array) -> Array:
    """That of each variable near these values, which may be 0 by chance."""
    numpy, (low, high), chart = numpy_for(box, values), box.limits(), box.chart
    least = numpy.minimum((high - low) / 100, 1)
    if chart is not None:
        least = numpy.where(chart.has(Kind.FREE, Kind.OPEN), chart.scale / 100, least)
        least = numpy.where(chart.has(Kind.LOG), 0, least)
    return numpy.clip(numpy.abs(values), least, high - low)


def with_slopes(problem: Problem, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outputs and the columns of `Slopes` at one answer, by autodiff."""

    def joined(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        *parts, residuals = problem.traced_outputs(values)
        found = jnp.concatenate([residuals, *parts])  # type: ignore[list-item]
        return found, found

    jacobian, found = jax.jacfwd(joined, has_aux=True)(values)
    return found, jacobian.T


def over_batch(
    problem: Problem, table: rows.Table, values: Array, *, of_row: Callable[..., PyTree]
) -> PyTree:
    """`of_row(problem, values)` for each row of the values and of the table."""

    def of_one(row: rows.Table, values: Array) -> PyTree:
        return of_row(trees.changed(problem, data=rows.filled(problem.data, row)), values)

    if len(values) > 1:
        return jax.vmap(of_one)(table, values)
    found = of_one([array[0] for array in table], values[0])
    return jax.tree.map(lambda leaf: leaf[None], found)


class Prober:
    """Evaluates a frozen job at values of its variables, for `batch` answers at a time."""

    def __init__(
        self, job: Job, given: Problem, count: int, device: jax.Device, is_traced: bool
    ) -> None:
        problem, self._given, self._is_traced = job.problem.without_host_data(), given, is_traced
        self._calls, self._table = job.evaluator.host_calls, problem.table or []
        self._problem = trees.changed(problem, box=problem.box.of_values(), table=None)
        self.box, self.is_continuous = problem.box, is_continuous(problem)
        self._workload, self._device = workload_of(problem), device
        is_small = _BATCH * problem.dim * self._workload.widest <= _BATCH_NUMBERS
        self.batch = count if is_traced else _BATCH if count > 1 and is_small else 1
        self.batch = 1 if problem.uses_host else self.batch
        self.has_forward_mode = not problem.uses_host and self._can_differentiate()

    def _inputs(self, places: np.ndarray, values: Array) -> tuple[Problem, rows.Table, Array]:
        return self._problem, [array[places % len(array)] for array in self._table], values

    def _program(self, function: Callable[..., PyTree]) -> Program:
        values = np.zeros((self.batch, self._problem.dim), checks.float_type())
        inputs, device = self._inputs(np.zeros(self.batch, int), values), self._device
        options = xla_options.for_work(device, self._workload.numbers * values.size)
        return programs.kept(over_batch, inputs, device, options, True, of_row=function)

    def _can_differentiate(self) -> bool:
        """If so, the program compiles while the search runs."""
        try:
            if self._is_traced:
                leaves, rebuild = trees.flatten(self._problem)
                point = jnp.zeros(self._problem.dim)
                jax.eval_shape(lambda own: with_slopes(rebuild(own), point), leaves)
            else:
                self._program(with_slopes)
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    def _run(self, function: Callable[..., PyTree], places: np.ndarray, values: Array) -> PyTree:
        inputs = self._inputs(places, values)
        if self._is_traced:
            return over_batch(*jax.lax.stop_gradient(inputs), of_row=function)
        program = self._program(function)
        leaves = [
            np.asarray(x) if isinstance(x, jax.Array) and not trees.is_key(x) else x
            for x in jax.tree.leaves(inputs)
        ]
        return program.outputs.structure.unflatten(map(np.asarray, program(leaves)))

    def _at(self, places: np.ndarray, values: Array) -> Array:
        found: list[Any] = (
            self._run(Problem.traced_outputs, places, values)
            if None in self._calls
            else self._calls.copy()
        )
        for label, call in enumerate(self._calls):
            if call is not None:
                table = self._given.table
                args = self._given.args_of_row(int(places[0]) % len(table[0]) if table else 0)
                points = np.asarray(values if call.function.vectorized else values[0])
                with flags.restored():
                    output = call.at(self.box.layout, points, None, args * call.takes_args)
                found[label] = np.reshape(output, (1, -1))
        return numpy_for(found).concatenate([found[-1], *found[:-1]], axis=1)

    def slopes(self, places: np.ndarray, values: Array) -> Slopes:
        """By autodiff where it gives numbers, and otherwise by differences."""
        if self.has_forward_mode:
            outputs, columns = self._run(with_slopes, places, values)
            if self._is_traced:
                return Slopes(outputs, columns, False, 1, 1)
            is_lacking = ~np.isfinite(columns) & np.isfinite(outputs).all(axis=1)[:, None, None]
            wanted = is_lacking.any(axis=(0, 2)) & self.is_continuous
        else:
            outputs, wanted = self._at(places, values), self.is_continuous
        column = functools.partial(_difference, functools.partial(self._at, places), self.box)
        if self._is_traced:
            found = jax.lax.map(lambda j: column(values, outputs, j), jnp.arange(self.box.dim))
            return Slopes(outputs, found.swapaxes(0, 1), True, most_evaluations(self.box.dim), 0)
        if not self.has_forward_mode:
            columns = np.full((len(values), self.box.dim, outputs.shape[1]), np.nan)
        elif wanted.any():
            columns = columns.copy()
        is_replaced = not self.has_forward_mode
        for j in np.flatnonzero(wanted):
            is_known = np.isfinite(columns[:, j])
            is_replaced |= not is_known.any()
            columns[:, j] = np.where(is_known, columns[:, j], column(values, outputs, j))
        count = 1 + 2 * _STEPS * int(wanted.sum())
        return Slopes(outputs, columns, is_replaced, count, int(self.has_forward_mode))


def is_continuous(problem: Problem) -> Array:
    """As `Space.is_continuous`, in NumPy outside a trace."""
    numpy, box = numpy_for(problem.box, problem.integrality), problem.box
    is_free = numpy.less(box.lower, box.upper)
    return is_free if problem.integrality is None else is_free & ~numpy.asarray(problem.integrality)


def _difference(
    at: Callable[[Array], Array], box: Box, values: Array, centre: Array, variable: Any
) -> Array:
    """The slope of the parabola through three points within the bounds.

    No one step suits every scale, so the longest is kept at which both sides agree. If they never
    do, as at a jump, the slope is 0.
    """
    numpy, dtype = numpy_for(values, centre, variable), values.dtype
    moves, eps = numpy.arange(box.dim) == variable, float(np.finfo(dtype).eps)
    low, high = (numpy.asarray(side)[variable] for side in box.limits())
    here, size = values[:, variable, None], usual_sizes(box, values)[:, variable, None]
    best, least = numpy.zeros_like(centre), numpy.full((len(centre), 1), _ROUGH)
    for shortening in range(_STEPS):
        step = size * eps ** (1 / 3 + shortening / 8)
        first = numpy.where(here + step <= high, here + step, here - 2 * step).astype(dtype)
        second = numpy.where(here - step >= low, here - step, here + 2 * step).astype(dtype)
        one, other = (
            (at(numpy.where(moves[None], moved, values)) - centre) / (moved - here)
            for moved in (first, second)
        )
        slope = (one * (second - here) - other * (first - here)) / (second - first)
        gap, length = (numpy.linalg.norm(a, axis=1, keepdims=True) for a in (one - other, slope))
        roughness = numpy.maximum(gap / length, _SMOOTH)
        best, least = numpy.where(roughness < least, slope, best), numpy.fmin(roughness, least)
    return best
