"""Constraints, from `Constraints` or from SciPy's objects, as residuals and a violation."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, notices, resolution, tracing, trees
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.types import Array, PyTree, Real
from hedepso_jax.problem import equalities
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.host import HostFunction, host
from hedepso_jax.problem.noisy import Noisy
from hedepso_jax.problem.outputs import call_traced, real_output
from hedepso_jax.problem.requests import ConstraintValues
from hedepso_jax.problem.space import Space

_KEYS = ("type", "fun", "args", "jac")

Functions = Callable[..., Any] | Sequence[Callable[..., Any]] | None


def _listed(functions: Any) -> Sequence[Any]:
    if isinstance(functions, list | tuple) and not callable(functions):
        return functions
    return [] if functions is None else [functions]


class Constraints:
    """Constraints `inequalities(x) <= 0` and `equalities(x) == 0`.

    Each is a function, or a list of them. A function returns a number or a vector. It is called as
    `g(x, *args)` if it requires the problem's `args`, and as `g(x)` if not. Equalities are met to
    rounding, on their own scale. With a `tolerance` they are `abs(equalities(x)) <= tolerance`.

    Example:
        >>> import hedepso_jax as hp
        >>> in_disc = hp.Constraints(inequalities=lambda x: x[0] ** 2 + x[1] ** 2 - 2)
        >>> result = hp.minimize(lambda x: x[0] + x[1], [(-5, 5)] * 2, constraints=in_disc)
        >>> round(float(result.fun), 3), float(result.violation)
        (-2.0, 0.0)
    """

    def __init__(
        self,
        inequalities: Functions = None,
        equalities: Functions = None,
        tolerance: float | None = None,
    ) -> None:
        for name, given in (("inequalities", inequalities), ("equalities", equalities)):
            if not all(map(callable, _listed(given))):
                raise TypeError(
                    f"{name} must be one function of x, or a list of functions, but is {given!r}."
                )
        self.inequalities = inequalities
        self.equalities = equalities
        self.tolerance = None if tolerance is None else checks.within(tolerance, "tolerance", 0)


class Condition:
    """The form that every constraint takes inside: low <= function(x) <= high.

    An equality's tolerance is already part of `low` and `high`. Either may be infinite. Limits
    that are equal are met to rounding, as `equalities` says.
    """

    def __init__(
        self, function: Callable[..., Any], low: Array, high: Array, takes_args: bool = False
    ) -> None:
        if isinstance(function, Noisy):
            raise TypeError(
                "Only the objective can be hp.noisy. Make the constraint a mean over fixed keys, "
                "or add it to the objective as a penalty."
            )
        self.function = trees.wrap_static(function, _is_array)
        self.low, self.high = low, high
        self.takes_args = takes_args
        self.is_flat = False  # whether the function takes the flat vector
        self.size: int | None = None  # of a host function's output, which cannot be traced
        # For each limit, whether the two are equal. A trace cannot read that from the limits.
        self.is_exact: tuple[bool, ...] = (False,)
        self.leeway = 1.0  # from `equalities.leeway_of`, once the function is traced

    @property
    def is_host(self) -> bool:
        return isinstance(trees.unwrap_static(self.function), HostFunction)

    @property
    def is_equality(self) -> Array:
        """For each limit. Those of `Constraints` are single numbers, and SciPy's are vectors."""
        return np.array(self.is_exact) if self.low.ndim else self.low > -np.inf

    def at(self, box: Box, x: jax.Array, args: PyTree, space: Space | None = None) -> jax.Array:
        """The function's values at one flat point.

        Given the `space`, the equalities that autodiff shows to be met are put on their targets.
        """
        if space is not None and any(self.is_exact):
            function = functools.partial(self.at, box.of_values(), args=args)
            found, reach = equalities.with_reach(function, space, box.values(x))
            return equalities.snapped(found, *self.limits(len(found), jnp), reach, space.leeway)
        args = args if self.takes_args else ()
        point = box.values(x) if self.is_flat else box.point(x)
        output = call_traced(self.function, point, args, "constraint")
        return real_output(output, None, "constraint")

    def limits(self, size: int, numpy: ModuleType) -> tuple[jax.Array, jax.Array]:
        """`low` and `high`, one entry for each of the function's outputs."""
        if self.low.size not in (1, size):
            raise ValueError(f"A constraint returns {size} values but has {self.low.size} limits.")
        dtype = checks.float_type()
        return numpy.full(size, self.low, dtype), numpy.full(size, self.high, dtype)

    def check_resolution(self) -> None:
        """Refuse two limits that float32, to which a job has rounded them, cannot keep apart."""
        if checks.is_traced((self.low, self.high)) or self.low.dtype != np.float32:
            return
        low, high = np.ravel(self.low), np.ravel(self.high)
        is_lost = np.isfinite(low) & ~np.array(self.is_exact) & (np.nextafter(low, high) == high)
        if is_lost.any():
            raise ValueError(
                f"float32 cannot tell apart a constraint's limits near {low[is_lost][0]:g}. Shift "
                f"or scale the constraint so that its limits are near 1, or {resolution.WIDEN}."
            )


trees.register(
    Condition, ("function", "low", "high"), ("takes_args", "is_flat", "size", "is_exact", "leeway")
)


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


def traced_equalities(conditions: Sequence[Condition]) -> list[Condition]:
    """Those that JAX can trace, and that have a row which is to be met to rounding."""
    return [each for each in conditions if any(each.is_exact) and not each.is_host]


def violation_at(
    conditions: Sequence[Condition], box: Box, space: Space, x: jax.Array, args: PyTree
) -> jax.Array:
    """That of one point of values, whose equalities are judged by all the slopes that there are.

    They get some leeway, since a search's answer may lie at the very end of its own reach.
    """
    exact = traced_equalities(conditions)
    traced = tracing.trace(lambda x: [each.at(box, x, args) for each in exact], x)
    leeway = 1.25 * equalities.leeway_of(traced.jaxpr, traced.consts)

    def judged(condition: Condition) -> jax.Array:
        function = functools.partial(condition.at, box, args=args)
        if not any(condition.is_exact):
            return function(x)
        found, reach = (
            (function(x), 0.0) if condition.is_host else equalities.with_reach(function, space, x)
        )
        whole = equalities.reach_by_differences(function, space, x, found, condition.is_host)
        limits = condition.limits(len(found), jnp)
        return equalities.snapped(found, *limits, jnp.maximum(reach, whole), leeway)

    return violation(*join(conditions, list(map(judged, conditions))))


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


def _numbers(given: Any, name: str) -> np.ndarray:
    """A part of one of SciPy's objects, as floats."""
    remedy = "Drop those rows." if name == "A" else "For no limit, write -np.inf or np.inf."
    if np.ma.is_masked(given):
        raise ValueError(f"A constraint's {name} has masked entries. {remedy}")
    numbers = np.asarray(given.toarray() if hasattr(given, "toarray") else given, float)
    if np.any(~np.isfinite(numbers) if name == "A" else np.isnan(numbers)):
        fault = "NaN or infinity" if name == "A" else "NaN or None"
        raise ValueError(f"A constraint's {name} holds {fault}: {numbers}. {remedy}")
    return numbers


def _between(function: Callable[..., Any], low: np.ndarray, high: np.ndarray) -> Condition:
    """A constraint in SciPy's sense, where a row with equal limits is an equality."""
    is_exact = (low == high) & np.isfinite(low)
    condition = Condition(function, low.copy(), high.copy())
    return trees.changed(condition, is_exact=tuple(is_exact.tolist()))


def _taken(places: Array, x: jax.Array) -> jax.Array:
    return x[places]


def _from_scipy(constraint: Any, box: Box) -> Condition:
    sides = (_numbers(getattr(constraint, name), name).ravel() for name in ("lb", "ub"))
    low, high = np.broadcast_arrays(*sides)
    if not np.all(low <= high):
        raise ValueError(f"A constraint needs lb <= ub, but has lb = {low} and ub = {high}.")
    # SciPy, too, ignores it for equalities.
    if np.any(np.logical_and(getattr(constraint, "keep_feasible", False), low < high)):
        notices.warn(
            "keep_feasible=True is not honoured: the objective is also evaluated at points that "
            "break the constraint, though never outside the bounds. Let it return NaN there, "
            "and leave keep_feasible out."
        )
    if hasattr(constraint, "fun"):
        return _between(constraint.fun, low, high)
    if getattr(constraint, "A", None) is None:  # scipy.optimize.Bounds
        in_order = jax.tree_util.Partial(_taken, box.layout.written_order)
        return trees.changed(_between(in_order, low, high), is_flat=True)
    matrix = np.atleast_2d(_numbers(constraint.A, "A"))
    if matrix.shape[1] != box.dim:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns for {box.dim} variables."
        )
    matrix = matrix[:, np.argsort(box.layout.written_order)]
    return trees.changed(_between(jax.tree_util.Partial(dot, matrix), low, high), is_flat=True)


def _call_with(function: Callable[..., Any], args: tuple[Any, ...], x: PyTree) -> Any:
    return function(x, *args)


def _from_dict(constraint: Mapping[str, Any]) -> Condition:
    """SciPy's older form. Its function gets the dict's own args, and never the problem's."""
    for key in constraint:
        if key not in _KEYS:
            raise ValueError(checks.unknown(key, _KEYS, "key of a constraint"))
    if "type" not in constraint or "fun" not in constraint:
        raise ValueError(
            "A constraint that is a dict needs a 'type' ('eq' for fun(x) = 0, or 'ineq' for "
            f"fun(x) >= 0) and a 'fun', but has the keys {list(constraint)}."
        )
    kind = checks.choose(constraint["type"], ("eq", "ineq"), "type of constraint")
    function, args = constraint["fun"], constraint.get("args", ())
    if not callable(function):
        raise TypeError(f"A constraint's 'fun' must be a function of x, but is {function!r}.")
    if not isinstance(args, list | tuple):
        raise TypeError(f"A constraint's 'args' must be a tuple, such as (a,), but is {args!r}.")
    if args and isinstance(function, HostFunction):
        inner = functools.partial(_call_with, function.fun.content, tuple(args))
        function = host(inner, function.vectorized)
    elif args:
        function = jax.tree_util.Partial(_call_with, function, tuple(args))
    return _between(function, np.zeros(1), np.full(1, 0.0 if kind == "eq" else np.inf))


def as_conditions(constraints: object, box: Box, args: tuple[Any, ...]) -> tuple[Condition, ...]:
    """Read `Constraints` and SciPy's constraint objects and dicts, alone or in a list."""
    if constraints is None:
        return ()
    if isinstance(constraints, list | tuple):
        return tuple(found for item in constraints for found in as_conditions(item, box, args))
    if isinstance(constraints, Constraints):
        slack = checks.as_array(
            0 if constraints.tolerance is None else constraints.tolerance, float
        )
        kinds = (
            (constraints.inequalities, np.asarray(-np.inf), np.asarray(0.0), False),
            (constraints.equalities, -slack, slack, not checks.is_traced(slack) and not slack),
        )
        return tuple(
            trees.changed(
                Condition(function, low, high, _takes(function, len(args))), is_exact=(is_exact,)
            )
            for functions, low, high, is_exact in kinds
            for function in _listed(functions)
        )
    if isinstance(constraints, Mapping):
        return (_from_dict(constraints),)
    if hasattr(constraints, "lb") and hasattr(constraints, "ub"):
        return (_from_scipy(constraints, box),)
    raise TypeError(
        "constraints must be hp.Constraints(inequalities=g, equalities=h), SciPy's "
        "LinearConstraint, NonlinearConstraint or {'type': ..., 'fun': ...}, or a list of them, "
        f"but is {constraints!r}."
    )
