"""Tracing a user's function in a precision that may not be the one of their other code.

JAX (0.10 to 0.12 at least) remembers its copy of a NumPy array for as long as any trace holds that
copy, and hands it out again whatever the precision has become. So a user's `jit` could put float32
data into our trace, and our trace could put float64 data into their next operation.
"""

import gc
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from hedepso_jax.core import checks, flags


def with_constants(part: object) -> Iterator[Any]:
    """The programs in a trace that have constants of their own, as that of a `jit` does."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from with_constants(item)
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        yield from [part] if getattr(part, "consts", None) else []
        for equation in part.eqns:
            yield from with_constants(list(equation.params.values()))


def _released(trace: ClosedJaxpr) -> list[weakref.ref[np.ndarray]]:
    """Give a trace copies that JAX does not remember, and follow those that it had."""
    followed = []
    for program in with_constants(trace):
        for place, array in enumerate(program.consts):
            if isinstance(array, np.ndarray) and array.real.itemsize >= 4:
                followed.append(weakref.ref(array))
                program.consts[place] = array.copy()
    return followed


def _attempt(
    function: Callable[..., Any], inputs: tuple[Any, ...]
) -> tuple[ClosedJaxpr | Exception, set[int]]:
    """The trace or the error, and the width in bytes of each array that is still held elsewhere."""
    errors: list[Exception] = []

    def even_if_it_fails(*inputs: Any) -> Any:
        try:
            return function(*inputs)
        except Exception as error:  # it is raised once the part that was traced is released
            errors.append(error)
        cause: BaseException | None = errors[0]
        while cause is not None:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__cause__ or cause.__context__
        return ()

    trace = jax.make_jaxpr(even_if_it_fails)(*inputs)
    # JAX keeps the trace of a function for as long as that lives.
    del even_if_it_fails
    held = (reference() for reference in _released(trace))
    widths = {array.real.itemsize for array in held if array is not None}
    return errors.pop() if errors else trace, widths


def _forget() -> None:
    jax.clear_caches()
    gc.collect()


def trace(function: Callable[..., Any], *inputs: Any) -> ClosedJaxpr:
    """Do as `jax.make_jaxpr`, and empty JAX's caches if they mix up the two precisions."""
    width = checks.float_type().itemsize
    found, widths = _attempt(function, inputs)
    if widths - {width} or (isinstance(found, TypeError) and "the same dtypes" in str(found)):
        del found
        _forget()
        found, widths = _attempt(function, inputs)
    if width in widths and checks.float_type() != flags.users_precision():
        _forget()
    if isinstance(found, Exception):
        raise found
    return found
