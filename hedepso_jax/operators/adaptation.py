"""JADE's adaptation of F and CR (Zhang and Sanderson 2009)."""

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.trees import where
from hedepso_jax.core.types import Real

_SPREAD = 0.1


def sample_scale_factors(random: Random, centre: Real, size: int) -> jax.Array:
    """F ~ Cauchy(centre, 0.1), drawn again while F <= 0, and capped at 1.

    Inverting the distribution function over its positive part needs no second draw.
    """
    angle = random.between(-jnp.arctan(centre / _SPREAD), jnp.pi / 2, size)
    return jnp.clip(centre + _SPREAD * jnp.tan(angle), 1e-7, 1)


def sample_crossover_rates(random: Random, centre: Real, size: int) -> jax.Array:
    """CR ~ Normal(centre, 0.1), clipped to [0, 1]."""
    return jnp.clip(centre + _SPREAD * random.normal(size), 0, 1)


def lehmer_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Σ w·v² / Σ w·v, and 0 where the denominator is."""
    total = jnp.sum(weights * values)
    return jnp.sum(weights * values**2) / jnp.where(total == 0, 1, total)


def adapt_centres(
    centres: tuple[jax.Array, jax.Array],
    used: tuple[jax.Array, jax.Array],
    succeeded: jax.Array,
    rate: Real,
) -> tuple[jax.Array, jax.Array]:
    """Move the centres (F, CR) toward the values that succeeded: μ ← (1 - c)·μ + c·mean.

    F uses the Lehmer mean and CR the arithmetic one. Without a success both stay.
    """
    weights = succeeded.astype(used[0].dtype)
    count = jnp.sum(weights)
    means = lehmer_mean(used[0], weights), jnp.sum(weights * used[1]) / jnp.maximum(count, 1)
    step = jnp.where(count > 0, rate, 0)
    return centres[0] + step * (means[0] - centres[0]), centres[1] + step * (means[1] - centres[1])


def improvements(before: Score, after: Score, succeeded: jax.Array, epsilon: Real) -> jax.Array:
    """SHADE's weights: what each success gained, as a share of the largest gain; 0 for the rest.

    A success that lowered its violation is weighed by that, among its like, since violations and
    values have different units. A gain that is not finite counts as the largest.
    """

    def shares(gain: jax.Array, counts: jax.Array) -> jax.Array:
        is_finite = jnp.isfinite(gain)
        largest = jnp.max(jnp.where(counts & is_finite, gain, 0))
        share = jnp.where(is_finite, gain / jnp.where(largest > 0, largest, 1), 1)
        return jnp.where(counts, share, 0)

    gain = before.value - after.value
    if before.violation is None or after.violation is None:
        return shares(gain, succeeded)
    allowed = jnp.where(after.value < jnp.inf, epsilon, 0)
    is_closer = before.violation > jnp.maximum(after.violation, allowed)
    by_violation = shares(before.violation - after.violation, succeeded & is_closer)
    return by_violation + shares(gain, succeeded & ~is_closer)


def remember(
    memory: jax.Array, slot: jax.Array, entry: jax.Array, has_entry: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """SHADE's memory and its next slot, after `entry` is written to `slot` if there is one."""
    is_written = has_entry & (jnp.arange(len(memory), dtype=jnp.int32) == slot)
    return where(is_written, entry[None], memory), (slot + has_entry) % len(memory)
