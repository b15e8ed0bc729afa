"""Checks on what the user's functions return, and on whether JAX can trace them."""

import contextlib
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, flags, trees
from hedepso_jax.core.types import PyTree

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_ONE_NUMBER = (
    " It gets one point at a time. If these are residuals, use hp.least_squares; "
    "otherwise sum its terms."
)
_EXTRAS = " To keep extras, return (value, extras) and give hp.minimize has_aux=True."


def value_and_extras(output: object) -> tuple[Any, PyTree]:
    """The two parts of what an objective with `has_aux` returns."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        kind = f"{len(output)} things" if isinstance(output, tuple | list) else "one thing"
        raise TypeError(
            f"With has_aux=True the objective must return (value, extras), but returned {kind}. "
            "Put several extras in a tuple or a dict."
        )
    return output[0], output[1]


def real_output(
    output: Any, shape: tuple[int, ...] | None, what: str, numpy: ModuleType = jnp
) -> Any:
    """Return a function's output as floats of the given shape, or of any length if None."""
    if shape == ():
        wanted = "one real number"
    else:
        wanted = "real numbers" if shape is None else f"real numbers of shape {shape}"
    fault = f"The {what} must return {wanted}, but returned"
    if shape is None and isinstance(output, list | tuple):
        parts = [real_output(part, None, what, numpy) for part in output]
        return numpy.concatenate(parts) if parts else numpy.zeros(0)
    try:
        array = output if checks.is_traced(output) and hasattr(output, "dtype") else None
        array = checks.unmasked(output) if array is None else array
    except (ValueError, *_UNTRACEABLE):
        array = np.asarray(None)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{fault} a complex number. Return its real part or its absolute value.")
    if what == "constraint" and array.dtype == bool:
        raise TypeError(
            f"{fault} True or False. For a <= b, return a - b, which must be at most 0."
        )
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        kind = "None" if output is None else f"a {type(output).__name__}"
        remedy = _EXTRAS * (what == "objective" and isinstance(output, tuple | dict))
        raise TypeError(f"{fault} {kind}.{remedy}")
    if shape is not None and (array.size != math.prod(shape) or _is_transposed(array.shape, shape)):
        remedy = _ONE_NUMBER if shape == () else ""
        raise ValueError(f"{fault} an array of shape {array.shape}.{remedy}")
    dtype = checks.float_type() if numpy is jnp else np.float64
    return numpy.asarray(array, dtype).reshape(-1 if shape is None else shape)


def flat_residuals(output: PyTree, numpy: ModuleType = jnp) -> Any:
    """Any arrays of residuals as one real vector: real parts, and then imaginary ones.

    An array is read along its longest axis, so that neighbouring samples stay neighbours.
    """
    parts = []
    for leaf in jax.tree.leaves(output, is_leaf=lambda node: node is None):
        array = leaf if checks.is_traced(leaf) or isinstance(leaf, jax.Array) else None
        array = checks.unmasked(leaf) if array is None else array
        if not jnp.issubdtype(array.dtype, jnp.number):
            kind = "None" if leaf is None else f"{type(leaf).__name__} of type {array.dtype}"
            raise TypeError(f"The residuals must be numbers, but hold {kind}.")
        if array.ndim > 1:
            array = numpy.moveaxis(array, array.ndim - 1 - np.argmax(array.shape[::-1]), -1)
        parts += [array.real, array.imag] if np.iscomplexobj(array) else [array]
    if not sum(part.size for part in parts):
        raise ValueError("There are no residuals. Check that the data are not empty.")
    dtype = checks.float_type() if numpy is jnp else np.float64
    return numpy.concatenate([numpy.asarray(part, dtype).reshape(-1) for part in parts])


def _is_transposed(actual: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    return [n for n in actual if n != 1] != [n for n in wanted if n != 1]


class TakesLeaves:
    """Marks a function that is already traced, and takes only the traced leaves of the args."""


def _full_products() -> contextlib.AbstractContextManager[object]:
    """Unless asked, a GPU multiplies float32 matrices with 3 digits, and a TPU with 2."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def call_traced(function: PyTree, x: PyTree, data: PyTree, what: str) -> Any:
    """Call a function of the user's, explaining the failure if JAX cannot trace it.

    It and its args are given as `trees.wrap_static` leaves them.
    """
    if isinstance(function, TakesLeaves):
        return function(x, *jax.tree.leaves(data))  # type: ignore[operator]
    try:
        with flags.restored(checks.is_traced(x), keeps_precision=True), _full_products():
            return trees.unwrap_static(function)(x, *trees.unwrap_static(data))
    except (*_UNTRACEABLE, TypeError, ValueError, IndexError) as error:
        if "masked array" in str(error):
            raise ValueError(checks.MASKED) from error
        causes = (error, error.__cause__, error.__context__)
        signs = ("item assignment", "concrete values", "static start/stop", "must be static")
        if not any(isinstance(cause, _UNTRACEABLE) for cause in causes) and not any(
            sign in str(error) for sign in signs
        ):
            raise
        raise TypeError(
            f"JAX cannot trace the {what} ({type(error).__name__}): it uses NumPy, `math`, a "
            "Python `if`, a size or an in-place write on x or on other traced data. Write it with "
            "jax.numpy and jnp.where, or wrap it as hp.host(fun) to run it as it is. Inside jit, "
            "give sizes and flags with functools.partial, and a table's columns with .to_numpy()."
        ) from error
