"""Data that reach a trace without their mask, or with too few digits."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from hedepso_jax.core import checks, resolution
from hedepso_jax.problem import user_code
from hedepso_jax.problem.noisy import NO_KEY
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.traces import bound_functions
from hedepso_jax.runner.intake import ways

_MOST_OBJECTS = 2000  # that are searched for arrays
_REARRANGING = {"slice", "dynamic_slice", "gather", "squeeze", "reshape", "broadcast_in_dim"}


def refilled(leaf: object, filling: float) -> object:
    """A masked array with other values under its mask."""
    if not np.ma.is_masked(leaf):
        return leaf
    assert isinstance(leaf, np.ma.MaskedArray)
    is_number = np.isfinite(filling) or leaf.dtype.kind != "f"
    value = np.where(leaf.data == 1, 0, 1) if is_number else filling
    return np.ma.array(np.where(leaf.mask, value, leaf.data).astype(leaf.dtype), mask=leaf.mask)


def held_by(things: Iterable[object]) -> list[object]:
    """The arrays that some functions and objects of the user's can reach."""
    waiting, found = list(things), []
    seen: dict[int, object] = {}
    while waiting and len(seen) < _MOST_OBJECTS:
        thing = waiting.pop()
        if id(thing) not in seen:
            seen[id(thing)] = thing
            if isinstance(thing, np.ndarray) or hasattr(type(thing), "to_numpy"):
                found += _columns(thing)
            else:
                waiting += _members(thing)
    return found


def _columns(data: Any) -> list[object]:
    return [data[name] for name in data.columns] if hasattr(type(data), "columns") else [data]


def _members(thing: object) -> list[object]:
    if isinstance(thing, list | tuple):
        return list(thing[:_MOST_OBJECTS])
    if isinstance(thing, dict):
        return list(thing.values())[:_MOST_OBJECTS]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, FunctionType) and user_code.is_own_file(thing.__code__.co_filename):
        return [thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, SimpleNamespace) or user_code.is_own(type(thing)):
        return [getattr(thing, "__dict__", None), getattr(type(thing), "__call__", None)]  # noqa: B004
    return [thing.__wrapped__] if callable(thing) and hasattr(thing, "__wrapped__") else []


def _uses(jaxpr: Jaxpr, variable: object) -> Iterator[Any]:
    """The equations that compute on a variable, or on any part of it."""
    for equation in jaxpr.eqns:
        for place in (i for i, each in enumerate(equation.invars) if each is variable):
            inner = getattr(equation.params.get("jaxpr"), "jaxpr", None)
            if inner is not None and len(inner.invars) == len(equation.invars):
                yield from _uses(inner, inner.invars[place])
            elif equation.primitive.name in _REARRANGING and place == 0:
                yield from _uses(jaxpr, equation.outvars[0])
            yield equation


def _becomes_float(jaxpr: Jaxpr, variable: object) -> bool:
    kinds = (equation.params.get("new_dtype", bool) for equation in _uses(jaxpr, variable))
    return any(jnp.issubdtype(kind, jnp.floating) for kind in kinds)


def _is_product(equation: Any) -> bool:
    return equation.primitive.name in ("mul", "div", "integer_pow")


def misreads_counts(frozen: Problem) -> bool:
    """Whether tracing changed a flag or a size: `flag is True` never holds, and n·n may wrap."""
    is_read: dict[int, bool] = {}
    for array, jaxpr, variable in inputs_of(frozen, kinds="bi", most_axes=0):
        uses = list(_uses(jaxpr, variable))
        if array.dtype == bool:
            is_read[id(array)] = is_read.get(id(array), False) or bool(uses)
        elif int(array) ** 2 > np.iinfo(array.dtype).max and any(map(_is_product, uses)):
            return True
    return not all(is_read.values())


def inputs_of(
    frozen: Problem, kinds: str = "biufc", most_axes: int = 64
) -> Iterator[tuple[np.ndarray, Jaxpr, object]]:
    """The arrays that a problem's traces get, each with its trace and its variable there."""
    for bound in bound_functions(frozen):
        jaxpr = bound.trace.jaxpr
        key = [NO_KEY] * (frozen.is_noisy and bound is frozen.function)
        given = (*bound.constants, *bound.arrays, *key, *jax.tree.leaves(frozen.data))
        point = len(bound.constants)  # its place among the inputs
        variables = *jaxpr.invars[:point], *jaxpr.invars[point + 1 :]
        for leaf, variable in zip(given, variables, strict=False):
            array = ways.as_numbers(leaf) if np.ndim(leaf) <= most_axes else None
            if array is not None and array.dtype.kind in kinds:
                yield array, jaxpr, variable


def _is_copy(array: np.ndarray, original: np.ndarray) -> bool:
    if array.shape != original.shape:
        return False
    with np.errstate(all="ignore"):
        cast = resolution.sample(original).astype(array.dtype)
    return np.array_equal(resolution.sample(array), cast, equal_nan=True)


def lost_mask(frozen: Problem, originals: Sequence[object]) -> str | None:
    """The warning, if one of these arrays is masked and is among the inputs."""
    masked = [np.asarray(each) for each in originals if np.ma.is_masked(each)]
    is_found = masked and any(_is_copy(a, m) for a, *_ in inputs_of(frozen) for m in masked)
    return checks.MASKED if is_found else None


def lost_digits(frozen: Problem, originals: Sequence[object]) -> str | None:
    """The warning, if an input is too coarse or is what is left of one of these arrays."""
    working = checks.float_type()
    spoilt = [np.asarray(each) for each in originals if ways.is_spoilt_by_tracing(each)]
    for array, jaxpr, variable in inputs_of(frozen):
        copied = (each for each in spoilt if _is_copy(array, each))
        is_whole = array.dtype.kind in "iu"  # and so has wrapped round
        original = next(
            (each for each in copied if is_whole or resolution.is_lost(each, working)), None
        )
        if original is None and resolution.is_lost(array, working):
            is_rounded = array.dtype.kind == "f" or _becomes_float(jaxpr, variable)
            original = array if is_rounded else None
        uses = () if original is None else _uses(jaxpr, variable)
        # One number that is out of range does no harm as a guard or a cap, but does as a factor.
        if original is not None and any(original.ndim or _is_product(use) for use in uses):
            wraps = ways.overflows(original)
            dtype = array.dtype if wraps or array.dtype.kind == "f" else working
            return _complaint(resolution.sample(original), original.shape, dtype)
    return None


def lost_rows(problem: Problem) -> str | None:
    """The warning, if the rows of `each` lose their digits. They cannot be held, as args can."""
    table = [] if problem.is_host else problem.table or []
    for array in filter(ways.is_spoilt_by_tracing, table):
        return _complaint(resolution.sample(np.asarray(array)), array.shape, checks.float_type())
    return None


def _complaint(values: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> str:
    what = f"an array of shape {shape} with values such as" if shape else "the number"
    example = values.flat[np.nanargmax(np.abs(values))]
    change = "Shift or rescale them in NumPy first, as in t - t[0] for timestamps"
    if dtype == np.float32 and checks.float_type() == np.float64:
        advice = "Load them as float64 from the start."
    else:
        advice = resolution.remedy(dtype, change)
    return (
        f"The objective or a constraint uses {what} {example}. {dtype} cannot hold such data "
        f"closely enough, so the answer may be wrong. {advice}"
    )
