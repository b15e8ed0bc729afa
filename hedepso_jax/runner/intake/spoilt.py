"""Refuses data that would reach a trace without their mask, or with too few digits."""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from hedepso_jax.core import checks, resolution, tracing
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.traces import bound_functions
from hedepso_jax.runner.intake import handing, probes

_REARRANGING = {"slice", "dynamic_slice", "gather", "squeeze", "reshape", "broadcast_in_dim"}


def _uses(jaxpr: Jaxpr, variable: object) -> list[JaxprEqn]:
    """The equations that compute on a variable, or on any part or copy of it."""
    found, copies = [], {id(variable)}
    for equation in jaxpr.eqns:
        if any(id(each) in copies for each in equation.invars):
            found.append(equation)
            name = equation.primitive.name
            if name in _REARRANGING | {"convert_element_type"} and id(equation.invars[0]) in copies:
                copies.add(id(equation.outvars[0]))
    return found


def _is_harmed(array: np.ndarray, uses: list[JaxprEqn]) -> bool:
    """One number that is out of range does no harm as a guard or a cap, but does as a factor."""
    if not array.ndim:
        return any(use.primitive.name in ("mul", "div", "integer_pow") for use in uses)
    if array.dtype.kind == "f" or resolution.overflows(array, checks.float_type()):
        return bool(uses)
    return any(jnp.issubdtype(use.params.get("new_dtype", bool), jnp.floating) for use in uses)


def _is_lost(array: np.ndarray) -> bool:
    return resolution.overflows(array, checks.float_type()) or resolution.is_lost(
        array, checks.float_type()
    )


def _is_copy(array: np.ndarray, original: np.ndarray) -> bool:
    if array.shape != original.shape:
        return False
    with np.errstate(all="ignore"):
        cast = resolution.sample(original).astype(array.dtype)
    return np.array_equal(resolution.sample(array), cast, equal_nan=True)


def _programs(frozen: Problem) -> Iterator[tuple[Jaxpr, dict[object, np.ndarray]]]:
    """Each trace with the arrays that go into it, and the same for any `jit` inside."""
    for bound in bound_functions(frozen):
        yield bound.trace.jaxpr, probes.inputs_of(frozen, bound)
        for inner in tracing.with_constants(bound.trace.jaxpr):
            constants = dict(zip(inner.jaxpr.constvars, inner.consts, strict=True))
            yield inner.jaxpr, probes.at_hand(constants)


def refuse(frozen: Problem, given: Iterable[object] = ()) -> None:
    """Judge the numbers that go into a problem's traces. Some may be copies of the data `given`."""
    arrays = [(leaf, handing.as_numbers(leaf)) for leaf in given]
    masked = [array for leaf, array in arrays if array is not None and np.ma.is_masked(leaf)]
    lost = [array for _, array in arrays if array is not None and _is_lost(array)]
    for jaxpr, inputs in _programs(frozen):
        literals = (atom for eqn in jaxpr.eqns for atom in eqn.invars if isinstance(atom, Literal))
        for variable, array in [*inputs.items(), *((a, np.asarray(a.val)) for a in literals)]:
            if any(_is_copy(array, each) for each in masked) and _uses(jaxpr, variable):
                raise ValueError(checks.MASKED)
            alike = (each for each in lost if each.ndim and each.dtype.kind == array.dtype.kind)
            array = next((each for each in alike if _is_copy(array, each)), array)
            if _is_lost(array) and _is_harmed(array, _uses(jaxpr, variable)):
                raise ValueError(_complaint(array))
    for rows in map(handing.as_numbers, [] if frozen.is_host else frozen.table or []):
        if rows is not None and _is_lost(rows):
            raise ValueError(_complaint(rows))


def _complaint(array: np.ndarray) -> str:
    values, dtype = resolution.sample(array), checks.float_type()
    what = f"an array of shape {array.shape} with values such as" if array.ndim else "the number"
    example = values.flat[np.nanargmax(np.abs(values))]
    change = "Shift or rescale them in NumPy first, as in t - t[0] for timestamps"
    advice = resolution.remedy(dtype, change)
    if array.dtype == np.float32 and dtype == np.float64:
        dtype, advice = array.dtype, "Keep them in NumPy's float64, which jnp.array would round."
    return (
        f"The objective or a constraint uses {what} {example}. {dtype} cannot hold such data "
        f"closely enough for a right answer. {advice}"
    )
