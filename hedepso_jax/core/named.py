"""Dicts that keep their order as pytrees. JAX sorts the keys of a plain one."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self

import jax

from hedepso_jax.core.types import PyTree


@jax.tree_util.register_pytree_with_keys_class
class Named(dict[Any, Any]):
    """The variables of a dict of bounds, in the order in which the user wrote them."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Any]], tuple[Hashable, ...]]:
        return [(jax.tree_util.DictKey(key), part) for key, part in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Hashable, ...], parts: Iterable[Any]) -> Self:
        return cls(zip(keys, parts, strict=True))


@jax.tree_util.register_pytree_with_keys_class
class Ordered(dict[Any, Any]):
    """This stands in for a user's plain dict, whose leaves it has in JAX's sorted order.

    Users never see one, since `jax.tree.map` could not pair it with a dict of their own.
    """

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Any]], tuple[Hashable, ...]]:
        return [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Any, ...], parts: Iterable[Any]) -> Self:
        by_key = dict(zip(sorted(keys), parts, strict=True))
        return cls((key, by_key[key]) for key in keys)


def _with_dicts(tree: PyTree, old: type, new: Callable[[dict[Any, Any]], PyTree]) -> PyTree:
    def is_old(node: object) -> bool:
        return type(node) is old

    def changed(node: PyTree) -> PyTree:
        if not is_old(node):
            return node
        return new({key: _with_dicts(part, old, new) for key, part in node.items()})

    return jax.tree.map(changed, tree, is_leaf=is_old)


def keeping_order(tree: PyTree) -> PyTree:
    """Put an `Ordered` in the place of each plain dict that JAX would rearrange."""
    return _with_dicts(tree, dict, lambda d: d if list(d) == sorted(d) else Ordered(d))


def as_written(tree: PyTree) -> PyTree:
    """Undo `keeping_order`."""
    return _with_dicts(tree, Ordered, dict)


def map_in_order(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """Apply `function` to each leaf, and leave each dict in its order."""
    return as_written(jax.tree.map(function, keeping_order(tree)))


def leaves_as_written(tree: PyTree) -> list[tuple[tuple[Any, ...], Any]]:
    """List the leaves with their paths, in the order of each dict and not in JAX's."""
    return jax.tree.leaves_with_path(_with_dicts(tree, dict, Named))
