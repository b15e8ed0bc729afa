"""Refuses an index past the end of an array. NumPy would too, but JAX takes the nearest entry."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.jaxpr_keys import inner_jaxprs
from hedepso_jax.runner.compiling.traces import bound_functions
from hedepso_jax.runner.intake import probes


def _broadcast(array: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


# These are the operations by which people and JAX usually prepare an index.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "slice": _slice,
    "squeeze": lambda a, *, dimensions, **_: a.squeeze(dimensions),
    "reshape": lambda a, *, new_sizes, **_: a.reshape(new_sizes),
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda a, *, new_dtype, **_: a.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
}


def _indices(equation: JaxprEqn, values: list[np.ndarray | None]) -> list[tuple[int, Any]]:
    """Each axis of which an equation takes single entries, with their indices if they are known."""
    name, settings = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        sizes = enumerate(settings["slice_sizes"])
        return [(axis, values[1 + axis]) for axis, size in sizes if size == 1]
    is_plain = name == "gather" and settings["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if not is_plain or values[1] is None:
        return []
    axes = settings["dimension_numbers"].start_index_map
    return [(axis, values[1][..., place]) for place, axis in enumerate(axes)]


def _follow(jaxpr: Jaxpr, known: dict[Any, np.ndarray]) -> None:
    """Compute the whole numbers that do not depend on x, and check those that are indices."""
    for equation in jaxpr.eqns:
        values = [
            np.asarray(atom.val) if isinstance(atom, Literal) else known.get(atom)
            for atom in equation.invars
        ]
        for axis, index in _indices(equation, values):
            size = equation.invars[0].aval.shape[axis]  # type: ignore[attr-defined]
            for wrong in () if index is None else index[(index < 0) | (index >= size)][:1]:
                raise IndexError(
                    f"The objective or a constraint takes index {wrong - size * (wrong < 0)} of "
                    f"an axis of length {size}. Check that each variable has its bounds."
                )
        name = equation.primitive.name
        if name in _IN_NUMPY and all(value is not None for value in values):
            found = equation.outvars[0]
            if not jnp.issubdtype(found.aval.dtype, jnp.inexact):  # type: ignore[attr-defined]
                known[found] = np.asarray(_IN_NUMPY[name](*values, **equation.params))
        for inner in inner_jaxprs(list(equation.params.values())):
            # Only a plain call passes its inputs on unchanged.
            passed = dict(zip(inner.invars, values, strict=True)) if name == "jit" else {}
            if name == "jit":
                passed |= zip(inner.constvars, equation.params["jaxpr"].consts, strict=False)
            _follow(inner, probes.at_hand(passed))


def refuse(frozen: Problem) -> None:
    """Raise IndexError if an index that is known before the search is out of range."""
    for bound in bound_functions(frozen):
        _follow(bound.trace.jaxpr, probes.inputs_of(frozen, bound))
