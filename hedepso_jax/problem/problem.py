"""A problem: an objective, its bounds, its data, its constraints and its integer variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, named, trees
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem import constraints, rows
from hedepso_jax.problem.bounds import Bounds, as_box
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.constraints import Condition, as_conditions
from hedepso_jax.problem.host import Call, HostFunction
from hedepso_jax.problem.losses import Loss, sum_of_squares
from hedepso_jax.problem.noisy import NO_KEY, Noisy, as_key
from hedepso_jax.problem.outputs import (
    TakesLeaves,
    call_traced,
    flat_residuals,
    real_output,
    value_and_extras,
)
from hedepso_jax.problem.requests import ConstraintValues
from hedepso_jax.problem.space import Space


class Sequel(NamedTuple):
    """Work on the answers of `minimize`, for which so many `evaluations` of each run are kept.

    `prepare(frozen job, problem, count of runs, device, is_traced)` is called before the search.
    What it returns has a method `added_to(result)`.
    """

    prepare: Callable[..., Any]
    evaluations: int


class Problem:
    """Minimise `fun(x, *args) + offset` over a box. A pytree, whose leaves are its arrays.

    Args:
        fun: the value at one point, written with JAX or wrapped in `host` or `noisy`.
        bounds: as for `minimize`.
        args: data for `fun`. Numbers and arrays are traced; anything else is static.
        constraints: `Constraints`, SciPy's constraint objects, or a list of them.
        integrality: a flag for each variable, true where it must be a whole number.
        has_aux: whether `fun` returns (value, extras).
        offset: a constant that is added to reported values but kept out of the search, where it
            would round small differences away.
        optimum: the lowest value, if it is known. The solver never sees it.
        name: a label for summaries.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.Problem(lambda x, a: (x[0] - a) ** 2, [(0, 9)], args=(2.0,))
        >>> float(problem([5.0]))
        9.0
        >>> round(float(hp.minimize(problem).x[0]), 3)
        2.0
    """

    table: rows.Table | None  # with `each`, all the rows; `data` then holds the first
    loss: Loss | None = None  # for a `fun` that returns residuals
    sequel: Sequel | None = None  # which, like the next, is no part of the pytree
    spent = 0  # the calls of a host objective before the search, which the first run is charged

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Bounds | None,
        args: PyTree = (),
        *,
        constraints: object = None,
        integrality: PyTree = None,
        has_aux: bool = False,
        offset: float = 0.0,
        optimum: float | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"The objective must be a function or a Problem, but is {fun!r}.")
        args = tuple(args) if type(args) in (tuple, list) else (args,)
        args, self.table = rows.split(args)
        if has_aux not in (True, False):
            raise ValueError(f"has_aux must be True or False, but is {has_aux!r}.")
        self.has_aux, self.is_noisy = bool(has_aux), isinstance(fun, Noisy)
        fun = fun.taking(len(args)) if isinstance(fun, Noisy) else fun
        if any(map(rows.is_each, jax.tree.leaves(bounds, is_leaf=rows.is_each))):
            raise ValueError(
                "hp.each goes in args or x0: all rows have the same bounds. Search (0, 1), and "
                "scale it in the objective by limits from hp.each; or call hp.minimize under vmap."
            )
        self.box: Box = as_box(bounds)
        self.offset = checks.within(offset, "offset", -1e300, 1e300)
        self.optimum = None if optimum is None else checks.within(optimum, "optimum")
        self.name = name
        self.integrality = _integer_flags(integrality, self.box)
        # A callable pytree, such as a Partial or an Equinox module, has its arrays traced.
        self.function = trees.wrap_static(fun, lambda x: trees.is_numeric(x) and hasattr(x, "ndim"))
        self.data = trees.wrap_static(named.map_in_order(_column_as_array, args))
        self._given_args = args
        self._original_args = named.map_in_order(lambda leaf: leaf, args)
        self.conditions = tuple(map(self.sized, as_conditions(constraints, self.box, args)))

    @property
    def fun(self) -> Callable[..., Any]:
        """The objective, as it was given to this or to `noisy`."""
        return trees.unwrap_static(self.function)

    @property
    def args(self) -> tuple[Any, ...]:
        """The objective's data."""
        return trees.unwrap_static(self.data)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.box.dim

    def __call__(self, x: PyTree) -> jax.Array:
        """The value at one point. For a noisy objective it is one draw, always the same."""
        return self._of_values().value(self._point(x)) + self.offset

    def error(self, x: PyTree) -> jax.Array:
        """The value less the optimum, without the rounding that adding `offset` would cause."""
        if self.optimum is None:
            raise ValueError("The error is unknown, since this Problem was given no optimum.")
        return self._of_values().value(self._point(x)) + (self.offset - self.optimum)

    def violation(self, x: PyTree) -> jax.Array:
        """The sum of the amounts by which one point breaks the constraints; 0 if it is feasible."""
        own, point = self._of_values(), self._point(x)
        return constraints.violation_at(self.conditions, own.box, self.space, point, self.data)

    def __repr__(self) -> str:
        label = self.name or getattr(self.fun, "__name__", type(self.fun).__name__)
        return f"Problem({label}, dim={self.dim})"

    # What follows serves `Evaluator` and the runner, and works on flat vectors.

    @property
    def is_host(self) -> bool:
        """Whether the objective is a host function."""
        return isinstance(self.fun, HostFunction)

    @property
    def uses_host(self) -> bool:
        """Whether the objective or a constraint is a host function."""
        return self.is_host or any(c.is_host for c in self.conditions)

    @property
    def has_exact_rows(self) -> bool:
        """Whether some equality is to be met to rounding."""
        return any(any(condition.is_exact) for condition in self.conditions)

    @property
    def host_args(self) -> tuple[Any, ...] | None:
        """For host functions, the very objects that were given, which JAX would round and copy."""
        return self.args_of_row() if self.uses_host else None

    @property
    def original_args(self) -> tuple[Any, ...]:
        """`args`, with any columns of tables as they were given."""
        return vars(self).get("_original_args") or self.args

    def without_host_data(self) -> "Problem":
        """Drop the data if no traced function reads it. The runner then hands over `host_args`."""
        is_read = not self.is_host or any(c.takes_args and not c.is_host for c in self.conditions)
        return self if is_read else trees.changed(self, data=())

    @property
    def space(self) -> Space:
        """What a search knows of the variables."""
        lower, upper, chart = self.box.lower, self.box.upper, self.box.chart
        space = Space(lower, upper, self.integrality)
        if chart is not None:
            kinds = chart.has(Kind.PERIODIC), chart.has(Kind.FREE, Kind.OPEN)
            space = Space(lower, upper, self.integrality, chart.first_bounds(lower, upper), *kinds)
        if not self.has_exact_rows:
            return space
        leeway = max(condition.leeway for condition in self.conditions)
        return trees.changed(space, chart=chart, has_exact_rows=True, leeway=leeway)

    def value(self, x: jax.Array, key: Array | None = None) -> jax.Array:
        """The objective at one flat point, without the offset. `key` is two words."""
        if self.loss is not None:
            return jnp.asarray(sum_of_squares(self.loss.softened(self.answer(x, key))))
        return self.answer(x, key)

    def answer(self, x: jax.Array, key: Array | None = None) -> jax.Array:
        """What `fun` returns there, checked and without extras: a value, or flat residuals."""
        output = self.output(x, key)
        if self.has_aux and not isinstance(self.function, TakesLeaves):
            output = value_and_extras(output)[0]
        return real_output(output, (), "objective") if self.loss is None else flat_residuals(output)

    def traced_outputs(
        self, x: jax.Array, key: Array | None = None, snaps: bool = False
    ) -> list[jax.Array | None]:
        """A vector for each constraint and then the objective, with None for a host function."""
        space = self.space if snaps and self.has_exact_rows else None
        parts = [
            None if c.is_host else c.at(self.box, x, self.data, space) for c in self.conditions
        ]
        return [*parts, None if self.is_host else self.answer(x, key).reshape(-1)]

    @property
    def host_call(self) -> Call:
        """The objective in its role, if it is a host function."""
        size, has_residuals = self.loss and self.loss.size, self.loss is not None
        return Call(self.fun, size, True, self.is_noisy, self.has_aux, has_residuals)  # type: ignore[arg-type]

    def output(self, x: jax.Array, key: Array | None = None) -> PyTree:
        """Whatever the objective returns there."""
        is_frozen = isinstance(self.function, TakesLeaves)
        data = tuple(map(trees.Static, self.args_of_row())) if self.is_host else self.data
        if self.is_noisy:
            key = NO_KEY if key is None else key
            data = key if is_frozen else as_key(key), *data
        point = self.box.values(x) if is_frozen else self.box.point(x)
        return call_traced(self.function, point, data, "objective")

    def args_of_row(self, row: int = 0) -> tuple[Any, ...]:
        """The very objects that were given, with one row in the place of each `each`."""
        return self.args_with([array[row].copy() for array in self.table or []])

    def args_with(self, row: rows.Table) -> tuple[Any, ...]:
        """The same, for a row that is given by its arrays."""
        args = vars(self).get("_given_args", self.args)
        return args if self.table is None else rows.filled(args, row, is_bare=True)

    def refuse_rows(self, where: str) -> None:
        """Raise if this stands for many problems."""
        if self.table is not None:
            raise ValueError(
                f"hp.each makes many problems, which only hp.minimize can take. {where} needs a "
                "Problem for each row."
            )

    def conditions_at(self, x: jax.Array) -> list[jax.Array]:
        """The values of each of `conditions` at one flat point."""
        return [condition.at(self.box, x, self.data) for condition in self.conditions]

    def constraint_values(self, x: jax.Array) -> ConstraintValues:
        """All the constraints at one flat point, with their limits."""
        return constraints.join(self.conditions, self.conditions_at(x))

    def _of_values(self) -> "Problem":
        self.refuse_rows("Evaluating a point")
        return trees.changed(self, box=self.box.of_values())

    def _point(self, x: PyTree) -> jax.Array:
        point = self.box.layout.flatten(x, "x")
        if point.ndim != 1:
            raise ValueError("A Problem takes one point at a time. Use jax.vmap(problem) for many.")
        return jnp.asarray(point, checks.float_type())

    def sized(self, condition: Condition) -> Condition:
        """Learn the length of a host constraint's output, by one call at the centre of the box."""
        if not condition.is_host:
            return condition
        args = self.args_of_row() if condition.takes_args else ()
        point = self.box.point(self._centre(args, "a host constraint"))
        output = trees.unwrap_static(condition.function)(point, *args)
        return trees.changed(condition, size=real_output(output, None, "constraint", np).size)

    def with_sized_residuals(self) -> "Problem":
        """The same for the residuals of a host function, if their number is not known."""
        if self.loss is None or self.loss.size is not None or not self.is_host:
            return self
        args, call = self.args_of_row(), self.host_call
        values = self.box.values(self._centre(args, "a host function's residuals"))
        found = call.at(
            self.box.layout, values[None] if call.function.vectorized else values, None, args
        )
        loss = trees.changed(self.loss, size=np.shape(found)[-1])
        return trees.changed(self, loss=loss, spent=self.spent + 1)

    def _centre(self, args: PyTree, what: str) -> np.ndarray:
        if checks.is_traced((self.box, self.integrality, args)):
            raise TypeError(
                f"The length of {what} cannot be found from traced bounds or args. "
                "Build the Problem outside jit and vmap."
            )
        lower, upper = np.asarray(self.box.lower), np.asarray(self.box.upper)
        centre = lower + (upper - lower) / 2
        if self.integrality is not None:
            whole = np.clip(np.round(centre), np.ceil(lower), np.floor(upper))
            centre = np.where(self.integrality, whole, centre)
        return centre


trees.register(
    Problem,
    ("function", "box", "data", "conditions", "integrality", "offset", "optimum", "table", "loss"),
    ("name", "has_aux", "is_noisy"),
)


def _column_as_array(leaf: object) -> object:
    """Let JAX trace a numeric pandas Series, or anything like one."""
    is_column = not trees.is_numeric(leaf) and hasattr(leaf, "__array__") and np.ndim(leaf) == 1
    return np.asarray(leaf) if is_column and trees.is_numeric(np.asarray(leaf)) else leaf


def _integer_flags(integrality: PyTree, box: Box) -> Array | None:
    if integrality is None:
        return box.integers
    layout = box.layout
    if isinstance(integrality, bool | int | np.generic):
        flags: Array = np.full(box.dim, integrality)
    else:
        if layout.structure.num_nodes > 1:  # one flag may stand for a whole leaf
            integrality = _spread_over_leaves(integrality, box)
        flags = layout.flatten(integrality, "integrality")
    if flags.shape != (box.dim,):
        raise ValueError(f"integrality needs {box.dim} flags, but has shape {flags.shape}.")
    declared = False if box.integers is None else box.integers
    if checks.is_traced(flags):
        return (flags != 0) | declared
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality must hold True or False, but is {integrality!r}.")
    if box.chart is not None and not checks.is_traced(box):
        is_bent = ~box.chart.has(Kind.PLAIN, Kind.CHOICE)
        box.refuse((flags != 0) & is_bent, "a whole number needs a finite pair, or hp.Integer.")
    flags = (flags != 0) | declared
    if not checks.is_traced(box):
        box.refuse((flags != 0) & (np.ceil(box.lower) > box.upper), "no whole number lies there.")
    return flags != 0 if flags.any() else None


def _spread_over_leaves(flags: PyTree, box: Box) -> PyTree:
    try:
        leaves = box.layout.leaves_of(flags)
    except ValueError:
        return flags  # `Layout.flatten` explains the mismatch
    pairs = zip(leaves, box.layout.shapes, strict=True)
    return box.layout.structure.unflatten(
        np.full(shape, leaf) if np.ndim(leaf) == 0 else leaf for leaf, shape in pairs
    )
