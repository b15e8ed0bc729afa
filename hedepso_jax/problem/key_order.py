"""The order in which the user wrote the keys of dicts. JAX sorts them."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeAlias

import jax

from hedepso_jax.core.types import PyTree

Orders: TypeAlias = Mapping[frozenset[Hashable], tuple[Hashable, ...]]


def _is_dict(node: object) -> bool:
    return type(node) is dict


def unsorted_in(tree: PyTree) -> Orders:
    """The keys of each dict in a pytree whose order sorting would change."""
    found: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for node in filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict)):
        if list(node) != sorted(node):
            found[frozenset(node)] = tuple(node)
        found |= unsorted_in(list(node.values()))
    return found


def as_written(
    tree: PyTree, orders: Orders, kind: Callable[[Iterable[tuple[Hashable, PyTree]]], PyTree] = dict
) -> PyTree:
    """The same pytree, with its dicts in those orders and of this `kind`."""

    def ordered(node: PyTree) -> PyTree:
        if not _is_dict(node):
            return node
        keys = orders.get(frozenset(node), node)
        return kind((key, as_written(node[key], orders, kind)) for key in keys)

    return jax.tree.map(ordered, tree, is_leaf=_is_dict)
