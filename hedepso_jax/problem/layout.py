"""The map between the structure of the user's point and a flat vector of real numbers."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, named
from hedepso_jax.core.named import Named
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, PyTree


def is_array_like(node: PyTree) -> bool:
    """Whether a list or tuple spells an array, rather than a structure of arrays."""
    return type(node) in (list, tuple) and all(
        item is None or isinstance(item, numbers.Number) or is_array_like(item) for item in node
    )


def as_floats(leaf: Any, what: str, allows_complex: bool = False) -> Array:
    """One array of a point, or of its bounds."""
    try:
        if allows_complex and any(map(np.iscomplexobj, jax.tree.leaves(leaf))):
            return checks.as_array(leaf, complex)
        if np.iscomplexobj(leaf) if hasattr(leaf, "dtype") else isinstance(leaf, str):
            raise TypeError
        return checks.as_array(leaf, float)
    except (TypeError, ValueError, OverflowError):
        if any(map(np.iscomplexobj, jax.tree.leaves(leaf))):
            raise ValueError(
                f"{what} must hold only real numbers here, but holds {leaf!r}. For a complex "
                "variable, give a complex pair in a list or a dict, as in [(-1 - 1j, 1 + 1j)]."
            ) from None
        raise ValueError(
            f"{what} must hold only real numbers, in rows of equal length, but holds {leaf!r}. "
            "For a model, pass its arrays alone (equinox.partition, nnx.split)."
        ) from None


def without_functions(tree: PyTree) -> PyTree:
    """Make a model's functions, such as its activations, part of its structure."""
    return jax.tree.map(lambda leaf: jax.tree_util.Partial(leaf) if callable(leaf) else leaf, tree)


def _in_order(tree: PyTree, like: PyTree) -> PyTree:
    """Any dict, Series or table will do for the variables of a `Named`."""
    if isinstance(like, Named) and hasattr(tree, "keys") and set(tree.keys()) == like.keys():
        return Named((name, _in_order(tree[name], part)) for name, part in like.items())
    return tree


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a point: its pytree and the shape of each leaf.

    The leaves at the places `complexes` have their real parts first, and then their imaginary ones.
    A plain dict has its leaves in JAX's sorted order, but is handed out in the user's.
    """

    structure: Any  # a PyTreeDef, which JAX's stubs do not declare as a type
    shapes: tuple[tuple[int, ...], ...]
    complexes: tuple[int, ...] = ()

    @functools.cached_property
    def _sizes(self) -> list[int]:
        return [math.prod(s) * (1 + (i in self.complexes)) for i, s in enumerate(self.shapes)]

    @functools.cached_property
    def _is_vector(self) -> bool:
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1 and not self.complexes

    @functools.cached_property
    def _plain(self) -> PyTree:
        """The user's own structure, around the number of each leaf."""
        return named.as_written(self.structure.unflatten(range(len(self.shapes))))

    @functools.cached_property
    def _plain_structure(self) -> Any:
        return jax.tree.structure(self._plain)

    @functools.cached_property
    def written_order(self) -> np.ndarray:
        """The places in the flat vector of the variables, as the user wrote them."""
        places = np.split(np.arange(sum(self._sizes)), np.cumsum(self._sizes))
        return np.concatenate([places[leaf] for _, leaf in named.leaves_as_written(self._plain)])

    def unflatten(self, x: Array) -> PyTree:
        """Turn flat vectors, with any leading axes, into the user's structure.

        For flags, a complex leaf's is set if that of either part is.
        """
        if self._is_vector:
            return x
        leaves, start = [], 0
        for place, (shape, size) in enumerate(zip(self.shapes, self._sizes, strict=True)):
            part = x[..., start : start + size]
            if place in self.complexes:
                real, imaginary = part[..., : size // 2], part[..., size // 2 :]
                part = real | imaginary if x.dtype == bool else real + 1j * imaginary
            leaves.append(part.reshape(x.shape[:-1] + shape))
            start += size
        point = self.structure.unflatten(leaves)
        return point if self.structure == self._plain_structure else named.as_written(point)

    def leaves_of(self, tree: PyTree) -> list[Any]:
        """What stands in the place of each leaf."""
        if self.structure.num_nodes > 1:
            tree = _in_order(without_functions(named.as_written(tree)), self._plain)
        return self._plain_structure.flatten_up_to(tree)

    def flatten(self, tree: PyTree, what: str) -> Array:
        """Turn one point into shape (D,), or a stack of n points into (n, D)."""
        try:
            leaves = self.leaves_of(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{what} must have the structure of the bounds, {self._plain_structure}, "
                f"but has {jax.tree.structure(tree)}. "
                "For a dict of bounds, give a dict with the same keys."
            ) from None
        rows: list[Array] = []
        for place, (leaf, shape) in enumerate(zip(leaves, self.shapes, strict=True)):
            array = as_floats(leaf, what, place in self.complexes)
            if array.shape == shape or (array.ndim == 0 and math.prod(shape) == 1):
                rows.append(array.reshape(-1))
            elif array.ndim and array.shape[1:] == shape:
                rows.append(array.reshape(len(array), math.prod(shape)))
            else:
                raise ValueError(f"{what} has shape {array.shape} where the bounds have {shape}.")
            if place in self.complexes:
                rows[-1:] = rows[-1].real, rows[-1].imag
        if len({row.shape[:-1] for row in rows}) > 1:
            raise ValueError(f"The leaves of {what} hold different numbers of points.")
        return numpy_for(rows).concatenate(rows, axis=-1)

    def flat(self) -> "Layout":
        """That of one vector of the same length."""
        return Layout(jax.tree.structure(0), ((sum(self._sizes),),))

    def variable(self, index: int) -> str:
        """Name an entry of the flat vector as the user would write it: x[2], x['w'][0, 1]."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        for (path, place), shape, size in zip(paths, self.shapes, self._sizes, strict=True):
            if index < size:
                part, index = divmod(index, math.prod(shape))
                inner = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
                name = "x" + jax.tree_util.keystr(path) + (f"[{inner}]" if inner else "")
                return name + (".real", ".imag")[part] * (place in self.complexes)
            index -= size
        raise IndexError(index)
