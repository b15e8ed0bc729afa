"""Bounds on the variables, and the map between the user's structure and a flat vector."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hedepso_jax.core import checks, limits, notices, resolution, trees
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem import key_order

_FINITE_REMEDY = "A global search needs a finite low and high for every variable."
_FIXED = 1e-10  # of its size: the width of a variable that is not meant to move
_FEWEST_FLOATS = 1000


def _is_array_like(node: PyTree) -> bool:
    """Whether a list or tuple spells an array, rather than a structure of arrays."""
    return type(node) in (list, tuple) and all(
        item is None or isinstance(item, numbers.Number) or _is_array_like(item) for item in node
    )


def _as_floats(leaf: Any, what: str) -> Array:
    try:
        if np.iscomplexobj(leaf) if hasattr(leaf, "dtype") else isinstance(leaf, str):
            raise TypeError
        return checks.as_array(leaf, float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{what} must hold only real numbers, in rows of equal length, but holds {leaf!r}. "
            "For a model, pass its arrays alone (equinox.partition, nnx.split)."
        ) from None


def _join(leaves: list[Array]) -> Array:
    return (jnp if checks.is_traced(leaves) else np).concatenate([x.ravel() for x in leaves])


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a point: its pytree and the shape of each leaf."""

    structure: Any  # a PyTreeDef, which JAX's stubs do not declare as a type
    shapes: tuple[tuple[int, ...], ...]

    @functools.cached_property
    def _is_vector(self) -> bool:
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1

    def unflatten(self, x: Array) -> PyTree:
        """Turn flat vectors, with any leading axes, into the user's structure."""
        if self._is_vector:
            return x
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape(x.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def flatten(self, tree: PyTree, what: str) -> Array:
        """Turn one point into shape (D,), or a stack of n points into (n, D)."""
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{what} must have the structure of the bounds, {self.structure}, "
                f"but has {jax.tree.structure(tree)}."
            ) from None
        rows: list[Array] = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            array = _as_floats(leaf, what)
            if array.shape == shape or (array.ndim == 0 and math.prod(shape) == 1):
                rows.append(array.reshape(-1))
            elif array.ndim and array.shape[1:] == shape:
                rows.append(array.reshape(len(array), math.prod(shape)))
            else:
                raise ValueError(f"{what} has shape {array.shape} where the bounds have {shape}.")
        if len({row.shape[:-1] for row in rows}) > 1:
            raise ValueError(f"The leaves of {what} hold different numbers of points.")
        return (jnp if checks.is_traced(rows) else np).concatenate(rows, axis=-1)

    def flat(self) -> "Layout":
        """That of one vector of the same length."""
        return Layout(jax.tree.structure(0), ((sum(map(math.prod, self.shapes)),),))

    def variable(self, index: int) -> str:
        """Name an entry of the flat vector as the user would write it: x[2], x['w'][0, 1]."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if index < math.prod(shape):
                inner = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
                return "x" + jax.tree_util.keystr(path) + (f"[{inner}]" if inner else "")
            index -= math.prod(shape)
        raise IndexError(index)


class Box:
    """Finite lower and upper bounds, given as arrays or as matching pytrees of arrays.

    The objective receives points of that structure. A single number on one side bounds every
    variable. The attributes `lower` and `upper` are flat vectors of length `dim`. There,
    and in the points that the objective gets, a dict's keys are in alphabetical order.

    Example:
        >>> import hedepso_jax as hp
        >>> box = hp.Box({"gain": 0, "shift": -1}, {"gain": 5, "shift": 1})
        >>> result = hp.minimize(lambda p: (p["gain"] - 2) ** 2 + p["shift"] ** 2, box)
        >>> round(float(result.x["gain"]), 3)
        2.0
    """

    lower: Array
    upper: Array
    layout: Layout

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        if lower is None or upper is None:
            raise ValueError(f"A bound is None. {_FINITE_REMEDY}")
        structure: Any
        lows, structure = jax.tree.flatten(lower, is_leaf=_is_array_like)
        highs, other = jax.tree.flatten(upper, is_leaf=_is_array_like)
        if isinstance(lower, numbers.Number):
            lows, structure = lows * len(highs), other
        elif isinstance(upper, numbers.Number):
            highs, other = highs * len(lows), structure
        if structure != other:
            raise ValueError(f"lower has the structure {structure}, but upper has {other}.")
        lows = [_as_floats(leaf, "lower") for leaf in lows]
        highs = [_as_floats(leaf, "upper") for leaf in highs]
        for low, high in zip(lows, highs, strict=True):
            if low.shape != high.shape and low.ndim and high.ndim:
                raise ValueError(f"lower has shape {low.shape} where upper has {high.shape}.")
        shapes = tuple(low.shape or high.shape for low, high in zip(lows, highs, strict=True))
        if not sum(map(math.prod, shapes)):
            raise ValueError("The bounds are empty. Give a low and a high for each variable.")
        checks.whole(sum(map(math.prod, shapes)), "The number of variables", 1, limits.MAX_DIM)
        self.layout = Layout(structure, shapes)
        self._key_orders = key_order.unsorted_in((upper, lower))
        self.lower, self.upper = (
            _join([leaf + np.zeros(shape) for leaf, shape in zip(side, shapes, strict=True)])
            for side in (lows, highs)
        )
        self._check(np.dtype(np.float64))

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    def __repr__(self) -> str:
        return f"Box(lower={self.lower!r}, upper={self.upper!r})"

    @property
    def key_orders(self) -> key_order.Orders:
        """The keys of those of its dicts that were not written in sorted order."""
        return vars(self).get("_key_orders", {})

    def _faults(self, is_bad: Array, fault: str) -> list[str]:
        """The message for the first variable whose bounds are bad, if there is one."""
        return [
            f"The bounds of {self.layout.variable(index)} are "
            f"[{self.lower[index]}, {self.upper[index]}]: {fault}"
            for index in np.flatnonzero(is_bad)[:1]
        ]

    def refuse(self, is_bad: Array, fault: str) -> None:
        """Raise for the first variable whose bounds are bad, naming it."""
        for message in self._faults(is_bad, fault):
            raise ValueError(message)

    def check_resolution(self, integrality: Array | None) -> None:
        """Refuse bounds that the working precision cannot search, and warn if it hardly can."""
        if checks.is_traced((self, integrality)):
            return
        dtype, inner = checks.float_type(), self.in_working_precision()
        lower, upper = np.asarray(self.lower, float), np.asarray(self.upper, float)
        is_whole = np.zeros(self.dim, bool) if integrality is None else np.asarray(integrality)
        size, width = np.maximum(-lower, upper), upper - lower
        largest = resolution.largest_whole(dtype)
        advice = resolution.remedy(dtype, "Shift or rescale the variable")
        is_outside = (inner.lower < lower) | (inner.upper > upper)
        # A range that is narrower still is a way of fixing the variable.
        is_free = width > _FIXED * size
        is_empty = is_outside & (is_free | is_whole)
        self.refuse(is_empty, f"{dtype} has no number between them. {advice}")
        skips = f"{dtype} skips whole numbers beyond {largest:,}. {advice}"
        has_gaps = is_whole & (size > largest) & (width > 0)
        self.refuse(has_gaps & (np.maximum(lower, -upper) > largest / 2), skips)
        is_coarse = width < _FEWEST_FLOATS * np.spacing(size.astype(dtype)).astype(float)
        is_coarse &= ~is_whole & (is_free | (is_outside & (size > largest) & (width > 0)))
        coarse = f"{dtype} has few numbers between them, so the answer will be coarse. {advice}"
        for message in self._faults(has_gaps, skips) or self._faults(is_coarse, coarse):
            notices.warn(message)

    def _check(self, dtype: np.dtype) -> None:
        if checks.is_traced(self):
            return
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        self.refuse(~np.isfinite(lower) | ~np.isfinite(upper), f"not finite. {_FINITE_REMEDY}")
        self.refuse(lower > upper, "low exceeds high. Write each as (low, high).")
        with np.errstate(over="ignore", invalid="ignore"):
            width = upper.astype(dtype) - lower.astype(dtype)
        self.refuse(~np.isfinite(width), f"their width overflows {dtype}. Rescale the variable.")

    def in_working_precision(self) -> "Box":
        """Round the bounds inward, so that float32 points still lie within the user's bounds."""
        dtype = checks.float_type()
        if checks.is_traced(self):
            return jax.tree.map(lambda side: checks.as_array(side, dtype), self)
        self._check(dtype)
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        near_low, near_high = lower.astype(dtype), upper.astype(dtype)
        low = np.where(near_low < lower, np.nextafter(near_low, dtype.type(np.inf)), near_low)
        high = np.where(near_high > upper, np.nextafter(near_high, dtype.type(-np.inf)), near_high)
        has_room = low <= high
        return trees.changed(
            self, lower=np.where(has_room, low, near_low), upper=np.where(has_room, high, near_low)
        )


trees.register(Box, ("lower", "upper"), ("layout",))


@runtime_checkable
class _SciPyBounds(Protocol):
    lb: ArrayLike
    ub: ArrayLike


Bounds: TypeAlias = Box | _SciPyBounds | Array | Sequence[Sequence[float | Array] | Array]


def as_box(bounds: Bounds | None) -> Box:
    """Read a Box, a `scipy.optimize.Bounds`, or one (low, high) pair for each variable."""
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, _SciPyBounds):
        return Box(bounds.lb, bounds.ub)
    usage = "Give one (low, high) pair for each variable, as in [(0, 1)], or hp.Box(lower, upper)."
    if isinstance(bounds, dict):
        raise ValueError("Give named bounds as two dicts, as in hp.Box({'a': 0}, {'a': 1}).")
    try:
        pairs = _as_floats(bounds, "bounds")
    except ValueError:
        raise ValueError(f"The bounds are not pairs of real numbers. {usage}") from None
    if bounds is None or pairs.size == 0:
        raise ValueError(f"The bounds are {'missing' if bounds is None else 'empty'}. {usage}")
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"The bounds have shape {pairs.shape}. {usage}")
    return Box(pairs[:, 0], pairs[:, 1])


def confine(points: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Clip points to the box. Unlike `jnp.clip`, this also brings NaN inside."""
    above = jnp.where(points >= lower, points, lower)
    return jnp.where(above <= upper, above, upper)
