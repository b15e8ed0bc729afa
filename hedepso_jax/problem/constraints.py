"""Constraints, from `Constraints` or from SciPy's objects, as residuals and a violation."""

import inspect
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.types import Array, PyTree, Real
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.outputs import call_traced, real_output
from hedepso_jax.problem.requests import ConstraintValues

DEFAULT_TOLERANCE = 1e-4


class Constraints:
    """Constraints `inequalities(x) <= 0` and `abs(equalities(x)) <= tolerance`.

    Each function returns a number or a vector. It is called as `g(x, *args)` if it requires
    the problem's `args`, and as `g(x)` if not.

    Example:
        >>> import hedepso_jax as hp
        >>> in_disc = hp.Constraints(inequalities=lambda x: x[0] ** 2 + x[1] ** 2 - 2)
        >>> result = hp.minimize(lambda x: x[0] + x[1], [(-5, 5)] * 2, constraints=in_disc)
        >>> round(float(result.fun), 3), float(result.violation)
        (-2.0, 0.0)
    """

    def __init__(
        self,
        inequalities: Callable[..., Any] | None = None,
        equalities: Callable[..., Any] | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        for name, function in (("inequalities", inequalities), ("equalities", equalities)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be one function of x, but is {function!r}.")
        self.inequalities = inequalities
        self.equalities = equalities
        self.tolerance = checks.within(tolerance, "tolerance", 0)


class Condition:
    """The form that every constraint takes inside: low <= function(x) <= high.

    An equality's tolerance is already part of `low` and `high`. Either may be infinite.
    """

    def __init__(
        self, function: Callable[..., Any], low: Array, high: Array, takes_args: bool = False
    ) -> None:
        self.function = trees.wrap_static(function, _is_array)
        self.low, self.high = low, high
        self.takes_args = takes_args
        self.is_flat = False  # whether the function takes the flat vector
        self.size: int | None = None  # of a host function's output, which cannot be traced

    @property
    def is_host(self) -> bool:
        return isinstance(trees.unwrap_static(self.function), HostFunction)

    def at(self, box: Box, x: jax.Array, args: PyTree) -> jax.Array:
        """The function's values at one flat point."""
        args = args if self.takes_args else ()
        point = x if self.is_flat else box.layout.unflatten(x)
        output = call_traced(self.function, point, args, "constraint")
        return real_output(output, None, "constraint")

    def limits(self, size: int, numpy: ModuleType) -> tuple[jax.Array, jax.Array]:
        """`low` and `high`, one entry for each of the function's outputs."""
        if self.low.size not in (1, size):
            raise ValueError(f"A constraint returns {size} values but has {self.low.size} limits.")
        dtype = checks.float_type()
        return numpy.full(size, self.low, dtype), numpy.full(size, self.high, dtype)


trees.register(Condition, ("function", "low", "high"), ("takes_args", "is_flat", "size"))


def join(
    conditions: Sequence[Condition],
    parts: list[jax.Array],
    batch: tuple[int, ...] = (),
    numpy: ModuleType = jnp,
) -> ConstraintValues:
    """The values of each condition, `parts`, side by side with their limits."""
    if not parts:
        return ConstraintValues(numpy.zeros((*batch, 0)), numpy.zeros(0), numpy.zeros(0))
    limits = [c.limits(part.shape[-1], numpy) for c, part in zip(conditions, parts, strict=True)]
    return ConstraintValues(
        numpy.concatenate(parts, axis=-1), *map(numpy.concatenate, zip(*limits, strict=True))
    )


def violation(values: jax.Array, low: Real, high: Real, numpy: ModuleType = jnp) -> jax.Array:
    """φ = Σ max(0, g) + Σ max(0, |h| - δ), over the last axis (Lin et al. 2023, Eq. 15).

    A constraint that is NaN is violated without limit.
    """
    excess = numpy.where(values > high, values - high, numpy.where(values < low, low - values, 0))
    return numpy.sum(numpy.where(numpy.isnan(values), numpy.inf, excess), axis=-1)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and trees.is_numeric(leaf)


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` wants `count` args after x."""
    inner = function.fun.content if isinstance(function, HostFunction) else function
    try:
        signature = inspect.signature(inner)
        bound = signature.bind(*[None] * (1 + count))
    except (TypeError, ValueError):
        return False
    filled = [signature.parameters[name] for name in list(bound.arguments)[1:]]
    if filled and filled[0].default is not inspect.Parameter.empty:
        raise TypeError(
            f"Should args fill the constraint's parameter {filled[0].name!r}? "
            "Remove its default if so; if not, make it keyword-only: g(x, *, name=value)."
        )
    return True


def _from_scipy(constraint: Any, box: Box) -> Condition:
    low, high = np.broadcast_arrays(*(np.ravel(s) * 1.0 for s in (constraint.lb, constraint.ub)))
    if not np.all(low <= high):
        raise ValueError(f"A constraint needs lb <= ub, but has lb = {low} and ub = {high}.")
    slack = np.where(low == high, DEFAULT_TOLERANCE, 0.0)
    if hasattr(constraint, "fun"):
        return Condition(constraint.fun, low - slack, high + slack)
    matrix = getattr(constraint, "A", None)
    if matrix is None:  # scipy.optimize.Bounds
        return trees.changed(Condition(jnp.ravel, low - slack, high + slack), is_flat=True)
    matrix = np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    if matrix.shape[1] != box.dim:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns for {box.dim} variables."
        )
    function = jax.tree_util.Partial(dot, np.asarray(matrix, float))
    return trees.changed(Condition(function, low - slack, high + slack), is_flat=True)


def as_conditions(constraints: object, box: Box, args: tuple[Any, ...]) -> tuple[Condition, ...]:
    """Read `Constraints` and SciPy's constraint objects, alone or in a list."""
    if constraints is None:
        return ()
    if isinstance(constraints, list | tuple):
        return tuple(found for item in constraints for found in as_conditions(item, box, args))
    if isinstance(constraints, Constraints):
        slack = checks.as_array(constraints.tolerance, float)
        kinds = (
            (constraints.inequalities, np.asarray(-np.inf), np.asarray(0.0)),
            (constraints.equalities, -slack, slack),
        )
        return tuple(
            Condition(function, low, high, _takes(function, len(args)))
            for function, low, high in kinds
            if function is not None
        )
    if hasattr(constraints, "lb") and hasattr(constraints, "ub"):
        return (_from_scipy(constraints, box),)
    raise TypeError(
        "constraints must be hp.Constraints(inequalities=g, equalities=h), SciPy's "
        f"LinearConstraint or NonlinearConstraint, or a list of them, but is {constraints!r}."
    )
