"""Data with a row for each of many problems."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import numpy as np

from hedepso_jax.core import checks, limits, named, trees
from hedepso_jax.core.types import Array, PyTree

Table: TypeAlias = list[Array]  # each array of a problem's `each`, with all its rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Each:
    """What `each` returns: a pytree of arrays, whose first axis counts the problems."""

    rows: PyTree


def each(rows: PyTree) -> Each:
    """Mark data in `args`, or an `x0`, that has a row for each of many problems.

    Every row is solved with its own seed, and the result's first axis is that of the rows.

    Args:
        rows: an array or a table; a list of rows; or a dict, or another pytree, of arrays.

    Example:
        >>> import hedepso_jax as hp
        >>> centres = hp.each([1.0, 2.0, 3.0])
        >>> result = hp.minimize(lambda x, c: (x[0] - c) ** 2, [(0, 9)], args=(centres,))
        >>> [round(float(x), 3) for x in result.x[:, 0]]
        [1.0, 2.0, 3.0]
    """
    if isinstance(rows, Each):
        return rows
    if _is_sequence(rows) and len(rows) and not _is_sequence(rows[0]):
        if not all(trees.same_structure(row, rows[0]) for row in rows):
            raise ValueError("The rows in hp.each must all have the same structure.")
        structure = jax.tree.structure(named.keeping_order(rows[0]), is_leaf=_is_sequence)
        leaves = (jax.tree.leaves(row, is_leaf=_is_sequence) for row in rows)
        rows = structure.unflatten(map(list, zip(*leaves, strict=True)))  # type: ignore[attr-defined]
    if not _is_sequence(rows):
        rows = named.keeping_order(rows)
    stacked = jax.tree.map(_as_rows, rows, is_leaf=_is_sequence)
    count(jax.tree.leaves(stacked))
    return Each(stacked)


def _is_sequence(node: object) -> bool:
    return type(node) in (list, tuple, range)


def _as_rows(given: Any) -> Array:
    try:
        if any(map(np.ma.is_masked, jax.tree.leaves(given))):  # which only `fit` accepts
            array: Array = np.ma.stack(given) if _is_sequence(given) else given
        else:
            array = given if isinstance(given, jax.Array) else trees.numpy_for(given).asarray(given)
    except (ValueError, TypeError):
        raise ValueError(
            "The rows in hp.each must all have the same shape. Pad the shorter ones: for "
            "hp.fit with NaN and nan_policy='omit', and otherwise with weights of 0 in a second "
            "hp.each."
        ) from None
    if not trees.is_numeric(array) or trees.is_key(array):
        raise TypeError(
            f"hp.each takes numbers, but got {array.dtype}. For other things, give "
            "hp.each(range(count)) and look each up by its number; for noise, use hp.noisy."
        )
    if not array.ndim:
        raise ValueError(f"hp.each needs a row for each problem, but got the one number {given}.")
    return array


def count(table: Iterable[Array]) -> int:
    """The number of rows, on which all the arrays must agree."""
    counts = sorted({len(array) for array in table}) or [0]
    if len(counts) > 1:
        raise ValueError(
            f"Every array in hp.each needs the same number of rows, but they have {counts}. "
            "Data that all the problems share go in args as they are."
        )
    return checks.whole(counts[0], "The number of rows in hp.each", 1, limits.MAX_RUNS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Row(trees.Wrapper):
    """The place of one such array in a problem's data. It holds the row that is being solved."""

    content: Array


def is_row(node: object) -> bool:
    return isinstance(node, Row)


def is_each(node: object) -> bool:
    return isinstance(node, Each)


def split(args: PyTree) -> tuple[PyTree, Table | None]:
    """The args of the first problem, and all the rows. Args without `each` stay as they are."""
    marked = list(filter(is_each, jax.tree.leaves(args, is_leaf=is_each)))
    if not marked:
        return args, None
    table = jax.tree.leaves(marked)
    count(table)
    if any(map(np.ma.is_masked, table)):
        raise ValueError(checks.MASKED)

    def first(node: Each) -> PyTree:
        return named.as_written(jax.tree.map(lambda a: Row(_at_hand(a)[0]), node.rows))

    return _replaced(args, is_each, first), list(map(_at_hand, table))


def _at_hand(array: Array) -> Array:
    """Indexing a JAX array would compile, and again for each number of rows."""
    return array if checks.is_traced(array) else np.asarray(array)


def filled(data: PyTree, row: Iterable[Array], is_bare: bool = False) -> PyTree:
    """The data of another problem. `is_bare` gives the user's own args, with no `Row` left."""
    arrays = iter(row)

    return _replaced(data, is_row, lambda _: next(arrays) if is_bare else Row(next(arrays)))


def _replaced(tree: PyTree, is_marked: Callable[[Any], bool], new: Callable[[Any], Any]) -> PyTree:
    """Whatever holds no marked node stays the very object that was given."""

    def is_leaf(node: PyTree) -> bool:
        return is_marked(node) or not any(map(is_marked, jax.tree.leaves(node, is_marked)))

    def replaced(node: PyTree) -> PyTree:
        if is_leaf(node):
            return new(node) if is_marked(node) else node
        parts = {key: _replaced(node[key], is_marked, new) for key in sorted(node)}
        return {key: parts[key] for key in node}

    # A plain dict is visited in the order of its leaves, and keeps the order of its keys.
    return jax.tree.map(replaced, tree, is_leaf=lambda node: type(node) is dict or is_leaf(node))
