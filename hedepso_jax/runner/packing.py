"""A pytree's small arrays, joined into one for each type.

Each array that goes into a program or comes out of it costs more than a small search's arithmetic.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.runner.compiling.programs import Signature

_LARGEST_JOINED = 1024


@dataclasses.dataclass(frozen=True)
class Packing:
    """How the trees of one signature are packed."""

    signature: Signature

    @functools.cached_property
    def _groups(self) -> list[list[int]]:
        """The places of the leaves in each array."""
        groups: dict[object, list[int]] = {}
        for place, leaf in enumerate(self.signature.leaves):
            groups.setdefault(
                leaf.dtype.name if leaf.size <= _LARGEST_JOINED else place, []
            ).append(place)
        return list(groups.values())

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.signature)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return str(self.signature.description())

    def pack(self, tree: PyTree) -> tuple[Array, ...]:
        leaves, shapes = jax.tree.leaves(tree), self.signature.leaves
        numpy = trees.numpy_for(leaves)

        def joined(group: list[int]) -> Array:
            if len(group) == 1:
                return leaves[group[0]]
            return numpy.concatenate(
                [numpy.asarray(leaves[i], shapes[i].dtype).ravel() for i in group]
            )

        return tuple(map(joined, self._groups))

    def unpack(self, arrays: tuple[Array, ...]) -> PyTree:
        shapes = self.signature.leaves
        leaves: list[Any] = [None] * len(shapes)
        for group, array in zip(self._groups, arrays, strict=True):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            start, array = 0, array if isinstance(array, jax.core.Tracer) else np.asarray(array)
            for place in group:
                shape = shapes[place].shape
                leaves[place] = array[start : start + math.prod(shape)].reshape(shape)
                start += math.prod(shape)
        return self.signature.structure.unflatten(leaves)
