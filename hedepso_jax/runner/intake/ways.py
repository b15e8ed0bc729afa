"""The ways of handing data to a traced function, in the order in which they are tried.

Traced numbers are best, since new values then compile nothing. But a size, a flag or a DataFrame
cannot be traced, and tracing would drop a mask or round a timestamp. Those are *held*: the
function gets the very object, and computes on it as in the user's own call.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, resolution, trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem import rows
from hedepso_jax.problem.problem import Problem

_LONGEST_TRACED_LIST = 64  # each of its numbers is an input of every program
_MOST_FETCHED = 100_000  # numbers of an array that must be copied from its devices to be read


class _Columns(dict[object, np.ndarray]):
    """Stands for a DataFrame, whose columns refuse arithmetic with traced numbers."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def __len__(self) -> int:
        return len(next(iter(self.values()), ()))


def _is_list(node: object) -> bool:
    """Whether a list or tuple holds plain numbers, or rows of them."""
    if type(node) not in (list, tuple) or not node:
        return False
    assert isinstance(node, list | tuple)
    return all(isinstance(item, numbers.Number) or _is_list(item) for item in node)


def _is_special(leaf: object) -> bool:
    """Whether it is more than a plain array, as a Series, a masked array or a quantity is."""
    if isinstance(leaf, jax.Array | np.generic | np.memmap | type):
        return False
    return hasattr(leaf, "__array__") and type(leaf) is not np.ndarray


def as_numbers(leaf: object) -> np.ndarray | None:
    """The numbers in a leaf, if they are at hand: without any mask, and not traced."""
    if isinstance(leaf, jax.Array):
        if checks.is_traced(leaf) or trees.is_key(leaf) or not leaf.is_fully_addressable:
            return None
        if leaf.size > _MOST_FETCHED and [d.platform for d in leaf.devices()] != ["cpu"]:
            return None
    elif not (trees.is_numeric(leaf) or _is_special(leaf) or _is_list(leaf)):
        return None
    try:
        array = np.asarray(leaf)
    except Exception:  # rows of unequal length, or another library's array on its own device
        return None
    return array if trees.is_numeric(array) else None


def overflows(array: np.ndarray) -> bool:
    """Whether JAX's whole numbers are too short for these."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind not in "iu" or dtype == array.dtype or not array.size:
        return False
    return not np.iinfo(dtype).min <= array.min() <= array.max() <= np.iinfo(dtype).max


def is_spoilt_by_tracing(leaf: object) -> bool:
    """Whether JAX would wrap these whole numbers round, or round these floats too coarsely."""
    array = None if isinstance(leaf, jax.Array) else as_numbers(leaf)
    if array is None or array.dtype == jax.dtypes.canonicalize_dtype(array.dtype):
        return False
    if array.dtype.kind == "f":
        return resolution.is_lost(array, checks.float_type())
    return overflows(array)


def _needs_digits(leaf: object) -> bool:
    """Whether to hold it. A function may save large numbers by subtracting an origin."""
    if is_spoilt_by_tracing(leaf):
        return True
    array, dtype = None if isinstance(leaf, jax.Array) else as_numbers(leaf), checks.float_type()
    if array is None or array.dtype.kind != "f" or array.itemsize <= dtype.itemsize:
        return False
    values = resolution.sample(array)
    values = values[resolution.is_large(np.abs(values), dtype) & np.isfinite(values)]
    return bool(np.any(values.astype(dtype) != values))


def _without_overflow(leaf: Any) -> Any:
    array = as_numbers(leaf)
    if array is None or not overflows(array):
        return leaf
    if resolution.is_lost(array, np.dtype(np.float64)):
        raise ValueError(
            "args holds whole numbers that overflow int32, and that no float can tell apart. "
            f"Subtract an origin from them, as in t - t[0], or {resolution.WIDEN}."
        )
    return leaf.astype(np.float64) if hasattr(leaf, "astype") else array.astype(np.float64)[()]


def _plain(leaf: Any) -> Any:
    """An array in the place of a column. A mask is dropped, so `admit` must see to that."""
    is_array = isinstance(leaf, np.ndarray) or (_is_special(leaf) and np.ndim(leaf) == 1)
    array = as_numbers(leaf) if is_array else None
    return leaf if array is None else array


def _converted(leaf: Any) -> Any:
    if _is_special(leaf) and hasattr(leaf, "columns"):
        return _Columns({name: np.asarray(leaf[name]) for name in leaf.columns})
    array = as_numbers(leaf) if _is_list(leaf) or _is_special(leaf) else None
    return leaf if array is None else array


def _is_unusual(leaf: object) -> bool:
    return _is_special(leaf) or (_is_list(leaf) and _count(leaf) > _LONGEST_TRACED_LIST)


def _count(leaf: object) -> int:
    return len(jax.tree.leaves(leaf))


def _is_count(leaf: object) -> bool:
    parts = jax.tree.leaves(leaf)
    return _is_unusual(leaf) or any(isinstance(part, int | np.integer | np.bool_) for part in parts)


def _is_concrete(leaf: object) -> bool:
    return not checks.is_traced(leaf)


_Way = tuple[Callable[[Any], Any], Callable[[Any], bool]]  # how to change a leaf; which to hold

_AS_GIVEN: _Way = (lambda leaf: leaf, _is_concrete)
_WAYS: tuple[_Way, ...] = (
    (lambda leaf: leaf, _is_unusual),
    (_plain, _is_unusual),
    (lambda leaf: leaf, _is_count),
    (_plain, _is_count),
    _AS_GIVEN,
    (_plain, _is_concrete),
    (_converted, _is_concrete),
)


def _parts(problem: Problem) -> tuple[list[Any], Any]:
    """All that its functions hold and get, with each list of numbers as one leaf."""
    functions = [problem.function, *(condition.function for condition in problem.conditions)]
    parts = trees.unwrap_static(functions), dict(enumerate(problem.original_args))
    return jax.tree.flatten(parts, is_leaf=lambda node: _is_list(node) or rows.is_row(node))


def data_of(problem: Problem) -> list[object]:
    """The leaves of a problem's functions and args, as they were given."""
    return [leaf.content if rows.is_row(leaf) else leaf for leaf in _parts(problem)[0]]


def ways_to_hand_over(
    problem: Problem, edit: Callable[[Any], Any] = lambda leaf: leaf
) -> Iterator[Problem]:
    """The problem with its data held in each way that differs, after an `edit` of each leaf."""
    leaves, structure = _parts(problem)
    leaves = [edit(leaf) for leaf in leaves]
    is_spoilt = [_needs_digits(leaf) for leaf in leaves]
    if problem.is_host:  # which gets its args untouched, even from within jit
        ways: tuple[_Way, ...] = (_AS_GIVEN,) * any(is_spoilt) + _WAYS
    else:
        leaves = [_without_overflow(x) if s else x for x, s in zip(leaves, is_spoilt, strict=True)]
        ways = (_AS_GIVEN, *_WAYS[-2:], (_plain, _needs_digits)) * any(is_spoilt) + _WAYS
    tried = set()
    for change, holds in ways:
        changed = [change(leaf) for leaf in leaves]
        held = [holds(leaf) or not (trees.is_numeric(leaf) or _is_list(leaf)) for leaf in changed]
        if (way := (*map(type, changed), *held)) not in tried:
            tried.add(way)
            pairs = zip(changed, held, strict=True)
            yield _with_parts(problem, structure, [_held(x) if h else x for x, h in pairs])


def _held(leaf: object) -> trees.Wrapper:
    if isinstance(leaf, rows.Row):  # one program serves all the rows
        return leaf
    is_data = trees.is_numeric(leaf) or _is_special(leaf) or _is_list(leaf)
    return trees.Held(leaf) if is_data or isinstance(leaf, _Columns) else trees.Static(leaf)


def as_given(problem: Problem) -> Problem:
    """The problem with all its data held, as in the user's own call."""
    leaves, structure = _parts(problem)
    return _with_parts(problem, structure, list(map(_held, leaves)))


def needs_digits(problem: Problem) -> bool:
    """Whether some of its data must stay in NumPy."""
    return any(map(_needs_digits, data_of(problem)))


def _with_parts(problem: Problem, structure: Any, leaves: list[Any]) -> Problem:
    (function, *others), args = structure.unflatten(leaves)
    pairs = zip(problem.conditions, others, strict=True)
    return trees.changed(
        problem,
        function=_callable(function),
        conditions=tuple(trees.changed(each, function=_callable(new)) for each, new in pairs),
        data=tuple(args.values()),
    )


def _callable(function: PyTree) -> PyTree:
    """The plain numbers of a model are its settings, and are never traced."""
    return trees.wrap_static(function, lambda leaf: hasattr(leaf, "ndim"))
