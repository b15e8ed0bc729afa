"""L-SRTDE's ring of the newest successes, and the choice of donors by rank."""

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare
from hedepso_jax.core.random import Random
from hedepso_jax.core.trees import Tree, take, where
from hedepso_jax.core.types import Real, Whole


def to_front(chosen: jax.Array) -> jax.Array:
    """The indices where `chosen` holds, followed by the others, each in their order."""
    so_far = jnp.cumsum(chosen, dtype=jnp.int32)
    index = jnp.arange(len(chosen), dtype=jnp.int32)
    return compare.invert(jnp.where(chosen, so_far - 1, so_far[-1] + index - so_far))


def write(ring: Tree, size: jax.Array, cursor: jax.Array, rows: Tree, enters: jax.Array) -> Tree:
    """Write the rows that enter, in order from `cursor` on, round the first `size` of `ring`."""
    slot = jnp.arange(len(enters), dtype=jnp.int32)
    turn = jnp.where(slot < cursor, slot + size, slot) - cursor
    is_written = (slot < size) & (turn < jnp.sum(enters, dtype=jnp.int32))
    return where(is_written, take(rows, take(to_front(enters), turn)), ring)


def favoured_rank(random: Random, pressure: Real, size: jax.Array, taken: jax.Array) -> jax.Array:
    """For each of `taken`, another rank r below `size`, drawn with weight exp(-pressure·r/size).

    It inverts the distribution function, with the taken rank's share cut out.
    """
    decay = pressure / size
    start, stop = -jnp.expm1(-decay * taken), -jnp.expm1(-decay * (taken + 1))
    mass = random.uniform(taken.shape) * (-jnp.expm1(-pressure) - (stop - start))
    mass = jnp.where(mass >= start, mass + (stop - start), mass)
    return jnp.minimum((-jnp.log1p(-mass) / decay).astype(jnp.int32), size - 1)


def linear_rank(random: Random, size: jax.Array, count: Whole, *taken: jax.Array) -> jax.Array:
    """A rank r below `count` that is none of the one or two `taken`, drawn with weight size - r.

    As in RDEx (Tao et al. 2026). It inverts the distribution function in the same way.
    """
    draw = random.uniform(taken[0].shape)
    top = size.astype(draw.dtype)

    def below(rank: Whole) -> jax.Array:
        place = jnp.minimum(rank, count).astype(draw.dtype)
        return place * (2 * top + 1 - place) / 2

    taken = taken if len(taken) == 1 else (jnp.minimum(*taken), jnp.maximum(*taken))
    gaps = [(below(rank), below(rank + 1) - below(rank)) for rank in taken]
    mass = draw * (below(count) - sum(width for _, width in gaps))
    for start, width in gaps:
        mass = jnp.where(mass >= start, mass + width, mass)
    root = jnp.sqrt(jnp.maximum((2 * top + 1) ** 2 - 8 * mass, 0))
    return jnp.minimum((4 * mass / (2 * top + 1 + root)).astype(jnp.int32), count - 1)
