"""Weighted draws, subsets and permutations, without sorting where that is slow."""

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import compare, forms
from hedepso_jax.core.random import Random, Shape
from hedepso_jax.core.types import Real, Whole

# Up to this many choices, comparing with all of them beats a binary search's gathers.
_COMPARE_LIMIT = 128
_UNROLLED = 32  # steps of a scan that an accelerator can fuse
_ROUNDING = 2.0**-22  # a few roundings in single precision


def roulette(random: Random, weights: jax.Array, shape: Shape) -> jax.Array:
    """Indices into `weights`, each drawn with a probability in proportion to its weight."""
    edges = jnp.cumsum(weights)
    # Single precision holds all the bits of a random number, and compares twice as many at once.
    edges, spin = (edges[:-1] / edges[-1]).astype(jnp.float32), random.uniform(shape)
    method = "compare_all" if len(weights) <= _COMPARE_LIMIT else "scan_unrolled"
    return jnp.searchsorted(edges, spin.astype(jnp.float32), side="right", method=method)


def tournament_odds(size: int, entrants: Whole) -> jax.Array:
    """The chance that each place, from the best, wins among `entrants` distinct random members."""
    remaining = jnp.arange(size, 0, -1)
    enters = jnp.minimum(entrants / remaining, 1)  # given that no better member has
    return enters * jnp.concatenate([jnp.ones(1), jnp.cumprod(1 - enters)[:-1]])


def subsets(random: Random, counts: jax.Array, dim: int) -> jax.Array:
    """A mask of `dim` columns whose row i is true at `counts[i]` uniformly chosen places.

    This is selection sampling (Knuth's Algorithm S), for all rows at once.
    """

    def visit(needed: jax.Array, draw: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_chosen = draw < needed
        return needed - is_chosen, is_chosen

    remaining = jnp.arange(dim, 0, -1, dtype=jnp.int32)[:, None]
    draws = random.integers(remaining, (dim, len(counts)))
    return forms.pick(
        "loops",
        lambda: lax.scan(visit, counts, draws)[1],
        lambda: lax.scan(visit, counts, draws, unroll=min(dim, _UNROLLED))[1],
    ).T


def permutation(random: Random, size: int) -> jax.Array:
    """The numbers below `size` in a random order."""
    return compare.rank(compare.Score(value=random.uniform(size)))


def count_up(share: Real, size: int) -> jax.Array:
    """ceil(share · size), where rounding error does not turn 0.07 · 100 into 8."""
    return jnp.ceil(share * size * (1 - _ROUNDING)).astype(jnp.int32)


def count_down(share: Real, size: int) -> jax.Array:
    """floor(share · size), where rounding error does not turn 0.29 · 100 into 28."""
    return jnp.floor(share * size * (1 + _ROUNDING)).astype(jnp.int32)
