"""Ways of writing arithmetic that lead XLA's CPU backend to fewer and faster kernels.

None of them changes a result.
"""

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import forms

# XLA stores the terms of a longer sum, and adds them up in two further kernels.
_LONGEST_FUSED_SUM = 32


def computed_once(array: jax.Array) -> jax.Array:
    """The same array, which a CPU stores rather than computes again wherever it is used.

    XLA copies cheap arithmetic into every kernel that needs it, but never copies a division. So
    this divides by a one that XLA cannot foresee, and that LLVM then removes.
    """

    def divided(array: jax.Array) -> jax.Array:
        if array.dtype == bool:
            return divided(array.astype(jnp.int32)) > 0
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        never = array < array if is_float else array | 1 == 0
        return lax.div(array, never.astype(array.dtype) + 1)

    return forms.pick("stores", divided, lambda array: array, array)


def sum_rows(table: jax.Array) -> jax.Array:
    """The sum of the rows of a table of whole numbers, in the kernel that computes the table."""

    def whole(table: jax.Array) -> jax.Array:
        return jnp.sum(table, axis=0, dtype=table.dtype)

    def by_halves(table: jax.Array) -> jax.Array:
        if len(table) <= _LONGEST_FUSED_SUM:
            return whole(table)
        half = len(table) // 2
        total = by_halves(table[:half] + table[half : 2 * half])
        return total + table[-1] if len(table) % 2 else total

    return forms.pick("stores", by_halves, whole, table)


def truncate(number: jax.Array) -> jax.Array:
    """The whole parts of float32 numbers from 0 to 2**23, as int32.

    A cast checks for overflow one number at a time. Adding 2**23 puts the answer in the low bits.
    """
    return lax.bitcast_convert_type(lax.floor(number) + 2**23, jnp.int32) & (2**23 - 1)
