"""Fast sorting and ranking, for orders that need not be exact to the last bit."""

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import compare, kernels, trees
from hedepso_jax.core.types import Real


def near_order(numbers: jax.Array) -> jax.Array:
    """The indices that sort numbers ≥ 0. Ties go by index.

    XLA's CPU backend sorts a lone array of integers several times faster than anything else. The
    bits of such numbers sort as integers do, so in float64 each one's index rides in its last
    log2(n) bits, and numbers that differ only there tie. Float32 has no bits to spare.
    """
    if numbers.dtype != jnp.float64:
        return compare.order(compare.Score(value=numbers))
    bits = compare.ordinal(numbers)
    return (lax.sort(_with_index(bits), is_stable=False) & _index_bits(bits)).astype(jnp.int32)


@jax.jit  # a generation ranks three times, and so traces this once
def near_rank(score: compare.Score, epsilon: Real) -> jax.Array:
    """`compare.rank`, except that float64 values tie if only their last log2(n) bits differ.

    With its index in those bits no key equals another, which halves the cost of comparing all.
    """
    value = score.value
    if (
        value.dtype != jnp.float64
        or score.violation is not None
        or len(value) > trees.PAIRWISE_LIMIT
    ):
        return compare.rank(score, epsilon)
    keys = kernels.computed_once(_with_index(compare.ordinal(value)))
    return kernels.sum_rows((keys[:, None] < keys).astype(jnp.int32))


def _index_bits(keys: jax.Array) -> int:
    return 2 ** (len(keys) - 1).bit_length() - 1


def _with_index(keys: jax.Array) -> jax.Array:
    return keys & ~_index_bits(keys) | jnp.arange(len(keys), dtype=keys.dtype)
