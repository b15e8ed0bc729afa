"""Choosing runs from a result. Outside a trace this works in NumPy, so that nothing compiles."""

from typing import Any, TypeVar

import jax
import numpy as np

from hedepso_jax.core import checks, trees

Tree = TypeVar("Tree")


def select(tree: Tree, shape: tuple[int, ...], index: object) -> Tree:
    """Index the leading axes, which have `shape`, of every leaf, by NumPy's rules."""
    parts = _checked(index, shape)

    def rows(leaf: Any) -> Any:
        if getattr(leaf, "shape", ())[: len(shape)] != shape:
            return leaf  # all the runs share it, as they do a model's activation function
        # Spelling out the leaf's own axes keeps an ellipsis away from them.
        place = parts + (slice(None),) * (leaf.ndim - len(shape))
        if checks.is_traced(leaf) or trees.is_key(leaf):
            return leaf[place]
        return np.asarray(leaf)[place]

    return jax.tree.map(rows, tree)


def best_index(fun: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """The best along the last axis, by the rule of `compare`, in any precision whatever JAX's."""
    return np.lexsort((fun, violation, ~(fun < np.inf)))[..., 0]


def _checked(index: object, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The index of each axis. JAX would clip one that is out of range, so NumPy tries it first."""
    parts = tuple(map(_part, index if isinstance(index, tuple) else (index,)))
    try:
        np.broadcast_to(False, shape)[parts]
    except (IndexError, OverflowError) as error:
        runs = " x ".join(map(str, shape))
        raise IndexError(f"This result holds {runs} runs: {str(error).strip()}.") from None
    return parts


def _part(index: Any) -> Any:
    if index is None or index is ... or isinstance(index, slice):
        return index
    if checks.is_traced(index):
        raise TypeError(
            "A traced index cannot be checked against the number of runs. Use result.best(), or "
            "jax.tree.map(lambda leaf: leaf[index], result), which clips it."
        )
    if type(index) is int:
        return index
    array = np.asarray(index)
    if array.size == 0:
        return array if array.dtype == bool else array.astype(int)
    if array.dtype.kind in "iu" or (array.dtype == bool and array.ndim):
        return array
    remedy = " Its fields are attributes, as in result.x." * isinstance(index, str)
    raise TypeError(
        "A result is indexed by whole numbers, slices, or arrays of whole numbers or of flags, "
        f"but not by {index!r}.{remedy}"
    )
