"""Reads bounds as people write them: pairs and kinds of variable, in lists and dicts."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np
from numpy.typing import ArrayLike

from hedepso_jax.core import checks
from hedepso_jax.core.named import Named, keeping_order
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem.box import Box, imaginary_side
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.layout import Layout, as_floats, is_array_like, without_functions
from hedepso_jax.problem.variables import Choice, Free, Integer, Log, Periodic, Variable

_USAGE = "Give one (low, high) pair for each variable, as in [(0, 1)], or hp.Box(lower, upper)."


@runtime_checkable
class _SciPyBounds(Protocol):
    lb: ArrayLike
    ub: ArrayLike


Bounds: TypeAlias = Box | _SciPyBounds | Array | Sequence[Any] | Mapping[Any, Any]


class _Entry(NamedTuple):
    """Some variables, in the shape of one leaf of a point. `scale` concerns free ones alone."""

    kind: Array
    low: Array
    high: Array
    origin: Array
    scale: Array
    is_whole: Array
    choices: tuple[Array, ...] = ()

    @property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, (self.low, self.high, self.origin)))


def _entry(
    kind: Kind, low: Any, high: Any, origin: Any = 0, scale: Any = 1, is_whole: bool = False
) -> _Entry:
    given = (-np.inf if low is None else low, np.inf if high is None else high, origin, scale)
    parts = [as_floats(part, "bounds", allows_complex=True) for part in given]
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    low, high, origin, scale = (numpy_for(part).broadcast_to(part, shape) for part in parts)
    kinds = np.full(shape, kind.value)
    for side in (low, high):  # now, since they may soon stand beside traced ones
        if kind is Kind.PLAIN and not checks.is_traced(side):
            kinds[np.isinf(side)] = Kind.OPEN
    return _Entry(kinds, low, high, origin, scale, np.full(shape, is_whole))


def _is_pair(node: Any) -> bool:
    if not isinstance(node, list | tuple) and getattr(node, "ndim", 0) != 1:
        return False
    is_plain = all(side is None or np.ndim(side) == 0 for side in node if _is_side(side))
    return len(node) == 2 and all(map(_is_side, node)) and (is_plain or type(node) is tuple)


def _is_side(side: object) -> bool:
    return side is None or isinstance(side, numbers.Number | list | np.ndarray | jax.Array)


def _read(node: Any) -> _Entry:
    """A pair, a kind of variable, or a list of those, which makes a vector."""
    if isinstance(node, Log | Periodic):
        return _entry(Kind.LOG if isinstance(node, Log) else Kind.PERIODIC, node.low, node.high)
    if isinstance(node, Integer):
        return _entry(Kind.PLAIN, node.low, node.high, is_whole=True)
    if isinstance(node, Free):
        return _entry(Kind.FREE, None, None, node.centre, node.scale)
    if isinstance(node, Choice):
        values = checks.as_array(node.values, float)
        values = numpy_for(values).sort(values) if checks.is_traced(values) else np.unique(values)
        return _entry(Kind.CHOICE, values[0], values[-1], is_whole=True)._replace(choices=(values,))
    if (
        type(node) is tuple
        and len(node) == 2
        and all(type(s) is list and len(s) == 2 for s in node)
    ):
        raise ValueError(
            f"The bounds hold {node!r}, which may be two pairs, or two lows and two highs. Write a "
            "list of pairs, or a tuple of two NumPy arrays."
        )
    if _is_pair(node):
        return _entry(Kind.PLAIN, *node)
    return _stacked(node)


def _stacked(rows: Any) -> _Entry:
    if not isinstance(rows, list | tuple | np.ndarray | jax.Array) or not _length(rows):
        raise ValueError(f"The bounds hold {rows!r} in the place of a pair. {_USAGE}")
    *fields, choices = zip(*map(_read, rows), strict=True)
    if len({part.shape for part in fields[0]}) > 1:
        raise ValueError("The bounds in a list must have one shape. Name them in a dict instead.")
    return _Entry(*(numpy_for(field).stack(field) for field in fields), sum(choices, ()))  # type: ignore[call-arg, misc]


def _length(rows: Any) -> int:
    return len(rows) if getattr(rows, "ndim", 1) else 0


def _is_bare(node: Any) -> bool:
    """Whether it is a number, which fixes a variable, or a dict of nothing else."""
    if isinstance(node, Mapping):
        return bool(node) and all(map(_is_bare, node.values()))
    return isinstance(node, numbers.Number) or getattr(node, "shape", None) == ()


def _named(node: Any) -> PyTree:
    if isinstance(node, Mapping):
        return Named((name, _named(part)) for name, part in node.items())
    return _read((node, node) if _is_bare(node) else node)


def _box_of(entries: PyTree) -> Box:
    """A complex leaf has its real parts first, and then its imaginary ones."""
    leaves, structure = jax.tree.flatten(entries, is_leaf=lambda node: isinstance(node, _Entry))
    parts: list[_Entry] = []
    for leaf in leaves:
        if leaf.is_complex and not np.isin(leaf.kind, (Kind.PLAIN, Kind.OPEN, Kind.FREE)).all():
            raise ValueError("A complex vector holds only pairs and hp.Free. Name them in a dict.")
        numpy = numpy_for(leaf)
        low, high, origin, scale = (part.real for part in leaf[1:5])  # type: ignore[union-attr]
        parts.append(leaf._replace(low=low, high=high, origin=origin, scale=scale))
        if leaf.is_complex:
            low, high = imaginary_side(leaf.low), imaginary_side(leaf.high)
            parts.append(parts[-1]._replace(low=low, high=high, origin=numpy.imag(leaf.origin)))
    if not parts:
        raise ValueError(f"The bounds are empty. {_USAGE}")
    *fields, choices = zip(*parts, strict=True)
    flat = (numpy_for(field).concatenate([part.ravel() for part in field]) for field in fields)
    complexes = tuple(place for place, leaf in enumerate(leaves) if leaf.is_complex)
    layout = Layout(structure, tuple(leaf.kind.shape for leaf in leaves), complexes)
    return Box.of_kinds(layout, *flat, choices=sum(choices, ()))


def _is_plain(bounds: Any) -> bool:
    """Whether a list can be read as one array of real numbers, which is far quicker."""
    leaves = jax.tree.leaves(bounds, is_leaf=lambda leaf: leaf is None)
    return not any(x is None or isinstance(x, Variable) or np.iscomplexobj(x) for x in leaves)


def _as_sides(bounds: Any, is_for_fit: bool) -> Box | None:
    """Read `curve_fit`'s (lows, highs), or return None if the bounds are not in that form.

    For two variables it has the shape of two pairs, so it is refused where both readings are valid.
    Tuples in a list are always pairs. So are tuples in a tuple, lists in a list and an array,
    except in a fit, where people also write their lows and highs that way.
    """
    is_listed = isinstance(bounds, list | tuple | np.ndarray) and _length(bounds) == 2
    if not is_listed or checks.is_traced(bounds):
        return None
    is_tuple, has_tuples = type(bounds) is tuple, all(type(side) is tuple for side in bounds)
    if not (is_tuple and not has_tuples) and not (is_for_fit and is_tuple == has_tuples):
        return None
    try:
        sides = np.array(np.broadcast_arrays(*(as_floats(side, "bounds") for side in bounds)))
    except ValueError:  # kinds of variable, or sides of two lengths
        return None
    if sides.ndim != 2 or not np.all(sides[0] <= sides[1]):
        return None
    may_be_pairs = all(np.shape(side) == (2,) and side[0] <= side[1] for side in bounds)
    if may_be_pairs and np.any(sides[0] == sides[1]):  # which `curve_fit` does not allow
        return None
    # As pairs, ([0, 0], [1, 1]) would leave nothing to search.
    if may_be_pairs and np.any(sides[:, 0] < sides[:, 1]) and sides[0, 1] != sides[1, 0]:
        (a, b), (c, d) = sides.tolist()
        raise ValueError(
            f"The bounds {bounds!r} may be a pair for each variable, or curve_fit's lows and "
            f"highs. For the first, write {[(a, b), (c, d)]}. For the second, write "
            f"{[(a, c), (b, d)]}."
        )
    return Box(*sides)


def as_box(bounds: Bounds | None, is_for_fit: bool = False) -> Box:
    """Read a Box, a `scipy.optimize.Bounds`, or a list or dict of pairs and kinds of variable."""
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, _SciPyBounds):
        return Box(bounds.lb, bounds.ub)
    if bounds is None:
        raise ValueError(f"The bounds are missing. {_USAGE} Or give x0, to search outward from it.")
    if isinstance(bounds, Mapping) and _is_bare(bounds):
        raise ValueError(
            "The bounds have a number in the place of a pair for every variable, which fixes them "
            "all. Give (low, high) pairs, and any starting guess as x0."
        )
    if isinstance(bounds, Mapping | Variable):
        return _box_of(_named(bounds))
    if (box := _as_sides(bounds, is_for_fit)) is not None:
        return box
    if not _is_plain(bounds):
        return _box_of(_stacked(bounds))
    try:
        pairs = as_floats(bounds, "bounds")
    except ValueError:
        raise ValueError(f"The bounds are not pairs of real numbers. {_USAGE}") from None
    if pairs.size == 0:
        raise ValueError(f"The bounds are empty. {_USAGE}")
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"The bounds have shape {pairs.shape}. {_USAGE}")
    return Box(pairs[:, 0], pairs[:, 1])


def around(start: PyTree) -> Box:
    """No bounds at all: each number of `start` is free, on the scale of its own size."""

    def free(leaf: Any) -> _Entry:
        if isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_:
            raise ValueError(
                f"x0 holds the flag {leaf!r}, which cannot be searched. For a model, pass its "
                "arrays alone (equinox.partition, nnx.split)."
            )
        centre = as_floats(leaf, "x0", allows_complex=True)
        numpy = numpy_for(centre)
        size = numpy.abs(centre)
        # A weight that happens to be tiny still moves as far as its neighbours do.
        scale = numpy.maximum(size, numpy.minimum(1, size.sum() / max(size.size, 1)))
        if not checks.is_traced(centre) and not np.isfinite(centre).all():
            raise ValueError(f"x0 must be finite, but holds {leaf!r}.")
        return _entry(Kind.FREE, None, None, centre, numpy.where(scale > 0, scale, 1))

    def is_vector(node: PyTree) -> bool:
        return is_array_like(node) and len(node) > 0

    return _box_of(jax.tree.map(free, without_functions(keeping_order(start)), is_leaf=is_vector))
