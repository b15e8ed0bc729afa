"""Evaluates one batch of points on several devices, each point on exactly one of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hedepso_jax.core import trees
from hedepso_jax.core.types import PyTree


def at_each(function: Callable[..., Any], shared: PyTree, points: PyTree, mesh: Mesh) -> PyTree:
    """`function(shared, point)` for each point, with the whole answer on every device.

    The last devices may get fewer points, or none. They pad their answers rather than their
    points, so nothing is computed twice. Autodiff follows each point to its device.
    """
    (axis,), total = mesh.axis_names, len(jax.tree.leaves(points)[0])
    width = -(-total // mesh.size)
    counts = np.clip(total - width * np.arange(mesh.size), 0, width)
    sizes, branch_of_device = np.unique(counts, return_inverse=True)
    function = jax.jit(function)  # traced once for all the branches

    def take_share(size: int, shared: PyTree, points: PyTree, start: jax.Array) -> PyTree:
        if size == 0:
            shapes = jax.eval_shape(function, shared, trees.take(points, 0))
            return jax.tree.map(lambda one: jnp.zeros((width, *one.shape), one.dtype), shapes)
        share = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, start, size), points)
        answers = jax.vmap(function, (None, 0))(shared, share)
        return jax.tree.map(lambda rows: _padded(rows, width), answers)

    def on_device(shared: PyTree, points: PyTree) -> PyTree:
        device = lax.axis_index(axis)
        branches = [functools.partial(take_share, int(size)) for size in sizes]
        branch = jnp.asarray(branch_of_device)[device]
        return lax.switch(branch, branches, shared, points, device * width)

    whole, split = PartitionSpec(), PartitionSpec(axis)
    # Users' loops need not say which of their values vary between devices.
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    answers = lax.with_sharding_constraint(spread(shared, points), NamedSharding(mesh, whole))
    return jax.tree.map(lambda rows: rows[:total], answers)


def _padded(rows: jax.Array, length: int) -> jax.Array:
    return jnp.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1))
