"""Scores as plain numbers, for the formulas that need more than an order."""

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Real


def _largest(numbers: jax.Array, among: jax.Array) -> jax.Array:
    """The largest of the marked numbers, and 0 if none is marked."""
    return jnp.where(jnp.any(among), jnp.max(jnp.where(among, numbers, -jnp.inf)), 0)


def costs(score: Score, epsilon: Real) -> jax.Array:
    """A finite number for each score, which is never lower for a worse one.

    A feasible point costs its value, and an infeasible one the worst feasible value plus its
    violation (Deb 2000). NaN and +inf cost as much as the worst of the rest, plus their violation.
    """
    limit = jnp.finfo(score.value.dtype).max / 4  # so that differences of costs are finite too
    cost, is_usable = jnp.clip(score.value, -limit, limit), score.value < jnp.inf
    if score.violation is None:
        return jnp.where(is_usable, cost, _largest(cost, is_usable))
    is_measured, penalty = score.violation < jnp.inf, jnp.minimum(score.violation, limit)
    is_feasible = is_usable & (score.violation <= epsilon)
    cost = jnp.where(is_feasible, cost, _largest(cost, is_feasible) + penalty)
    worst = _largest(cost, is_usable & is_measured)
    cost = jnp.where(is_usable, jnp.where(is_measured, cost, worst), worst + penalty)
    is_known = is_usable | is_measured
    return jnp.where(is_known, cost, _largest(cost, is_known))
