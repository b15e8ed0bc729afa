"""Keys that are equal only if two traces compute the same, whichever Python objects made them."""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Hashable, Iterable, Iterator
from types import CellType, FunctionType, MethodType

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from hedepso_jax.core import trees

# The rules of these are Python functions. `traces` tells them apart by tracing a derivative.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_DEEPEST = 12  # of the functions that a callback closes over, which may form a cycle

_known: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


class _Identity:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.thing is other.thing


class _Variable:
    """A variable that a callback closes over. It is compared by what it holds at that moment.

    A kept program calls the old function, whose variable may have been rebound since its trace.
    """

    def __init__(self, cell: CellType, depth: int) -> None:
        self.cell, self.depth = cell, depth

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Variable):
            return False
        return self.cell is other.cell or self._holds() == other._holds()

    def _holds(self) -> Hashable:
        try:
            return _of_setting(self.cell.cell_contents, self.depth)
        except ValueError:  # a name that is not bound
            return _Identity(self.cell)


def inner_jaxprs(setting: object) -> Iterator[Jaxpr]:
    """The programs in an equation's parameter: a loop's body, a cond's branches."""
    if isinstance(setting, ClosedJaxpr | Jaxpr):
        yield setting if isinstance(setting, Jaxpr) else setting.jaxpr
    elif isinstance(setting, tuple | list):
        for item in setting:
            yield from inner_jaxprs(item)


def at_any_depth(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These equations, and those of the loops, branches and calls among them."""
    for equation in equations:
        yield equation
        for inner in inner_jaxprs(list(equation.params.values())):
            yield from at_any_depth(inner.eqns)


def has_derivative_rules(jaxpr: Jaxpr) -> bool:
    """Whether its derivative depends on more than its equations."""
    return any(equation.primitive.name in _WITH_RULES for equation in at_any_depth(jaxpr.eqns))


def key_of(closed: ClosedJaxpr) -> Hashable:
    """The equations of a trace, and the contents of the arrays that are baked into it."""
    return of_equations(closed.jaxpr), tuple(map(_of_contents, closed.consts))


def of_equations(jaxpr: Jaxpr) -> Hashable:
    """The same, apart from the outermost constants, for a caller that passes those as inputs."""
    if jaxpr not in _known:
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        numbers: dict[object, int] = {variable: number for number, variable in enumerate(inputs)}

        def name(atom: object) -> Hashable:
            return (
                (atom.aval, _of_contents(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            )

        rows: list[Hashable] = [tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            has_rules = equation.primitive.name in _WITH_RULES
            settings = tuple(
                (label, _of_setting(value))
                for label, value in sorted(equation.params.items())
                if not has_rules or isinstance(value, ClosedJaxpr | Jaxpr | int)
            )
            rows.append((equation.primitive, tuple(map(name, equation.invars)), settings))
            for place, variable in enumerate(equation.outvars):
                numbers[variable] = -(len(rows) << 32 | place)
        _known[jaxpr] = (*rows, tuple(map(name, jaxpr.outvars)))
    return _known[jaxpr]


def _of_contents(array: object) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return _Identity(array)
    if trees.is_key(array):
        array = jax.random.key_data(array)
    try:
        values = np.asarray(array)
    except Exception:  # such as an array that other processes hold parts of
        return _Identity(array)
    content = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    return values.dtype, values.shape, hashlib.sha256(content.data).digest()


def _of_setting(value: object, depth: int = 0) -> Hashable:
    """JAX wraps a callback in new functions at each trace, so those are compared by their parts."""
    if isinstance(value, ClosedJaxpr):
        return key_of(value)
    if isinstance(value, Jaxpr):
        return of_equations(value)
    if isinstance(value, CellType):
        return _Variable(value, depth)
    parts = _parts(value) if depth < _DEEPEST else None
    if parts is not None:
        return type(value).__name__, tuple(_of_setting(part, depth + 1) for part in parts)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _parts(value: object) -> list[object] | None:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, tuple(value.keywords.items())]
    if isinstance(value, MethodType):
        return [value.__func__, _Identity(value.__self__)]
    if isinstance(value, FunctionType):
        variables: tuple[object, ...] = value.__closure__ or ()
        if str(value.__globals__.get("__name__")).startswith("jax."):  # these never change
            held = (cell.cell_contents for cell in value.__closure__ or ())
            variables = tuple(tuple(each.items()) if type(each) is dict else each for each in held)
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return [value.__code__, _Identity(value.__globals__), variables, defaults]
    if dataclasses.is_dataclass(value) and callable(value) and type(value).__module__[:4] == "jax.":
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
