"""Comprehensive learning: a particle follows another's personal best in some of its dimensions.

A table of `teachers`, (N, D), says whose.
"""

import jax
import jax.numpy as jnp

from hedepso_jax.core.random import Random
from hedepso_jax.core.trees import take, take_by_column
from hedepso_jax.core.types import Real, Whole


def learning_curve(least: Real, most: Real, steepness: Real, size: int) -> jax.Array:
    """Pc, which grows exponentially with a particle's index (Liang et al. 2006, Eq. 10)."""
    growth = jnp.expm1(steepness * jnp.linspace(0, 1, size)) / jnp.expm1(steepness)
    return jnp.asarray(least + (most - least) * growth)


def fallback(random: Random, learns: jax.Array) -> jax.Array:
    """A mask of one random dimension in each row where `learns` holds nowhere."""
    size, dim = learns.shape
    chosen = jnp.where(learns.any(axis=1), dim, random.integers(dim, size))
    return jnp.arange(dim, dtype=jnp.int32) == chosen[:, None]


def comprehensive(
    random: Random, rank: jax.Array, probability: jax.Array, pool: Whole, dim: int
) -> jax.Array:
    """CLPSO's teachers: with `probability`, and at least once, the better of two particles.

    The two come from the first `pool` particles, which is a number or a column of them.
    """
    shape = (len(rank), dim)
    first, second = random.integers(pool, shape), random.integers(pool, shape)
    winner = jnp.where(take(rank, first) < take(rank, second), first, second)
    learns = random.uniform(shape) < probability[:, None]
    own = jnp.arange(len(rank), dtype=jnp.int32)[:, None]
    return jnp.where(learns | fallback(random, learns), winner, own)


def assemble(pbest: jax.Array, teachers: jax.Array) -> jax.Array:
    """Each particle's exemplar: in every dimension, the coordinate of its teacher's best."""
    return take_by_column(pbest, teachers)
