"""The residuals and the constraints around each answer, with their slopes in the user's units."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, flags, trees
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.fitting import curvature, differences
from hedepso_jax.fitting.curvature import Curvature
from hedepso_jax.problem import rows
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.programs import Program
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.job import Job

_BATCH, _BATCH_NUMBERS = 32, 10_000_000
_STEEPER, _FLATTER = 3, 0.4  # rises of the deviance on both sides that belie an error


def most_evaluations(problem: Problem) -> int:
    """What the errors of one answer may take from the budget."""
    second = curvature.most_evaluations(problem.dim) + 2 * problem.dim
    return 1 + 2 * differences.STEPS * problem.dim + second * curvature.is_needed(problem)


class Slopes(NamedTuple):
    """For k answers: the residuals and then the constraints, (k, n), with slopes, (k, D, n).

    `rises`, (k, D), are those of the deviance as a variable without a slope moves far either way.
    They are infinite for a variable at a kink of a likelihood, and 0 for any other.
    """

    outputs: Array
    columns: Array
    are_differences: bool
    nfev: int
    njev: int
    curvature: Curvature | None = None
    rises: Array | None = None

    @property
    def are_flat(self) -> Array:
        """The variables whose derivatives say nothing of their errors."""
        if self.curvature is None:
            return (self.columns == 0).all(axis=2)
        return numpy_for(self.curvature).diagonal(self.curvature.hessians[..., 0], 0, 1, 2) == 0


def output_sizes(frozen: Problem) -> list[int]:
    """The number of the objective's outputs, and then that of each constraint's values."""
    roles = [
        (1 if frozen.loss is None else frozen.loss.size, frozen.function),
        *((c.size, c.function) for c in frozen.conditions),
    ]
    return [size or int(bound.trace.jaxpr.outvars[0].aval.size) for size, bound in roles]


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
        self.has_forward_mode = self._can_trace(with_slopes)
        ways = (curvature.by_reverse_mode, curvature.by_forward_mode) * curvature.is_needed(problem)
        self.second_order = next(filter(self._can_trace, ways), None)

    def _inputs(self, places: np.ndarray, values: Array) -> tuple[Problem, rows.Table, Array]:
        return self._problem, [array[places % len(array)] for array in self._table], values

    def _program(self, function: Callable[..., PyTree]) -> Program:
        values = np.zeros((self.batch, self._problem.dim), checks.float_type())
        inputs, device = self._inputs(np.zeros(self.batch, int), values), self._device
        options = xla_options.for_work(device, self._workload.numbers * values.size)
        return programs.kept(over_batch, inputs, device, options, True, of_row=function)

    def _can_trace(self, function: Callable[..., PyTree]) -> bool:
        """If so, the program compiles while the search runs."""
        if self._problem.uses_host:
            return False
        try:
            if self._is_traced:
                leaves, rebuild = trees.flatten(self._problem)
                point = jnp.zeros(self._problem.dim)
                jax.eval_shape(lambda own: function(rebuild(own), point), leaves)
            else:
                self._program(function)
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

    def _levels(self, outputs: Array) -> Array:
        size = output_sizes(self._problem)[0]
        deviance = curvature.deviance(self._problem, outputs[:, :size])
        return numpy_for(outputs).concatenate([deviance[:, None], outputs[:, size:]], axis=1)

    def slopes(self, places: np.ndarray, values: Array) -> Slopes:
        """By autodiff where it gives numbers, and otherwise by differences."""
        found = self._first_order(places, values)
        if curvature.is_needed(self._problem):
            found = self._with_curvature(places, values, found)
        return found if self._is_traced else self._with_rises(places, values, found)

    def _with_curvature(self, places: np.ndarray, values: Array, found: Slopes) -> Slopes:
        numpy, centre, exact = numpy_for(values), self._levels(found.outputs), None
        if self.second_order is not None:
            exact = self._run(self.second_order, places, values)
            found = found._replace(curvature=exact, njev=found.njev + 1)
            if self._is_traced or not lacks(exact.hessians, centre).any():
                return found
        low, high = self.box.limits()
        room = numpy.minimum(values - low[None], high[None] - values) * self.is_continuous[None]

        def levels_at(shift: Array) -> Array:
            moved = numpy.clip(values + shift, low[None], high[None]).astype(values.dtype)
            return self._levels(self._at(places, moved))

        sizes = differences.usual_sizes(self.box, values)
        rough = curvature.by_differences(levels_at, centre, sizes, room)
        if exact is not None:
            rough = jax.tree.map(lambda a, b: np.where(np.isfinite(a), a, b), exact, rough)
        nfev = found.nfev + curvature.most_evaluations(self.box.dim)
        return found._replace(curvature=rough, are_differences=True, nfev=nfev)

    def _with_rises(self, places: np.ndarray, values: Array, found: Slopes) -> Slopes:
        """Try each flat variable halfway to each end of its range, if the budget allows.

        A likelihood may have kinks that its Hessian misses. So there every variable is tried, one
        error away, where the deviance should have risen by about 1.
        """
        is_checked, errors = self._problem.loss is None, np.full(values.shape, np.inf)
        tried = np.flatnonzero(((found.are_flat | is_checked) & self.is_continuous).any(axis=0))
        nfev, box = found.nfev + 2 * len(tried), jax.device_get(self.box)
        if not len(tried) or nfev > most_evaluations(self._problem):
            return found
        if is_checked and found.curvature is not None:
            errors = np.abs(np.diagonal(found.curvature.hessians[..., 0], 0, 1, 2) / 2) ** -0.5
        here, rises = box.coordinates(np.nan_to_num(values)), np.zeros((2, *values.shape))
        halfway = np.stack([box.values((here + end) / 2) for end in (box.lower, box.upper)])
        sides = np.fmin(np.fmax(halfway, values - errors), values + errors).astype(values.dtype)
        for side, j in itertools.product(range(2), tried):
            outputs = self._at(places, np.where(np.arange(box.dim) == j, sides[side], values))
            rises[side, :, j] = (self._levels(outputs) - self._levels(found.outputs))[:, 0]
        least, is_near = np.fmin.reduce(rises), (np.abs(halfway - values) > errors).all(axis=0)
        is_kink = (least > _STEEPER) | (is_near & (rises.max(axis=0) < _FLATTER))
        rises = np.where(found.are_flat, least, np.where(is_kink & is_checked, np.inf, 0))
        return found._replace(rises=np.where(self.is_continuous, rises, 0), nfev=nfev)

    def _first_order(self, places: np.ndarray, values: Array) -> Slopes:
        if self.has_forward_mode:
            outputs, columns = self._run(with_slopes, places, values)
            if self._is_traced:
                return Slopes(outputs, columns, False, 1, 1)
            is_lacking = ~np.isfinite(columns) & np.isfinite(outputs).all(axis=1)[:, None, None]
            wanted = is_lacking.any(axis=(0, 2)) & self.is_continuous
        else:
            outputs, wanted = self._at(places, values), self.is_continuous
        calls: list[None] = []

        def at(moved: Array) -> Array:
            calls.append(None)
            return self._at(places, moved)

        column = functools.partial(differences.slope_along, at, self.box)
        if self._is_traced:
            found = jax.lax.map(lambda j: column(values, outputs, j), jnp.arange(self.box.dim))
            return Slopes(outputs, found.swapaxes(0, 1), True, 1 + len(calls) * self.box.dim, 0)
        if not self.has_forward_mode:
            columns = np.full((len(values), self.box.dim, outputs.shape[1]), np.nan)
        elif wanted.any():
            columns = columns.copy()
        is_replaced = not self.has_forward_mode
        for j in np.flatnonzero(wanted):
            is_known = np.isfinite(columns[:, j])
            is_replaced |= not is_known.any()
            columns[:, j] = np.where(is_known, columns[:, j], column(values, outputs, j))
        return Slopes(outputs, columns, is_replaced, 1 + len(calls), int(self.has_forward_mode))


def lacks(derivatives: Array, outputs: Array) -> Array:
    """The answers at which autodiff gave NaN for finite outputs."""
    numpy = numpy_for(derivatives, outputs)
    are_finite = numpy.isfinite(derivatives).reshape(len(outputs), -1).all(axis=1)
    return numpy.isfinite(outputs).all(axis=1) & ~are_finite


def is_continuous(problem: Problem) -> Array:
    """As `Space.is_continuous`, in NumPy outside a trace."""
    numpy, box = numpy_for(problem.box, problem.integrality), problem.box
    is_free = numpy.less(box.lower, box.upper)
    return is_free if problem.integrality is None else is_free & ~numpy.asarray(problem.integrality)
