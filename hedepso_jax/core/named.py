"""A dict that keeps its order as a pytree. JAX sorts the keys of a plain one."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import jax


@jax.tree_util.register_pytree_with_keys_class
class Named(dict[Any, Any]):
    """The variables of a dict of bounds, in the order in which the user wrote them."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Any]], tuple[Hashable, ...]]:
        return [(jax.tree_util.DictKey(key), part) for key, part in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Hashable, ...], parts: Iterable[Any]) -> Self:
        return cls(zip(keys, parts, strict=True))
