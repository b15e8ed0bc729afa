"""The precision of a call: float64, unless float32 is asked for or is all that will do."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from hedepso_jax.core import checks, flags, resolution
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.jaxpr_keys import at_any_depth, inner_jaxprs
from hedepso_jax.runner.compiling.traces import Bound, bound_functions

Prepared = TypeVar("Prepared")

FLOAT64, FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)


class OtherPrecision(ValueError):
    """A function cannot be computed in this precision, or would be another function there."""

    def __init__(self, cause: str) -> None:
        other = "leave dtype out" if checks.float_type() == FLOAT32 else resolution.TURN_ON
        super().__init__(f"This call cannot use {checks.float_type()}: {cause}. Or else {other}.")
        self.cause = cause


def _read(dtype: Any) -> np.dtype:
    try:
        if (found := np.dtype(dtype)) in (FLOAT64, FLOAT32):
            return found
    except TypeError:
        pass
    raise ValueError(f"dtype must be 'float64' or 'float32', but is {dtype!r}.")


def candidates(dtype: Any, device: jax.Device) -> list[np.dtype]:
    """The precisions in which to try a call, in order."""
    if dtype is not None:
        return [_read(dtype)]
    if checks.is_inside_jit() or flags.is_on("disable_jit"):
        return [flags.users_precision()]
    return [FLOAT32] if device.platform == "tpu" else [FLOAT64, FLOAT32]


def first_that_works(
    options: list[np.dtype], prepare: Callable[[], Prepared]
) -> tuple[np.dtype, Prepared]:
    """Prepare a call in the first precision that suits its functions."""
    first, *others = options
    try:
        with flags.in_precision(first):
            return first, prepare()
    except OtherPrecision as error:
        if not others:
            raise
        cause = error.cause
    try:
        return first_that_works(others, prepare)
    except ValueError as error:
        if resolution.WIDEN not in str(error):
            raise
        raise ValueError(f"{error} This call is in float32 because {cause}.") from None


def is_widened() -> bool:
    """Whether the call computes in float64, though the user's own code runs in float32."""
    return checks.float_type() == FLOAT64 and flags.users_precision() == FLOAT32


def _has_64_bits(equation: JaxprEqn) -> bool:
    dtypes = (getattr(each.aval, "dtype", None) for each in equation.outvars)
    return any(isinstance(dtype, np.dtype) and dtype.itemsize >= 8 for dtype in dtypes)


def _draws_from_fixed_key(bound: Bound, is_noisy: bool) -> bool:
    """The key that a noisy objective is given is new each time, so its numbers may be any."""
    jaxpr = bound.trace.jaxpr
    fresh = {id(jaxpr.invars[len(bound.constants) + 1 + len(bound.arrays)])} if is_noisy else set()
    for equation in jaxpr.eqns:
        if any(id(each) in fresh for each in equation.invars):
            fresh.update(map(id, equation.outvars))
        elif any(
            inner.primitive.name.startswith("random_") and _has_64_bits(inner)
            for inner in at_any_depth([equation])
        ):
            return True
    return False


def _callbacks(equations: list[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Those in a branch are left out, since that is how Equinox and diffrax raise their errors."""
    for equation in equations:
        if equation.primitive.name in ("pure_callback", "io_callback") and equation.outvars:
            yield equation
        elif equation.primitive.name != "cond":
            for inner in inner_jaxprs(list(equation.params.values())):
                yield from _callbacks(inner.eqns)


def check_same_function(wide: Problem) -> None:
    """Refuse a precision that is not the user's own, if a function depends on JAX's mode.

    `wide` is the problem as it is traced in float64.
    """
    if checks.float_type() == flags.users_precision():
        return
    for bound in bound_functions(wide):
        if _draws_from_fixed_key(bound, wide.is_noisy and bound is wide.function):
            raise OtherPrecision(
                "a function draws from a fixed key, whose numbers depend on JAX's precision. "
                "Draw them outside it, and pass them in args"
            )
        if is_widened() and any(_callbacks(bound.trace.jaxpr.eqns)):
            raise OtherPrecision(
                "a function has a callback, which JAX runs in its global precision. "
                "Wrap the whole function in hp.host"
            )
