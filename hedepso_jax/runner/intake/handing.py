"""How data are handed to a traced function: traced if that works, and otherwise as they are.

Traced numbers are best, since they can be indexed by x. But a size, a flag or a DataFrame cannot be
traced, and tracing would drop a mask. Those are *held*: the function gets the very object, and
computes on it as in the user's own call.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, named, resolution, trees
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
    except (ValueError, TypeError, RuntimeError):  # ragged, or on another library's own device
        return None
    return array if trees.is_numeric(array) else None


def needs_digits(leaf: object) -> bool:
    """Whether float32 could harm it. In NumPy, a function can still subtract an origin exactly."""
    array = None if checks.float_type() == np.float64 else as_numbers(leaf)
    if array is None or array.itemsize <= 4 or array.dtype.kind not in "iuf":
        return False
    sizes = np.abs(resolution.sample(array).astype(float))
    is_large = np.any(sizes[np.isfinite(sizes)] ** 0.5 > 32)  # so that whole powers do not wrap
    return bool(is_large) or resolution.is_lost(array, checks.float_type())


def _would_wrap(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and resolution.overflows(leaf, checks.float_type())


def _can_be_traced(leaf: object) -> bool:
    """A whole number or a flag is held, since `range(n)` and `flag is True` need the real one."""
    if _is_list(leaf):
        parts = jax.tree.leaves(leaf)
        return len(parts) <= _LONGEST_TRACED_LIST and all(map(_can_be_traced, parts))
    is_count = isinstance(leaf, int | np.integer | np.bool_)
    return trees.is_numeric(leaf) and not is_count and not _is_special(leaf)


def _as_array(leaf: Any) -> Any:
    """Lists and columns cannot meet x in arithmetic, and arrays can. A mask must not be lost."""
    if _is_special(leaf) and hasattr(leaf, "columns"):
        return _Columns({name: np.asarray(leaf[name]) for name in leaf.columns})
    is_like_one = _is_list(leaf) or (_is_special(leaf) and not np.ma.is_masked(leaf))
    array = as_numbers(leaf) if is_like_one else None
    return leaf if array is None else array


def _parts(problem: Problem) -> tuple[list[Any], Any]:
    """All that its functions hold and get, with each list of numbers as one leaf."""
    functions = [problem.function, *(condition.function for condition in problem.conditions)]
    parts = trees.unwrap_static(functions), dict(enumerate(problem.original_args))

    def is_leaf(node: object) -> bool:
        return _is_list(node) or rows.is_row(node)

    return jax.tree.flatten(named.keeping_order(parts), is_leaf=is_leaf)


def data_of(problem: Problem) -> list[object]:
    """The leaves of a problem's functions and args, as they were given."""
    return [leaf.content if rows.is_row(leaf) else leaf for leaf in _parts(problem)[0]]


def attempts(problem: Problem) -> Iterator[Problem]:
    """The problem with its data traced and then held; and the same with columns as arrays."""
    given, structure = _parts(problem)
    rules: list[Callable[[Any], bool]] = [_can_be_traced, checks.is_traced]
    if any(map(needs_digits, given)):
        rules.reverse()
        given = [leaf.astype(float) if _would_wrap(leaf) else leaf for leaf in given]
    tried = set()
    for leaves in (given, list(map(_as_array, given))):
        for is_traced in rules:
            parts = [leaf if is_traced(leaf) else _held(leaf) for leaf in leaves]
            if (kinds := (*map(type, leaves), *map(type, parts))) not in tried:
                tried.add(kinds)
                yield _with_parts(problem, structure, parts)


def as_given(problem: Problem) -> Problem:
    """The problem with all its data held, as in the user's own call."""
    leaves, structure = _parts(problem)
    return _with_parts(problem, structure, list(map(_held, leaves)))


def _held(leaf: object) -> trees.Wrapper:
    if isinstance(leaf, rows.Row):  # one program serves all the rows
        return leaf
    is_data = trees.is_numeric(leaf) or _is_special(leaf) or _is_list(leaf)
    return trees.Held(leaf) if is_data or isinstance(leaf, _Columns) else trees.Static(leaf)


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
