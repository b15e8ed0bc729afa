"""Row-wise operations on pytrees, and pytrees that hold things other than arrays."""

import copy
import dataclasses
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Hashable, Iterable
from types import ModuleType
from typing import Any, TypeGuard, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hedepso_jax.core import checks, forms, named
from hedepso_jax.core.types import PyTree

Tree = TypeVar("Tree")

# Up to this many rows, comparing all pairs beats a sort, and on an accelerator a scatter.
PAIRWISE_LIMIT = 256
_PARTS = 10
_LARGEST_COPIED = 100_000
_KNOWN_CODE = ("builtins", "hedepso_jax", "optax")


@dataclass_transform(kw_only_default=True, frozen_default=True)
def record(cls: type[Tree]) -> type[Tree]:
    """A frozen `chex.dataclass`, which is a pytree."""
    return chex.dataclass(cls, frozen=True, mappable_dataclass=False)


def numpy_for(*arrays: object) -> ModuleType:
    """NumPy where it will do, since each eager JAX operation compiles."""
    return jnp if checks.is_traced(arrays) else np


def same_structure(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees differ in their leaves alone."""
    structures: list[object] = [jax.tree.structure(first), jax.tree.structure(second)]
    return structures[0] == structures[1]


def is_built_in(tree: PyTree) -> bool:
    """Whether no class or function of a user's is part of its structure.

    What is traced from such a tree can be kept: a user's code may read things that change.
    """

    def is_known(structure: Any) -> bool:
        kind, fixed = structure.node_data() or (type(None), None)
        holds_code = any(map(callable, jax.tree.leaves(getattr(fixed, "content", fixed))))
        is_ours = kind.__module__.partition(".")[0] in _KNOWN_CODE
        return is_ours and not holds_code and all(map(is_known, structure.children()))

    return is_known(jax.tree.structure(tree))


def where(mask: ArrayLike, chosen: Tree, otherwise: PyTree) -> Tree:
    """Choose rows from two arrays, or from two pytrees of arrays such as `Score`s.

    Args:
        mask: a flag for each row. Unlike that of `jnp.where`, it lines up with the first axes.
        chosen: the rows to take where `mask` is true.
        otherwise: the rows to take elsewhere, in the same structure.

    Example:
        >>> import hedepso_jax as hp
        >>> import jax.numpy as jnp
        >>> trials, parents = jnp.array([[1, 2], [3, 4]]), jnp.array([[5, 6], [7, 8]])
        >>> hp.where(jnp.array([True, False]), trials, parents).tolist()
        [[1, 2], [7, 8]]
    """

    def select(first: jax.Array, second: jax.Array) -> jax.Array:
        trailing = tuple(range(jnp.ndim(mask), max(jnp.ndim(first), jnp.ndim(second))))
        return jnp.where(jnp.expand_dims(mask, trailing), first, second)

    return jax.tree.map(select, chosen, otherwise)


def take(tree: Tree, index: ArrayLike) -> Tree:
    """Take the rows `index` of every leaf. An index past either end is clipped."""
    return jax.tree.map(lambda leaf: _take(leaf, index), tree)


@jax.jit
def _take(rows: jax.Array, index: jax.Array) -> jax.Array:
    def by_gather(rows: jax.Array, index: jax.Array) -> jax.Array:
        return jnp.take(rows, index, axis=0, mode="clip")

    if not 0 < len(rows) <= PAIRWISE_LIMIT or is_key(rows):
        return by_gather(rows, index)
    return forms.pick("gathers", by_gather, _take_by_mask, rows, index)


def _take_by_mask(rows: jax.Array, index: jax.Array) -> jax.Array:
    """A sum of all rows but one masked. A product would spread any NaN or infinity to them all.

    A TPU selects much faster than it sums, so each index first selects its own part of a table.
    """
    size, ones = len(rows), (1,) * index.ndim
    length = -(-size // _PARTS) if rows.ndim > 1 and index.size > 1 else size
    index = jnp.clip(index.astype(jnp.int32), 0, size - 1)[None]
    spread = rows.reshape(size, *ones, *rows.shape[1:])
    part, place = spread[:length], index
    for start in range(length, size, length):
        first = min(start, size - length)
        part = where(index >= start, spread[first : first + length], part)
        place = jnp.where(index >= start, index - first, place)
    is_wanted = jnp.arange(length, dtype=jnp.int32).reshape(-1, *ones) == place
    return jnp.sum(where(is_wanted, part, jnp.zeros((), rows.dtype)), axis=0, dtype=rows.dtype)


def take_by_column(table: jax.Array, index: jax.Array) -> jax.Array:
    """`table[index[i, j], j]`, for each i and j."""
    return forms.pick(
        "gathers",
        lambda: jnp.take_along_axis(table, index, axis=0, mode="clip"),
        lambda: jax.vmap(take, 1, 1)(table, index),
    )


def put(tree: Tree, index: jax.Array, rows: Tree, mask: jax.Array | None = None) -> Tree:
    """Write `rows` to the distinct places `index` of every leaf, where `mask` holds."""
    size, source = len(jax.tree.leaves(tree)[0]), jnp.arange(len(index), dtype=jnp.int32)
    place = index if mask is None else jnp.where(mask, index, size + source)

    def by_scatter() -> Tree:
        options: dict[str, Any] = {
            "mode": "drop",
            "unique_indices": True,
            "wrap_negative_indices": False,
        }
        return jax.tree.map(lambda old, new: old.at[place].set(new, **options), tree, rows)

    def by_matching() -> Tree:
        matches = place[:, None] == jnp.arange(size, dtype=jnp.int32)
        found = jnp.sum(matches * source[:, None], axis=0, dtype=jnp.int32)
        return where(matches.any(axis=0), take(rows, found), tree)

    return _scatter_or_match(size, by_scatter, by_matching)


def largest_at(place: jax.Array, numbers: jax.Array, size: int) -> jax.Array:
    """For each of `size` places, the largest of the whole numbers that go there, or -1."""

    def by_scatter() -> jax.Array:
        return jnp.full(size, -1, numbers.dtype).at[place].max(numbers, mode="drop")

    def by_matching() -> jax.Array:
        matches = place[:, None] == jnp.arange(size, dtype=jnp.int32)
        return jnp.max(jnp.where(matches, numbers[:, None], -1), axis=0)

    return _scatter_or_match(len(place), by_scatter, by_matching)


def _scatter_or_match(rows: int, scatter: Callable[[], Tree], match: Callable[[], Tree]) -> Tree:
    if rows > PAIRWISE_LIMIT:
        return scatter()
    return forms.pick("scatters", scatter, match)


def as_slice(index: Any) -> Any:
    """A slice in the place of NumPy's consecutive numbers, so that their rows need no copy."""
    if isinstance(index, np.ndarray) and index.ndim == 1 and len(index):
        return slice(index[0], index[-1] + 1) if np.all(np.diff(index) == 1) else index
    return index


def map_rows(function: Callable[..., Tree], *shared: Any) -> Callable[..., Tree]:
    """`vmap` of `function(*shared, *rows)` over the rows.

    One row goes without `vmap`, which is slow to trace and would make a `cond` run both sides.
    """

    def mapped(*rows: PyTree) -> Tree:
        if len(jax.tree.leaves(rows)[0]) > 1:
            return jax.vmap(functools.partial(function, *shared))(*rows)
        found = function(*shared, *jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], found)

    return mapped


def flatten(tree: Tree) -> tuple[list[Any], Callable[[Iterable[Any]], Tree]]:
    """The leaves, and a function that builds the same structure around others.

    A function that closes over the latter keeps the structure out of JAX's caches, which would
    hold its objects alive, and would take one that has changed for the one that they know.
    """
    leaves, structure = jax.tree.flatten(tree)
    return leaves, functools.partial(jax.tree.unflatten, structure)


def concatenate(*trees: Tree) -> Tree:
    """Join the rows of matching pytrees."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def changed(original: Tree, **attributes: object) -> Tree:
    """A copy with other attributes, made without running the constructor's checks."""
    duplicate = copy.copy(original)
    vars(duplicate).update(attributes)
    return duplicate


def register(cls: type, leaves: tuple[str, ...], static: tuple[str, ...] = ()) -> None:
    """Make `cls` a pytree that is rebuilt without its constructor.

    JAX rebuilds pytrees around placeholders and batches, which a checking constructor would refuse.
    """

    def flatten(node: object) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(fixed: tuple[Any, ...], children: Iterable[object]) -> object:
        node: object = object.__new__(cls)
        vars(node).update(zip(leaves + static, (*children, *fixed), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def register_in_order(cls: type[Tree]) -> type[Tree]:
    """Make a dataclass a pytree whose dicts keep their order, through `jit` and `tree.map` too."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    names = [field.name for field in fields if not field.metadata.get("static")]
    static = [field.name for field in fields if field.name not in names]

    def flatten(node: object) -> tuple[list[Any], tuple[Any, ...]]:
        parts = (named.keeping_order(getattr(node, name)) for name in names)
        children = zip(map(jax.tree_util.GetAttrKey, names), parts, strict=True)
        return list(children), tuple(getattr(node, name) for name in static)

    def unflatten(fixed: tuple[Any, ...], parts: Iterable[Any]) -> Any:
        values = *map(named.as_written, parts), *fixed
        return cls(**dict(zip(names + static, values, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def as_numpy(tree: Tree) -> Tree:
    """Turn each array into NumPy's, and each one without axes into a NumPy number."""

    def converted(leaf: Any) -> Any:
        leaf = np.array(leaf) if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf
        return leaf[()] if isinstance(leaf, np.ndarray) and not leaf.ndim else leaf

    return jax.tree.map(converted, tree)


class Wrapper:
    """A node that `unwrap_static` takes off before a user's function sees the tree."""

    content: Any

    def unwrapped(self) -> Any:
        return self.content


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static(Wrapper):
    """Carries any object through `jit`.

    It is compared by value if it is hashable, and by identity if not. Data that may have been
    changed in place is also compared by its contents, so that no stale program is reused.
    """

    content: Any

    @functools.cached_property
    def _identity(self) -> tuple[object, object]:
        content = self.content
        try:
            hash(content)
        except TypeError:
            return id(content), None if callable(content) else _contents(content)
        if type(content).__hash__ is object.__hash__ and not callable(content):
            return id(content), _contents(content)
        return type(content), content

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity


@jax.tree_util.register_static
class Held(Static):
    """Data that a traced function gets untraced. It may write to them, and is traced many times."""

    def unwrapped(self) -> Any:
        data = self.content
        if isinstance(data, jax.Array):
            return data
        if getattr(data, "size", 0) > _LARGEST_COPIED:
            if isinstance(data, np.ndarray):
                view = data.view()
                view.flags.writeable = False
                return view
            if hasattr(data, "iloc") and int(sys.modules["pandas"].__version__.split(".")[0]) > 2:
                return data.copy(deep=False)  # pandas itself then copies on a write
        return copy.deepcopy(data)


def _contents(data: object) -> Hashable:
    try:
        return hashlib.sha256(pickle.dumps(data)).digest()
    except Exception:  # an object that cannot be read counts as changed
        return object()


def is_numeric(leaf: object) -> bool:
    """Whether JAX can trace this leaf."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def is_key(leaf: object) -> TypeGuard[jax.Array]:
    """Whether this is an array of JAX's random keys, or its shape. NumPy cannot hold those."""
    if not isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return False
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def wrap_static(tree: PyTree, is_data: Callable[[Any], bool] = is_numeric) -> PyTree:
    """Hide every leaf that is not data (a function, a string, a file) from JAX."""
    return jax.tree.map(
        lambda leaf: leaf if is_data(leaf) else Static(leaf), named.keeping_order(tree)
    )


def unwrap_static(tree: PyTree) -> PyTree:
    """Undo `wrap_static`."""

    def unwrapped(node: Any) -> Any:
        if isinstance(node, named.Ordered):
            return {key: unwrap_static(part) for key, part in node.items()}
        return node.unwrapped() if isinstance(node, Wrapper) else node

    return jax.tree.map(unwrapped, tree, is_leaf=lambda x: isinstance(x, Wrapper | named.Ordered))
