"""Looking inside objects and callables, without running them."""

import contextlib
import functools
import inspect
from types import CodeType, FunctionType, MemberDescriptorType
from typing import Any

from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.inventory import usage


def attributes(thing: object) -> dict[str, object]:
    """Those that it has itself. No property is run."""
    found = dict(getattr(thing, "__dict__", {}))
    for kind in type(thing).__mro__:
        for name, slot in vars(kind).items() if "__slots__" in vars(kind) else ():
            if isinstance(slot, MemberDescriptorType):
                with contextlib.suppress(AttributeError):
                    found[name] = slot.__get__(thing)
    return found


def function_of(member: object) -> object:
    """The code behind a method or a property, or None for a constant."""
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    is_method = isinstance(member, FunctionType) or hasattr(member, "__wrapped__")
    return inspect.unwrap(member) if is_method else None  # type: ignore[arg-type]


def parameters(function: Any) -> list[str]:
    """Their names, where it has a signature."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def written_variables(function: Any) -> frozenset[str]:
    """The names of the parameters and outer variables that a callable changes."""
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return usage.of(code).written_variables if isinstance(code, CodeType) else frozenset()


def written_arguments(function: Any) -> set[int]:
    """The places in `args` of those that the function changes."""
    function = function.fun.content if isinstance(function, HostFunction) else function
    written = written_variables(function)
    return {index for index, name in enumerate(parameters(function)[1:]) if name in written}
